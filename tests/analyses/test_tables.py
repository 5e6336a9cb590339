"""Peaks, region tables, and runs that keep only their estimates."""

import json

import nibabel as nib
import numpy as np
import pytest

from bidsbayes.analyses.catalogue import DEFAULTS
from bidsbayes.analyses.clusters import Clusters
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.priors import adaptive, flat
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.phantom import box
from tests.support import ACTIVE, VOXELS, add_run, contents, one, small_study, table, values


@pytest.fixture
def atlas(tmp_path):
    """The active slice, and two others."""
    labels = np.array([7, 0, 2, 2, 0])[VOXELS.indices[:, 2]]
    nib.Nifti1Image(VOXELS.scatter(labels.astype(np.int16)), VOXELS.grid.affine).to_filename(tmp_path / "dseg.nii")
    (tmp_path / "dseg.tsv").write_text("index\tname\n2\tquiet\n7\tactive\n")
    return f"--atlas={tmp_path / 'dseg.nii'}"


@pytest.mark.parametrize("prior", [adaptive, flat])
def test_a_cluster_lists_its_local_maxima_and_both_signs_have_log_odds(prior):
    voxels = box((30, 7, 7))
    positions = voxels.positions(np.arange(len(voxels)))
    hills = [(60, (15, 9, 9)), (40, (42, 9, 9)), (20, (48, 9, 9))]  # the last two merge into one
    effect = sum(height * np.exp(-np.sum((positions - at) ** 2, axis=1) / 120) for height, at in hills)
    tables = []
    for signed in (effect, -effect):
        posterior = prior(Estimate(signed, np.ones(len(voxels))), 0.1)
        tables.append(Clusters.of(voxels, signed, posterior, 0.1, 0.95, DEFAULTS.ppm).peak_table(None))
    positive, negative = tables
    assert list(positive["x"]) == list(negative["x"]) == [15, 45]
    assert list(positive["cluster"]) == [1, 1]
    assert positive["peak_logodds"][0] > positive["peak_logodds"][1] > 700
    np.testing.assert_allclose(negative["peak_logodds"], positive["peak_logodds"], rtol=1e-3)
    np.testing.assert_allclose(positive["peak_upper"][1] - positive["peak_lower"][1], 2 * 1.96, rtol=0.02)


def test_a_regions_variance_holds_the_noise_that_its_voxels_share(app, out, tmp_path, atlas):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"])
    path = one(study.root, "*preproc_bold.nii.gz")
    image = nib.load(path)
    shared = 5 * np.random.default_rng(1).standard_normal(120) * (np.arange(5) > 0)[:, None]
    nib.Nifti1Image(image.get_fdata() + shared, image.affine, image.header).to_filename(path)
    app(study, atlas)
    regions = table(out, "*contrast-a_regions").set_index("name")
    assert list(regions)[:7] == ["region", "voxels", "effect", "variance", "z", "ppm", "ppmneg"]
    assert list(regions.voxels) == [112, 56]
    variance = values(out, "*contrast-a_stat-variance")
    assert regions.variance["active"] == pytest.approx(variance[ACTIVE].mean() / 56, rel=0.5)
    assert regions.variance["quiet"] > 30 * variance[~ACTIVE].mean() / 112
    assert regions.effect["active"] == pytest.approx(3, abs=0.15)
    assert table(out, "*contrast-a_clusters")["name"][0] == "active"


def test_regions_are_combined_restated_and_grouped(app, out, tmp_path, atlas):
    study = small_study(tmp_path / "bids", [f"sub-{s}_task-t_run-{r}" for s in "1234" for r in "12"], volumes=80)
    app(study, atlas, "--contrast=a=a")
    runs = [table(out, f"sub-1*run-{run}*regions") for run in "12"]
    precision = sum(1 / run.variance for run in runs)
    both = table(out, "sub-1_task-t_space*regions")
    np.testing.assert_allclose(both.effect, sum(run.effect / run.variance for run in runs) / precision, rtol=1e-6)
    np.testing.assert_allclose(both.variance, 1 / precision, rtol=1e-6)
    assert "reading" not in app(study, atlas, "--contrast=a=a", "--set=ppm.effect=5").err
    assert table(out, "sub-1_task-t_space*regions").ppm.max() < 0.01
    own = [table(out, f"sub-{subject}_task-t_space*regions").effect[1] for subject in "1234"]
    assert "t-tested" not in app(study, "--set=ppm.effect=1", level="group").err
    assert table(out, "*term-mean_regions").effect[1] == pytest.approx(np.mean(own), abs=0.02)
    assert table(out, "*term-mean_regions").ppm[1] > 0.99

    (tmp_path / "dseg.tsv").write_text("index\tname\n2\tother\n7\tnames\n")
    assert "t-tested" in app(study, atlas, level="group").err
    means = [values(out, f"sub-{subject}_task-t_space*stat-effect")[ACTIVE].mean() for subject in "1234"]
    assert table(out, "*term-mean_regions").set_index("name").effect["names"] == pytest.approx(np.mean(means), abs=1e-4)


def test_regions_of_a_contrast_across_runs(app, out, tmp_path, atlas):
    study = Study.create(tmp_path / "bids")
    add_run(study, "sub-01_task-t_run-1", 1, conditions="a", effect=3)
    add_run(study, "sub-01_task-t_run-2", 2, conditions="b", effect=1)
    app(study, atlas, "--contrast=d=a-b")
    np.testing.assert_allclose(table(out, "*contrast-d_regions").effect, [0, 2], atol=0.25)


@pytest.mark.parametrize("runs", ["1", "12"])
def test_runs_may_keep_only_their_estimates(app, out, tmp_path, runs):
    study = small_study(tmp_path / "bids", [f"sub-01_task-t_run-{run}" for run in runs], space="T1w")
    asked = ["--contrast=a=a", "--contrast=j=a;b"]
    app(study, *asked, to=tmp_path / "all")
    app(study, *asked, "--set=outputs.runs=estimates", report=runs == "12")
    kept = {name.partition("space-T1w_")[2] for name in contents(out) if "run-1" in name}
    maps = [f"desc-glm_contrast-a_stat-{stat}_statmap.nii.gz" for stat in ("effect", "variance")]
    assert kept == {*maps, "desc-glm_design.tsv", "desc-glm_timeseries.tsv", "mask.nii.gz"}
    for name in ("a_stat-effect", "a_stat-ppm_", "j_stat-z"):
        ours, full = (values(root, f"*-t_space*contrast-{name}") for root in (out, tmp_path / "all"))
        np.testing.assert_allclose(ours, full, atol=2e-3)
    assert "reading" not in app(study, *asked, "--set=outputs.runs=estimates", "--set=ppm.effect=1").err
    assert json.loads(one(out, "*-t_space*-a_stat-ppm_*.json").read_text())["Threshold"] == 1
    assert "reading" in app(study, *asked).err
    assert contents(out).keys() == contents(tmp_path / "all").keys()
