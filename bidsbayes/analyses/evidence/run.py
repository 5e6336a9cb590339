"""``evidence`` on one run: Bayes factors, the order of each family of columns, and the posterior SNR."""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.analyses.about import About, ContrastFacts, Contrasts
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.evidence.facts import CleanFacts, OfferedOrders, Scores
from bidsbayes.analyses.evidence.settings import EvidenceSettings
from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.evidence import Evidence, clean_evidence, prior_share, weigh_evidence
from bidsbayes.outputs.facts import Capitalised
from bidsbayes.outputs.names import Key, label
from bidsbayes.outputs.results import Result

_FAMILIES = ("task", "drift", "motion", "cardiac", "respiratory")


@dataclass(frozen=True)
class _AboutPpm(Capitalised):
    prior_odds: float


def choose_prior_odds(settings: EvidenceSettings, clean_logbf: FloatArray, extra_nulls: float) -> float:
    """Those that were asked for, or else learned from the clean log Bayes factors beside some imagined null voxels."""
    if settings.prior_odds != "auto":
        return settings.prior_odds
    share = prior_share(clean_logbf, extra_nulls)
    return share / (1 - share)


def add_task(result: Result, log_bayes_factor: FloatArray, prior_odds: float) -> None:
    result.add(Key("logbf"), log_bayes_factor)
    result.add(Key("ppm"), scipy.special.expit(log_bayes_factor + np.log(prior_odds)), _AboutPpm(prior_odds))


def _add_contrasts(result: Result, data: RunData, evidence: Evidence) -> None:
    contrasts = [ContrastFacts(contrast.name, About(contrast.name, contrast.text)) for contrast in data.contrasts]
    for contrast, log_bayes_factor in zip(contrasts, evidence.contrasts, strict=True):
        result.add(Key("logbf", contrast.name), log_bayes_factor, contrast.about)
    result.keep(Contrasts(contrasts))


def _scores(data: RunData, evidence: Evidence) -> Scores:
    of_task, *of_contrasts = evidence.scores
    labels = [label(contrast.name) for contrast in data.contrasts]
    task_orders = {column.name: column.order for column in data.design.columns if column.family == "task"}
    return Scores(evidence.dof, task_orders, of_task, dict(zip(labels, of_contrasts, strict=True)))


def analyse(data: RunData) -> Result:
    settings = data.settings.of(EvidenceSettings)
    design = data.design
    orders = np.array([column.order for column in design.columns])
    families = {name: orders * design.in_family(name) for name in _FAMILIES if design.in_family(name).any()}
    evidence = weigh_evidence(
        data.values,
        design.fitted,
        families,
        data.noise,
        contrasts=data.weights,
        joint=settings.scoring == "joint",
        groups=data.groups,
    )
    clean = clean_evidence(evidence, orders[design.in_family("task")], data.shared)
    prior_odds = choose_prior_odds(settings, clean.log_bayes_factor, clean.extra_nulls)

    result = data.new_result()
    add_task(result, evidence.log_bayes_factor, prior_odds)
    _add_contrasts(result, data, evidence)
    result.add(Key("snr"), evidence.snr)
    for family, winners in evidence.orders.items():
        result.add(Key("order", family=family), winners)
    result.keep(OfferedOrders({family: np.union1d(offered, 0).tolist() for family, offered in families.items()}))
    result.keep(_scores(data, evidence))
    result.keep(CleanFacts(clean.log_bayes_factor.astype(np.float32), clean.scores, clean.extra_nulls))
    return result
