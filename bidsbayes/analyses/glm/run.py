"""``glm`` on one run: the fit, and then each contrast's posterior."""

from dataclasses import replace
from typing import cast

import numpy as np

from bidsbayes.analyses.about import About, ContrastFacts, Contrasts
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.glm import checks, courses
from bidsbayes.analyses.glm.ard import noise_under_ard, refit_with_ard
from bidsbayes.analyses.glm.facts import FitFacts, PartFacts
from bidsbayes.analyses.glm.regions import add_regions_of_runs, parcels_of, region_facts
from bidsbayes.analyses.posterior import FINAL_STATS, add_joint_test, add_posterior
from bidsbayes.analyses.priors import ARD, Question, asked_prior, each_map
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.settings import Settings
from bidsbayes.design.slopes import run_spreads, slope_factor
from bidsbayes.models.estimates import Estimate, JointEstimate
from bidsbayes.models.glm import GlmFit, fit_glm
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.priors import flat
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.models.spatial.draws import packed, run_draws
from bidsbayes.outputs.names import Key, label
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.space.domain import Parcels


def _fit(result: Result, data: RunData, noise: NoiseModel) -> GlmFit:
    """The estimates of the contrasts and then of the parts. The same pass serves the cardiac maps and the report."""
    design = data.design
    asked = data.weights + [part.own.weights(design) for part in data.parts]
    cardiac = checks.cardiac_weights(design)
    conditions = courses.shown_conditions(data)
    wanted = [*asked, *cardiac, *(condition.weights(design) for condition in conditions)]
    distinct = {weights.tobytes(): weights for weights in wanted}
    families = [design.in_family(name) for name in checks.families_of(design)]
    fit = fit_glm(data.values, design.fitted, list(distinct.values()), noise, groups=data.groups, families=families)
    order = [list(distinct).index(weights.tobytes()) for weights in wanted]
    estimates = [fit.estimates[index] for index in order]
    if cardiac:
        checks.add_cardiac(result, data, estimates[len(asked) : len(asked) + len(cardiac)])
    if conditions:
        alone = cast(list[Estimate], estimates[-len(conditions) :])
        result.keep(courses.course_facts(data, noise, conditions, alone, fit.noise_sd))
    return replace(fit, estimates=estimates[: len(asked)], band_factors=fit.band_factors[order])


def _draws(data: RunData, noise: NoiseModel) -> dict[str, Array]:
    """Of each contrast that has one row, and of each part, if the prior needs them."""
    if not asked_prior(data.settings).uses_neighbours:
        return {}
    draws = {}
    for contrast in (*data.contrasts, *(part.own for part in data.parts)):
        if len(contrast.rows) == 1:
            (weights,) = contrast.weights(data.design)
            own = run_draws(data.values, data.design.fitted, weights, noise, groups=data.groups)
            draws[label(contrast.name)] = packed(own)
    return draws


def _fit_facts(data: RunData, fit: GlmFit, shrunk: list[Estimate]) -> FitFacts:
    facts = FitFacts(fit.dof, float(np.median(fit.noise_sd)), data.shared.patterns.astype(np.float16))
    for index, (contrast, estimate) in enumerate(zip(data.contrasts, fit.estimates, strict=False)):
        if isinstance(estimate, JointEstimate):
            facts.joint[label(contrast.name)] = np.vstack([estimate.scores, estimate.precision])
        elif shrunk:
            facts.shrunk[label(contrast.name)] = np.array([shrunk[index].effect, shrunk[index].variance])
    return facts


def _part_facts(data: RunData, fit: GlmFit, spreads: FloatArray) -> PartFacts:
    facts = PartFacts({}, {})
    for part, estimate in zip(data.parts, fit.estimates[len(data.contrasts) :], strict=True):
        assert isinstance(estimate, Estimate)
        name = label(part.own.name)
        facts.part_estimates[name] = np.array([estimate.effect, estimate.variance], np.float32)
        facts.part_columns[name] = np.array([part.own.weights(data.design)[0], spreads])
    return facts


def _add_contrast(
    result: Result, estimate: Estimate, shared: SharedNoise, about: About, settings: Settings
) -> ContrastFacts:
    fit = result.facts(FitFacts)
    name = str(about.contrast)
    threshold = Threshold.of_run(settings.ppm, fit.typical_sd, about.slope_factor or 1.0)
    posterior = None
    if label(name) in fit.shrunk:
        mean, variance = fit.shrunk[label(name)]
        posterior = flat(Estimate(mean, variance), threshold.value)
    question = Question(estimate, threshold, result.domain, shared, settings, fit.draws_of(name))
    facts = add_posterior(result, Key(contrast=name), question, about, posterior)
    add_regions_of_runs(result, facts, question, [[result]])
    return facts


def analyse(data: RunData) -> Result:
    result = data.new_result()
    with_ard = asked_prior(data.settings) is ARD
    noise = noise_under_ard(data) if with_ard else data.noise
    fit = _fit(result, data, noise)
    shrunk: list[Estimate] = []
    if with_ard:
        fit, shrunk = refit_with_ard(data, noise, fit)
    result.keep(replace(_fit_facts(data, fit, shrunk), draws=_draws(data, noise)))
    if data.regions:
        result.keep(region_facts(data, noise))
        result.parcels = Parcels(data.regions.labels, data.regions.names)
    spreads = run_spreads(data.design, data.plan.conditions)
    if data.parts:
        result.keep(_part_facts(data, fit, spreads))

    def add(index: int) -> ContrastFacts:
        contrast = data.contrasts[index]
        estimate = fit.estimates[index]
        band_factor = float(fit.band_factors[index]) if noise.short_tr else None
        about = About(contrast.name, contrast.text, band_factor=band_factor)
        if isinstance(estimate, JointEstimate):
            return add_joint_test(result, Key(contrast=contrast.name), estimate, data.domain, about)
        about = replace(about, slope_factor=slope_factor(contrast.weights(data.design)[0], spreads))
        return _add_contrast(result, estimate, data.shared, about, data.settings)

    contrasts = each_map(add, range(len(data.contrasts)), data.settings)
    result.keep(Contrasts(contrasts))
    checks.add_noise(result, data, noise, fit)
    checks.add_classes(result, data, noise, contrasts)
    return result


def stored_estimate(run: Stored, name: str) -> Estimate:
    return Estimate(run.map(Key("effect", name)), run.map(Key("variance", name)), run.facts(FitFacts).dof)


def restate(run: Stored, settings: Settings, is_final: bool) -> Result:
    result = run.reopened()
    result.is_final = is_final
    result.files = {key: file for key, file in result.files.items() if key.stat not in FINAL_STATS}
    result.parcels = parcels_of([run], run.domain)
    shared = SharedNoise(run.facts(FitFacts).patterns.astype(np.float32))

    def add(facts: ContrastFacts) -> ContrastFacts:
        if facts.joint:
            return facts
        return _add_contrast(result, stored_estimate(run, facts.name), shared, facts.about, settings)

    result.keep(Contrasts(each_map(add, run.facts(Contrasts).contrasts, settings)))
    return result


def is_needed_to_combine(key: Key) -> bool:
    """With the run's small tables, which its checks in the report are drawn from."""
    return key.stat in ("effect", "variance") or key.suffix in ("design", "timeseries")
