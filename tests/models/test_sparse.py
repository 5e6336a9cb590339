import numpy as np
import pytest
from scipy.special import softmax, xlogy

from benchmarks.components_accuracy import VOXELS, blobs, recovery
from bidsbayes.models import sparse
from bidsbayes.space.wavelets import Wavelets


@pytest.mark.parametrize("shape", [(12, 8, 16), (16, 12, 1)])
def test_wavelets_are_orthogonal_on_a_full_box(shape):
    wavelets = Wavelets(np.argwhere(np.ones(shape)))
    basis = wavelets.forward(np.eye(np.prod(shape)))
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-5)
    np.testing.assert_allclose(wavelets.inverse(basis[:5]), np.eye(len(basis))[:5], atol=1e-5)
    np.testing.assert_allclose(wavelets.inverse(np.eye(len(basis))[:5], 2), basis.T[:5] ** 2, atol=1e-5)


def test_white_noise_keeps_its_variance_inside_a_mask():
    np.testing.assert_allclose(
        np.sum(Wavelets(VOXELS.indices).forward(np.eye(len(VOXELS), dtype=np.float32)) ** 2, axis=0), 1, atol=1e-4
    )


@pytest.mark.parametrize("coupled", [False, True])
def test_kernels_match_plain_numpy(coupled):
    rng = np.random.default_rng(0)
    mixing, u, mean, wide = (
        rng.standard_normal((9, 4)),
        rng.normal(0, 5, (4, 700)),
        rng.standard_normal((4, 700)),
        rng.random((4, 700)),
    )
    g, noise, beta, log_weight = (
        mixing.T @ mixing,
        1.3,
        rng.uniform(1, 2, (4, 2)) * [30, 0.3],
        rng.standard_normal((4, 2)),
    )
    got, variance, sums, covariance = mean.copy(), np.empty((4, 700)), np.zeros((4, 2, 2)), np.zeros((4, 4))
    given = (u, g, noise, beta, log_weight, wide.copy(), got, variance, sums)
    entropy = sparse._coupled(*given, covariance) if coupled else sparse._factorised(*given)
    if coupled:
        v = np.linalg.inv(noise * g + (beta[:, 0] + wide.T * (beta[:, 1] - beta[:, 0]))[..., None] * np.eye(4))
        mean = np.einsum("nij,jn->in", v, noise * u)
        second = (mean**2 + np.einsum("nii->in", v))[:, None]
        gamma = softmax(log_weight[..., None] - beta[..., None] * second / 2, axis=1)
        expected = np.sum(4 + np.linalg.slogdet(v)[1]) / 2
        np.testing.assert_allclose(covariance, v.sum(axis=0) * (1 - np.eye(4)), atol=1e-9)
    else:
        p, gamma, second = (beta + noise * np.diag(g)[:, None])[..., None], np.empty((4, 2, 700)), np.empty((4, 2, 700))
        for i in range(4):
            h = noise * (u[i] - g[i] @ mean + g[i, i] * mean[i])
            gamma[i] = softmax(log_weight[i, :, None] - np.log(p[i]) / 2 + h**2 / (2 * p[i]), axis=0)
            mean[i], second[i] = np.sum(gamma[i] * h / p[i], axis=0), (h / p[i]) ** 2 + 1 / p[i]
        expected = np.sum(gamma * (1 - np.log(p)) / 2)
    np.testing.assert_allclose([got, variance], [mean, np.sum(gamma * second, axis=1) - mean**2], atol=1e-8)
    np.testing.assert_allclose(sums, np.stack([gamma.sum(axis=2), np.sum(gamma * second, axis=2)], axis=1), rtol=1e-8)
    assert entropy == pytest.approx(expected - xlogy(gamma, gamma).sum(), rel=1e-9)


@pytest.mark.parametrize(("coupled", "by_level"), [(False, True), (True, False)])
def test_free_energy_rises_at_every_sweep(coupled, by_level):
    trace = sparse.fit_sparse(blobs(0.5, 0)[0], VOXELS.indices, 10, coupled=coupled, by_level=by_level).trace
    assert len(trace) > 20 and np.all(np.diff(trace) > 0)


@pytest.mark.parametrize(("amplitude", "least"), [(1, 0.93), (0.5, 0.85)])
def test_blobs_are_recovered_and_counted(amplitude, least):
    scores = []
    for seed in range(8):
        data, *truth = blobs(amplitude, seed)
        found = sparse.fit_sparse(data, VOXELS.indices, 10)
        assert len(found.maps) in (5, 6)
        scores.append(recovery(found.maps, found.courses, *truth))
    assert np.all((np.min(scores, axis=0) if amplitude == 1 else np.mean(scores, axis=0)) >= least)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_leaves_at_most_one(seed):
    assert len(sparse.fit_sparse(blobs(0, seed)[0], VOXELS.indices, 10).maps) == 1
