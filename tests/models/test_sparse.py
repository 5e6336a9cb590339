import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, softmax, xlogy

from benchmarks.components_accuracy import VOXELS, blobs, recovery
from bidsbayes.models import sparse
from bidsbayes.models.sparse_coefficients import Coefficients, Given, Sums, update_coupled, update_factorised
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
    mixing = rng.standard_normal((9, 4))
    u = rng.normal(0, 5, (4, 700))
    mean = rng.standard_normal((4, 700))
    wide = rng.random((4, 700))
    g = mixing.T @ mixing
    noise = 1.3
    beta = rng.uniform(1, 2, (4, 2)) * [30, 0.3]
    log_weight = rng.standard_normal((4, 2))
    block = Coefficients(mean.copy(), np.empty((4, 700)), wide.copy())
    sums = Sums.zeros(4)
    update = update_coupled if coupled else update_factorised
    entropy = update(Given(u, g, noise, beta, log_weight), block, sums)
    if coupled:
        v = np.linalg.inv(noise * g + (beta[:, 0] + wide.T * (beta[:, 1] - beta[:, 0]))[..., None] * np.eye(4))
        mean = np.einsum("nij,jn->in", v, noise * u)
        second = (mean**2 + np.einsum("nii->in", v))[:, None]
        gamma = softmax(log_weight[..., None] - beta[..., None] * second / 2, axis=1)
        expected = np.sum(4 + np.linalg.slogdet(v)[1]) / 2
        np.testing.assert_allclose(sums.covariance, v.sum(axis=0) * (1 - np.eye(4)), atol=1e-9)
    else:
        p, gamma, second = (beta + noise * np.diag(g)[:, None])[..., None], np.empty((4, 2, 700)), np.empty((4, 2, 700))
        for i in range(4):
            h = noise * (u[i] - g[i] @ mean + g[i, i] * mean[i])
            gamma[i] = softmax(log_weight[i, :, None] - np.log(p[i]) / 2 + h**2 / (2 * p[i]), axis=0)
            mean[i], second[i] = np.sum(gamma[i] * h / p[i], axis=0), (h / p[i]) ** 2 + 1 / p[i]
        expected = np.sum(gamma * (1 - np.log(p)) / 2)
    np.testing.assert_allclose(block.mean, mean, atol=1e-8)
    np.testing.assert_allclose(block.variance, np.sum(gamma * second, axis=1) - mean**2, atol=1e-8)
    np.testing.assert_allclose(sums.counts, gamma.sum(axis=2), rtol=1e-8)
    np.testing.assert_allclose(sums.squares, np.sum(gamma * second, axis=2), rtol=1e-8)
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


def gamma_factor(count, mean):
    """<ln x> and the divergence from the vague prior, for a precision that has seen `count` values."""
    shape = 1e-3 + count / 2
    log_mean = digamma(shape) - np.log(shape / mean)
    log_prior = stats.gamma.logpdf(1, 1e-3, scale=1e3) + (1e-3 - 1) * log_mean - 1e-3 * (mean - 1)
    return log_mean, -np.sum(stats.gamma.entropy(shape, scale=mean / shape) + log_prior)


def test_the_free_energy_is_the_sum_of_its_textbook_terms():
    rng = np.random.default_rng(0)
    samples, size = 7, 2
    data = rng.standard_normal((samples, 30))
    mean = rng.standard_normal((size, 30))
    second = mean @ mean.T + 3 * np.eye(size)
    counts = 30 * rng.dirichlet([1, 1], (1, size))
    squares = np.diag(second)[:, None] * rng.dirichlet([1, 1], (1, size))
    moments = sparse._Moments(counts, squares, second, cross=data @ mean.T, entropy=4.2)
    mixtures = sparse._update_mixtures(moments)
    mixing = sparse._update_mixing(moments, sparse._first_mixing(np.eye(samples, size)), sparse._Noise(210, 0, 1.3))
    noise = sparse._update_noise(moments, mixing, np.sum(data**2), 210)

    overlap = mixing.mean.T @ mixing.mean + samples * mixing.covariance
    error = np.sum(data**2) - 2 * np.sum(data * (mixing.mean @ mean)) + np.trace(overlap @ second)
    log_noise, noise_divergence = gamma_factor(210, noise.precision)
    log_alpha, alpha_divergence = gamma_factor(samples, mixing.precision)
    log_beta, beta_divergence = gamma_factor(counts, mixtures.precision)
    log_share = digamma(1 + counts) - digamma(32)
    terms = [
        105 * (log_noise - np.log(2 * np.pi)) - noise.precision * error / 2,
        np.sum(counts * (log_share + log_beta / 2) - mixtures.precision * squares / 2) + 4.2,
        np.sum(samples * (log_alpha - np.log(2 * np.pi)) - mixing.precision * np.diag(overlap)) / 2,
        samples * stats.multivariate_normal(cov=mixing.covariance).entropy(),
        sum(stats.dirichlet.entropy(1 + row) for row in counts[0]),
        -noise_divergence - alpha_divergence - beta_divergence,
    ]
    assert sparse._free_energy(moments, mixtures, mixing, noise) == pytest.approx(sum(terms))
    np.testing.assert_allclose(mixtures.log_weight, log_share + log_beta / 2)
