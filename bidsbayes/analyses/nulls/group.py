"""``nulls`` at the group level: the group's model and prior on permuted or sign-flipped residuals."""

from typing import Any

import numpy as np

from bidsbayes.analyses.glm import group as group_glm
from bidsbayes.analyses.glm.group_model import GroupModel, group_models
from bidsbayes.analyses.groups.cohort import GroupAnalysis, GroupData
from bidsbayes.analyses.nulls.run import SAMPLE, SUMMARY, as_columns, count_null, summary_rows
from bidsbayes.analyses.posterior import choose_prior
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.estimates import Estimate, concatenate
from bidsbayes.models.group_noise import Maps, find_group_noise
from bidsbayes.models.nulls import NullMap, residual_maps, shuffled, weighs_the_mean
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each
from bidsbayes.space.volume import Voxels

SHUFFLES = 100
_LEAST_DOF = 5
_REMEDY = "Look for outlying participants, try group.errors=student, and keep glm.prior=adaptive."


def _null_maps(model: GroupModel, residuals: Maps, terms: list[str], *, flip: bool) -> dict[str, list[NullMap]]:
    request = model.data.request
    prior = choose_prior(request.settings, residuals.effects.shape[1])

    def one(index: int) -> list[NullMap]:
        maps = shuffled(residuals, np.random.default_rng([request.seed, index]), flip=flip)
        fit = model.fit(maps, terms)
        shared = find_group_noise(maps.effects, maps.variances, model.design.matrix, fit.tau).subset(fit.fitted)
        counted = []
        for term, everywhere in zip(terms, fit.estimates, strict=True):
            estimate = concatenate([everywhere], fit.fitted)
            assert isinstance(estimate, Estimate)
            counted.append(count_null(estimate, shared, model.threshold(term), prior, request.settings))
        return counted

    return dict(zip(terms, map(list, zip(*each(one, range(SHUFFLES)), strict=True)), strict=True))


def _rows(model: GroupModel) -> list[dict[str, Any]]:
    """The rates of each term that has a PPM. A term that weighs the mean needs sign flips."""
    people, columns = model.design.matrix.shape
    if people - columns < _LEAST_DOF:
        raise DataError(
            f"{people} participants with {model.name}, as in {model.cohort.files[0].path}, are too few to shuffle into "
            f"null maps. This design needs {columns + _LEAST_DOF}; leave nulls out of --analysis."
        )
    sample = model.sample(SAMPLE)
    residuals = residual_maps(sample, model.fit(sample, []).tau, model.design.matrix)
    voxels = residuals.effects.shape[1]
    single = {name: term.weights[0] for name, term in model.terms.items() if len(term.weights) == 1}
    rows = []
    for flip, method in ((True, "sign flips"), (False, "permutations")):
        terms = [name for name, weights in single.items() if weighs_the_mean(weights, model.design.matrix) == flip]
        if not terms:
            continue
        for term, maps in _null_maps(model, residuals, terms, flip=flip).items():
            labels = {"contrast": model.name, "term": term, "method": method}
            what = f"{method} for the term {term} of {model.name}"
            rows += [labels | row for row in summary_rows(maps, voxels, what, _REMEDY)]
    return rows


def analyse(data: GroupData) -> Result:
    rows, masks, cohorts, sources = [], [], [], []
    for model in group_models(data):
        rows += _rows(model)
        masks.append(model.stack.voxels)
        cohorts.append(model.cohort.facts)
        sources += [file.path for file in model.cohort.files]
    if not rows:
        raise UsageError("The group design has only joint tests, which have no PPM for nulls to check. Leave it out.")
    voxels = Voxels.union(masks)
    files = {SUMMARY: as_columns(rows)}
    return Result(voxels, voxels.mask * 1.0, dict(files), sources={SUMMARY: sources}, facts={"cohorts": cohorts})


GROUP = GroupAnalysis(group_glm.GROUP.leads, analyse, pairs=True, by_default=False)
