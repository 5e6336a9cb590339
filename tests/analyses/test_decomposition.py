import json

import nibabel as nib
import numpy as np
import pytest
from scipy.stats import zscore

from benchmarks.components_accuracy import GAPS, VOXELS, blobs, recovery, task_correlations
from benchmarks.real_responses import false_links
from bidsbayes.design.response import convolve
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.phantom import box
from bidsbayes.simulate.signals import correlated_noise, jittered_events
from tests.support import ACTIVE, one, small_study, table, volume


def test_a_rest_run_end_to_end_in_any_units(app, tmp_path):
    data, *truth = blobs(1, 0)
    found = []
    for factor in (1, 1000):
        study = Study.create(tmp_path / f"bids{factor}")
        out = tmp_path / f"out{factor}"
        study.add_run("sub-01_task-rest", factor * (100 + data), VOXELS, 2.0)
        app(study, "--analysis", "sparse", "glm", "--set=sparse.components=10", "--set=design.drift=none", to=out)
        found.append(VOXELS.gather(volume(out, "*sparse_components")))
        scores = recovery(found[-1], table(out, "*mixing").to_numpy(), *truth)
        assert len(found[-1]) in (5, 6) and np.all(scores >= 0.93)
    np.testing.assert_allclose(*found, atol=1e-3)
    assert np.all(VOXELS.gather(volume(out, "*stat-postsd")) > 0)
    assert np.all(found[0].max(axis=1) > -found[0].min(axis=1))


@pytest.mark.parametrize(
    "options",
    [
        ["sparse"],
        ["smoothsparse"],
        ["smoothsparse", "--set=smoothsparse.penalise=time"],
        ["sparse", "--set=sparse.posterior=coupled"],
    ],
)
def test_the_task_component_is_marked(app, out, tmp_path, options):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"], confounds=None)
    app(
        study,
        "--analysis",
        *options,
        f"--set={options[0]}.components=3",
        "--set=design.dummy_scans=2",
        report=len(options) == 1,
    )
    first = json.loads(one(out, "*decomposition.json").read_text())["Components"][0]
    assert first["TaskRelated"] == ["a"] and first["Conditions"]["a"] > 0.85
    assert np.corrcoef(volume(out, "*components")[..., 0].ravel(order="F"), ACTIVE)[0, 1] > 0.9
    assert len(table(out, "*mixing")) == 120


@pytest.mark.parametrize("shape", [(17, 13, 1), (9, 7, 5)])
def test_one_slice_odd_sizes_and_a_mask_in_pieces(app, out, tmp_path, shape):
    voxels = box(shape).subset(box(shape).indices[:, 0] != 4)
    study = small_study(tmp_path / "bids", ["sub-01_task-t"], voxels=voxels)
    app(study, "--analysis", "sparse", "smoothsparse")
    assert all(nib.load(path).shape[:3] == shape for path in out.rglob("*components.nii.gz"))
    assert "more than" in app(study, "--analysis", "sparse", "--set=sparse.components=119", code=65).err


def test_a_real_task_component_is_near_fasticas(real_data, out):
    """``benchmarks.components_accuracy`` holds the other dataset and smoothsparse to their gaps."""
    ours, fastica = task_correlations(real_data / "studyforrest", out, "sparse", "--nprocs=1")
    assert ours >= fastica - GAPS["studyforrest"]["sparse"]


@pytest.mark.parametrize(
    "options",
    [
        ["sparse"],
        ["smoothsparse"],
        ["smoothsparse", "--set=smoothsparse.penalise=time"],
        ["shiftnmf"],
        ["convsparse"],
        ["shiftcp", "--set=design.periods.w=30"],
    ],
)
def test_pure_noise_explains_nothing_and_follows_nothing(app, out, tmp_path, options):
    study = Study.create(tmp_path / "bids")
    voxels = box((8, 7, 5))
    noise = correlated_noise(150, len(voxels), np.random.default_rng(5), rho=(0.1, 0.6))
    study.add_run("sub-01_task-t", 100 + noise, voxels, 2.0, {"w": np.array([[0, 120, 1.0], [180, 120, 1.0]])})
    app(study, "--analysis", *options)
    entries = json.loads(one(out, "*decomposition.json").read_text())["Components"]
    assert sum(entry["VarianceExplained"] for entry in entries) < 0.02
    assert not any(entry["TaskRelated"] for entry in entries)
    if options[0] in ("shiftnmf", "convsparse", "shiftcp"):
        assert np.mean(volume(out, "*components") != 0) < 0.02


@pytest.mark.parametrize("analysis", ["sparse", "smoothsparse", "shiftnmf", "convsparse"])
def test_the_variance_explained_is_near_the_sources_true_share(app, out, tmp_path, analysis):
    """Every voxel is a third source and two thirds noise."""
    rng = np.random.default_rng(0)
    study = Study.create(tmp_path / "bids")
    voxels = box((10, 10, 6))
    source = zscore(convolve(jittered_events("a", 400, rng, gaps=(10, 30))["a"], 2.0 * np.arange(200)))
    percent = np.sqrt(0.5) * source[:, None] + rng.standard_normal((200, len(voxels)))
    study.add_run("sub-01_task-rest", 100 + percent, voxels, 2.0)
    white = ("--set=design.drift=none", "--set=noise.autocorrelation=false", "--set=noise.volumes=none")
    app(study, "--analysis", analysis, *white)
    entries = json.loads(one(out, "*decomposition.json").read_text())["Components"]
    assert 0.27 < sum(entry["VarianceExplained"] for entry in entries) < 0.35  # the charge for noise errs high


def test_a_component_that_falls_with_a_condition_says_so(app, out, tmp_path):
    app(small_study(tmp_path / "bids", ["sub-01_task-t"], effect=-3.0), "--analysis", "sparse", report=True)
    assert "Component 1 falls with a (r = -0." in one(out, "sub-01.html").read_text()


def test_made_up_conditions_rarely_get_a_real_component(real_data, out):
    assert false_links(real_data / "pyhrf", out, "sparse", 100, np.random.default_rng(1)) <= 5
