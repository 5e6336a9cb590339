"""``nulls`` on one run: the GLM with one made-up condition after another."""

import zlib

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.nulls.facts import MadeUpFits
from bidsbayes.analyses.nulls.participant import CONDITIONS, summarise_run
from bidsbayes.analyses.nulls.summary import SAMPLE, needs_patch
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.settings import Settings
from bidsbayes.design.response import convolve, shape_of
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.nulls import made_up_events
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.shared_noise import find_shared_noise
from bidsbayes.models.spatial.draws import packed, run_draws
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored

_ATTEMPTS = 20


def _design_times(data: RunData) -> FloatArray:
    """(designs, kept volumes): when each of the fitted designs is sampled."""
    if data.groups is None:
        return data.plan.timing.times[None, data.design.keep]
    return np.atleast_2d(data.plan.sampling.times)[1:, data.design.keep]


def _with_made_up(data: RunData, rng: np.random.Generator, *, blocks: bool) -> FloatArray:
    """The run's designs with a made-up condition as their first column."""
    designs = data.design.fitted
    basis = Basis.of(designs[0])
    for _ in range(_ATTEMPTS):
        events = made_up_events(data.plan.timing.length, rng, blocks=blocks)
        columns = convolve(events, _design_times(data), shape_of(data.settings.design.hrf))
        if np.linalg.norm(basis.remove(columns[0])) > 0.01 * np.linalg.norm(columns[0]):
            return np.concatenate([columns[..., None], designs], axis=-1)
    raise DataError(
        "The design leaves no room for a made-up condition. Use fewer --nuisance terms, or a longer design.high_pass."
    )


def _fit_made_up(data: RunData) -> MadeUpFits:
    compact = needs_patch(data.domain, data.settings)
    sample = data.domain.patch(SAMPLE) if compact else data.domain.sample(SAMPLE)
    values = data.values[:, sample]
    groups = None if data.groups is None else data.groups[sample]
    # Each run gets its own conditions. Were they the same in all, what the design misses of the task would add up.
    rng = np.random.default_rng([data.settings.options.random_seed, zlib.crc32(data.plan.name.encode())])
    effects = {}
    variances = {}
    patterns = {}
    draws = {}
    for index in range(CONDITIONS):
        designs = _with_made_up(data, rng, blocks=index % 2 == 0)
        first_column = np.eye(designs.shape[-1])[0]
        fit = fit_glm(values, designs, [first_column], data.noise, groups=groups)
        (estimate,) = fit.estimates
        assert isinstance(estimate, Estimate)
        effects[index] = estimate.effect
        variances[index] = estimate.variance
        patterns[index] = find_shared_noise(values, designs, groups=groups).patterns.astype(np.float16)
        if compact:
            draws[index] = packed(run_draws(values, designs, first_column, data.noise, groups=groups))
    return MadeUpFits(sample, fit.dof, float(np.median(fit.noise_sd)), effects, variances, patterns, draws)


def analyse(data: RunData) -> Result:
    result = data.new_result()
    result.keep(_fit_made_up(data))
    summarise_run(result, data.settings)
    return result


def restate(run: Stored, settings: Settings, _is_final: bool) -> Result:
    result = run.reopened()
    summarise_run(result, settings)
    return result
