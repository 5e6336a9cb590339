"""``hrf.model=published``: the likelihood of Makni et al. (2004), which takes voxels' noise to be independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf.runs import (
    AGREEMENT,
    ESS,
    RHAT,
    RegionShape,
    canonical_shape,
    contrast_rows,
    level_contrasts,
    prepare_run,
)
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import progress_bar, warn
from bidsbayes.design.slopes import NO_SLOPE, slope_factor
from bidsbayes.models.hrf import RegionalHrf, Statistics, fit_regional_hrf
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.models.shape_prior import band_of
from bidsbayes.models.shapes import from_mean_course
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.parallel import each
from bidsbayes.planning.request import Request

_WANTED_ESS = 400


def run_statistics(data: RunData) -> Result:
    """Each region's statistics, whitened under its most probable class of noise and scaled to its noise level."""
    run = prepare_run(data)
    result, labels, bold, noise = run.result, run.labels, run.bold, run.noise
    projector = Projector(Basis.of(run.flexible), noise.filters)
    flat = run.stimuli.reshape(len(bold), -1)
    bases = [Basis.of(noise.filters.whiten(index, run.nuisance)) for index in range(len(noise.weights))]
    white = [basis.remove(noise.filters.whiten(index, flat)) for index, basis in enumerate(bases)]
    cross = np.zeros((*run.stimuli.shape[1:], len(labels)), np.float32)
    energy = np.zeros(len(labels))

    def region(label: str) -> tuple[int, float]:
        members = np.flatnonzero(labels == int(label))
        scores = projector.score(bold[:, members[:: 1 + len(members) // 128]])
        best = int(np.argmax(scores.log_likelihood.sum(axis=1) + np.log(noise.weights)))
        level = float(np.median(scores.energy[best]) / projector.basis.dof)
        values = bases[best].remove(noise.filters.whiten(best, bold[:, members].astype(np.float64)))
        cross[..., members] = (white[best].T @ values / level).reshape(*cross.shape[:2], -1)
        energy[members] = np.einsum("tj,tj->j", values, values) / level
        return best, level

    present = result.facts["names"]
    result.facts["noise"] = dict(zip(present, each(region, present), strict=True))
    result.facts["dof"] = bases[0].dof
    result.arrays |= {"cross": cross, "energy": energy, "grams": np.array([w.T @ w for w in white])}
    return result


class Pool:
    """The statistics of a participant's runs, whose conditions are matched by name."""

    def __init__(self, runs: Sequence[Stored | Result], positions: Sequence[IntArray]) -> None:
        self.conditions = sorted({name for run in runs for name in run.facts["conditions"]})
        self.names = {int(label): name for run in runs for label, name in run.facts["names"].items()}
        keys = ("labels", "cross", "energy", "grams")
        self._runs: list[Any] = [
            (run.facts, where, *map(run.array, keys)) for run, where in zip(runs, positions, strict=True)
        ]

    def region(self, label: int) -> tuple[IntArray, Statistics]:
        """A region's voxels and statistics. Voxels share their runs: those that hold most of the region."""
        held = [where[labels == label] for _, where, labels, *_ in self._runs]
        voxels, chosen = max(held, key=len), list[int]()
        for index in np.argsort([-len(own) for own in held], kind="stable"):
            if 2 * len(shared := np.intersect1d(voxels, held[index])) > max(map(len, held)):
                voxels, chosen = shared, [*chosen, index]
        size, lags = len(self.conditions), self._runs[0][3].shape[1]
        gram, cross, energy, dof = (
            np.zeros((size, size, lags, lags)),
            np.zeros((size, lags, len(voxels))),
            np.zeros(len(voxels)),
            0,
        )
        for facts, where, _, own_cross, own_energy, grams in (self._runs[index] for index in sorted(chosen)):
            order, (best, level) = np.searchsorted(self.conditions, facts["conditions"]), facts["noise"][str(label)]
            members = np.searchsorted(where, voxels)
            gram[np.ix_(order, order)] += (
                grams[best].reshape(len(order), lags, len(order), lags).transpose(0, 2, 1, 3) / level
            )
            cross[order] += own_cross[..., members]
            energy, dof = energy + own_energy[members], dof + facts["dof"]
        return voxels, Statistics(gram.transpose(0, 2, 1, 3), cross, energy, dof)


def _spread(runs: Sequence[Stored | Result], condition: str) -> float:
    known = [run.facts["spreads"][condition] for run in runs if condition in run.facts["spreads"]]
    return float(np.median(known)) if known else NO_SLOPE


def _sample(statistics: Statistics, rows: FloatArray, threshold: float, label: int, request: Request) -> RegionalHrf:
    """Sample again, and for longer, while a clear shape has too few effective draws."""
    rng, canonical = np.random.default_rng([request.seed, label]), canonical_shape(request.settings)
    draws = request.settings["hrf.draws"]
    most = 5 * draws
    for _ in range(3):
        fit = fit_regional_hrf(statistics, canonical, rng=rng, contrasts=rows, threshold=threshold, draws=draws)
        enough = fit.rhat < RHAT and fit.ess > max(ESS, _WANTED_ESS)
        if enough or fit.agreement < AGREEMENT or draws >= most:
            break
        draws = min(most, int(draws * max(1.5, 1.4 * _WANTED_ESS / fit.ess)))
    return fit


@dataclass(frozen=True)
class _Region:
    shape: RegionShape
    maps: FloatArray  # (3, contrasts, voxels): the levels' mean, sd and probability
    baseline: FloatArray  # the shape of the region's mean time course


def fit_regions(
    result: Result, runs: Sequence[Stored | Result], positions: Sequence[IntArray], request: Request
) -> list[RegionShape]:
    """Sample each region's shape, and add the maps of levels to the result."""
    warn("hrf.model=published ignores the noise that voxels share. On real data its bands and PPMs are too confident.")
    pool = Pool(runs, positions)
    contrasts = level_contrasts(request, pool.conditions)
    rows = contrast_rows(contrasts, pool.conditions)
    levels = [level for run in runs for _, level in run.facts["noise"].values()]
    threshold = Threshold.of_run(request.settings, float(np.sqrt(np.median(levels))))
    spreads = np.array([_spread(runs, name) for name in pool.conditions])
    factors = np.array([slope_factor(row, spreads) for row in rows])[:, None]

    def region(label: int) -> _Region:
        voxels, statistics = pool.region(label)
        fit = _sample(statistics, rows / factors, threshold.value, label, request)
        band = band_of(fit.shapes.reshape(-1, fit.shapes.shape[-1]))
        shape = RegionShape(label, pool.names[label], voxels, band, fit.agreement, fit.rhat, fit.ess, fit.worst)
        maps = np.array([fit.mean * factors, fit.sd * factors, fit.above])
        advance()
        return _Region(shape, maps, np.pad(from_mean_course(statistics, band[0, 1:-1]), 1))

    with progress_bar("Regions", len(pool.names)) as advance:
        found = each(region, sorted(pool.names))
    maps = np.zeros((3, len(rows), len(result.domain)))
    for entry in found:
        maps[..., entry.shape.voxels] = entry.maps
    for index, contrast in enumerate(contrasts):
        about = {"Contrast": contrast.name, "Expression": contrast.text}
        about |= replace(threshold, slope_factor=float(factors[index, 0])).sidecar
        for stat, values in zip(("postmean", "postsd", "ppm"), maps[:, index], strict=True):
            result.files[Key(stat, contrast.name)] = values
            result.metadata[Key(stat, contrast.name)] = about
    result.facts["levels"] = [contrast.name for contrast in contrasts]
    result.arrays["baselines"] = np.array([entry.baseline for entry in found])
    return [entry.shape for entry in found]
