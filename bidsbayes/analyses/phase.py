"""``--analysis phase``: the delay of each periodic response, and position and lag from opposite sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidsbayes.analyses.base import Analysis, united
from bidsbayes.analyses.components.decomposition import warn_of_slice_timing
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError, suggest
from bidsbayes.common.notes import note
from bidsbayes.common.settings import NAME_PAIR, Setting, table_of
from bidsbayes.design.contrasts import Contrast, check_estimable
from bidsbayes.design.periodic import cycle_time
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.phase import cycle_peak, position_and_lag
from bidsbayes.outputs.names import Key, check_labels, label
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request

SETTINGS = (
    Setting(
        "phase.pairs",
        {},
        table_of(NAME_PAIR),
        'Conditions that sweep in opposite directions, such as `{polar = ["wedge_ccw", "wedge_cw"]}`.',
    ),
)


def periodic_conditions(plan: Plan, request: Request) -> dict[str, float]:
    return {name: period for name, period in request.settings.design.periods.items() if name in plan.conditions}


def require_periods(request: Request) -> None:
    if not request.settings.design.periods:
        raise UsageError(
            "This analysis needs periodic conditions. Name them, as in --set 'design.periods={wedge = 30}'."
        )


def validate(request: Request) -> None:
    require_periods(request)
    periods, pairs = request.settings.design.periods, request.settings["phase.pairs"]
    for names in (periods, pairs):
        check_labels(names, "Rename one.")
    for pair, names in pairs.items():
        for name in names:
            if name not in periods:
                raise UsageError(
                    f"phase.pairs names '{name}', which is not in design.periods. {suggest(name, periods)}"
                )
        if periods[names[0]] != periods[names[1]]:
            raise UsageError(
                f"The pair '{pair}' has different periods, {periods[names[0]]:g} and {periods[names[1]]:g} s. "
                "Pair sweeps of one period."
            )


def check(plan: Plan, request: Request) -> None:
    design, timing = plan.design, plan.timing
    for name, period in periodic_conditions(plan, request).items():
        cycles = (np.count_nonzero(cycle_time(plan.conditions[name], timing.times, period)[1]) + 1) * timing.tr / period
        try:
            if cycles < 2:
                raise DataError(
                    f"'{name}' lasts for fewer than two cycles of {period:g} s. Check design.periods and the "
                    "events' durations."
                )
            check_estimable(name, Contrast.of(name).weights(design), design.matrix[design.keep], design.names)
        except DataError as error:
            raise DataError(f"{plan.run.events_file}: {error}") from None


def _add_maps(result: Result, sums: Mapping[str, FloatArray], request: Request) -> list[str]:
    """From each condition's precisions and weighted coefficients and scores. Gives the incomplete pairs."""
    periods, delays = request.settings.design.periods, {}
    for name, (precision, weighted, scores, joint_precision) in sums.items():
        has = precision[0] > 0
        delay, amplitude = cycle_peak(weighted / np.where(has, precision, 1), periods[name])
        delays[name], f = (
            np.where(has, delay, np.nan),
            np.mean(scores**2, axis=0) / np.where(has, joint_precision[0], 1),
        )
        result.files |= {Key("delay", name): delay * has, Key("amplitude", name): amplitude, Key("F", name): f}
    pairs = {pair: names for pair, names in request.settings["phase.pairs"].items() if set(names) <= set(sums)}
    for pair, (first, second) in pairs.items():
        position, lag = np.nan_to_num(position_and_lag(delays[first], delays[second], periods[first]))
        result.files |= {Key("position", pair): position, Key("lag", pair): lag}
    result.facts |= {"periodic": list(sums), "pairs": pairs}
    return [
        pair for pair, names in request.settings["phase.pairs"].items() if pair not in pairs and set(names) & set(sums)
    ]


def analyse(data: RunData) -> Result:
    warn_of_slice_timing(data)
    result, sums = data.new_result(), {}
    rows = {name: Contrast.of(name).weights(data.design) for name in periodic_conditions(data.plan, data.request)}
    asked = [part for weights in rows.values() for part in (weights, *weights)]
    fit = fit_glm(data.values, data.design.fitted, asked, data.noise, groups=data.groups)
    estimates: list[Any] = fit.estimates
    for name, weights in rows.items():
        (joint, *singles), estimates = estimates[: len(weights) + 1], estimates[len(weights) + 1 :]
        precision = 1 / np.array([single.variance for single in singles])
        parts = [
            precision,
            precision * [s.effect for s in singles],
            joint.scores * np.sqrt(joint.precision),
            joint.precision,
        ]
        sums[name] = result.arrays[f"sums_{label(name)}"] = np.array(np.broadcast_arrays(*parts), np.float32)
    _add_maps(result, sums, data.request)
    result.facts["dof"] = fit.dof
    return result


def combine_runs(runs: Sequence[Stored], request: Request) -> Result:
    """Each harmonic's coefficients combine by precision, so a pair's two directions may come from different runs."""
    (result, positions), sums = united(runs), dict[str, FloatArray]()
    for run, where in zip(runs, positions, strict=True):
        for name in run.facts["periodic"]:
            own = run.array(f"sums_{label(name)}")
            sums.setdefault(name, np.zeros((*own.shape[:2], len(result.domain))))[..., where] += own
    for pair in _add_maps(result, sums, request):
        note(f"These runs hold one direction of '{pair}'. Both must be in runs of one task for its position and lag.")
    result.facts["dof"] = sum(run.facts["dof"] for run in runs)
    return result


ANALYSIS = Analysis(
    "phase", analyse, combine_runs, SETTINGS, needs_periods=True, uses_contrasts=False, validate=validate, check=check
)
