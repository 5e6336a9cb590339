"""``hrf.model=published``: the likelihood of Makni et al. (2004), which takes voxels' noise to be independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.about import About
from bidsbayes.analyses.hrf.canonical import canonical_shape
from bidsbayes.analyses.hrf.contrasts import contrast_rows
from bidsbayes.analyses.hrf.facts import LevelContrast, PublishedStatistics
from bidsbayes.analyses.hrf.pool import LEAST_AGREEMENT, MOST_RHAT, Pool, PooledFit, PooledRun, RegionShape
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import progress_bar, warn
from bidsbayes.common.settings import Settings
from bidsbayes.design.slopes import NO_SLOPE, slope_factor
from bidsbayes.models.hrf import RegionalHrf, Statistics, fit_regional_hrf
from bidsbayes.models.shape_prior import band_of
from bidsbayes.models.shapes import from_mean_course
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each

_WANTED_ESS = 400
_ATTEMPTS = 3


class _LoadedRun:
    """A run's statistics in memory, with its conditions placed among the pool's."""

    def __init__(self, run: PooledRun, conditions: Sequence[str]) -> None:
        stored = run.result.facts(PublishedStatistics)
        self.noise = stored.noise
        self._conditions = len(conditions)
        self._order = np.searchsorted(conditions, run.layout.conditions)
        self._positions = run.positions
        self._labels = run.layout.labels
        self._dof = stored.dof
        self._cross = stored.cross
        self._energy = stored.energy
        self._grams = stored.grams

    def voxels_of(self, label: int) -> IntArray:
        return self._positions[self._labels == label]

    def statistics(self, label: int, voxels: IntArray) -> Statistics:
        """Of some of a region's voxels, with 0 for the conditions that the run lacks."""
        noise = self.noise[label]
        members = np.searchsorted(self._positions, voxels)
        own_conditions, lags, _ = self._cross.shape
        own_gram = self._grams[noise.best_class].reshape(own_conditions, lags, own_conditions, lags)
        gram = np.zeros((self._conditions, self._conditions, lags, lags))
        gram[np.ix_(self._order, self._order)] = own_gram.transpose(0, 2, 1, 3) / noise.variance
        cross = np.zeros((self._conditions, lags, len(voxels)))
        cross[self._order] = self._cross[..., members]
        return Statistics(gram.transpose(0, 2, 1, 3), cross, self._energy[members], self._dof)


def _holders(runs: Sequence[_LoadedRun], label: int) -> tuple[list[_LoadedRun], IntArray]:
    """The runs that hold most of a region, and the voxels that they have in common."""
    held = [run.voxels_of(label) for run in runs]
    voxels = max(held, key=len)
    most = len(voxels)
    chosen = []
    for index in sorted(range(len(runs)), key=lambda index: -len(held[index])):
        common = np.intersect1d(voxels, held[index])
        if 2 * len(common) > most:
            voxels = common
            chosen.append(index)
    return [runs[index] for index in sorted(chosen)], voxels


def _summed(runs: Sequence[_LoadedRun], label: int, voxels: IntArray) -> Statistics:
    total = runs[0].statistics(label, voxels)
    for run in runs[1:]:
        part = run.statistics(label, voxels)
        total = Statistics(
            total.gram + part.gram, total.cross + part.cross, total.energy + part.energy, total.dof + part.dof
        )
    return total


def _contrasts(pool: Pool) -> list[LevelContrast]:
    """Each that any of the runs has, once."""
    by_name = {contrast.name: contrast for run in pool.runs for contrast in run.layout.contrasts}
    return list(by_name.values())


def _spread(pool: Pool, condition: str) -> float:
    known = [run.layout.spreads[condition] for run in pool.runs if condition in run.layout.spreads]
    return float(np.median(known)) if known else NO_SLOPE


def _sample(statistics: Statistics, rows: FloatArray, threshold: float, label: int, settings: Settings) -> RegionalHrf:
    """Sample again, and for longer, while a clear shape has too few effective draws."""
    hrf = settings.of(HrfSettings)
    rng = np.random.default_rng([settings.options.random_seed, label])
    canonical = canonical_shape(hrf)
    draws = hrf.draws
    most = 5 * draws
    for _ in range(_ATTEMPTS):
        fit = fit_regional_hrf(statistics, canonical, rng=rng, contrasts=rows, threshold=threshold, draws=draws)
        enough = fit.rhat < MOST_RHAT and fit.ess > _WANTED_ESS
        if enough or fit.agreement < LEAST_AGREEMENT or draws >= most:
            break
        draws = min(most, int(draws * max(1.5, 1.4 * _WANTED_ESS / fit.ess)))
    return fit


@dataclass(frozen=True)
class _Region:
    shape: RegionShape
    baseline: FloatArray  # the shape of the region's mean time course
    # (contrasts, voxels) levels, with those of slopes per sd.
    mean: FloatArray
    sd: FloatArray
    above: FloatArray


def _fit_region(
    pool: Pool, runs: Sequence[_LoadedRun], label: int, rows: FloatArray, threshold: float, settings: Settings
) -> _Region:
    holders, voxels = _holders(runs, label)
    statistics = _summed(holders, label, voxels)
    fit = _sample(statistics, rows, threshold, label, settings)
    band = band_of(fit.shapes.reshape(-1, fit.shapes.shape[-1]))
    shape = RegionShape(label, pool.names[label], voxels, band, fit.agreement, fit.rhat, fit.ess, fit.worst)
    baseline = np.pad(from_mean_course(statistics, band[0, 1:-1]), 1)
    return _Region(shape, baseline, fit.mean, fit.sd, fit.above)


def _add_levels(
    result: Result, regions: Sequence[_Region], index: int, contrast: LevelContrast, threshold: Threshold
) -> None:
    mean, sd, above = np.zeros((3, len(result.domain)))
    for region in regions:
        voxels = region.shape.voxels
        mean[voxels] = region.mean[index]
        sd[voxels] = region.sd[index]
        above[voxels] = region.above[index]
    about = About(contrast.name, contrast.expression).with_threshold(threshold)
    result.add(Key("postmean", contrast.name), mean * threshold.slope_factor, about)
    result.add(Key("postsd", contrast.name), sd * threshold.slope_factor, about)
    result.add(Key("ppm", contrast.name), above, about)


def fit_pool(result: Result, pool: Pool, settings: Settings) -> PooledFit:
    """Sample each region's shape, and add the maps of levels to the result."""
    warn("hrf.model=published ignores the noise that voxels share. On real data its bands and PPMs are too confident.")
    runs = [_LoadedRun(run, pool.conditions) for run in pool.runs]
    variances = [noise.variance for run in runs for noise in run.noise.values()]
    threshold = Threshold.of_run(settings.ppm, float(np.sqrt(np.median(variances))))
    contrasts = _contrasts(pool)
    rows = contrast_rows(contrasts, pool.conditions)
    spreads = np.array([_spread(pool, name) for name in pool.conditions])
    factors = np.array([slope_factor(row, spreads) for row in rows])
    rows_per_sd = rows / factors[:, None]

    def fit_region(label: int) -> _Region:
        region = _fit_region(pool, runs, label, rows_per_sd, threshold.value, settings)
        advance()
        return region

    with progress_bar("Regions", len(pool.names)) as advance:
        regions = each(fit_region, sorted(pool.names))
    for index, contrast in enumerate(contrasts):
        _add_levels(result, regions, index, contrast, replace(threshold, slope_factor=float(factors[index])))
    return PooledFit(
        regions=[region.shape for region in regions],
        levels=[contrast.name for contrast in contrasts],
        baselines=np.array([region.baseline for region in regions]),
    )
