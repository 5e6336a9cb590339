import numpy as np
import pytest

from bidsbayes.models.numerics.ridge import Products, ridge_posterior


@pytest.mark.parametrize(("size", "voxels"), [(1, 1), (2, 3), (4, 4), (5, 9), (7, 6), (38, 13)])
def test_the_posterior_matches_dense_numpy_for_any_size(size, voxels):
    rng = np.random.default_rng(size)
    designs = rng.standard_normal((3, 2 * size + 5, size))
    gram = designs.transpose(0, 2, 1) @ designs
    which = rng.integers(3, size=voxels)
    cross = rng.standard_normal((size, voxels))
    noise_precision = rng.uniform(0.5, 2, voxels)
    relevance = np.exp(rng.uniform(-8, 8, (size, voxels)))
    rows = rng.standard_normal((2, size))

    products = Products(gram=gram, which=which, cross=cross, energy=np.ones(voxels))
    found = ridge_posterior(products, noise_precision, relevance, rows)

    covariance = np.linalg.inv(noise_precision[:, None, None] * gram[which] + relevance.T[:, :, None] * np.eye(size))
    np.testing.assert_allclose(found.mean, np.einsum("vij,jv,v->iv", covariance, cross, noise_precision), rtol=1e-9)
    np.testing.assert_allclose(found.variance, np.einsum("vii->iv", covariance), rtol=1e-9)
    np.testing.assert_allclose(found.log_determinant, np.linalg.slogdet(covariance)[1], rtol=1e-9)
    np.testing.assert_allclose(found.row_variance, np.einsum("ri,vij,rj->rv", rows, covariance, rows), rtol=1e-9)
