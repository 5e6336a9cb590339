"""Quick versions of ``benchmarks.calibration``."""

import numpy as np
import pytest

from benchmarks import region_coverage, spatial_accuracy
from benchmarks.calibration import KINDS, WithTruth
from benchmarks.real_noise import RUNS, blobs, combined, group_null, interpolated, load_runs, run_nulls, wager_mask
from benchmarks.scoring import posterior_of, signs_found
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.priors import adaptive
from tests.support import values


def judge(maps):
    """Whether each null map has any finding, and the same maps with effects in 5% of their voxels."""
    result, rng = WithTruth(), np.random.default_rng(1)
    for null in maps:
        result.add(null, blobs(null, 0.05, rng))
    return [signs_found(posterior_of(null), 0.95).any() for null in maps], result


def assert_few_findings_are_wrong(result):
    assert result.cut.wrong_share <= 0.03 and result.fdr.wrong_share <= 0.06
    assert 0.2 < result.cut.found_share < result.fdr.found_share


def beyond_196(estimates):
    return np.mean([np.mean(np.abs(estimate.z) > 1.96) for estimate in estimates])


def test_made_up_conditions(real_data):
    counts = dict(zip(RUNS, (4, 6, 16, 4, 10), strict=True))
    runs = {name: list(run_nulls(real_data, name, counts[name], seed=3, peer=name == "haxby")) for name in RUNS}
    maps = [combined(own) if len(own) > 1 else own[0] for name in RUNS for own in runs[name]]
    any_found, result = judge(maps)
    assert np.mean(any_found) <= 0.05
    assert_few_findings_are_wrong(result)
    assert np.mean(result.errors) <= 0.035
    assert 0.035 <= beyond_196(own[0].estimate for own in runs["studyforrest"]) <= 0.06
    haxby = [null for own in runs["haxby"] for null in own]
    assert beyond_196(null.estimate for null in haxby) < beyond_196(null.peer for null in haxby)


@pytest.mark.parametrize(("size", "student"), [(30, False), (12, True), (8, False)])
def test_shuffled_groups(real_data, size, student):
    rng = np.random.default_rng(4)
    any_found, result = judge([group_null(real_data, kind, size, rng, student=student) for kind in KINDS * 7])
    assert np.mean(any_found) <= 0.05
    if size == 30:
        assert_few_findings_are_wrong(result)


@pytest.mark.parametrize(
    ("name", "expression"), [("studyforrest", "house + scene - face - body"), ("pyhrf", "audio - video")]
)
def test_real_contrasts_keep_their_findings(real_data, name, expression):
    (run,) = load_runs(real_data / name, f"--contrast=x={expression}")
    (estimate,) = fit_glm(run.values, run.design.fitted, [run.weights[0]], run.noise).estimates
    without, aware = (np.count_nonzero(signs_found(adaptive(estimate, 0.1, s), 0.95)) for s in (None, run.shared))
    assert aware >= 0.75 * without > 300


def test_wagers_mean_keeps_its_findings(app, out, real_data, tmp_path):
    wager_mask(real_data).to_filename(tmp_path / "mask.nii")
    app(real_data / "wager", "-d", real_data / "wager", "--mask", tmp_path / "mask.nii", level="group")
    found = np.maximum(values(out, "*stat-ppm_"), values(out, "*stat-ppmneg")) > 0.95
    assert found.sum() >= 0.75 * 1827  # what the prior finds when it takes the noise to be independent


@pytest.mark.parametrize("name", ["run", "group"])
def test_the_spatial_prior_finds_more_with_few_wrong(real_data, name):
    rng = np.random.default_rng(5)
    if name == "run":
        (run,) = load_runs(real_data / "studyforrest")
        nulls = spatial_accuracy.of_patches(interpolated(run), 15_000, 6, rng)
    else:
        nulls = spatial_accuracy.of_groups(real_data, 16, 6, rng, student=True)
    measures = spatial_accuracy.measure(nulls, rng)
    plain, ours = (measures[prior].tallies[spatial_accuracy.sparse] for prior in ("adaptive", "spatial"))
    assert ours.found_share > 1.2 * plain.found_share
    assert ours.wrong_share <= 0.05
    if name == "run":  # a group's voxel without an effect gets an undecided PPM, which its intervals need
        assert np.mean(measures["spatial"].errors[spatial_accuracy.sparse]) <= 0.035
    assert np.count_nonzero(measures["spatial"].null_findings) <= 1


def test_the_intervals_of_regions_cover_the_truth(real_data):
    rng = np.random.default_rng(6)
    covered = [region_coverage.coverage(run, 60, rng) for run in load_runs(real_data / "msc", "--space=fsLR")]
    assert 0.92 <= np.mean(covered) <= 0.98
