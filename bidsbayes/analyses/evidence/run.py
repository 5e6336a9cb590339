"""``--analysis evidence``: Bayes factors, the order of each family of columns, and the posterior SNR."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from bidsbayes.analyses.base import Analysis, contrast_facts, united
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Setting, Settings, number, one_of
from bidsbayes.models.evidence import clean_evidence, prior_share, shared_bayes_factor, weigh_evidence
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.request import Request

SETTINGS = (
    Setting(
        "evidence.scoring",
        "family",
        one_of("family", "joint"),
        "Score each family with the others projected out, or whole models as in the thesis.",
    ),
    Setting(
        "evidence.prior_odds",
        "auto",
        one_of("auto") | number(above=0),
        "The prior odds of a task effect in a voxel; `auto` learns them from the whole map.",
    ),
    Setting(
        "evidence.runs",
        "auto",
        one_of("auto", "independent", "shared"),
        "Whether each run has effects of its own, so that log Bayes factors add, or all runs share them; `auto` "
        "averages the two Bayes factors.",
    ),
)
_FAMILIES = ("task", "drift", "motion", "cardiac", "respiratory")


def _add_task(
    result: Result, log_bayes_factor: FloatArray, clean: FloatArray, nulls: float, settings: Settings
) -> None:
    """The prior odds are learned from the `clean` log Bayes factors, beside some imagined null voxels."""
    odds = settings["evidence.prior_odds"]
    if odds == "auto":
        share = prior_share(clean, nulls)
        odds = share / (1 - share)
    result.files[Key("logbf")], result.files[Key("ppm")] = log_bayes_factor, expit(log_bayes_factor + np.log(odds))
    result.metadata[Key("ppm")] = {"PriorOdds": odds}
    result.facts["prior_odds"] = odds


def _scores_name(key: Key) -> str:
    return f"scores{key.tail}"


def analyse(data: RunData) -> Result:
    design, settings, result = data.design, data.settings, data.new_result()
    orders = np.array([column.order for column in design.columns])
    families = {name: orders * design.in_family(name) for name in _FAMILIES if design.in_family(name).any()}
    evidence = weigh_evidence(
        data.values,
        design.fitted,
        families,
        data.noise,
        contrasts=[weights for _, weights in data.contrasts],
        joint=settings["evidence.scoring"] == "joint",
        groups=data.groups,
    )
    clean = clean_evidence(evidence, orders[design.in_family("task")], data.shared)
    _add_task(result, evidence.log_bayes_factor, clean.log_bayes_factor, clean.extra_nulls, settings)
    result.arrays |= {"clean_logbf": clean.log_bayes_factor.astype(np.float32), "clean_scores": clean.scores}
    result.facts["extra_nulls"] = clean.extra_nulls
    result.files[Key("snr")] = evidence.snr
    result.files |= {Key("order", family=name): winners for name, winners in evidence.orders.items()}
    result.facts["orders"] = {name: np.union1d(offered, 0) for name, offered in families.items()}
    result.facts["contrasts"], result.facts["dof"] = [], evidence.dof
    result.facts["task"] = {column.name: column.order for column in design.columns if column.family == "task"}
    names = [None, *(contrast.name for contrast, _ in data.contrasts)]
    result.arrays |= {_scores_name(Key("logbf", name)): rows for name, rows in zip(names, evidence.scores, strict=True)}
    for (contrast, _), factors in zip(data.contrasts, evidence.contrasts, strict=True):
        key, about = Key("logbf", contrast.name), {"Contrast": contrast.name, "Expression": contrast.text}
        result.files[key], result.metadata[key] = factors, about
        result.facts["contrasts"].append({"name": contrast.name, "term": None, "about": about})
    return result


def _shared(runs: Sequence[Stored], positions: Sequence[IntArray], size: int, key: Key, array: str) -> FloatArray:
    parts = []
    for run, where in zip(runs, positions, strict=True):
        if run.has(key):
            scores = run.array(array)
            columns = dict.fromkeys(range(len(scores)), 1) if key.contrast else run.facts["task"]
            parts.append((columns, where, scores, run.facts["dof"] + len(scores)))
    orders = {name: order for columns, *_ in parts for name, order in columns.items()}
    (summed, counts), dimensions = np.zeros((2, len(orders), size), np.float32), np.zeros(size)
    for columns, where, scores, dimension in parts:
        cells = np.ix_(np.array([list(orders).index(name) for name in columns]), where)
        summed[cells] += scores
        counts[cells] += 1
        dimensions[where] += dimension
    return shared_bayes_factor(summed, counts, dimensions, np.array(list(orders.values())))


def _over_runs(summed: FloatArray, shared: FloatArray, settings: Settings) -> FloatArray:
    """The log Bayes factor of several runs, from those for effects of their own and for shared effects."""
    if settings["evidence.runs"] == "auto":
        return np.logaddexp(summed, shared) - np.log(2)
    return shared if settings["evidence.runs"] == "shared" else summed


def _warn_if_reversed(summed: FloatArray, shared: FloatArray, key: Key) -> None:
    reversals = int(np.sum((shared > 3) & (summed < -3)))
    if reversals > max(2, 0.002 * len(summed), 0.2 * np.sum(shared > 3)):
        warn(
            f"Summed over runs, the Bayes factors speak against {key.contrast or 'the task'} in {reversals:,} voxels "
            "whose effect is weak in each run but consistent across them. To allow for one effect that the runs "
            "share, use evidence.runs=auto or evidence.runs=shared."
        )


def combine_runs(runs: Sequence[Stored], request: Request) -> Result:
    result, positions = united(runs)

    def total(key: Key) -> FloatArray:
        summed = np.zeros(len(result.domain))
        for run, where in zip(runs, positions, strict=True):
            summed[where] += run.map(key) if run.has(key) else 0
        if sum(run.has(key) for run in runs) == 1:
            return summed
        shared = _shared(runs, positions, len(summed), key, _scores_name(key))
        if request.settings["evidence.runs"] == "independent":
            _warn_if_reversed(summed, shared, key)
        # Outside the masks of the runs that have a contrast, both factors are 1 and the map is 0.
        return np.where(summed != 0, _over_runs(summed, shared, request.settings), 0)

    clean = np.zeros(len(result.domain))
    for run, where in zip(runs, positions, strict=True):
        clean[where] += run.array("clean_logbf")
    if len(runs) > 1:
        clean = _over_runs(clean, _shared(runs, positions, len(clean), Key("logbf"), "clean_scores"), request.settings)
    nulls = float(np.mean([run.facts["extra_nulls"] for run in runs]))
    _add_task(result, total(Key("logbf")), clean, nulls, request.settings)
    result.facts["contrasts"] = list(contrast_facts(runs).values())
    for fact in result.facts["contrasts"]:
        key = Key("logbf", fact["name"])
        result.files[key], result.metadata[key] = total(key), fact["about"]
    return result


ANALYSIS = Analysis("evidence", analyse, combine_runs, SETTINGS, checks_timing=True, revision=3)
