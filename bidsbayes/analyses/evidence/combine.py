"""``evidence`` over a participant's runs, whose effects may be each run's own or shared by all."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.about import Contrasts
from bidsbayes.analyses.combining import contrasts_of_runs, united
from bidsbayes.analyses.evidence.facts import CleanFacts, Scores
from bidsbayes.analyses.evidence.run import add_task, choose_prior_odds
from bidsbayes.analyses.evidence.settings import EvidenceSettings
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Settings
from bidsbayes.models.evidence import shared_bayes_factor
from bidsbayes.outputs.names import Key, label
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.space.domain import Domain

_STRONG = 3  # a log Bayes factor


@dataclass(frozen=True)
class _RunScores:
    """What one run says of the task, or of one contrast."""

    positions: IntArray  # of its voxels among those of all runs
    orders: Mapping[str, int]  # at which each tested column enters, by a name that is the same in all runs
    scores: FloatArray  # (columns, voxels)
    dof: int


def _run_scores(run: Stored, contrast: str | None, domain: Domain) -> _RunScores:
    """Those of the task, if no contrast is named."""
    facts = run.facts(Scores)
    positions = domain.locate(run.domain)
    if contrast is None:
        return _RunScores(positions, facts.task_orders, facts.of_task, facts.dof)
    scores = facts.of_contrasts[label(contrast)]
    return _RunScores(positions, {f"row {row}": 1 for row in range(len(scores))}, scores, facts.dof)


def _clean_scores(run: Stored, domain: Domain) -> _RunScores:
    facts = run.facts(Scores)
    return _RunScores(domain.locate(run.domain), facts.task_orders, run.facts(CleanFacts).clean_scores, facts.dof)


def _summed(runs: Sequence[Stored], maps: Iterable[FloatArray], domain: Domain) -> FloatArray:
    """The log Bayes factor for effects of each run's own, from the runs' maps."""
    summed = np.zeros(len(domain))
    for run, values in zip(runs, maps, strict=True):
        summed[domain.locate(run.domain)] += values
    return summed


def _shared(runs: Sequence[_RunScores], voxels: int) -> FloatArray:
    """The log Bayes factor for effects that the runs share."""
    orders = {column: order for run in runs for column, order in run.orders.items()}
    columns = list(orders)
    summed = np.zeros((len(columns), voxels), np.float32)
    counts = np.zeros_like(summed)
    dimensions = np.zeros(voxels)
    for run in runs:
        rows = np.array([columns.index(column) for column in run.orders])
        cells = np.ix_(rows, run.positions)
        summed[cells] += run.scores
        counts[cells] += 1
        dimensions[run.positions] += run.dof + len(run.scores)
    return shared_bayes_factor(summed, counts, dimensions, np.array(list(orders.values())))


def _chosen(summed: FloatArray, shared: FloatArray, settings: EvidenceSettings) -> FloatArray:
    """The log Bayes factor that ``evidence.runs`` asks for."""
    if settings.runs == "auto":
        return np.logaddexp(summed, shared) - np.log(2)
    return shared if settings.runs == "shared" else summed


def _warn_if_reversed(summed: FloatArray, shared: FloatArray, contrast: str | None) -> None:
    supported = shared > _STRONG
    reversals = int(np.sum(supported & (summed < -_STRONG)))
    if reversals > max(2, 0.002 * len(summed), 0.2 * np.sum(supported)):
        warn(
            f"Summed over runs, the Bayes factors speak against {contrast or 'the task'} in {reversals:,} voxels "
            "whose effect is weak in each run but consistent across them. To allow for one effect that the runs "
            "share, use evidence.runs=auto or evidence.runs=shared."
        )


def _log_bayes_factor(
    runs: Sequence[Stored], contrast: str | None, domain: Domain, settings: EvidenceSettings
) -> FloatArray:
    """That of the task, or of a contrast over the runs that have it."""
    key = Key("logbf", contrast)
    having = [run for run in runs if run.has(key)]
    summed = _summed(having, (run.map(key) for run in having), domain)
    if len(having) == 1:
        return summed
    shared = _shared([_run_scores(run, contrast, domain) for run in having], len(domain))
    if settings.runs == "independent":
        _warn_if_reversed(summed, shared, contrast)
    # Outside the masks of the runs that have a contrast, both factors are 1 and the map is 0.
    return np.where(summed != 0, _chosen(summed, shared, settings), 0)


def _prior_odds(runs: Sequence[Stored], domain: Domain, settings: EvidenceSettings) -> float:
    facts = [run.facts(CleanFacts) for run in runs]
    clean = _summed(runs, (own.clean_logbf for own in facts), domain)
    if len(runs) > 1:
        shared = _shared([_clean_scores(run, domain) for run in runs], len(domain))
        clean = _chosen(clean, shared, settings)
    extra_nulls = float(np.mean([own.extra_nulls for own in facts]))
    return choose_prior_odds(settings, clean, extra_nulls)


def combine_runs(runs: Sequence[Stored], settings: Settings) -> Result:
    own = settings.of(EvidenceSettings)
    result, _ = united(runs)
    domain = result.domain
    add_task(result, _log_bayes_factor(runs, None, domain, own), _prior_odds(runs, domain, own))
    contrasts = contrasts_of_runs(runs)
    for contrast in contrasts:
        result.add(Key("logbf", contrast.name), _log_bayes_factor(runs, contrast.name, domain, own), contrast.about)
    result.keep(Contrasts(contrasts))
    return result
