"""``glm`` at the group level: the hierarchical model on the participants' unshrunk effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.about import About
from bidsbayes.analyses.base import GroupAnalysis
from bidsbayes.analyses.glm.group_facts import FittedCohort, GroupFacts, Peak, TermFacts
from bidsbayes.analyses.glm.group_joint import joint_test
from bidsbayes.analyses.glm.group_model import GroupModel, group_models
from bidsbayes.analyses.glm.group_noise import MapSample
from bidsbayes.analyses.glm.group_regions import add_group_regions
from bidsbayes.analyses.groups.cohort import GroupData
from bidsbayes.analyses.groups.stack import Stack
from bidsbayes.analyses.posterior import add_joint_test, add_posterior
from bidsbayes.analyses.priors import Question, asked_prior
from bidsbayes.common.arrays import Array, BoolArray, FloatArray
from bidsbayes.common.errors import listing
from bidsbayes.common.notes import warn
from bidsbayes.inputs.index import File
from bidsbayes.models.estimates import Estimate, JointEstimate, concatenate
from bidsbayes.models.group_noise import signal_loadings
from bidsbayes.models.hierarchical import GroupFit
from bidsbayes.models.spatial.draws import draws_of_maps, packed
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.space.domain import placed

_OUTLYING = 2  # times the median misfit


@dataclass(frozen=True)
class _Noise:
    """What the residuals tell of the noise that voxels share."""

    sample: MapSample
    loadings: FloatArray  # of all the stack's voxels, on the global signal
    fitted: BoolArray
    draws: Array | None  # of the fitted voxels, packed, if the prior needs them


def _fit_slabs(model: GroupModel) -> tuple[list[GroupFit], _Noise]:
    """The fit of each slab of voxels, and the noise."""
    matrix = model.design.matrix
    sample = MapSample.of(model)
    with_draws = asked_prior(model.data.settings).uses_neighbours

    def fit_slab(layers: FloatArray) -> tuple[GroupFit, FloatArray, Array | None]:
        maps = model.maps(layers)
        fit = model.fit(maps, list(model.terms))
        draws = packed(draws_of_maps(maps, fit.tau, matrix, model.student)[fit.fitted]) if with_draws else None
        return fit, signal_loadings(maps, fit.tau, matrix, sample.residuals.signal, model.student), draws

    fits, loadings, draws = zip(*model.stack.each_slab(fit_slab), strict=True)
    fitted = np.concatenate([fit.fitted for fit in fits])
    return list(fits), _Noise(sample, np.concatenate(loadings), fitted, np.vstack(draws) if with_draws else None)


def _peak(place: int, stack: Stack) -> Peak:
    """Each participant's effect and variance at the place of that id."""
    position = np.searchsorted(stack.domain.ids, [place])
    layers = stack.values(position)[..., 0]
    values = [[None if np.isnan(value) else float(value) for value in layer] for layer in layers]
    return Peak(stack.domain.positions(position)[0].round(2).tolist(), values)


def _add_term(
    result: Result, model: GroupModel, term: str, estimate: Estimate | JointEstimate, noise: _Noise
) -> TermFacts:
    key = Key(contrast=model.name, term=term)
    about = About(model.name, term=term, meaning=model.terms[term].meaning, participants=len(model.cohort.members))
    if isinstance(estimate, JointEstimate):
        return TermFacts(**vars(add_joint_test(result, key, estimate, result.domain, about)))
    (weights,) = model.terms[term].weights
    question = Question(
        estimate,
        model.threshold(term),
        result.domain,
        noise.sample.noise_of(weights, noise.loadings, noise.fitted),
        model.data.settings,
        draws=None if noise.draws is None else noise.draws.view,
        brain=None if model.brain is None else model.brain[noise.fitted],
    )
    facts = add_posterior(result, key, question, about)
    peaks = [_peak(place, model.stack) for place in facts.main_peaks]
    return TermFacts(**vars(facts), peaks=peaks, weights=weights.tolist())


def _outliers(model: GroupModel, misfit: FloatArray) -> list[str]:
    """The participants who lie far from the rest, of whom the user is warned."""
    far = misfit > _OUTLYING * np.median(misfit)
    outliers = [subject for subject, is_far in zip(model.cohort.subjects, far, strict=True) if is_far]
    if outliers:
        remedy = "" if model.student else " Check them, or use --set group.errors=student."
        who = listing(f"sub-{subject}" for subject in outliers)
        warn(f"In {model.name}, these participants lie far from the rest: {who}.{remedy}")
    return outliers


def _cohort_facts(model: GroupModel, fits: Sequence[GroupFit], fitted_voxels: int) -> FittedCohort:
    voxels, weight, squares = np.sum([fit.sums for fit in fits], axis=0)
    misfit = np.sqrt(squares / np.maximum(voxels, 1))
    return FittedCohort(
        subjects=model.cohort.subjects,
        left_out=model.cohort.left_out,
        name=model.name,
        variances=model.typical.variances is not None,
        outliers=_outliers(model, misfit),
        columns=model.design.names,
        design=model.design.matrix,
        covariates={name: values.tolist() for name, values in model.covariates.items()},
        coverage=voxels / fitted_voxels,
        weight=weight / np.maximum(voxels, 1),
        misfit=misfit,
    )


def _analyse_contrast(model: GroupModel) -> Result:
    fits, noise = _fit_slabs(model)
    fitted = noise.fitted
    result = Result(model.stack.domain.subset(fitted))
    result.parcels = model.data.atlas.on(result.domain) if model.data.atlas else None
    result.add(Key("tau", model.name), np.concatenate([fit.tau for fit in fits])[fitted])
    result.add(Key("n", model.name), model.stack.count[fitted])
    terms = []
    for index, term in enumerate(model.terms):
        estimate = concatenate([fit.estimates[index] for fit in fits], fitted)
        terms.append(_add_term(result, model, term, estimate, noise))
    add_group_regions(result, model, terms)
    result.keep(GroupFacts(terms, [_cohort_facts(model, fits, len(result.domain))]))
    sources = [file.path for file in model.cohort.files]
    result.files = {key: replace(file, sources=sources) for key, file in result.files.items()}
    return result


def _merge(parts: Sequence[Result]) -> Result:
    """One result on the voxels that any contrast has."""
    domain = parts[0].domain.union([part.domain for part in parts])
    merged = Result(domain)
    for part in parts:
        positions = domain.locate(part.domain)
        for key, file in part.files.items():
            if isinstance(file.content, np.ndarray) and len(part.domain) < len(domain):
                merged.files[key] = replace(file, content=placed(file.content, positions, len(domain)))
            else:
                merged.files[key] = file
    facts = [part.facts(GroupFacts) for part in parts]
    terms = [term for own in facts for term in own.contrasts]
    cohorts = [cohort for own in facts for cohort in own.cohorts]
    merged.keep(GroupFacts(terms, cohorts))
    return merged


def analyse(data: GroupData) -> Result:
    joint_tests = data.request.node.joint_tests if data.request.node else {}
    joint = [joint_test(data, name, contrasts) for name, contrasts in joint_tests.items()]
    return _merge([*(_analyse_contrast(model) for model in group_models(data)), *joint])


def _is_effect(file: File) -> bool:
    return file.entities.get("stat") == "effect" and "contrast" in file.entities


GROUP = GroupAnalysis(_is_effect, analyse, pairs=True, revision=3, takes_atlas=True)
