import nibabel as nib
import numpy as np
import pytest
import requests

from benchmarks.real_responses import FalseShapes, KnownShapes
from bidsbayes.analyses.hrf.pooling import combine_runs
from bidsbayes.common.errors import DataError
from bidsbayes.design.response import DoubleGamma, convolve
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import stored_results
from bidsbayes.simulate.balloon import balloon
from bidsbayes.simulate.files import SPACE, Study
from bidsbayes.simulate.signals import correlated_noise, jittered_events
from tests.analyses.restating import assert_restated_as_fresh
from tests.support import VOXELS, contents, one, small_study, table, values
from tests.support import add_run as add_small_run

SLICE = VOXELS.indices[:, 2]
LAGS = np.arange(0, 25, 0.05)
SHAPES = [DoubleGamma(delay=5), DoubleGamma(delay=7.75)]
BALLOON_PEAK = LAGS[balloon(np.array([[0, 0, 1.0]]), LAGS).argmax()]


def save_atlas(path, labels=SLICE):
    nib.Nifti1Image(VOXELS.scatter(labels.astype(np.float32))[..., None], VOXELS.grid.affine).to_filename(path)
    return path


def add_run(study, name, seed, slice_times=None):
    """Slices 1 and 2 peak at 4 and 6.75 s with a level of 1, 3 follows the Balloon model, and 4 is silent."""
    rng = np.random.default_rng(seed)
    events, percent = jittered_events("ab", 400, rng), correlated_noise(200, 280, rng)
    times = 2.0 * np.arange(200) + np.reshape(slice_times or [1] * 5, (5, 1))
    for index, shape in enumerate(SHAPES, 1):
        response = convolve(events["a"], times[index], shape) + 0.5 * convolve(events["b"], times[index], shape)
        percent[:, index == SLICE] += response[:, None] / shape.impulse(LAGS).max()
    percent[:, SLICE == 3] += balloon(np.vstack(list(events.values())), times[3])[:, None]
    study.add_run(name, 100 + percent, VOXELS, 2.0, events, space=None, sidecar={"SliceTiming": slice_times})


@pytest.mark.parametrize(
    ("model", "slice_times"), [("series", None), ("series", [0.8, 0, 1.6, 0.4, 1.2]), ("published", None)]
)
def test_regions_are_timed_and_the_group_follows(app, out, tmp_path, model, slice_times):
    study, atlas = Study.create(tmp_path / "bids"), save_atlas(tmp_path / "atlas.nii.gz")
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\tearly\n2\t<late>\n")
    for seed, name in enumerate(["sub-1_task-t_run-1", "sub-1_task-t_run-2", "sub-2_task-t", "sub-3_task-t_run-1"]):
        add_run(study, name, seed, slice_times)
    app(study, "--analysis", "hrf", "--atlas", atlas, f"--set=hrf.model={model}", report=not slice_times)
    app(study, level="group", report=not slice_times)
    for stem in ("sub-1_task-t", "sub-2_task-t", "sub-3_task-t", "task-t"):
        regions = table(out, f"{stem}_desc-hrf_regions")
        assert regions.name.tolist() == ["early", "<late>", "3", "4"] and regions.reliable.tolist() == [
            True,
            True,
            True,
            False,
        ]
        np.testing.assert_allclose(regions.time_to_peak[:3], [4, 6.75, BALLOON_PEAK], atol=0.5)
        assert list(table(out, f"{stem}_desc-hrf_response")) == ["region", "time", "mean", "lower", "upper"]
    for name, level in (("a", 1), ("b", 0.5)):
        assert values(out, f"sub-1*-{name}_stat-postmean")[np.isin(SLICE, (1, 2))].mean() == pytest.approx(
            level, rel=0.12
        )
    ppm = values(out, "sub-1*-a_stat-ppm")
    assert ppm[SLICE == 4].max() < 0.95
    # The published model lends each voxel its region's mean level. The default judges each on its own data.
    assert np.mean(ppm[SLICE == 1] > 0.95) >= (1 if model == "published" else 0.95)
    np.testing.assert_array_equal(values(out, "sub-1*dseg"), SLICE)


def test_pyhrf(app, out, real_data, tmp_path):
    options = ("--analysis", "hrf", "--atlas", real_data / "pyhrf/sourcedata/parcels.nii.gz")
    app(real_data / "pyhrf", *options, "--nprocs", 3)
    regions, labels = table(out, "*regions"), values(out, "*dseg")
    assert (
        len(regions) == 2
        and regions.time_to_peak.between(4.5, 6.5).all()
        and regions.reliable.all()
        and regions.rhat.max() < 1.05
    )
    for _, shape in table(out, "*response").groupby("region")["mean"]:
        assert np.abs(np.diff(shape, 4)).max() < 0.3  # no sawtooth
    for label in regions.region:
        assert (
            values(out, "*audio_stat-postmean")[labels == label].mean()
            > values(out, "*video_stat-postmean")[labels == label].mean()
        )
    app(real_data / "pyhrf", *options, "--nprocs", 1, to=tmp_path / "single")
    assert contents(out) == contents(tmp_path / "single")


def test_studyforrests_shapes_and_levels_are_plausible(app, out, real_data):
    app(real_data / "studyforrest", "--analysis", "hrf", "glm", "--contrast=x=house + scene - face - body")
    regions = table(out, "*regions")
    assert regions.reliable.sum() > 20 and regions.time_to_peak[regions.reliable].between(3, 9).mean() >= 0.9
    assert regions.name.is_unique and regions.name.str.contains("left|right|front|back|low|high|middle").all()
    assert np.abs(values(out, "*hrf_contrast-x_stat-postmean")).max() <= 15
    ours, glm = (np.sum(values(out, f"*oneback_desc-{name}_contrast-x_stat-ppm_") > 0.95) for name in ("hrf", "glm"))
    assert 0.7 * glm < ours < 2 * glm


def test_made_up_designs_give_no_shape(real_data, tmp_path):
    null, rng = FalseShapes(), np.random.default_rng(1)
    for index in range(4):
        null.add(real_data / "pyhrf", tmp_path / str(index), rng, blocks=index % 2 == 0)
    assert null.reliable <= 0.05 * null.regions and null.passed <= 0.002 * null.voxels


def test_known_shapes_in_real_noise(real_data, tmp_path):
    known = KnownShapes()
    known.add(real_data / "studyforrest", tmp_path, np.random.default_rng(1), blocks=False)
    assert np.median(known.errors) <= 0.35 and np.mean(known.covered) >= 0.9


def test_without_an_atlas_the_mask_is_divided(app, out, tmp_path):
    study = small_study(tmp_path / "bids", space="T1w")
    assert (
        "compact parcels"
        in app(study, "--analysis", "hrf", "--set=hrf.draws=50", "--set=participant.combine=none", report=True).err
    )
    assert values(out, "*run-1*dseg").min() > 0 and table(out, "*run-2*regions").voxels.sum() == 280


@pytest.mark.parametrize(("labels", "words"), [(SLICE / 2, "fractional"), (0 * SLICE, "no region inside the mask")])
def test_bad_atlases(app, study, tmp_path, labels, words):
    assert words in app(study, "--analysis", "hrf", "--atlas", save_atlas(tmp_path / "a.nii", labels), code=65).err


def test_templateflow_with_the_real_client(app, out, study, tmp_path, monkeypatch):
    folder = tmp_path / "templateflow" / f"tpl-{SPACE}"
    folder.mkdir(parents=True)
    image = folder / f"tpl-{SPACE}_res-02_atlas-Schaefer2018_desc-100Parcels7Networks_dseg.nii.gz"
    for path in (image, folder / f"tpl-{SPACE}_atlas-Schaefer2018_desc-100Parcels7Networks_dseg.tsv"):
        path.touch()
    served = {}

    def get(url, **_):
        if not served:
            raise requests.ConnectionError
        response = requests.Response()
        response.status_code, response._content, response._content_consumed = 200, served[url[-3:]], True
        return response

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(folder.parent))
    monkeypatch.delenv("BIDSBAYES_OFFLINE")
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "0")
    monkeypatch.setattr(requests, "get", get)
    options = ("--analysis", "hrf", "--set=hrf.draws=50")
    assert "Did you mean 'Schaefer2018'" in app(study, *options, "--atlas", "Schaefer2019", code=64).err
    assert "templateflow get" in app(study, *options, "--atlas", "Schaefer2018", code=66).err
    served.update({".gz": save_atlas(tmp_path / "a.nii.gz", SLICE + 1).read_bytes(), "tsv": b"index\tname\n1\tVis_1\n"})
    assert image.name in app(study, *options).err
    assert table(out, "*regions").name[0] == "Vis_1" and one(out, "*dseg.json")


def run_of(app, study, atlas, to, run):
    app(study, "--analysis", "hrf", "--set=hrf.draws=50", "--atlas", atlas, to=to)
    return next(stored for stored in stored_results(to, "01") if stored.stem.get("run") == run)


def test_runs_are_pooled_only_under_one_atlas(app, study, tmp_path):
    (tmp_path / "other").mkdir()
    first = run_of(app, study, save_atlas(tmp_path / "a.nii"), tmp_path / "first", "1")
    renamed = run_of(app, study, save_atlas(tmp_path / "b.nii"), tmp_path / "renamed", "2")
    namesake = run_of(app, study, save_atlas(tmp_path / "other" / "a.nii", 4 - SLICE), tmp_path / "namesake", "2")
    np.testing.assert_array_equal(combine_runs([first, renamed], first.settings).map(Key(suffix="dseg")), SLICE)
    with pytest.raises(DataError, match=r"different atlases.*one --atlas"):
        combine_runs([first, namesake], first.settings)


def test_parcels_are_not_pooled_with_the_default_atlas(app, tmp_path, monkeypatch):
    study = Study.create(tmp_path / "bids")
    add_small_run(study, "sub-01_task-t_run-1")
    add_small_run(study, "sub-01_task-t_run-2", seed=1, voxels=VOXELS.subset(SLICE < 3))
    atlas = save_atlas(tmp_path / "a.nii", SLICE == 4)
    monkeypatch.setattr("bidsbayes.planning.regions._standard", lambda space, home: atlas)
    told = app(study, "--analysis", "hrf", "--set=hrf.draws=50", code=65, report=True).err
    assert "different atlases" in told and "(a.nii)" in told and "(compact parcels" in told


@pytest.mark.parametrize("model", ["series", "published"])
@pytest.mark.parametrize("names", [["sub-01_task-t"], ["sub-01_task-t_run-1", "sub-01_task-t_run-2"]])
@pytest.mark.parametrize("effect", ["0.5", "auto"])
def test_another_threshold_is_applied_without_the_images(app, out, tmp_path, model, names, effect):
    study = small_study(tmp_path / "bids", names)
    atlas = save_atlas(tmp_path / "a.nii", SLICE + 1)
    options = ("--analysis", "hrf", "--atlas", atlas, "--set=hrf.draws=50", f"--set=hrf.model={model}")
    assert_restated_as_fresh(app, study, out, tmp_path / "fresh", options, f"--set=ppm.effect={effect}")
