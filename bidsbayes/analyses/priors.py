"""The values of ``glm.prior``. A new prior is one function and its entry in `PRIORS`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import Array, BoolArray
from bidsbayes.common.kinds import Section, one_of, setting
from bidsbayes.common.notes import warn
from bidsbayes.common.sections import PpmSettings
from bidsbayes.common.settings import Settings
from bidsbayes.models import group_noise, priors, region_prior
from bidsbayes.models.estimates import Estimate, joined
from bidsbayes.models.group_noise import GroupNoise
from bidsbayes.models.priors import Posterior
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.models.spatial.prior import shortfall, spatial
from bidsbayes.models.whole_map import MOST_DOUBT, doubted
from bidsbayes.parallel import Item, Value, each
from bidsbayes.space.domain import Domain

_CUT = 0.95  # that no probability passes unless its map stands out from chance


@dataclass(frozen=True)
class Question:
    """All that a prior is given: how probable is it that each effect exceeds the threshold?"""

    estimate: Estimate
    threshold: Threshold
    domain: Domain  # of the estimate
    shared: SharedNoise
    settings: Settings
    draws: Callable[[], Array] | None = None  # of the noise; made only for a prior that `uses_neighbours`
    brain: BoolArray | None = None  # where many of the voxels are not brain

    def subset(self, voxels: BoolArray) -> "Question":
        """The question about some voxels, as if they were the whole map."""
        draws = self.draws
        return Question(
            self.estimate.subset(voxels),
            self.threshold,
            self.domain.subset(voxels),
            self.shared.subset(voxels),
            self.settings,
            draws and (lambda: draws()[voxels]),
        )


@dataclass(frozen=True)
class Prior:
    name: str
    posterior: Callable[[Question], Posterior]
    method: str  # completes "Posterior probabilities were computed under ..."
    settings: type[Section] | None = None
    is_learned: bool = False  # from the whole map
    least_voxels: int = 0  # with fewer, the flat prior is used
    has_point_mass: bool = False  # at 0, so that it needs a threshold above 0
    changes_fit: bool = False  # whether a run's estimates depend on it, so that it cannot be applied afterwards
    uses_neighbours: bool = False  # and so draws of the noise, which only a new fit can give


def _adaptive(question: Question) -> Posterior:
    return priors.adaptive(question.estimate, question.threshold.value, question.shared)


def _spatial(question: Question) -> Posterior:
    neighbours = question.domain.neighbours
    assert question.draws
    assert neighbours is not None
    of_group = not question.shared.from_time_series
    return spatial(question.estimate, question.threshold.value, question.draws(), neighbours, of_group=of_group)


def _ard(question: Question) -> Posterior:
    threshold = question.threshold
    return priors.ard(question.estimate, threshold.value, unit=threshold.data_unit * threshold.slope_factor)


def _flat(question: Question) -> Posterior:
    return priors.flat(question.estimate, question.threshold.value)


ADAPTIVE = Prior(
    "adaptive",
    _adaptive,
    "an adaptive shrinkage prior fitted to each whole map (Stephens, 2017)",
    is_learned=True,
    least_voxels=priors.MIN_VOXELS,
    has_point_mass=True,
)
SPATIAL = Prior(
    "spatial",
    _spatial,
    "a spatial prior fitted to each whole map, in which each voxel's unsmoothed effect and three means of its "
    "surroundings follow a mixture of normals, seen through noise with the spatial correlation of the residuals "
    "(extreme deconvolution; Bovy et al., 2011)",
    is_learned=True,
    has_point_mass=True,
    uses_neighbours=True,
)
ARD = Prior(
    "ard",
    _ard,
    "a prior with automatic relevance determination in each voxel (Oikonomou et al., 2009)",
    changes_fit=True,
)
FLAT = Prior("flat", _flat, "a flat prior")
PRIORS = {prior.name: prior for prior in (ADAPTIVE, SPATIAL, ARD, FLAT)}


@dataclass(frozen=True)
class PriorSettings(Section):
    prefix = "glm."

    prior: str = setting(
        "adaptive",
        one_of(*PRIORS),
        "The prior on effects: learned from the whole map, learned from it with each voxel's surroundings, learned by "
        "each voxel as in the paper, or flat.",
    )


# For the report, which names the steps that a small group or a small table goes without.
LEAST_RANK = group_noise.LEAST_RANK
can_learn_from_regions = region_prior.can_learn

# Raise it when a correction changes the posteriors of runs, and stored fits get them anew without their images.
POSTERIOR_REVISION = 2

# What turns an estimate into a posterior. The estimates that travel to the next level do not depend on these.
POSTERIOR_SECTIONS: list[type[Section]] = [PpmSettings, PriorSettings]
POSTERIOR_SECTIONS += [prior.settings for prior in PRIORS.values() if prior.settings]
POSTERIOR_KEYS = frozenset(key for section in POSTERIOR_SECTIONS for key in section.setting_keys())


def asked_prior(settings: Settings) -> Prior:
    return PRIORS[settings.of(PriorSettings).prior]


def has_own_unit(settings: Settings) -> bool:
    """Whether the noise's typical sd stands for one percent in a prior that `changes_fit`."""
    return settings.ppm.effect == "auto" or not settings.in_percent


def each_map(function: Callable[[Item], Value], maps: Iterable[Item], settings: Settings) -> list[Value]:
    """`parallel.each` for work that applies the prior.

    One that uses neighbours needs much memory for each map, and has threads of its own, so its maps go one by one.
    """
    if asked_prior(settings).uses_neighbours:
        return [function(item) for item in maps]
    return each(function, maps)


def _obstacle_to_neighbours(question: Question) -> str | None:
    if not question.domain.has_geometry:
        return "it needs a mesh"
    if question.draws is None:
        return "it serves glm alone, and needs all of a map's runs to have been fitted with it"
    return shortfall(len(question.domain), question.estimate.typical_dof)


def choose_prior(question: Question) -> Prior:
    """The prior that was asked for, if this map can take it."""
    settings = question.settings
    voxels = len(question.domain)
    prior = asked_prior(settings)
    if prior.uses_neighbours and (obstacle := _obstacle_to_neighbours(question)):
        warn(f"The adaptive prior is used in place of the {prior.name} one: {obstacle}.", of_posterior=True)
        prior = ADAPTIVE
    if prior.uses_neighbours and settings.options.smoothing:
        text = f"--smoothing spreads effects beyond their edges, and the {prior.name} prior does not need it."
        warn(f"{text} Leave one of them out.", of_posterior=True)
    if voxels < prior.least_voxels:
        text = f"{voxels} voxels are too few to learn the {prior.name} prior from, so the flat prior is used."
        warn(text, of_posterior=True)
        return FLAT
    if prior is ADAPTIVE and isinstance(question.shared, GroupNoise) and question.shared.rank < 2:
        return replace(FLAT, posterior=ADAPTIVE.posterior)  # which is flat there, with the test of the whole map
    if prior.has_point_mass and settings.ppm.effect == 0:
        text = f"The {prior.name} prior cannot tell 0 from almost 0, so the PPM is unreliable at ppm.effect=0."
        warn(f"{text} Raise it.", of_posterior=True)
    return prior


def _highest(posterior: Posterior) -> float:
    return float(max(posterior.above.max(), posterior.below.max()))


def posterior_under(prior: Prior, question: Question) -> Posterior:
    """A learned prior is learned from the brain. What lies around it would otherwise decide the result."""
    brain = question.brain
    if brain is None or not prior.is_learned:
        return prior.posterior(question)
    inside = prior.posterior(question.subset(brain))
    outside = ADAPTIVE.posterior(question.subset(~brain))
    highest = _highest(outside)
    if _highest(inside) <= _CUT < highest:  # a null map must not have two chances of a finding
        outside = doubted(outside, 1 - (1 - MOST_DOUBT) / highest)
    return joined(brain, inside, outside)
