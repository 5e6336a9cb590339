"""From an estimate to its posterior maps and cluster table, the same way at every level."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.about import About, ContrastFacts
from bidsbayes.analyses.clusters import Clusters
from bidsbayes.analyses.priors import Question, asked_prior, choose_prior, posterior_under
from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.estimates import JointEstimate
from bidsbayes.models.likelihood import Likelihood
from bidsbayes.models.priors import Posterior, fdr_cut
from bidsbayes.outputs.names import EFFECT_UNITS, Key, Output
from bidsbayes.outputs.results import Result
from bidsbayes.space.domain import Domain, placed

CONTRAST_OUTPUTS = {
    "effect": Output("The contrast's estimate, without shrinkage", EFFECT_UNITS),
    "variance": Output("The variance of the unshrunk estimate", f"({EFFECT_UNITS})^2"),
    "z": Output("The classical z that matches the unshrunk estimate", "1"),
    "F": Output("The F statistic of a joint test", "1"),
    "postmean": Output("Posterior mean", EFFECT_UNITS),
    "postsd": Output("Posterior standard deviation", EFFECT_UNITS),
    "ppm": Output("Posterior probability that the effect exceeds the Threshold", "probability"),
    "ppmneg": Output("Posterior probability that the effect is below minus the Threshold", "probability"),
    "logodds": Output("Natural log odds that the effect exceeds the Threshold", "1"),
    "lower": Output("The posterior's 2.5% quantile", EFFECT_UNITS),
    "upper": Output("The posterior's 97.5% quantile", EFFECT_UNITS),
    "ppmnull": Output(
        "Probability, from the voxel's own data, that the effect lies within Negligible either way", "probability"
    ),
    "bound": Output("The size within which the voxel's own data put the effect with probability 0.95", EFFECT_UNITS),
    "clusters": Output("Clusters of voxels above the ProbabilityCut; x, y and z give the peak in mm"),
    "peaks": Output("Each cluster's peak, and its further local maxima"),
    "regions": Output("The contrast in each region's mean series"),
}
FINAL_STATS = ("lower", "upper", "ppmnull", "bound")  # which a run that is combined with others does not get


@dataclass(frozen=True)
class Findings:
    cut: float  # the probability to exceed, in either direction
    count: int


def findings(posterior: Posterior, question: Question) -> Findings:
    """The voxels past the cut, judged at the precision in which the maps are written."""
    probability = np.maximum(posterior.above, posterior.below).astype(np.float32)
    ppm = question.settings.ppm
    of_group = not question.shared.from_time_series and asked_prior(question.settings).is_learned
    cut = ppm.probability if ppm.fdr == "off" else fdr_cut(probability, ppm.fdr, of_group=of_group)
    return Findings(cut, int(np.sum(probability > cut)))


def _add_maps(result: Result, key: Key, maps: dict[str, FloatArray], domain: Domain, about: About) -> None:
    """Add maps on a part of the result's domain, with 0 elsewhere."""
    for stat, values in maps.items():
        stored = values.astype(np.float32)
        if len(domain) < len(result.domain):
            stored = placed(stored, result.domain.locate(domain), len(result.domain))
        result.add(key.with_stat(stat), stored, about)


def add_joint_test(result: Result, key: Key, estimate: JointEstimate, domain: Domain, about: About) -> ContrastFacts:
    """Add the maps of a joint test on `domain`, which has no one effect and so no posterior."""
    about = replace(about, degrees_of_freedom=float(np.max(estimate.dof)), rows=len(estimate.scores))
    _add_maps(result, key, {"F": estimate.f, "z": estimate.z}, domain, about)
    return ContrastFacts(str(key.contrast), about, key.term, joint=True)


def has_other_maps(keys: Iterable[Key], is_final: bool) -> bool:
    """Whether a run's posterior maps are not those that it should have, now that it is or is not final."""
    stats = {key.stat for key in keys if key.contrast}
    return "logodds" in stats and stats.isdisjoint(FINAL_STATS) == is_final


def _final_maps(question: Question, posterior: Posterior) -> dict[str, FloatArray]:
    lower, upper = posterior.interval()
    likelihood = Likelihood.of(question.estimate)
    ppmnull = likelihood.within(question.threshold.negligible)
    return {"lower": lower, "upper": upper, "ppmnull": ppmnull, "bound": likelihood.bound()}


def add_posterior(
    result: Result, key: Key, question: Question, about: About, posterior: Posterior | None = None
) -> ContrastFacts:
    """Add a contrast's estimate, posterior maps and clusters. The prior gives the `posterior`, unless the fit did."""
    estimate = question.estimate
    prior = choose_prior(question)
    posterior = posterior or posterior_under(prior, question)
    found = findings(posterior, question)
    about = replace(
        about.with_threshold(question.threshold),
        degrees_of_freedom=float(np.max(estimate.dof)),
        prior=prior.name,
        negligible=question.threshold.negligible,
        probability_cut=found.cut,
        brain_voxels=int(question.brain.sum()) if prior.is_learned and question.brain is not None else None,
    )
    maps = {
        "effect": estimate.effect,
        "variance": estimate.variance,
        "z": estimate.z,
        "postmean": posterior.mean,
        "postsd": posterior.sd,
        "ppm": posterior.above,
        "ppmneg": posterior.below,
        "logodds": posterior.log_odds,
    }
    if result.is_final:
        maps |= _final_maps(question, posterior)
    _add_maps(result, key, maps, question.domain, about)
    domain = question.domain
    clusters = Clusters.of(
        domain, estimate.effect, posterior, question.threshold.value, found.cut, question.settings.ppm
    )
    parcels = result.parcels
    if parcels and len(domain) < len(result.domain):
        parcels = replace(parcels, labels=parcels.labels[result.domain.locate(domain)])
    result.add(key.table("clusters"), clusters.table(parcels), about)
    result.add(key.table("peaks"), clusters.peak_table(parcels), about)
    return ContrastFacts(str(key.contrast), about, key.term, found=found.count, main_peaks=clusters.main_peaks)
