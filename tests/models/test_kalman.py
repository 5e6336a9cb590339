import numpy as np
import pytest

from bidsbayes.models.noise import NoiseModel
from tests.support import dense_covariance


@pytest.mark.parametrize(("rho", "share"), [(0.0, 0.0), (-0.3, 1.0), (0.6, 0.35), (0.95, 1.0)])
def test_filters_match_dense_algebra(rho, share):
    rng = np.random.default_rng(0)
    extra = rng.exponential(2, 50) * (rng.random(50) < 0.2)
    gaps = rng.choice([1.0, 1.0, 2.0, 3.0], 49)
    noise = NoiseModel(np.array([rho]), np.array([share]), np.ones(1), extra, gaps, extra)
    covariance = dense_covariance(noise, 0)
    y = rng.standard_normal((50, 7))
    solved = np.linalg.solve(covariance, y)
    filters = noise.filters
    np.testing.assert_allclose(filters.transposed(0, filters.whiten(0, y)), solved, atol=1e-11)
    np.testing.assert_allclose(filters.precision_diagonal()[0], np.diag(np.linalg.inv(covariance)), atol=1e-11)
    np.testing.assert_allclose(filters.log_determinant[0], np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(filters.energy(y.astype(np.float32))[0], np.sum(y * solved, axis=0), rtol=1e-5)
