"""Quick versions of ``benchmarks.group_truth``, and what real halves of runs say of each other."""

import numpy as np
import pytest

from benchmarks import group_truth, spatial_accuracy
from benchmarks.real_noise import wager_mask
from benchmarks.scoring import covers_held_out, posterior_of, signs_found, spatial_of
from bidsbayes.models.likelihood import Likelihood
from tests.support import one, volume

ADAPTIVE = {"adaptive": posterior_of}


def scores(test, study, size, samples, priors=ADAPTIVE, flips=0):
    return group_truth.run(test, group_truth.Trial(priors, flips), study, size, samples, seed=7)


def test_findings_match_tfce_and_repeat_in_those_left_out(real_data):
    by_method = scores(group_truth.left_out, group_truth.woo(real_data), 20, samples=4, flips=200)
    assert by_method["adaptive"]["findings"] >= 0.85 * by_method["TFCE"]["findings"] > 0
    assert by_method["adaptive"]["same sign"] >= 0.95


@pytest.mark.parametrize(("prior", "samples"), [(posterior_of, 12), (spatial_of, 6)])
def test_intervals_predict_those_left_out(real_data, prior, samples):
    own = scores(group_truth.left_out, group_truth.woo(real_data), 12, samples, {"prior": prior})["prior"]
    assert own["coverage"] >= 0.92
    assert own["log score over flat"] > 0


def test_resampled_groups_cover_the_mean_of_all(real_data):
    by_method = scores(group_truth.resampled, group_truth.woo(real_data), 20, samples=12)
    assert by_method["adaptive"]["coverage"] >= 0.9
    assert by_method["adaptive"]["wrong"] <= 0.05
    assert by_method["own data"]["wrongly negligible"] <= 0.05


def test_added_effects_are_found_with_few_wrong(real_data):
    own = scores(group_truth.added, group_truth.wager(real_data), 20, samples=10)["adaptive"]
    assert own["found"] > 0.15
    assert own["wrong"] <= 0.05


def test_null_tables_of_regions_seldom_have_a_finding(real_data):
    regions = group_truth.woo(real_data).in_regions()
    assert scores(group_truth.null, regions, 12, samples=100)["adaptive"]["any finding"] <= 0.05


@pytest.mark.parametrize("halves", [spatial_accuracy.haxby_halves, spatial_accuracy.msc_halves])
def test_one_half_of_the_runs_covers_the_other_and_does_not_deny_its_findings(real_data, halves):
    pairs = [ordered for pair in halves(real_data) for ordered in (pair, pair[::-1])]
    assert np.mean([covers_held_out(posterior_of(own), other.estimate) for own, other in pairs]) >= 0.9
    denied = [
        Likelihood.of(own.estimate).within(0.1)[signs_found(posterior_of(other), 0.95) != 0] > 0.95
        for own, other in pairs
    ]
    assert np.concatenate(denied).mean() <= 0.01


def test_a_mask_does_not_decide_what_is_found_in_the_brain(app, real_data, tmp_path):
    mask = wager_mask(real_data)
    mask.to_filename(tmp_path / "mask.nii")
    maps = (real_data / "wager", "-d", real_data / "wager")
    app(*maps, "--mask", tmp_path / "mask.nii", level="group", to=tmp_path / "masked")
    assert "learned from the brain" in app(*maps, level="group", to=tmp_path / "whole").err
    masked, whole = (
        (np.maximum(volume(tmp_path / name, "*stat-ppm_"), volume(tmp_path / name, "*stat-ppmneg")) > 0.95)
        & (mask.get_fdata() > 0)
        for name in ("masked", "whole")
    )
    assert masked.sum() > 2000
    assert np.sum(masked != whole) <= 0.25 * masked.sum()
    assert "BrainVoxels" in one(tmp_path / "whole", "*stat-ppm_*.json").read_text()
