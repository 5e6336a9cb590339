import numpy as np
import pytest
from sklearn.decomposition._pca import _assess_dimension

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.unvr import noise_components, pca_evidence, reached_by_task

CONSTANT = np.ones((120, 1))
TASK = np.sin(np.arange(120) / 4)[:, None]


def test_minkas_evidence_matches_scikit_learn():
    spectrum = np.sort(np.random.default_rng(0).exponential(1, 30))[::-1]
    for rank in (1, 4, 12):
        assert pca_evidence(spectrum, rank, 200) == pytest.approx(_assess_dimension(spectrum, rank, 200))


def test_the_components_span_the_shared_noise():
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((120, 3))
    shared -= shared.mean(axis=0)
    found = noise_components(50 + shared @ rng.standard_normal((3, 400)) + rng.standard_normal((120, 400)), CONSTANT)
    np.testing.assert_allclose(found.T @ found / 120, np.eye(3), atol=1e-10)
    assert np.sum((found.T @ shared) ** 2) / 120 > 0.98 * np.sum(shared**2)


def test_responses_are_told_from_shared_noise_that_follows_the_task():
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((120, 3)) + 0.5 * TASK
    series = shared @ rng.normal(0, 2, (3, 1000)) + rng.standard_normal((120, 1000))
    series[:, :100] += 0.8 * TASK
    reached = reached_by_task(series, TASK, CONSTANT)
    assert reached[:100].mean() > 0.95
    assert reached[100:].mean() < 0.02


def test_autocorrelation_is_not_taken_for_a_response():
    white = np.random.default_rng(0).standard_normal((121, 2000))
    assert 0.003 < reached_by_task(white[1:] + white[:-1], TASK, CONSTANT, most=0).mean() < 0.02


def test_a_task_within_the_nuisance_reaches_nothing():
    series = np.random.default_rng(0).standard_normal((120, 20))
    assert not reached_by_task(series, 0 * TASK, CONSTANT).any()


def test_empty_voxels_have_no_components():
    assert noise_components(np.zeros((120, 5)), CONSTANT).shape == (120, 0)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"series": TASK * np.nan}, DataError, "`series` has NaN"),
        ({"removed": CONSTANT[1:]}, UsageError, "120 volumes"),
        ({"removed": np.eye(120)}, DataError, "spans all"),
        ({"count": -1}, UsageError, "`count`"),
        ({"most": 2.5}, UsageError, "`most`"),
    ],
)
def test_bad_arguments_are_refused(change, error, words):
    with pytest.raises(error, match=words):
        noise_components(**{"series": TASK, "removed": CONSTANT} | change)
