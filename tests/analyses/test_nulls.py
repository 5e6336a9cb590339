import numpy as np
import pytest

from bidsbayes.models.nulls import NullMap, null_rates, weighs_the_mean
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.signals import correlated_noise
from tests.analyses.restating import assert_restated_as_fresh
from tests.analyses.test_thresholds import foreign_maps
from tests.support import VOXELS, one, small_study, table


def test_made_up_conditions_pass_on_noise_that_fits(app, out, study):
    assert "too confident" not in app(study, "--analysis=nulls", report=True).err
    for stem in ("*run-1*", "*t_space*"):
        summary = table(out, f"{stem}desc-nulls_summary")
        assert list(summary.measure) == ["|z| > 1.96", "|z| > 3.09", "maps with any finding"]
        assert summary.observed[0] == pytest.approx(0.05, abs=0.012) and summary.observed[2] <= 0.1
        assert not summary.too_high.any() and set(summary.maps) == {20}
    assert "No rate is too high" in one(out, "sub-01.html").read_text()


def test_a_wrong_noise_model_is_caught_even_without_events(app, out, tmp_path):
    study = Study.create(tmp_path / "bids")
    bold = 100 + correlated_noise(150, len(VOXELS), np.random.default_rng(0), rho=(0.5, 0.7))
    study.add_run("sub-01_task-rest", bold, VOXELS, 2.0, None)
    assert "too confident" in app(study, "--analysis=nulls", "--set=noise.autocorrelation=false").err
    assert table(out, "*summary").too_high.all()


def test_the_group_flips_the_mean_and_permutes_the_rest(app, out, tmp_path):
    data = foreign_maps(tmp_path / "bids")
    app(*data, "--group-formula=age", level="group")
    assert not list(out.rglob("*nulls*"))
    assert "too confident" not in app(*data, "--group-formula=age", "--analysis=nulls", level="group", report=True).err
    summary = table(out / "group", "*desc-nulls_summary")
    assert dict(zip(summary.term, summary.method, strict=True)) == {"mean": "sign flips", "age": "permutations"}
    np.testing.assert_allclose(summary.observed[[0, 3]], 0.05, atol=0.008)
    assert summary.observed[[2, 5]].max() <= 0.05 and set(summary.maps) == {100}
    assert "too confident" in app(*data, "--analysis=nulls", "--set=glm.prior=flat", level="group").err


def test_limits_allow_for_chance_and_no_more():
    def verdicts(rate, with_findings):
        maps = [NullMap(np.array([rate, 0.002]), int(index < with_findings)) for index in range(20)]
        return [measure.too_high for measure in null_rates(maps)]

    assert verdicts(0.055, 3) == [False, False, False]
    assert verdicts(0.065, 4) == [True, False, True]


def test_a_difference_of_cell_means_needs_no_sign_flips():
    cells = np.repeat(np.eye(2), [3, 5], axis=0)
    assert weighs_the_mean(np.array([1, 0]), cells) and not weighs_the_mean(np.array([1, -1]), cells)


def test_a_group_too_small_to_shuffle_is_refused(app, tmp_path):
    few = ("--participant-label", "00", "01", "02", "03")
    assert "too few" in app(*foreign_maps(tmp_path / "bids"), *few, "--analysis=nulls", level="group", code=65).err


@pytest.mark.parametrize("names", [["sub-01_task-t"], ["sub-01_task-t_run-1", "sub-01_task-t_run-2"]])
@pytest.mark.parametrize("effect", ["0.01", "auto"])
def test_another_threshold_is_applied_without_the_images(app, out, tmp_path, names, effect):
    study = small_study(tmp_path / "bids", names)
    assert_restated_as_fresh(app, study, out, tmp_path / "fresh", ["--analysis=nulls"], f"--set=ppm.effect={effect}")
