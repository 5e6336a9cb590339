import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from benchmarks.glm_accuracy import add_made_up
from bidsbayes.simulate.files import Study
from tests.support import ACTIVE, VOXELS, edit_table, one, table, values


def test_runs_are_combined_and_the_report_is_whole(app, out, study, tmp_path):
    app(study, "--analysis", "evidence", report=True)
    for rule in ("independent", "shared"):
        app(study, "--analysis", "evidence", f"--set=evidence.runs={rule}", to=tmp_path / rule)
    for name in ("evidence_stat-logbf", "contrast-a_stat-logbf"):
        total, summed, shared = (
            values(folder, f"*t_space*{name}") for folder in (out, tmp_path / "independent", tmp_path / "shared")
        )
        np.testing.assert_allclose(summed, sum(values(out, f"*run-{run}*{name}") for run in "12"), atol=1e-4)
        np.testing.assert_allclose(total, np.logaddexp(summed, shared) - np.log(2), atol=1e-4)
        assert total[ACTIVE].min() > 3 and np.median(total[~ACTIVE]) < -2
    assert np.median(values(out, "*t_space*contrast-b_stat-logbf")) < -2
    assert np.mean((values(out, "*t_space*evidence_stat-ppm") > 0.5) == ACTIVE) > 0.97
    assert sorted(p.name.split("family-")[1][:5] for p in out.rglob("*run-1*order*.gz")) == ["drift", "motio", "task_"]
    page = one(out, "sub-01.html").read_text()
    assert "no more than 0 drift columns" in page and "Posterior SNR" in page


@pytest.mark.parametrize("options", [[], ["--set=evidence.scoring=joint", "--set=design.scaling=none"]])
def test_units_of_data_and_rotations_do_not_matter(app, out, study, tmp_path, options):
    app(study, "--analysis", "evidence", *options, to=tmp_path / "before")
    for path in study.root.rglob("*bold.nii.gz"):
        image = nib.load(path)
        nib.Nifti1Image(image.get_fdata(dtype=np.float32) * 137, image.affine).to_filename(path)
    for path in study.root.rglob("*timeseries.tsv"):
        edit_table(path, lambda frame: frame.apply(lambda c: np.degrees(c) if c.name.startswith("rot") else c))
    app(study, "--analysis", "evidence", *options)
    for path in out.rglob("*statmap.nii.gz"):
        np.testing.assert_allclose(
            nib.load(path).get_fdata(),
            values(tmp_path / "before", path.name[:-7]).reshape(8, 7, 5, order="F"),
            atol=0.01,
        )


@pytest.mark.parametrize(
    ("name", "expression"), [("studyforrest", "house + scene - face - body"), ("haxby", "house - face")]
)
def test_real_effects_have_evidence_and_made_up_ones_have_it_against(app, out, real_data, tmp_path, name, expression):
    root = add_made_up(real_data / name, tmp_path, "events", 0)
    options = ("--analysis", "glm", "evidence", "--contrast", f"real={expression}", "--contrast", "x=x")
    conditions = pd.read_csv(next(root.rglob("*_events.tsv")), sep="\t").trial_type.unique()
    options += ("--contrast", f"any={';'.join(conditions)}")
    stem = "*task-" + {"studyforrest": "oneback", "haxby": "objects"}[name]
    if name == "haxby":  # its effects are weak in each of twelve runs, so summed factors speak against them
        assert "evidence.runs=shared" in app(root, *options, "--set=evidence.runs=independent").err
    assert "speak against" not in app(root, *options).err
    z, real, made_up = (
        values(out, f"{stem}_desc-{end}")
        for end in ("glm_contrast-real_stat-z", "evidence_contrast-real", "evidence_contrast-x")
    )
    task = values(out, f"{stem}_desc-evidence_stat-logbf")
    assert real[z > 5].min() > 3 and task[values(out, f"{stem}_desc-glm_contrast-any_stat-z") > 7].min() > 3
    assert np.median(made_up[z != 0]) < -2 and np.mean(made_up[z != 0] > 3) < 0.01


@pytest.fixture
def periodic(tmp_path):
    times = 2.0 * np.arange(150) + 1
    study = Study.create(tmp_path / "bids")
    wave = np.cos(2 * np.pi * (times - 10) / 30) + np.sin(4 * np.pi * (times - 10) / 30)
    percent = np.outer(wave * (times >= 10), ACTIVE) + np.random.default_rng(0).standard_normal((150, len(VOXELS)))
    study.add_run("sub-01_task-t", 100 + percent, VOXELS, 2.0, {"wedge": np.array([[10, 290, 1]])})
    return study


def test_periodic_conditions(app, out, periodic):
    app(periodic, "--analysis", "glm", "evidence", "--set", "design.periods={wedge = 30}", report=True)
    assert list(table(out, "*glm_design"))[:3] == ["wedge_cos_1", "wedge_sin_1", "wedge_cos_2"]
    assert values(out, "*glm_contrast-wedge_stat-F")[ACTIVE].min() > 4
    assert np.mean(values(out, "*family-task_stat-order") == 2 * ACTIVE) > 0.93
    app(periodic, "--set", "design.periods.wedge=30", "--contrast", "c=wedge_cos_1")
    assert values(out, "*contrast-c_stat-effect")[ACTIVE].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("periods", "code", "words"),
    [
        ("wedge=3", 65, "shorter than two volumes"),
        ("wedge=10", 65, "aliases onto harmonic 2"),
        ("wedge=12", 65, "Nyquist"),
        ("wege=30", 64, "Did you mean 'wedge'"),
    ],
)
def test_impossible_periods(app, periodic, periods, code, words):
    assert words in app(periodic, "--analysis", "evidence", "--set", f"design.periods.{periods}", code=code).err
