"""The sentences of a methods paragraph on how posteriors were made and cut."""

from collections.abc import Sequence

from bidsbayes.analyses.about import About, Contrasts
from bidsbayes.analyses.priors import ADAPTIVE, LEAST_RANK, PRIORS, SPATIAL, asked_prior, can_learn_from_regions
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.contrasts import rate_of, unit_of

_OF_A_RUN = (
    "The prior was learned after the leading spatial patterns of the residuals were removed from the map, with added "
    "weight on no effect, and applied to the map as it was."
)
_TAILS = "The likelihood was widened by up to 9% in its tails."
_UNRESOLVED = (
    "The map counted as its effective number of independent voxels, and the prior's point mass at 0 was widened "
    "to a normal distribution of the effects that so many cannot tell from 0."
)
_OF_A_SMALL_GROUP = (
    "The likelihood was Student's t. The map counted as 60 independent voxels, and the prior's point mass at 0 was "
    "widened to a normal distribution of the effects that so many cannot tell from 0."
)
_BRAIN = (
    "The prior was learned from the voxels in the MNI152 template's brain. The others had an adaptive prior of their "
    "own, and none of them passed 0.95 unless one in the brain did."
)
_OFFSETS = (
    "The likelihood was Student's t, and the posterior was averaged over how far the participants' global signal may "
    "have shifted the map by chance."
)
_OF_SPATIAL = (
    "The map's share of the residuals' leading pattern was taken out before the fit, and half of it was put back with "
    "a matching uncertainty."
)
_SIMES = (
    "Probabilities were lowered by up to a tenth, so that none passed 0.95 unless the whole map differed from noise at "
    "p < 0.025 (Simes, 1986)."
)
_FLIPS = (
    "Probabilities were lowered by up to a tenth, so that none passed 0.95 unless the whole map differed from noise at "
    "p < 0.04, in a test of its mean and its extremes by up to 1,000 sign flips of the participants' maps, or at "
    "p < 0.004 in its highest voxel after Bonferroni's correction."
)


def _threshold_words(stored: Stored, abouts: Sequence[About]) -> str:
    effect = stored.settings.ppm.effect
    text = str(abouts[0].threshold_basis) if effect == "auto" else f"{effect:g}{unit_of(stored)}"
    if any(about.slope_factor not in (None, 1) for about in abouts):
        text += " (for a slope, per sd of its covariate or modulator)"
    return text


def _prior_and_cut(stored: Stored, abouts: Sequence[About]) -> str:
    ppm = stored.settings.ppm
    priors = [PRIORS[name] for name in sorted({str(about.prior) for about in abouts})]
    is_current = abouts[0].negligible is not None
    cut = rate_of(stored) or f"{ppm.probability:g}"
    if ppm.fdr != "off" and stored.is_group and asked_prior(stored.settings).is_learned and is_current:
        cut += ", with no voxel's own error over 1.5 times that"
    unit = "mm² (or mm³ below the cortex)" if stored.domain.site(0) else "mm³"
    clusters = f" in clusters of at least {ppm.min_cluster:g} {unit}" if ppm.min_cluster else ""
    return (
        f"Posterior probabilities that an effect exceeds {_threshold_words(stored, abouts)} were computed under "
        f"{' or '.join(prior.method for prior in priors)}, and thresholded at {cut}{clusters}."
    )


def _steps_of_prior(stored: Stored, about: About) -> list[str]:
    if about.threshold is None:  # release 0.1.0 learned the prior from the map as it was
        return []
    if about.negligible is None:  # and 0.2.0 gave groups the prior of a run
        return [_OF_A_RUN, _SIMES] if about.prior == ADAPTIVE.name else []
    if about.prior == SPATIAL.name:
        return [_OF_SPATIAL, _UNRESOLVED, _SIMES] if stored.is_group else [_OF_SPATIAL, _SIMES]
    if stored.is_group and about.degrees_of_freedom == 1 and asked_prior(stored.settings).is_learned:
        return [_SIMES]
    if about.prior != ADAPTIVE.name:
        return []
    if not stored.is_group:
        return [_OF_A_RUN, _TAILS, _SIMES]
    if (about.degrees_of_freedom or 0) < LEAST_RANK:
        return [_OF_A_SMALL_GROUP, _SIMES]
    return [_UNRESOLVED, _OFFSETS, _FLIPS]


def _brain(abouts: Sequence[About]) -> list[str]:
    return [_BRAIN] if any(about.brain_voxels for about in abouts) else []


def _regions(stored: Stored, about: About) -> list[str]:
    sizes = {len(stored.table(key)["region"]) for key in stored.keys if key.suffix == "regions"}
    if not sizes:
        return []
    if not asked_prior(stored.settings).is_learned:
        return ["Regions' means had a flat prior."]
    dof = about.degrees_of_freedom or 0
    prior = "an adaptive prior" if can_learn_from_regions(max(sizes), dof) else "a flat prior"
    if can_learn_from_regions(max(sizes), dof) and dof >= LEAST_RANK:
        prior += " that allowed for the global signal"
    return [f"Regions' means had {prior}, and each table was tested as a whole."]


def _absence(stored: Stored) -> str:
    size = stored.settings.ppm.negligible
    within = "the threshold" if size == "threshold" else f"{size:g}{unit_of(stored)}"
    return (
        "Intervals are the posterior's 2.5% and 97.5% quantiles. The probability of a negligible effect, within "
        f"{within} either way, was taken from each estimate's t distribution without the prior."
    )


def posterior_methods(stored: Stored) -> str:
    """Every step from the estimates to the findings; nothing if there are only joint tests."""
    abouts = [contrast.about for contrast in stored.facts(Contrasts).contrasts if not contrast.joint]
    if not abouts:
        return ""
    steps = dict.fromkeys(step for about in abouts for step in _steps_of_prior(stored, about))
    sentences = [_prior_and_cut(stored, abouts), *steps]
    if abouts[0].negligible is not None:
        sentences += [*_brain(abouts), *_regions(stored, abouts[0]), _absence(stored)]
    return " ".join(sentences)
