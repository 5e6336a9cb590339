"""``glm`` over a participant's runs: their unshrunk estimates weighed by precision, and the prior applied anew."""

from collections.abc import Sequence

from bidsbayes.analyses.about import About, ContrastFacts, Contrasts
from bidsbayes.analyses.combining import BetweenRuns, contrasts_of_runs, draws_of, united
from bidsbayes.analyses.glm.facts import FitFacts, RegionFacts
from bidsbayes.analyses.glm.parts import Spread, question_between, question_of, spread_contrasts
from bidsbayes.analyses.glm.regions import add_regions_of_runs, parcels_of
from bidsbayes.analyses.glm.run import restate, stored_estimate
from bidsbayes.analyses.posterior import add_joint_test, add_posterior
from bidsbayes.analyses.priors import Question, each_map
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.settings import Settings
from bidsbayes.models.estimates import JointEstimate, combine, combine_joint
from bidsbayes.models.shared_noise import RunNoise, combine_shared_noise
from bidsbayes.outputs.names import Key, label
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.space.domain import Domain


def _joint_estimate(runs: Sequence[Stored], name: str, domain: Domain) -> JointEstimate:
    def of_run(run: Stored) -> JointEstimate:
        fit = run.facts(FitFacts)
        rows = fit.joint[label(name)]
        return JointEstimate(rows[:-1], rows[-1], fit.dof)

    return combine_joint(((domain.locate(run.domain), of_run(run)) for run in runs), len(domain))


def _question(runs: Sequence[Stored], name: str, domain: Domain, settings: Settings) -> Question:
    def noise_of(run: Stored) -> RunNoise:
        positions = domain.locate(run.domain)
        fit = run.facts(FitFacts)
        return RunNoise(positions, lambda: fit.patterns, lambda: run.map(Key("variance", name)), fit.draws_of(name))

    estimate = combine(((domain.locate(run.domain), stored_estimate(run, name)) for run in runs), len(domain))
    noise = [noise_of(run) for run in runs]
    noise_sds = [run.facts(FitFacts).typical_sd for run in runs]
    slope_factors = [run.facts(Contrasts).named(name).about.slope_factor or 1.0 for run in runs]
    threshold = Threshold.of_runs(settings.ppm, noise_sds, slope_factors)
    shared = combine_shared_noise(noise, estimate)
    return Question(estimate, threshold, domain, shared, settings, draws_of(noise, domain))


def _add_contrast(result: Result, runs: Sequence[Stored], contrast: ContrastFacts, settings: Settings) -> ContrastFacts:
    """Each voxel is combined over the runs that have it and the contrast."""
    having = [run for run in runs if contrast.name in (own.name for own in run.facts(Contrasts).contrasts)]
    domain = having[0].domain.union([run.domain for run in having])
    about = About(contrast.name, contrast.about.expression, runs=len(having))
    if contrast.joint:
        return add_joint_test(result, contrast.key, _joint_estimate(having, contrast.name, domain), domain, about)
    question = _question(having, contrast.name, domain, settings)
    facts = add_posterior(result, contrast.key, question, about)
    add_regions_of_runs(result, facts, question, [having])
    return facts


def _add_spread(result: Result, spread: Spread, settings: Settings) -> ContrastFacts:
    contrast = spread.contrast
    about = About(contrast.name, contrast.text, runs=len(spread.runs))
    question = question_of(spread, settings)
    facts = add_posterior(result, Key(contrast=contrast.name), question, about)
    add_regions_of_runs(result, facts, question, spread.parts)
    return facts


def _keep_regions(result: Result, runs: Sequence[Stored]) -> None:
    result.parcels = parcels_of(runs, result.domain)
    if result.parcels:
        result.keep(RegionFacts(result.parcels.names, result.parcels.labels))


def _as_it_is(run: Stored, settings: Settings) -> Result:
    """The contrasts of a run that has no other to be combined with."""
    own = restate(run, settings, is_final=True)
    result = Result(run.domain, run.background, {key: file for key, file in own.files.items() if key.contrast})
    result.keep(own.facts(Contrasts))
    _keep_regions(result, [run])
    return result


def combine_runs(runs: Sequence[Stored], settings: Settings) -> Result:
    spreads = spread_contrasts(runs)
    if len(runs) == 1 and runs[0].has(Key("noisesd")):  # unlike one that has kept only its estimates
        return _as_it_is(runs[0], settings)
    result, _ = united(runs)
    _keep_regions(result, runs)
    wholes = contrasts_of_runs(runs)
    contrasts = each_map(lambda contrast: _add_contrast(result, runs, contrast, settings), wholes, settings)
    contrasts += each_map(lambda spread: _add_spread(result, spread, settings), spreads, settings)
    result.keep(Contrasts(contrasts))
    return result


def compare_runs(result: Result, comparisons: Sequence[BetweenRuns], settings: Settings) -> None:
    def add(between: BetweenRuns) -> ContrastFacts:
        about = About(between.name, between.expression, runs=len(between.by_run))
        question = question_between(between, settings)
        facts = add_posterior(result, Key(contrast=between.name), question, about)
        add_regions_of_runs(result, facts, question, between.parts, between.contrast, between.weights)
        return facts

    result.keep(Contrasts([*result.facts(Contrasts).contrasts, *each_map(add, comparisons, settings)]))
