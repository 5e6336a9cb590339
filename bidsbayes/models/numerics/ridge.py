"""The normal posterior of a regression with its own prior precisions in every voxel.

C = (s X'WX + diag a)^-1        m = s C X'Wy        C = R'R, for R the inverse of a Cholesky factor
"""

from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.numerics.cholesky import LANES, invert_root


class Products(NamedTuple):
    """All that the posterior needs of the data and their designs."""

    gram: FloatArray  # (designs, columns, columns): X'WX
    which: IntArray  # (voxels,): the design of each
    cross: FloatArray  # (columns, voxels): X'Wy
    energy: FloatArray  # (voxels,): y'Wy


class RidgePosterior(NamedTuple):
    mean: FloatArray  # (columns, voxels): m
    variance: FloatArray  # (columns, voxels): the diagonal of C
    log_determinant: FloatArray  # (voxels,): ln|C|
    row_variance: FloatArray  # (rows, voxels): r'Cr for each row r that was asked for


def ridge_posterior(
    products: Products, noise_precision: FloatArray, relevance: FloatArray, rows: FloatArray
) -> RidgePosterior:
    """The posterior under (voxels,) precisions s and (columns, voxels) precisions a, with (rows, columns) weights."""
    size, voxels = products.cross.shape
    out = RidgePosterior(
        mean=np.empty((size, voxels)),
        variance=np.empty((size, voxels)),
        log_determinant=np.zeros(voxels),
        row_variance=np.zeros((len(rows), voxels)),
    )
    _posterior(products, noise_precision, relevance, rows, out)
    return out


@kernel
def _posterior(
    products: Products, noise_precision: FloatArray, relevance: FloatArray, rows: FloatArray, out: RidgePosterior
) -> None:
    voxels = len(noise_precision)
    for first in range(0, voxels, LANES):
        lanes = min(LANES, voxels - first)
        root, target = _equations(products, noise_precision, relevance, first, lanes)
        invert_root(root)
        _store_moments(root, target, first, out)
        _store_row_variances(root, rows, first, out.row_variance)


@kernel
def _equations(
    products: Products, noise_precision: FloatArray, relevance: FloatArray, first: int, lanes: int
) -> tuple[FloatArray, FloatArray]:
    """The lower triangle of s X'WX + diag a, and s X'Wy, for some voxels from `first` on."""
    size = len(relevance)
    precision = np.empty((size, size, lanes))
    target = np.empty((size, lanes))
    for i in range(size):
        for j in range(i + 1):
            for n in range(lanes):
                precision[i, j, n] = noise_precision[first + n] * products.gram[products.which[first + n], i, j]
        for n in range(lanes):
            precision[i, i, n] += relevance[i, first + n]
            target[i, n] = noise_precision[first + n] * products.cross[i, first + n]
    return precision, target


@kernel
def _times_root(root: FloatArray, row: int, vectors: FloatArray, out: FloatArray) -> None:
    """One row of R times (columns, lanes) vectors."""
    for n in range(len(out)):
        out[n] = 0.0
    for j in range(row + 1):
        for n in range(len(out)):
            out[n] += root[row, j, n] * vectors[j, n]


@kernel
def _store_moments(root: FloatArray, target: FloatArray, first: int, out: RidgePosterior) -> None:
    """m = R'R target, the diagonal of R'R, and ln|C| = 2 sum ln R_ii."""
    size, lanes = target.shape
    mean = np.zeros((size, lanes))
    variance = np.zeros((size, lanes))
    partial = np.empty(lanes)
    for i in range(size):
        _times_root(root, i, target, partial)
        for j in range(i + 1):
            for n in range(lanes):
                mean[j, n] += root[i, j, n] * partial[n]
                variance[j, n] += root[i, j, n] * root[i, j, n]
    for n in range(lanes):
        for i in range(size):
            out.mean[i, first + n] = mean[i, n]
            out.variance[i, first + n] = variance[i, n]
            out.log_determinant[first + n] += 2 * np.log(root[i, i, n])


@kernel
def _store_row_variances(root: FloatArray, rows: FloatArray, first: int, out: FloatArray) -> None:
    """r'Cr = |Rr|^2."""
    size, lanes = root.shape[1:]
    repeated = np.empty((size, lanes))
    partial = np.empty(lanes)
    for r in range(len(rows)):
        for j in range(size):
            for n in range(lanes):
                repeated[j, n] = rows[r, j]
        for i in range(size):
            _times_root(root, i, repeated, partial)
            for n in range(lanes):
                out[r, first + n] += partial[n] * partial[n]
