"""What ``hrf`` keeps: of each run for pooling, and of the pooled shapes for the report."""

from dataclasses import dataclass, field
from typing import NamedTuple

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.outputs.facts import stored_as


@dataclass(frozen=True)
class LevelContrast:
    """A contrast that gets a map of levels."""

    name: str
    expression: str
    weights: dict[str, float]  # by condition


@dataclass(frozen=True)
class RunLayout:
    """A run's regions, conditions and contrasts, under either model."""

    atlas: str  # where the regions came from, in words
    labels: IntArray  # (voxels,), 0 outside all regions
    names: dict[int, str]  # of the regions that it has, by rising label
    conditions: list[str]
    spreads: dict[str, float] = field(default_factory=dict)  # of the conditions that are slopes
    contrasts: list[LevelContrast] = stored_as("level_contrasts", default_factory=list)


class RegionNoise(NamedTuple):
    best_class: int
    variance: float


@dataclass(frozen=True)
class PublishedStatistics:
    """A run under the published model. Each region is whitened under one class of noise."""

    noise: dict[int, RegionNoise]  # by label
    dof: int
    cross: FloatArray  # (conditions, lags, voxels): X'y over the region's noise variance
    energy: FloatArray  # (voxels,): y'y over the same
    grams: FloatArray  # (classes, conditions * lags, conditions * lags): X'X


@dataclass(frozen=True)
class SeriesStatistics:
    """The principal series of all of a run's regions, from which the shapes are sampled."""

    dof: int = stored_as("series_dof")
    labels: IntArray = stored_as("series_labels")  # (series,): each one's region
    classes: IntArray = stored_as("series_classes")  # (series,): which of `grams` each has
    grams: FloatArray = stored_as("series_grams")  # (classes, conditions, conditions, shapes, shapes): X'X
    cross: FloatArray = stored_as("series_cross")  # (series, conditions, shapes): X'y
    energy: FloatArray = stored_as("series_energy")  # (series,): y'y
    log_p: FloatArray = stored_as("series_log_p")  # (series,): of the test for any response


@dataclass(frozen=True)
class VoxelStatistics:
    """What gives a run's levels under any shape."""

    dof: int
    typical_class: int
    classes: IntArray  # (voxels,): of their noise
    cross: FloatArray  # (voxels, conditions, shapes): X'y
    energy: FloatArray  # (voxels,): y'y
    grams: FloatArray  # (classes, conditions, conditions, shapes, shapes): X'X


@dataclass(frozen=True)
class FittedContrast:
    contrast: LevelContrast
    band_factor: float
    slope_factor: float


@dataclass(frozen=True)
class CanonicalFit:
    """A run's GLM, whose estimates stand wherever no shape is reliable."""

    typical_sd: float  # of the noise
    patterns: FloatArray  # of the shared noise
    contrasts: list[FittedContrast] = stored_as("glm_contrasts")
    dof: int = stored_as("glm_dof")
    effects: FloatArray = stored_as("glm_effects")  # (contrasts, voxels)
    variances: FloatArray = stored_as("glm_variances")  # (contrasts, voxels)


@dataclass(frozen=True)
class ShapeFacts:
    """Pooled shapes. A run that is combined with others has none."""

    atlas: str
    levels: list[str]  # the contrasts that have maps
    canonical: FloatArray  # (times,)
    agreement: FloatArray  # (regions,)
    stuck: list[str]  # the worst regions whose chains did not converge
    traces: dict[int, FloatArray] = stored_as("trace_{}")  # (chains, draws), by the position in `stuck`
    # Of the series model:
    level_maps: list[ContrastFacts] = field(default_factory=list)
    prior_band: FloatArray | None = None  # (3, times): the mean and the ends of the 95% band
    # Of the published one:
    baselines: FloatArray | None = None  # (regions, times): the shapes of their mean time courses


@dataclass(frozen=True)
class GroupRegions:
    labels: FloatArray = stored_as("dseg")  # (voxels,): the first participant's
