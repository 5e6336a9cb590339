"""The maps of intervals and of absence, where they are written, and how the tables agree with them."""

import json
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from tests.support import ACTIVE, VOXELS, contents, one, small_study, table, values

FINAL = ("lower", "upper", "ppmnull", "bound")
COMBINED = "sub-01_task-t_space*contrast-a_"


def final_maps(out, stem):
    return [stat for stat in FINAL if list(out.rglob(f"{stem}*contrast-a_stat-{stat}_*.nii.gz"))]


def test_only_the_combined_result_gets_them(app, out, study):
    app(study)
    assert final_maps(out, "sub-01_task-t_space") == list(FINAL)
    assert final_maps(out, "sub-01_task-t_run") == []


@pytest.mark.parametrize("name", ["sub-01_task-t", "sub-01_task-t_run-1"])
def test_a_participant_with_one_run_gets_them(app, out, tmp_path, name):
    app(small_study(tmp_path / "bids", [name]))
    assert final_maps(out, "sub-01_task-t_space") == list(FINAL)


def test_runs_get_them_without_a_new_fit_once_they_are_kept_apart(app, out, study):
    app(study)
    assert "reading" not in app(study, "--set=participant.combine=none").err
    assert final_maps(out, "sub-01_task-t_run-1") == list(FINAL)
    assert "reading" not in app(study).err
    assert final_maps(out, "sub-01_task-t_run-1") == []


@pytest.mark.parametrize(("options", "size"), [((), 0.1), (("--set=ppm.negligible=0.8",), 0.8)])
def test_absence_is_the_t_probability_of_the_voxels_own_estimate(app, out, study, options, size):
    app(study, *options)
    sidecar = json.loads(one(out, f"{COMBINED}stat-ppmnull*.json").read_text())
    effect, variance, bound = (values(out, f"{COMBINED}stat-{stat}") for stat in ("effect", "variance", "bound"))
    own = stats.t(sidecar["DegreesOfFreedom"], effect, np.sqrt(variance))
    assert (sidecar["Negligible"], sidecar["Threshold"]) == (size, 0.1)
    np.testing.assert_allclose(values(out, f"{COMBINED}stat-ppmnull"), own.cdf(size) - own.cdf(-size), atol=1e-3)
    np.testing.assert_allclose(own.cdf(bound) - own.cdf(-bound), 0.95, atol=2e-3)


@pytest.mark.parametrize("prior", ["adaptive", "flat"])
def test_a_small_groups_intervals_agree_with_its_probabilities(app, out, tmp_path, prior):
    study = small_study(tmp_path / "bids", [f"sub-{subject}_task-t" for subject in "1234"], volumes=60)
    app(study, "--contrast=a=a")
    app(study, f"--set=glm.prior={prior}", "--set=ppm.effect=2", level="group")
    ppm, lower = (values(out / "group", f"*stat-{stat}_") for stat in ("ppm", "lower"))
    decided = np.abs(ppm - 0.975) > 1e-3
    assert 5 < np.sum(lower > 2) < ACTIVE.sum()
    np.testing.assert_array_equal((lower > 2)[decided], (ppm > 0.975)[decided])
    assert np.isin(table(out / "group", "*peaks").peak_lower.round(4), lower.astype(float).round(4)).all()


def test_many_regions_take_the_prior_and_few_do_not(app, out, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"])
    shrinkage = {}
    for count in (4, 40):
        labels = 1 + np.argsort(np.argsort(ACTIVE, kind="stable")) * count // len(VOXELS)
        nib.Nifti1Image(VOXELS.scatter(labels.astype(np.int16)), VOXELS.grid.affine).to_filename(tmp_path / "dseg.nii")
        app(study, f"--atlas={tmp_path / 'dseg.nii'}")
        regions = table(out, "*contrast-a_regions")
        quiet = regions[regions.effect < 1]
        shrinkage[count] = quiet.postmean.abs().sum() / quiet.effect.abs().sum()
        assert (regions.lower < regions.postmean).all() and (regions.postmean < regions.upper).all()
        assert regions.ppm.iloc[-1] > 0.99 > 0.01 > regions.ppmnull.iloc[-1]
    assert shrinkage[4] == pytest.approx(1) and shrinkage[40] < 0.7


def test_z_under_ard_does_not_depend_on_the_datas_units(app, out, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"])
    options = ("--set=glm.prior=ard", "--set=design.scaling=none")
    app(study, *options)
    z = values(out, "*contrast-a_stat-z")
    path = one(study.root, "*preproc_bold.nii.gz")
    image = nib.load(path)
    nib.Nifti1Image(1e-6 * image.get_fdata(dtype=np.float32), image.affine, image.header).to_filename(path)
    app(study, *options)
    np.testing.assert_allclose(values(out, "*contrast-a_stat-z"), z, atol=0.01)


def test_an_earlier_releases_posteriors_are_redone_without_an_image(app, out, tmp_path, monkeypatch):
    zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-2.zip").extractall(tmp_path)
    monkeypatch.setattr("bidsbayes.workflow.loading.read_bold", None)
    options = ("--contrast=a=a", "--participant-label=1")
    assert "got the new prior" in app(tmp_path / "bids", *options).err
    assert final_maps(out, "sub-1_task-t_space") == list(FINAL)
    before = contents(out / "sub-1")
    app(tmp_path / "bids", *options)
    assert contents(out / "sub-1") == before
