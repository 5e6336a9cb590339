"""``nulls`` at the group level: the group's model and prior on permuted or sign-flipped residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.base import GroupAnalysis
from bidsbayes.analyses.glm import group as group_glm
from bidsbayes.analyses.glm.group_model import GroupModel, group_models
from bidsbayes.analyses.groups.cohort import Cohorts, GroupData
from bidsbayes.analyses.nulls.summary import (
    SAMPLE,
    SUMMARY,
    SummaryRow,
    as_columns,
    count_null,
    needs_patch,
    summary_rows,
)
from bidsbayes.analyses.priors import Question, choose_prior
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.estimates import Estimate, concatenate
from bidsbayes.models.group_noise import Maps, find_group_noise
from bidsbayes.models.nulls import NullMap, residual_maps, shuffled, weighs_the_mean
from bidsbayes.models.spatial.draws import draws_of_maps
from bidsbayes.outputs.formats import Columns
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each
from bidsbayes.space.domain import Domain

SHUFFLES = 100
_LEAST_DOF = 5
_REMEDY = "Look for outlying participants, try group.errors=student, and keep glm.prior=adaptive."


@dataclass(frozen=True)
class _Row:
    contrast: str
    term: str
    method: str
    rate: SummaryRow


def _null_maps(
    model: GroupModel, residuals: Maps, domain: Domain, terms: Sequence[str], *, flip: bool
) -> dict[str, list[NullMap]]:
    """Each term's counts in each shuffle of the residuals on `domain`."""
    settings = model.data.settings
    matrix = model.design.matrix

    def questions_of(index: int) -> dict[str, Question]:
        maps = shuffled(residuals, np.random.default_rng([settings.options.random_seed, index]), flip=flip)
        fit = model.fit(maps, terms)
        fitted = domain.subset(fit.fitted)

        def draws() -> FloatArray:
            return draws_of_maps(maps, fit.tau, matrix, model.student)[fit.fitted]

        questions = {}
        for term, everywhere in zip(terms, fit.estimates, strict=True):
            estimate = concatenate([everywhere], fit.fitted)
            assert isinstance(estimate, Estimate)
            (weights,) = model.terms[term].weights
            noise = find_group_noise(
                maps.effects, maps.variances, matrix, fit.tau, contrast=weights, student=model.student
            )
            questions[term] = Question(
                estimate, model.threshold(term), fitted, noise.subset(fit.fitted), settings, draws
            )
        return questions

    prior = choose_prior(questions_of(0)[terms[0]])

    def count_shuffle(index: int) -> dict[str, NullMap]:
        return {term: count_null(question, prior) for term, question in questions_of(index).items()}

    shuffles = each(count_shuffle, range(SHUFFLES))
    return {term: [counted[term] for counted in shuffles] for term in terms}


def _require_enough(model: GroupModel) -> None:
    people, columns = model.design.matrix.shape
    if people - columns < _LEAST_DOF:
        raise DataError(
            f"{people} participants with {model.name}, as in {model.cohort.files[0].path}, are too few to shuffle into "
            f"null maps. This design needs {columns + _LEAST_DOF}; leave nulls out of --analysis."
        )


def _rows(model: GroupModel) -> list[_Row]:
    """The rates of each term that has a PPM. A term that weighs the mean needs sign flips."""
    _require_enough(model)
    matrix = model.design.matrix
    whole = model.stack.domain
    chosen = whole.patch(SAMPLE) if needs_patch(whole, model.data.settings) else model.sampled_brain(SAMPLE)
    domain = whole.subset(chosen)
    sample = model.maps(model.stack.values(chosen))
    residuals = residual_maps(sample, model.fit(sample, []).tau, matrix)
    single = {name: term.weights[0] for name, term in model.terms.items() if len(term.weights) == 1}
    rows = []
    for flip, method in ((True, "sign flips"), (False, "permutations")):
        terms = [name for name, weights in single.items() if weighs_the_mean(weights, matrix) == flip]
        if not terms:
            continue
        for term, maps in _null_maps(model, residuals, domain, terms, flip=flip).items():
            rates = summary_rows(maps, len(domain), f"{method} for the term {term} of {model.name}", _REMEDY)
            rows += [_Row(model.name, term, method, rate) for rate in rates]
    return rows


def _table(rows: Sequence[_Row]) -> Columns:
    return {
        "contrast": [row.contrast for row in rows],
        "term": [row.term for row in rows],
        "method": [row.method for row in rows],
        **as_columns([row.rate for row in rows]),
    }


def analyse(data: GroupData) -> Result:
    rows = []
    domains = []
    cohorts = []
    for model in group_models(data):
        rows += _rows(model)
        domains.append(model.stack.domain)
        cohorts.append(model.cohort)
    if not rows:
        raise UsageError("The group design has only joint tests, which have no PPM for nulls to check. Leave it out.")
    result = Result(domains[0].union(domains))
    result.add(SUMMARY, _table(rows), sources=[file.path for cohort in cohorts for file in cohort.files])
    result.keep(Cohorts([cohort.facts for cohort in cohorts]))
    return result


GROUP = GroupAnalysis(group_glm.GROUP.leads, analyse, pairs=True, by_default=False, revision=2)
