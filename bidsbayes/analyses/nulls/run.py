"""``--analysis nulls``: the GLM and its prior on conditions that never took place."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.analyses.base import Analysis, united
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.posterior import choose_prior, findings, posterior_of
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Settings
from bidsbayes.design.response import convolve, shape_of
from bidsbayes.models.estimates import Estimate, combine
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.nulls import NullMap, Rate, made_up_events, null_rates
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.shared_noise import RunNoise, SharedNoise, combine_shared_noise, find_shared_noise
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.parallel import each
from bidsbayes.planning.request import Request

CONDITIONS = 20
SAMPLE = 10_000  # voxels
SUMMARY = Key(suffix="summary")
_ATTEMPTS = 20


def count_null(
    estimate: Estimate, shared: SharedNoise, threshold: Threshold, prior: str, settings: Settings
) -> NullMap:
    posterior = posterior_of(prior, estimate, threshold, shared)
    return NullMap.of(estimate.z, findings(posterior, settings).count)


def summary_rows(maps: list[NullMap], voxels: int, what: str, remedy: str) -> list[dict[str, Any]]:
    """The rows of a summary table, with a warning if a rate is too high."""
    rates = null_rates(maps)
    if high := [_in_words(rate) for rate in rates if rate.too_high]:
        warn(f"With {what}, {' and '.join(high)}. The real maps are then too confident too. {remedy}")
    return [
        {
            "measure": rate.measure,
            "observed": rate.observed,
            "nominal": rate.nominal,
            "limit": rate.limit,
            "too_high": rate.too_high,
            "maps": len(maps),
            "voxels": voxels,
        }
        for rate in rates
    ]


def _in_words(rate: Rate) -> str:
    return f"the rate of {rate.measure} is {100 * rate.observed:.2g}% where {100 * rate.nominal:.1g}% is nominal"


def as_columns(rows: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


@dataclass(frozen=True)
class _Null:
    estimate: Estimate
    shared: SharedNoise


def _summarise(result: Result, nulls: Sequence[_Null], threshold: Threshold, settings: Settings) -> None:
    voxels = len(nulls[0].estimate.effect)
    prior = choose_prior(settings, voxels)
    maps = each(lambda null: count_null(null.estimate, null.shared, threshold, prior, settings), nulls)
    remedy = "Check the events' timing and --nuisance, and keep glm.prior=adaptive and the default noise model."
    result.files[SUMMARY] = as_columns(summary_rows(maps, voxels, "made-up conditions", remedy))
    result.metadata[SUMMARY] = threshold.sidecar | {"Prior": prior}
    result.facts["threshold"] = threshold.sidecar


def _with_made_up(data: RunData, rng: np.random.Generator, *, blocks: bool) -> FloatArray:
    """The run's designs with a made-up condition as their first column."""
    designs, keep, timing = data.design.fitted, data.design.keep, data.plan.timing
    times = timing.times[None] if data.groups is None else np.atleast_2d(data.plan.sampling.times)[1:]
    basis = Basis.of(designs[0])
    for _ in range(_ATTEMPTS):
        events = made_up_events(timing.length, rng, blocks=blocks)
        columns = convolve(events, times[:, keep], shape_of(data.settings.design.hrf))
        if np.linalg.norm(basis.remove(columns[0])) > 0.01 * np.linalg.norm(columns[0]):
            return np.concatenate([columns[..., None], designs], axis=-1)
    raise DataError(
        f"The design of {data.plan.run.image} leaves no room for a made-up condition. Use fewer --nuisance terms, or a "
        "longer design.high_pass."
    )


def analyse(data: RunData) -> Result:
    result, settings = data.new_result(), data.settings
    chosen = data.domain.sample(SAMPLE)
    values = data.values[:, chosen]
    groups = None if data.groups is None else data.groups[chosen]
    # Each run gets its own conditions. Were they the same in all, what the design misses of the task would add up.
    rng = np.random.default_rng([data.settings.options.random_seed, zlib.crc32(data.plan.run.name.encode())])
    nulls = []
    for index in range(CONDITIONS):
        designs = _with_made_up(data, rng, blocks=index % 2 == 0)
        fit = fit_glm(values, designs, [np.eye(designs.shape[-1])[0]], data.noise, groups=groups)
        (estimate,) = fit.estimates
        assert isinstance(estimate, Estimate)
        nulls.append(_Null(estimate, find_shared_noise(values, designs, groups=groups)))
        result.arrays[f"effect_{index}"] = estimate.effect
        result.arrays[f"variance_{index}"] = estimate.variance
        result.arrays[f"patterns_{index}"] = nulls[-1].shared.patterns.astype(np.float16)
    result.arrays["sample"] = chosen
    result.facts["dof"] = fit.dof
    _summarise(result, nulls, Threshold.of_run(settings, float(np.median(fit.noise_sd))), settings)
    return result


def _combined(runs: Sequence[Stored], places: Sequence[IntArray], size: int, index: int) -> _Null:
    """The runs' made-up conditions of one number, as if they were one condition."""
    estimates = [
        Estimate(run.array(f"effect_{index}"), run.array(f"variance_{index}"), run.facts["dof"]) for run in runs
    ]
    estimate = combine(zip(places, estimates, strict=True), size)

    def noise_of(run: Stored, where: IntArray, own: Estimate) -> RunNoise:
        return RunNoise(where, lambda: run.array(f"patterns_{index}"), lambda: own.variance)

    return _Null(estimate, combine_shared_noise(list(map(noise_of, runs, places, estimates)), estimate))


def combine_runs(runs: Sequence[Stored], request: Request) -> Result:
    result, positions = united(runs)
    samples = [where[run.array("sample")] for run, where in zip(runs, positions, strict=True)]
    sampled = np.unique(np.concatenate(samples))
    places = [np.searchsorted(sampled, sample) for sample in samples]
    nulls = each(lambda index: _combined(runs, places, len(sampled), index), range(CONDITIONS))
    _summarise(result, nulls, Threshold.of_runs([run.facts["threshold"] for run in runs]), request.settings)
    return result


ANALYSIS = Analysis("nulls", analyse, combine_runs, uses=["ppm", "glm"], needs_events=False, uses_contrasts=False)
