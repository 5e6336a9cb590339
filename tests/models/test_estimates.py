import numpy as np
import pytest
from scipy import stats

from bidsbayes.models.estimates import Estimate, JointEstimate, combine, combine_joint, mean_precision


def test_z_has_the_tail_of_each_voxels_t():
    dof = np.array([3, 3, 10, 200])
    estimate = Estimate(np.array([8.0, -2.0, 5.0, 5.0]), np.full(4, 4.0), dof)
    np.testing.assert_allclose(estimate.z, stats.norm.ppf(stats.t.cdf(estimate.effect / 2, dof)), atol=1e-4)


def test_a_joint_z_has_the_tail_of_f():
    estimate = JointEstimate(np.array([[1.0], [3.0]]), np.ones(1), 7)
    assert estimate.z == pytest.approx(stats.norm.isf(stats.f.sf(5, 2, 7)))


def test_runs_are_weighed_by_precision_and_their_dof_add_up():
    first = Estimate(np.array([1.0, 2.0]), np.array([1.0, 3.0]), 10)
    second = Estimate(np.array([6.0]), np.array([1.0]), 20)
    both = combine([(np.array([0, 1]), first), (np.array([1]), second)], 2)
    np.testing.assert_allclose([both.effect, both.variance, both.dof], [[1, 5], [1, 0.75], [10, 30]])


def test_joint_tests_with_proportional_covariances_combine_exactly():
    covariance = np.array([[2.0, 0.6], [0.6, 1.0]])
    effects = np.array([[1.0, -2.0], [0.5, 3.0]])
    runs = []
    for effect, factor in zip(effects, [1, 4], strict=True):
        root = np.linalg.cholesky(factor * covariance)
        scores = np.linalg.solve(root, effect)[:, None]
        runs.append((np.array([0]), JointEstimate(scores, mean_precision(root[None]), 10)))
    both = combine_joint(runs, 1)
    mean = [0.8, 0.2] @ effects
    assert both.f == pytest.approx(mean @ np.linalg.solve(0.8 * covariance, mean) / 2)
    assert both.dof == 20
