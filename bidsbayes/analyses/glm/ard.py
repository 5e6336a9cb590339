"""``glm.prior=ard`` on a run, where the prior takes part in the fit."""

from dataclasses import replace

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.priors import has_own_unit
from bidsbayes.design.slopes import run_spreads
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.glm import GlmFit
from bidsbayes.models.noise import MIN_VOXELS, SAMPLE, NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import as_groups, sample_blocks
from bidsbayes.models.variational import ard_posterior, fit_variational_glm


def noise_under_ard(data: RunData) -> NoiseModel:
    """In the published model, which has white noise, each volume's precision is learned together with the prior."""
    noise = data.settings.noise
    if noise.autocorrelation or noise.volumes != "vb" or len(data.domain) < MIN_VOXELS:
        return data.noise
    _, groups = as_groups(data.values, data.design.fitted, data.groups)
    blocks = sample_blocks(groups, SAMPLE, data.settings.options.random_seed)
    parts = [block.of(data.values) for block in blocks]
    sample = np.hstack(parts)
    sample_groups = np.repeat([block.group for block in blocks], [part.shape[1] for part in parts])
    if has_own_unit(data.settings):
        sample /= np.median(Basis.of(data.design.fitted[0]).remove(sample).std(axis=0))
    fit = fit_variational_glm(sample, data.design.fitted, groups=sample_groups)
    return NoiseModel.white(1 / fit.volume_precision, fit.free_energy / sample.shape[1])


def refit_with_ard(data: RunData, noise: NoiseModel, fit: GlmFit) -> tuple[GlmFit, list[Estimate]]:
    """The flat prior's fit at the noise level of the fit with the ARD prior, and that fit's own estimates."""
    design = data.design
    rows = np.reshape([weights[0] for weights in data.weights], (-1, len(design.columns)))
    # The vague prior is for coefficients in percent, so the columns are brought to such units.
    spreads = np.where(design.in_family("task"), run_spreads(design, data.plan.conditions), np.nan)
    unit = float(np.median(fit.noise_sd)) if has_own_unit(data.settings) else 1.0
    scales = unit / np.nan_to_num(spreads, nan=1.0)
    ard = ard_posterior(data.values, design.fitted * scales, rows * scales, noise, groups=data.groups, unit=unit)
    # At the precision of the maps, so that a stored fit gives the same results as this one.
    widened = [estimate.widened(ard.noise_ratio.astype(np.float32)) for estimate in fit.estimates]
    shrunk = [
        Estimate(mean, variance * float(factor))
        for mean, variance, factor in zip(ard.mean, ard.variance, fit.band_factors, strict=False)
    ]
    return replace(fit, estimates=widened, noise_sd=fit.noise_sd * np.sqrt(ard.noise_ratio)), shrunk
