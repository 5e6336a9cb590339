"""A correction of a contrast's variance for short TRs.

There the noise model spends its fit on the many high frequencies, and can miss a fifth of the power at the slow ones
that a contrast listens to. What the whitened residuals still hold in that band puts it back.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.noise import SAMPLE, NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, sample_blocks
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.parallel import each

_SMOOTHING = 0.3  # the sd of the window over ln frequency


@dataclass(frozen=True)
class _Spectra:
    """Sums over voxels, at each frequency."""

    seen: FloatArray  # the periodogram of the whitened residuals, at unit variance
    expected: FloatArray  # the same if the noise model were right
    listening: FloatArray  # (contrasts, frequencies): the power of each contrast's whitened filter


def _power(columns: FloatArray, places: IntArray) -> FloatArray:
    """The summed periodogram of (volumes, n) columns, with zeros where volumes were left out."""
    filled = np.zeros((places[-1] + 1, columns.shape[1]), columns.dtype)
    filled[places] = columns
    return np.sum(np.abs(np.fft.rfft(filled, axis=0)[1:]) ** 2, axis=1)


def _spectra(bold: FloatArray, projector: Projector, contrasts: Sequence[FloatArray], noise: NoiseModel) -> _Spectra:
    """Each voxel counts under its most probable class of noise."""
    basis = projector.basis
    places = np.append(0, np.cumsum(np.maximum(np.rint(noise.gaps), 1))).astype(int)  # of the volumes in the whole run
    frequencies = (places[-1] + 1) // 2
    seen = np.zeros(frequencies)
    expected = np.zeros(frequencies)
    listening = np.zeros((len(contrasts), frequencies))
    scores = projector.score(bold)
    classes = scores.responsibilities(noise.weights).argmax(axis=0)
    for index in np.unique(classes):
        voxels = np.flatnonzero(classes == index)
        orthonormal = projector.orthonormal(index)
        residuals = projector.whitened_residuals(scores, index, voxels)
        seen += _power(residuals * np.sqrt(basis.dof / scores.energy[index, voxels]), places)
        expected += len(voxels) * (len(places) - _power(orthonormal, places))
        for row, weights in zip(listening, contrasts, strict=True):
            filters = orthonormal @ (weights @ basis.inverse @ projector.inverse_root[index]).T
            row += len(voxels) * _power(filters / np.linalg.norm(filters, axis=0), places) / len(weights)
    return _Spectra(seen, expected, listening)


def band_factors(
    bold: FloatArray, designs: FloatArray, groups: IntArray, contrasts: Sequence[FloatArray], noise: NoiseModel
) -> FloatArray:
    """What to multiply the variance of each (rows, columns) contrast by.

    It is never under 1, since lowering a variance by so rough an estimate would make the far tail too heavy.
    """

    def spectra(block: Block) -> _Spectra:
        projector = Projector(Basis.of(designs[block.group]), noise.filters)
        return _spectra(block.of(bold), projector, contrasts, noise)

    parts = each(spectra, sample_blocks(groups, SAMPLE, seed=0))
    seen = np.sum([part.seen for part in parts], axis=0)
    expected = np.sum([part.expected for part in parts], axis=0)
    listening = np.sum([part.listening for part in parts], axis=0)
    log_frequency = np.log(np.arange(1, len(seen) + 1))
    window = np.exp(-((np.subtract.outer(log_frequency, log_frequency) / _SMOOTHING) ** 2) / 2)
    excess = (window @ seen) / np.maximum(window @ expected, 1e-6 * expected.mean())
    return np.maximum(listening @ excess / np.maximum(listening.sum(axis=1), 1e-30), 1.0)
