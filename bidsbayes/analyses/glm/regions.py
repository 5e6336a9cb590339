"""Region tables of a run and of runs combined, from the regions' mean series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.glm.facts import FitFacts, RegionFacts
from bidsbayes.analyses.priors import ADAPTIVE, FLAT, Question, asked_prior
from bidsbayes.common.arrays import IntArray
from bidsbayes.common.settings import Settings
from bidsbayes.models.estimates import Estimate, add, combine
from bidsbayes.models.group_noise import GroupNoise
from bidsbayes.models.group_prior import GlobalSignal
from bidsbayes.models.likelihood import Likelihood
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.priors import flat
from bidsbayes.models.region_prior import can_learn, posterior_of_regions, signal_of_regions
from bidsbayes.models.regional import fit_regions
from bidsbayes.outputs.names import label
from bidsbayes.outputs.results import Readable, Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.space.domain import Domain, Parcels


def region_facts(data: RunData, noise: NoiseModel) -> RegionFacts:
    assert data.regions is not None
    labels = data.regions.labels
    asked = [own for own in (*data.contrasts, *(part.own for part in data.parts)) if len(own.rows) == 1]
    weights = [contrast.weights(data.design) for contrast in asked]
    tr = data.plan.timing.tr
    estimates = fit_regions(data.values, labels, data.design.fitted, weights, noise, tr=tr, groups=data.groups)
    facts = RegionFacts(data.regions.names, labels.astype(np.int32))
    for contrast, estimate in zip(asked, estimates, strict=True):
        assert isinstance(estimate, Estimate)
        facts.region_estimates[label(contrast.name)] = np.array([estimate.effect, estimate.variance])
    return facts


def parcels_of(runs: Sequence[Stored], domain: Domain) -> Parcels | None:
    """The runs' regions on a domain of their space; None if they were analysed without an atlas."""
    if not all(run.has_facts(RegionFacts) for run in runs):
        return None
    labels = np.zeros(domain.capacity, np.int32)
    names: dict[int, str] = {}
    for run in runs:
        facts = run.facts(RegionFacts)
        labels[run.domain.ids] = facts.region_labels
        names |= facts.region_names
    return Parcels(labels[domain.ids], names)


def _regions_in(run: Readable) -> IntArray:
    labels = run.facts(RegionFacts).region_labels
    return np.unique(labels[labels > 0])


def _combined(runs: Sequence[Readable], name: str, weight: float, regions: IntArray) -> Estimate:
    parts = []
    for run in runs:
        _, positions, own = np.intersect1d(regions, _regions_in(run), return_indices=True)
        effect, variance = run.facts(RegionFacts).region_estimates[label(name)][:, own]
        parts.append((positions, Estimate(weight * effect, weight**2 * variance, run.facts(FitFacts).dof)))
    return combine(parts, len(regions))


def add_region_table(
    result: Result,
    contrast: ContrastFacts,
    regions: IntArray,
    estimate: Estimate,
    noise: GroupNoise | GlobalSignal,
    settings: Settings,
) -> None:
    """The result has its `parcels`. Under a prior that is not learned from the whole map, the regions' is flat."""
    parcels = result.parcels
    assert parcels is not None
    about = contrast.about
    assert about.threshold is not None and about.negligible is not None
    is_learned = asked_prior(settings).is_learned
    posterior = (
        posterior_of_regions(estimate, about.threshold, noise) if is_learned else flat(estimate, about.threshold)
    )
    lower, upper = posterior.interval()
    table = {
        "region": regions,
        "name": [parcels.name_of(region) for region in regions],
        "voxels": np.bincount(parcels.labels, minlength=regions.max() + 1)[regions],
        "effect": estimate.effect,
        "variance": estimate.variance,
        "z": estimate.z,
        "ppm": posterior.above,
        "ppmneg": posterior.below,
        "postmean": posterior.mean,
        "lower": lower,
        "upper": upper,
        "ppmnull": Likelihood.of(estimate).within(about.negligible),
    }
    dof = float(np.max(estimate.dof))
    prior = ADAPTIVE if is_learned and can_learn(len(regions), dof) else FLAT
    own = replace(about, prior=prior.name, probability_cut=None, degrees_of_freedom=dof, brain_voxels=None)
    result.add(contrast.key.table("regions"), table, own)


def add_regions_of_runs(
    result: Result,
    contrast: ContrastFacts,
    question: Question,
    parts: Sequence[Sequence[Readable]],
    held: str | None = None,
    weights: Sequence[float] | None = None,
) -> None:
    """Add the table of a weighted sum of parts, each combined over its runs, which hold it under the name `held`.

    `question` is the one that the contrast's voxels were asked.
    """
    if result.parcels is None:
        return
    in_parts = [set().union(*(_regions_in(run).tolist() for run in runs)) for runs in parts]
    regions = np.array(sorted(set.intersection(*in_parts)), int)
    if not len(regions):
        return
    weighed = zip(parts, weights or [1.0] * len(parts), strict=True)
    estimate = add([_combined(runs, held or contrast.name, weight, regions) for runs, weight in weighed])
    labels = result.parcels.labels[result.domain.locate(question.domain)]
    signal = signal_of_regions(estimate, regions, labels, question.estimate.variance, question.shared)
    add_region_table(result, contrast, regions, estimate, signal, question.settings)
