"""No probability depends on the units of a covariate, a modulator or the maps."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bidsbayes.design.slopes import NO_SLOPE, condition_spreads, covariate_spread, modulator_spread, slope_factor
from bidsbayes.outputs.formats import image_bytes
from bidsbayes.simulate.files import Study
from tests.support import ACTIVE, VOXELS, edit_table, one, small_study, table, values

AGES = np.random.default_rng(0).uniform(20, 70, 24)


def sidecar(out, pattern):
    return json.loads(one(out, f"{pattern}_statmap.json").read_text())


def foreign_maps(root, unit=1.0, age_unit=1.0):
    """Maps with an sd of 2 between participants, and in the active voxels a mean and a slope with age."""
    people = [f"sub-{index:02d}" for index in range(24)]
    study = Study.create(root, {"participant_id": people, "age": AGES * age_unit, "group": ["a", "b"] * 12})
    effects = np.random.default_rng(1).normal(np.outer(2 + 0.15 * (AGES - 45), ACTIVE), 2)
    for who, effect in zip(people, effects, strict=True):
        path = root / "maps" / who / f"{who}_task-t_space-MNI_contrast-c_stat-effect_statmap.nii.gz"
        path.parent.mkdir(parents=True)
        path.write_bytes(image_bytes(VOXELS.scatter((unit * effect).astype(np.float32)), VOXELS.grid))
    return study.root, "-d", root / "maps"


def test_group_maps_and_covariates_in_other_units(app, out, tmp_path):
    formula = "--group-formula=age * group"
    app(*foreign_maps(tmp_path / "a"), formula, level="group", report=True)
    assert sidecar(out, "*mean_stat-ppm")["Threshold"] == pytest.approx(0.2, rel=0.06)
    for term in ("age", "agegroup"):
        assert sidecar(out, f"*-{term}_stat-ppm")["Threshold"] == pytest.approx(0.2 / AGES.std(ddof=1), rel=0.06)
    assert "a tenth of the typical sd between participants" in one(out, "group.html").read_text()
    assert np.mean(values(out, "*-age_stat-ppm_")[ACTIVE] > 0.95) > 0.8
    for name, units in {"b": (100, 1), "c": (1, 100), "d": (0.001, 0.01)}.items():
        app(*foreign_maps(tmp_path / name, *units), formula, level="group", to=tmp_path / name / "out")
        for term in ("mean", "age", "group", "agegroup"):
            pattern = f"*-{term}_stat-ppm_"
            np.testing.assert_allclose(values(tmp_path / name / "out", pattern), values(out, pattern), atol=1e-4)


def test_a_given_threshold_is_per_sd_of_the_covariate(app, out, tmp_path):
    options = ("--group-formula=age", "--group-contrast=decade=10*age", "--set=ppm.effect=1.5", "--set=glm.prior=flat")
    app(*foreign_maps(tmp_path / "a"), *options, level="group")
    effect, variance = (values(out, f"*-age_stat-{stat}") for stat in ("effect", "variance"))
    expected = stats.t.cdf((effect - 1.5 / AGES.std(ddof=1)) / np.sqrt(variance), 22)
    for term in ("age", "decade"):
        np.testing.assert_allclose(values(out, f"*-{term}_stat-ppm_"), expected, atol=1e-4)
    assert sidecar(out, "*mean_stat-ppm")["Threshold"] == 1.5


@pytest.mark.parametrize("prior", ["adaptive", "ard"])
def test_modulators_and_images_in_other_units(app, tmp_path, prior):
    def analyse(name, modulator_unit, image_unit, *options):
        study = small_study(tmp_path / name, [f"sub-{who}_task-t_run-{run}" for who in "12" for run in "12"], effect=1)
        for path in study.root.rglob("*_events.tsv"):
            edit_table(path, lambda frame: frame.assign(modulation=modulator_unit * (1 + frame.index % 3)))
        for path in study.root.rglob("*_bold.nii.gz"):
            image = nib.load(path)
            nib.Nifti1Image(image.get_fdata(dtype=np.float32) * image_unit, image.affine).to_filename(path)
        out = tmp_path / name / "out"
        app(study, "--contrast=a=a", f"--set=glm.prior={prior}", *options, to=out)
        app(study, level="group", to=out)
        return [values(out, f"{stem}*stat-ppm_") for stem in ("sub-1*run-1", "sub-1_task-t_space", "task-t")]

    np.testing.assert_allclose(analyse("a", 1, 1), analyse("b", 100, 1), atol=0.002)
    raw = "--set=design.scaling=none"
    np.testing.assert_allclose(analyse("c", 1, 1, raw), analyse("d", 100, 100, raw), atol=0.002)
    about = sidecar(tmp_path / "c/out", "sub-1_task-t_space*stat-ppm")
    assert about["Threshold"] / about["SlopeFactor"] == pytest.approx(0.5, rel=0.06)  # the noise's sd is 5


def test_spreads_and_factors():
    assert np.isnan([modulator_spread(np.array([1.0, 0, 1])), covariate_spread(np.array([0.0, 1, 1]))]).all()
    assert modulator_spread(np.array([-2.0, -2])) == 2 and covariate_spread(np.array([0.0, 100, 0])) == 100
    assert modulator_spread(np.array([-1.0, 0, 1])) == covariate_spread(np.array([4.0, 5, 6])) == 1
    spreads = np.array([NO_SLOPE, 4, 4])
    factors = [slope_factor(np.array(weights), spreads) for weights in ([0, 1, -1], [0, 0.5, 0.5], [1, 10, 0])]
    assert factors == [0.25, 0.25, 1]


def test_the_false_discovery_rate_sets_the_cut_at_both_levels(app, out, tmp_path):
    study = small_study(tmp_path / "bids", [f"sub-{who}_task-t" for who in "123456"], effect=0.8)
    app(study, "--contrast=a=a", "--set=ppm.fdr=0.1")
    app(study, level="group", report=True)
    for stem, least in (("sub-1_", 0.5), ("task-t", 0.85)):
        probability = np.maximum(values(out, f"{stem}*stat-ppm_"), values(out, f"{stem}*stat-ppmneg"))
        errors = pd.Series(np.sort(1 - probability[probability > least])).expanding().mean()
        count = np.sum(errors <= 0.1)
        assert table(out, f"{stem}*clusters").volume_mm3.sum() == pytest.approx(27 * count)
        assert count == np.sum(probability > sidecar(out, f"{stem}*stat-ppm")["ProbabilityCut"])
        assert count > np.sum(probability > 0.95)
    assert "false discovery rate of 10%" in one(out, "group.html").read_text()
    app(study, "--set=ppm.probability=0.99", level="group")
    assert sidecar(out, "task-t*stat-ppm")["ProbabilityCut"] == 0.99


@pytest.mark.parametrize("analysis", ["glm", "hrf"])
def test_amplitudes_that_hardly_vary_are_the_condition_itself(app, out, study, analysis):
    for path in study.root.rglob("*_events.tsv"):
        edit_table(path, lambda frame: frame.assign(modulation=100 + frame.index % 3))
    app(study, "--contrast=a=a", "--analysis", analysis)
    assert np.mean(values(out, "*t_space*stat-ppm_")[ACTIVE] > 0.95) > 0.9


def test_a_modulator_beside_its_main_effect_is_a_slope():
    events = np.array([[10, 0, 9.0], [20, 0, 10], [30, 0, 11]])
    assert condition_spreads({"rt": events, "main": events * [1, 1, 0] + [0, 0, 1]})["rt"] == 1
    assert condition_spreads({"rt": events})["rt"] > 10
