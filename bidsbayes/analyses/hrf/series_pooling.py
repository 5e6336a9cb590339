"""``hrf.model=series``: each region's shape from the principal series of all runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.hrf.canonical import canonical_peak, prior_basis
from bidsbayes.analyses.hrf.facts import SeriesStatistics, VoxelStatistics
from bidsbayes.analyses.hrf.pool import Pool, PooledFit, PooledRun, RegionShape
from bidsbayes.analyses.hrf.series_levels import add_levels
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import progress_bar
from bidsbayes.common.settings import Settings
from bidsbayes.models.series_hrf import Series, sample_shape
from bidsbayes.models.shape_prior import band_of, prior_band
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each

_ALPHA = 0.001  # of the test for any response
_BRIEF = 75  # draws for a region that fails it, whose shape is little more than the prior


class _LoadedRun:
    """A run's series in memory, with its conditions placed among the pool's."""

    def __init__(self, run: PooledRun, conditions: Sequence[str]) -> None:
        stored = run.result.facts(SeriesStatistics)
        self._conditions = len(conditions)
        self._order = np.searchsorted(conditions, run.layout.conditions)
        self._dof = stored.dof
        self._labels = stored.labels
        self._classes = stored.classes
        self._grams = stored.grams
        self._cross = stored.cross
        self._energy = stored.energy
        self._log_p = stored.log_p

    def has(self, label: int) -> bool:
        return label in self._labels

    def series(self, label: int) -> Series:
        """Those of a region, with 0 for the conditions that the run lacks."""
        members = self._labels == label
        used, design = np.unique(self._classes[members], return_inverse=True)
        shapes = self._cross.shape[-1]
        grams = np.zeros((len(used), self._conditions, self._conditions, shapes, shapes))
        grams[:, self._order[:, None], self._order] = self._grams[used]
        cross = np.zeros((len(design), self._conditions, shapes))
        cross[:, self._order] = self._cross[members]
        dof = np.full(len(design), self._dof)
        return Series(grams, design, cross, self._energy[members], dof, self._log_p[members])


@dataclass(frozen=True)
class _Region:
    shape: RegionShape
    weights: FloatArray  # the mean shape on the prior's basis


def _pooled_labels(pool: Pool, size: int) -> IntArray:
    """Each voxel's region in the first run that gives it one."""
    labels = np.zeros(size, int)
    for run in pool.runs:
        earlier = labels[run.positions]
        labels[run.positions] = np.where(earlier > 0, earlier, run.layout.labels)
    return labels


def _fit_region(series: Series, label: int, name: str, voxels: IntArray, settings: Settings) -> _Region:
    """Sample again, and for longer, if a clear shape has not settled."""
    hrf = settings.of(HrfSettings)
    basis = prior_basis(hrf)
    rng = np.random.default_rng([settings.options.random_seed, label])
    responds = series.p < _ALPHA
    attempts = [hrf.draws, 5 * hrf.draws] if responds else [min(hrf.draws, _BRIEF)]
    for draws in attempts:
        fit = sample_shape(series, basis, rng=rng, draws=draws)
        band = band_of(fit.shapes.reshape(-1, len(basis)))
        shape = RegionShape(label, name, voxels, band, fit.agreement, fit.rhat, fit.ess, fit.worst, series.p, responds)
        if shape.converged or not shape.clear:
            break
    return _Region(shape, fit.weights)


def _fit_regions(pool: Pool, labels: IntArray, settings: Settings) -> list[_Region]:
    runs = [_LoadedRun(run, pool.conditions) for run in pool.runs]
    present = np.unique(labels[labels > 0]).tolist()

    def fit_region(label: int) -> _Region:
        series = Series.joined([run.series(label) for run in runs if run.has(label)])
        region = _fit_region(series, label, pool.names[label], np.flatnonzero(labels == label), settings)
        advance()
        return region

    with progress_bar("Regions", len(present)) as advance:
        return each(fit_region, present)


def _typical_gram(run: PooledRun) -> FloatArray:
    """(shapes, shapes): X'X under the most common class of noise, summed over the conditions."""
    voxels = run.result.facts(VoxelStatistics)
    return np.einsum("mmkl->kl", voxels.grams[voxels.typical_class])


def _in_glm_units(weights: FloatArray, gram: FloatArray, hrf: HrfSettings) -> FloatArray:
    """A shape scaled so that its regressors have the canonical ones' energy."""
    return weights * canonical_peak(hrf) * np.sqrt(gram[0, 0] / (weights @ gram @ weights))


def fit_pool(result: Result, pool: Pool, settings: Settings) -> PooledFit:
    """Sample each region's shape, and add the maps of levels to the result."""
    hrf = settings.of(HrfSettings)
    basis = prior_basis(hrf)
    labels = _pooled_labels(pool, len(result.domain))
    regions = _fit_regions(pool, labels, settings)
    gram = np.sum([_typical_gram(run) for run in pool.runs], axis=0)
    reliable = [region for region in regions if region.shape.reliable]
    shapes = {region.shape.label: _in_glm_units(region.weights, gram, hrf) for region in reliable}
    peaks = np.full(len(labels), canonical_peak(hrf))
    for label, shape in shapes.items():
        peaks[labels == label] = np.max(basis @ shape)
    level_maps = add_levels(result, pool, shapes, peaks, settings)
    return PooledFit(
        regions=[region.shape for region in regions],
        levels=[facts.name for facts in level_maps],
        level_maps=level_maps,
        prior_band=prior_band(basis),
    )
