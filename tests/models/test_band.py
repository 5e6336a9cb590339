from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import fftconvolve

from bidsbayes.design.nuisance import cosine_drift
from bidsbayes.design.response import SPM, convolve
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.noise import learn_noise
from bidsbayes.simulate.signals import block_events, correlated_noise

TR, VOLUMES, VOXELS = 0.6, 500, 3000
TIMES = TR * np.arange(VOLUMES)
TASK = convolve(block_events("a", 300, on=10, off=10)["a"], TIMES)
DESIGN = np.column_stack([TASK, *cosine_drift(TIMES, TR).values(), np.ones(VOLUMES)])
CONTRASTS = [np.eye(DESIGN.shape[1])[0], np.eye(DESIGN.shape[1])[:2]]


@pytest.mark.parametrize("censored", [0, 0.1])
def test_spontaneous_responses_at_a_short_tr_raise_the_variance(censored):
    rng = np.random.default_rng(0)
    response = SPM.impulse(np.arange(0, 32, TR))[:, None]
    slow = fftconvolve(rng.standard_normal((VOLUMES + len(response) - 1, VOXELS)), response, "valid", axes=0)
    bold = slow / slow.std() * rng.uniform(0.3, 1, VOXELS) + correlated_noise(VOLUMES, VOXELS, rng, rho=(0, 0.3))
    keep = rng.random(VOLUMES) >= censored
    noise = learn_noise(bold[keep], DESIGN[keep], tr=TR, gaps=np.diff(np.flatnonzero(keep)) * 1.0)
    fit, plain = (fit_glm(bold[keep], DESIGN[keep], CONTRASTS, n) for n in (noise, replace(noise, short_tr=False)))
    assert plain.estimates[0].z.var() > 1.14
    assert 0.92 < fit.estimates[0].z.var() < plain.estimates[0].z.var() - 0.08
    np.testing.assert_array_equal(fit.estimates[0].effect, plain.estimates[0].effect)
    np.testing.assert_allclose(fit.estimates[1].f * fit.band_factors[1], plain.estimates[1].f, rtol=1e-5)


def test_noise_that_the_model_fits_and_long_trs_are_left_alone():
    bold = correlated_noise(VOLUMES, VOXELS, np.random.default_rng(1), rho=(0.5, 0.9), share=0.6)
    factors = fit_glm(bold, DESIGN, CONTRASTS, learn_noise(bold, DESIGN, tr=TR)).band_factors
    assert np.all((factors >= 1) & (factors < 1.02))
    assert not learn_noise(bold[:, :50], DESIGN, tr=2.0).short_tr
