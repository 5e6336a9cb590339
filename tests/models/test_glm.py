from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import softmax

from benchmarks.glm_accuracy import CASES, Case, measure, simulate
from bidsbayes.models.estimates import combine_joint
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.noise import NoiseModel, learn_noise, looks_low_passed
from bidsbayes.parallel import threads
from bidsbayes.simulate.signals import add_noisy_volumes, correlated_noise
from tests.support import dense_covariance


@dataclass
class DenseFit:
    effect: np.ndarray
    covariance: np.ndarray
    noise_variance: np.ndarray
    responsibility: np.ndarray


def dense_fit(bold, design, weights, noise):
    dof = design.shape[0] - design.shape[1]
    parts = []
    for index, prior in enumerate(noise.weights):
        precision = np.linalg.inv(dense_covariance(noise, index))
        inverse = np.linalg.inv(design.T @ precision @ design)
        beta = inverse @ design.T @ precision @ bold
        residual = bold - design @ beta
        q = np.sum(residual * (precision @ residual), axis=0)
        log_determinants = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(inverse)[1]
        log_joint = np.log(prior) + (log_determinants - dof * np.log(q)) / 2
        parts.append(
            (log_joint, (weights @ beta).T, q / dof, np.multiply.outer(q / dof, weights @ inverse @ weights.T))
        )
    log_joint, effects, levels, within = map(np.array, zip(*parts, strict=True))
    r = softmax(log_joint, axis=0)
    effect = np.einsum("cn,cni->ni", r, effects)
    between = np.einsum("cni,cnj->cnij", effects - effect, effects - effect)
    return DenseFit(effect, np.einsum("cn,cnij->nij", r, within + between), np.sum(r * levels, axis=0), r)


@pytest.mark.parametrize("constant", [True, False])
def test_fit_matches_dense_numpy(constant):
    bold, design, _ = simulate(Case(volumes=130, noisy="added"), 600)
    if not constant:
        bold = bold - 99
        design = design[:, :-1]
    noise = learn_noise(bold, design)
    rows = np.eye(design.shape[1])[[0, -1]]
    fit = fit_glm(bold, design, [rows[0], rows], noise)
    single, joint = fit.estimates
    dense = dense_fit(bold.astype(float), design, rows, noise)
    np.testing.assert_allclose(single.effect, dense.effect[:, 0], atol=2e-4)
    np.testing.assert_allclose(single.variance, dense.covariance[:, 0, 0], rtol=2e-3)
    f = np.einsum("ni,nij,nj->n", dense.effect, np.linalg.inv(dense.covariance), dense.effect) / 2
    np.testing.assert_allclose(joint.f, f, rtol=5e-3, atol=1e-3)
    np.testing.assert_allclose(fit.noise_sd**2, dense.noise_variance, rtol=2e-3)
    np.testing.assert_allclose(fit.lag_one, (noise.rho * noise.share) @ dense.responsibility, atol=1e-3)


def test_a_familys_share_is_its_adjusted_partial_r_squared():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 5))
    bold = design @ rng.standard_normal((5, 6)) + rng.standard_normal((30, 6))
    family = np.arange(5) < 3
    (share,) = fit_glm(bold, design, [], NoiseModel.white(np.ones(30)), families=[family]).shares
    with_it = np.linalg.lstsq(design, bold)[1] / (30 - 5)
    without = np.linalg.lstsq(design[:, ~family], bold)[1] / (30 - 2)
    np.testing.assert_allclose(share, 1 - with_it / without, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_false_positives_calibration_and_detection(name):
    found = measure(CASES[name])
    assert 0.04 <= found["null"] <= 0.06
    assert found["calibration"] <= 0.035
    assert found["wrong"] <= 0.05
    assert abs(found["bias"]) <= 0.05
    assert found["roc gain"] >= (-0.002 if not CASES[name].noisy else 0.01 if CASES[name].tr == 2 else 0.005)


def test_joint_tests_keep_their_level_alone_and_combined():
    runs = []
    for seed in range(3):
        bold, design, _ = simulate(Case(), 8000, seed)
        design = np.column_stack([np.sin(np.outer(np.arange(240), [0.4 + seed / 5, 0.45, 1.1])), design])
        runs += fit_glm(bold, design, [np.eye(design.shape[1])[:3]], learn_noise(bold, design)).estimates
    for estimate in (runs[0], combine_joint([(np.arange(8000), run) for run in runs], 8000)):
        assert 0.04 <= np.mean(estimate.z > 1.645) <= 0.062


@pytest.mark.parametrize("autocorrelation", [True, False])
@pytest.mark.parametrize("volumes", ["vb", "wls"])
def test_noisy_volumes_are_found(autocorrelation, volumes):
    rng = np.random.default_rng(1)
    bold = rng.standard_normal((150, 2000))
    factors = add_noisy_volumes(bold, rng)
    found = learn_noise(bold, np.ones((150, 1)), autocorrelation=autocorrelation, volumes=volumes).volume_variance
    assert np.mean(np.log(found)) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(found / np.median(found), factors**2, rtol=0.15 if volumes == "vb" else 0.4)


def test_threads_do_not_change_a_bit():
    bold, design, _ = simulate(Case(noisy="added"), 3500)
    effects = []
    for count in (1, 3):
        with threads(count):
            effects.append(
                fit_glm(bold, design, [np.eye(design.shape[1])[0]], learn_noise(bold, design)).estimates[0].effect
            )
    np.testing.assert_array_equal(*effects)


def test_low_pass_filtering_is_told_from_autocorrelation():
    from scipy.signal import butter, filtfilt

    noise = correlated_noise(300, 400, np.random.default_rng(0), rho=(0.8, 0.9))
    assert not looks_low_passed(noise)
    assert looks_low_passed(filtfilt(*butter(4, 0.4), noise, axis=0))
