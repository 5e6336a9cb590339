"""The values of ``glm.prior``. A new prior is one function and its entry in `PRIORS`."""

from collections.abc import Callable
from dataclasses import dataclass

from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.kinds import Section, one_of, setting
from bidsbayes.common.notes import warn
from bidsbayes.common.sections import PpmSettings
from bidsbayes.common.settings import Settings
from bidsbayes.models import priors
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.priors import Posterior
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.space.domain import Domain


@dataclass(frozen=True)
class Question:
    """All that a prior is given: how probable is it that each effect exceeds the threshold?"""

    estimate: Estimate
    threshold: Threshold
    domain: Domain  # of the estimate
    shared: SharedNoise
    settings: Settings


@dataclass(frozen=True)
class Prior:
    name: str
    posterior: Callable[[Question], Posterior]
    method: str  # completes "Posterior probabilities were computed under ..."
    settings: type[Section] | None = None
    least_voxels: int = 0  # with fewer, the flat prior is used
    has_point_mass: bool = False  # at 0, so that it needs a threshold above 0
    cleans_shared_noise: bool = False
    changes_fit: bool = False  # whether a run's estimates depend on it, so that it cannot be applied afterwards


def _adaptive(question: Question) -> Posterior:
    return priors.adaptive(question.estimate, question.threshold.value, question.shared)


def _ard(question: Question) -> Posterior:
    threshold = question.threshold
    return priors.ard(question.estimate, threshold.value, unit=threshold.data_unit * threshold.slope_factor)


def _flat(question: Question) -> Posterior:
    return priors.flat(question.estimate, question.threshold.value)


ADAPTIVE = Prior(
    "adaptive",
    _adaptive,
    "an adaptive shrinkage prior fitted to each whole map (Stephens, 2017)",
    least_voxels=priors.MIN_VOXELS,
    has_point_mass=True,
    cleans_shared_noise=True,
)
ARD = Prior(
    "ard",
    _ard,
    "a prior with automatic relevance determination in each voxel (Oikonomou et al., 2009)",
    changes_fit=True,
)
FLAT = Prior("flat", _flat, "a flat prior")
PRIORS = {prior.name: prior for prior in (ADAPTIVE, ARD, FLAT)}


@dataclass(frozen=True)
class PriorSettings(Section):
    prefix = "glm."

    prior: str = setting(
        "adaptive",
        one_of(*PRIORS),
        "The prior on effects: learned from the whole map, learned by each voxel as in the paper, or flat.",
    )


# What turns an estimate into a posterior. The estimates that travel to the next level do not depend on these.
POSTERIOR_SECTIONS: list[type[Section]] = [PpmSettings, PriorSettings]
POSTERIOR_SECTIONS += [prior.settings for prior in PRIORS.values() if prior.settings]
POSTERIOR_KEYS = frozenset(key for section in POSTERIOR_SECTIONS for key in section.setting_keys())


def asked_prior(settings: Settings) -> Prior:
    return PRIORS[settings.of(PriorSettings).prior]


def choose_prior(settings: Settings, voxels: int) -> Prior:
    """The prior that was asked for, if a map of this size can take it."""
    prior = asked_prior(settings)
    if voxels < prior.least_voxels:
        text = f"{voxels} voxels are too few to learn the {prior.name} prior from, so the flat prior is used."
        warn(text, of_posterior=True)
        return FLAT
    if prior.has_point_mass and settings.ppm.effect == 0:
        text = f"The {prior.name} prior cannot tell 0 from almost 0, so the PPM is unreliable at ppm.effect=0."
        warn(f"{text} Raise it.", of_posterior=True)
    return prior
