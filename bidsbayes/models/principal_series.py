"""One run's statistics for response shapes: of each region's principal series, and of each voxel.

Voxels share their noise, so a likelihood that multiplies over them counts the same evidence many times. A region's
principal components are uncorrelated, and each gets a class of noise of its own.
"""

import threading
from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.noise import NoiseModel, class_grid
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import BLOCK
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.models.numerics.kalman import Filters
from bidsbayes.parallel import each, spans

_MOST_SERIES = 20
_SCORED_VOXELS = 128  # at most this many choose the class that a region is whitened under


@dataclass(frozen=True)
class Products:
    """Some series, each whitened under its own class of noise and freed of nuisance, against the stimuli."""

    classes: IntArray  # (series,)
    cross: FloatArray  # (series, conditions, shapes): X'y
    energy: FloatArray  # (series,): y'y


@dataclass(frozen=True)
class _Class:
    nuisance: Basis  # whitened
    stimuli: FloatArray  # (volumes, conditions * shapes), whitened and free of nuisance


class Whitener:
    """The stimuli under each class of noise, made when first needed."""

    def __init__(self, stimuli: FloatArray, nuisance: FloatArray, filters: Filters) -> None:
        self._stimuli = stimuli
        self._nuisance = nuisance
        self._filters = filters
        self._made: dict[int, _Class] = {}
        self._lock = threading.Lock()

    def _class(self, index: int) -> _Class:
        with self._lock:
            if index not in self._made:
                nuisance = Basis.of(self._filters.whiten(index, self._nuisance))
                flat = self._stimuli.reshape(len(self._stimuli), -1)
                stimuli = nuisance.remove(self._filters.whiten(index, flat))
                self._made[index] = _Class(nuisance, stimuli)
            return self._made[index]

    def clean(self, index: int, values: FloatArray) -> FloatArray:
        """(volumes, n) values, whitened and free of nuisance. The task stays in."""
        return self._class(index).nuisance.remove(self._filters.whiten(index, values.astype(np.float64)))

    def gram(self, index: int) -> FloatArray:
        """(conditions, conditions, shapes, shapes): X'X."""
        _, conditions, shapes = self._stimuli.shape
        white = self._class(index).stimuli
        return (white.T @ white).reshape(conditions, shapes, conditions, shapes).transpose(0, 2, 1, 3)

    def products(self, values: FloatArray, classes: IntArray) -> Products:
        """Of (volumes, series) values, each under its own one of the `classes`."""
        cross = np.empty((len(classes), *self._stimuli.shape[1:]))
        energy = np.empty(len(classes))
        for index in np.unique(classes):
            members = classes == index
            white = self.clean(index, values[:, members])
            cross[members] = (white.T @ self._class(index).stimuli).reshape(-1, *cross.shape[1:])
            energy[members] = np.einsum("tn,tn->n", white, white)
        return Products(classes, cross, energy)


@dataclass(frozen=True)
class RegionSeries:
    products: Products  # of series with unit noise
    log_p: FloatArray  # (series,): of each one's F test for any response


class RunShapes:
    """A run's design for response shapes.

    Parameters
    ----------
    stimuli : (volumes, conditions, shapes), the response to each condition under each column of the prior's basis
    flexible : (volumes, columns), the nuisance with the canonical responses and their derivatives
    nuisance : (volumes, columns)
    noise : learned under `flexible`
    """

    def __init__(
        self, stimuli: FloatArray, flexible: FloatArray, nuisance: FloatArray, noise: NoiseModel, tr: float
    ) -> None:
        # What voxels share is unlike any one voxel's noise, so the series choose from the whole grid of classes.
        grid = Filters.of(*class_grid(tr), noise.extra, noise.gaps)
        self.of_voxels = Whitener(stimuli, nuisance, noise.filters)
        self.of_series = Whitener(stimuli, nuisance, grid)
        self._weights = noise.weights
        self._voxel_fit = Projector(Basis.of(flexible), noise.filters)
        self._series_fit = Projector(Basis.of(flexible), grid)
        self._series_null = Projector(Basis.of(nuisance), grid)

    @property
    def dof(self) -> int:
        """What the nuisance leaves."""
        return self._series_null.basis.dof

    def voxels(self, bold: FloatArray) -> Products:
        """The products of every voxel, under its most probable class."""
        parts = each(lambda span: self._voxels(bold[:, span]), spans(bold.shape[1], 4 * BLOCK))
        return Products(
            np.concatenate([part.classes for part in parts]),
            np.concatenate([part.cross for part in parts]),
            np.concatenate([part.energy for part in parts]),
        )

    def _voxels(self, bold: FloatArray) -> Products:
        classes = self._voxel_fit.score(bold).responsibilities(self._weights).argmax(axis=0)
        found = self.of_voxels.products(bold, classes)
        return Products(classes.astype(np.int8), found.cross.astype(np.float32), found.energy)

    def _typical_class(self, bold: FloatArray) -> int:
        """The most probable class, were it the same for all of a region's voxels."""
        stride = 1 + bold.shape[1] // _SCORED_VOXELS
        scores = self._voxel_fit.score(bold[:, ::stride])
        return int(np.argmax(scores.log_likelihood.sum(axis=1) + np.log(self._weights)))

    def _principal(self, bold: FloatArray) -> FloatArray:
        """The region's leading components, found in whitened data and then applied to the data as they are."""
        white = self.of_voxels.clean(self._typical_class(bold), bold)
        lengths = np.maximum(np.linalg.norm(white, axis=0), 1e-30)
        white /= lengths
        volumes, voxels = white.shape
        if voxels < volumes:  # either product has the same spectrum, and the smaller is quicker
            energies, weights = np.linalg.eigh(white.T @ white)
        else:
            energies, courses = np.linalg.eigh(white @ white.T)
            weights = white.T @ courses[:, -_MOST_SERIES:]
        rank = int(np.sum(energies > 1e-6 * energies[-1]))
        count = max(1, min(_MOST_SERIES, self._series_fit.basis.dof // 4, rank))
        return (bold - bold.mean(axis=0)) / lengths @ weights[:, -count:]

    def region(self, bold: FloatArray) -> RegionSeries:
        """The principal series of a region's (volumes, voxels) data."""
        series = self._principal(bold)
        full = self._series_fit.score(series)
        null = self._series_null.score(series)
        dof = self._series_fit.basis.dof
        tested = self.dof - dof
        p_by_class = scipy.special.betainc(
            dof / 2, tested / 2, np.minimum(full.energy / null.energy, 1)
        )  # the tail of F
        # The best class alone would pass too many regions, so p is averaged over the classes.
        p = np.sum(p_by_class * full.responsibilities(np.ones(len(p_by_class))), axis=0)
        classes = full.log_likelihood.argmax(axis=0)
        noise_sd = np.sqrt(full.energy[classes, np.arange(len(classes))] / dof)
        return RegionSeries(self.of_series.products(series / noise_sd, classes), np.log(p + 1e-300))


def levels_under(
    shape: FloatArray, voxels: Products, grams: FloatArray, dof: int, contrasts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The (contrasts, voxels) effects and variances of generalised least squares under one shape.

    `shape` weighs the basis, `grams` holds each class's `Whitener.gram`, and `dof` is what the nuisance leaves.
    """
    effect = np.empty((len(contrasts), len(voxels.classes)))
    variance = np.empty_like(effect)
    moments = voxels.cross @ shape
    for index in np.unique(voxels.classes):
        members = voxels.classes == index
        inverse = np.linalg.pinv(grams[index] @ shape @ shape, hermitian=True)
        levels = moments[members] @ inverse
        energy = voxels.energy[members]
        left = np.maximum(energy - np.sum(levels * moments[members], axis=1), 1e-6 * energy)
        effect[:, members] = contrasts @ levels.T
        noise = left / (dof - len(inverse))
        variance[:, members] = np.outer(np.diag(contrasts @ inverse @ contrasts.T), noise)
    return effect, variance
