"""The group's region tables: from the participants' own, or else from the regions' means in their maps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.glm.group_model import GroupModel
from bidsbayes.analyses.glm.regions import add_region_table
from bidsbayes.analyses.groups.cohort import Member
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import note
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.index import File
from bidsbayes.inputs.tables import read_table
from bidsbayes.models.estimates import Estimate, concatenate
from bidsbayes.models.group_noise import Maps, find_group_noise
from bidsbayes.models.hierarchical import fit_group
from bidsbayes.outputs.results import Result


def table_beside(effect: File) -> Path:
    return effect.path.with_name(effect.path.name.partition("_stat-effect_")[0] + "_regions.tsv")


def _of_session(files: Sequence[File], regions: IntArray) -> FloatArray:
    """(effect and variance, regions) of some runs weighed by precision, and NaN where none has the region."""
    weighted, precision = np.zeros((2, len(regions)))
    for file in files:
        table = read_table(table_beside(file), ["region"])
        _, here, there = np.intersect1d(regions, table.numbers("region"), return_indices=True)
        variance = table.numbers("variance")[there]
        weighted[here] += table.numbers("effect")[there] / variance
        precision[here] += 1 / variance
    precision[precision == 0] = np.nan
    return np.array([weighted / precision, 1 / precision])


def _of_member(member: Member, regions: IntArray) -> FloatArray:
    sessions = zip(member.sessions, member.weights, strict=True)
    return np.sum([_of_session(files, regions) * [[weight], [weight**2]] for files, weight in sessions], axis=0)


def _means_of_maps(model: GroupModel, labels: IntArray, regions: IntArray) -> Maps:
    """A region's variance does not follow from its voxels', so only the effects are taken."""
    sums, counts = np.zeros((2, len(model.cohort.members), labels.max() + 1))
    for start in range(0, len(labels), 8192):
        span = slice(start, start + 8192)
        for row, effects in enumerate(model.stack.values(span)[0]):
            present = np.isfinite(effects)
            sums[row] += np.bincount(labels[span][present], effects[present], sums.shape[1])
            counts[row] += np.bincount(labels[span][present], minlength=sums.shape[1])
    counts[counts == 0] = np.nan
    return Maps((sums / counts)[:, regions])


def add_group_regions(result: Result, model: GroupModel, terms: Sequence[ContrastFacts]) -> None:
    """`terms` are those that were added to the result, which has the atlas's `parcels`."""
    atlas = model.data.atlas
    if atlas is None or result.parcels is None or not result.parcels.labels.any():
        return
    regions = np.unique(result.parcels.labels[result.parcels.labels > 0])
    if atlas.is_the_participants and all(is_listed(table_beside(file)) for file in model.cohort.files):
        maps = Maps(*np.stack([_of_member(member, regions) for member in model.cohort.members], axis=1))
    else:
        note("The participants have no region tables of this atlas, so the regions' means in their maps are t-tested.")
        maps = _means_of_maps(model, atlas.on(model.stack.domain).labels, regions)
    single = [term for term in terms if not term.joint]
    weights = [model.terms[str(term.term)].weights for term in single]
    fit = fit_group(maps.effects, maps.variances, model.design.matrix, weights, student=model.student)
    if not fit.fitted.any():
        return
    for term, (contrast,), everywhere in zip(single, weights, fit.estimates, strict=True):
        estimate = concatenate([everywhere], fit.fitted)
        assert isinstance(estimate, Estimate)
        noise = find_group_noise(
            maps.effects, maps.variances, model.design.matrix, fit.tau, contrast=contrast, student=model.student
        )
        add_region_table(result, term, regions[fit.fitted], estimate, noise.subset(fit.fitted), model.data.settings)
