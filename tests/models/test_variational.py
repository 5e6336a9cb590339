import numpy as np
from scipy import stats
from scipy.special import digamma

from benchmarks.glm_accuracy import Case, simulate
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.variational import ard_posterior, fit_variational_glm


def gamma_factor(shape, mean):
    """<ln x>, and <ln p(x)> plus the entropy."""
    log = digamma(shape) - np.log(shape / mean)
    prior = stats.gamma.logpdf(1, 1e-6, scale=1e6) + 1e-6 + (1e-6 - 1) * log - 1e-6 * mean
    return log, np.sum(prior + stats.gamma.entropy(shape, scale=mean / shape))


def published(y, x, sweeps, w=None):
    (volumes, count), fixed = y.shape, w is not None
    w = w if fixed else np.ones(volumes)
    s = (volumes - x.shape[1]) / np.linalg.lstsq(x, y)[1]
    a = 1e-9 * np.outer(s, np.sum(x**2, axis=0))
    for _ in range(sweeps):
        c = np.linalg.inv(s[:, None, None] * (x.T * w @ x) + a[:, :, None] * np.eye(x.shape[1]))
        m = np.einsum("nij,jn,n->ni", c, x.T * w @ y, s)
        second = m**2 + np.einsum("nii->ni", c)
        a = (1e-6 + 0.5) / (1e-6 + second / 2)
        squares = (y - x @ m.T) ** 2 + np.sum((x @ c) * x, axis=2).T
        s = (1e-6 + volumes / 2) / (1e-6 + w @ squares / 2)
        w = w if fixed else (1e-6 + count / 2) / (1e-6 + squares @ s / 2)
    (la, ka), (ls, ks), (lw, kw) = (gamma_factor(1e-6 + n / 2, v) for n, v in ((1, a), (volumes, s), (count, w)))
    energy = (
        np.sum(lw[:, None] + ls - np.log(2 * np.pi) - w[:, None] * s * squares) / 2 + np.sum(la - a * second + 1) / 2
    )
    return m.T, c, w, energy + np.linalg.slogdet(c)[1].sum() / 2 + ka + ks + kw


def test_updates_and_free_energy_match_dense_numpy():
    bold, design, _ = simulate(Case(volumes=130, noisy="added"), 150)
    fit = fit_variational_glm(bold, design, sweeps=12)
    mean, _, w, energy = published(bold.astype(float), design, 12)
    np.testing.assert_allclose(fit.coefficients, mean, atol=1e-6)
    np.testing.assert_allclose(fit.volume_precision, w / stats.gmean(w), rtol=1e-6)
    np.testing.assert_allclose(fit.free_energy[-1], energy, rtol=1e-8)


def test_free_energy_rises_at_every_sweep():
    bold, design, _ = simulate(Case(noisy="added"), 700)
    assert np.all(np.diff(fit_variational_glm(bold, design, sweeps=60).free_energy) > 0)


def test_fast_sweeps_reach_the_published_fixed_point():
    bold, design, _ = simulate(Case(volumes=130), 200)
    noise = NoiseModel.white(np.random.default_rng(0).uniform(0.5, 2, 130))
    mean, covariance, *_ = published(bold.astype(float), design, 600, 1 / noise.volume_variance)
    found = ard_posterior(bold, design, np.eye(design.shape[1])[:1], noise)
    assert np.percentile(np.abs(found.mean[0] - mean[0]), 95) < 0.02
    assert np.corrcoef(found.variance[0], covariance[:, 0, 0])[0, 1] > 0.99


def test_ard_leaves_the_noise_level_where_every_effect_is_clear():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 5))
    bold = design @ np.full((5, 20), 10.0) + rng.standard_normal((30, 20))
    found = ard_posterior(bold, design, np.eye(5), NoiseModel.white(np.ones(30)))
    np.testing.assert_allclose(found.noise_ratio, 1, atol=0.01)
