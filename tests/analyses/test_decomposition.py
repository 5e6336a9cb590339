import json

import nibabel as nib
import numpy as np
import pytest

from benchmarks.components_accuracy import VOXELS, blobs, recovery, task_correlations
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.phantom import box
from tests.support import ACTIVE, one, small_study, table, volume


def test_a_rest_run_end_to_end_in_any_units(app, tmp_path):
    (data, *truth), found = blobs(1, 0), []
    for factor in (1, 1000):
        study, out = Study.create(tmp_path / f"bids{factor}"), tmp_path / f"out{factor}"
        study.add_run("sub-01_task-rest", factor * (100 + data), VOXELS, 2.0)
        app(study, "--analysis", "sparse", "glm", "--set=sparse.components=10", "--set=design.drift=none", to=out)
        found.append(VOXELS.gather(volume(out, "*sparse_components")))
        scores = recovery(found[-1], table(out, "*mixing").to_numpy(), *truth)
        assert len(found[-1]) in (5, 6) and np.all(scores >= 0.93)
    np.testing.assert_allclose(*found, atol=1e-3)
    assert np.all(VOXELS.gather(volume(out, "*stat-postsd")) > 0) and np.all(
        found[0].max(axis=1) > -found[0].min(axis=1)
    )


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


@pytest.mark.parametrize(
    ("name", "analysis"), [("studyforrest", "sparse"), ("studyforrest", "smoothsparse"), ("haxby", "sparse")]
)
def test_real_task_components_are_near_fastica(real_data, out, name, analysis):
    """sparse falls short of FastICA by up to 0.04 (docs/components.md); this keeps the gap from growing."""
    ours, fastica = task_correlations(real_data / name, out, analysis)
    assert ours >= fastica - (0.04 if analysis == "sparse" else 0)
