"""The normal posterior of a regression with its own prior precisions in every voxel.

    C = (s X'WX + diag a)^-1        m = s C X'Wy        C = UU', for U' the inverse of the Cholesky factor L

Four voxels are solved side by side, in the last axis of each matrix. Their matrices then fit in the fastest cache.
"""

from typing import Any, NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import LANES_WIDTH, lanes_function, ordered_kernel

_load = lanes_function("load")
_store = lanes_function("store")
_pack = lanes_function("pack")
_SPARE = 3  # rows of zeros under a matrix, so that its rows can be taken four at a time
_MEAN, _VARIANCE = range(2)  # the rows of `moments`


class Products(NamedTuple):
    """All that the posterior needs of the data and their designs."""

    gram: FloatArray  # (designs, columns, columns): X'WX
    which: IntArray  # (voxels,): the design of each
    cross: FloatArray  # (columns, voxels): X'Wy
    energy: FloatArray  # (voxels,): y'Wy


class RidgePosterior(NamedTuple):
    mean: FloatArray  # (columns, voxels): m
    variance: FloatArray  # (columns, voxels): the diagonal of C
    root_diagonal: FloatArray  # (columns, voxels): that of U
    row_variance: FloatArray  # (rows, voxels): r'Cr for each row r that was asked for

    @property
    def log_determinant(self) -> FloatArray:
        """(voxels,): ln|C|."""
        return 2 * np.log(self.root_diagonal).sum(axis=0)


def ridge_posterior(
    products: Products, noise_precision: FloatArray, relevance: FloatArray, rows: FloatArray
) -> RidgePosterior:
    """The posterior under (voxels,) precisions s and (columns, voxels) precisions a, with (rows, columns) weights."""
    size, voxels = products.cross.shape
    out = RidgePosterior(
        mean=np.empty((size, voxels), order="F"),
        variance=np.empty((size, voxels), order="F"),
        root_diagonal=np.empty((size, voxels), order="F"),
        row_variance=np.empty((len(rows), voxels)),
    )
    products = products._replace(cross=np.asfortranarray(products.cross))  # each voxel's values side by side
    _posterior(products, noise_precision, np.asfortranarray(relevance), rows, out)
    return out


@ordered_kernel
def _posterior(
    products: Products, noise_precision: FloatArray, relevance: FloatArray, rows: FloatArray, out: RidgePosterior
) -> None:
    size, count = relevance.shape
    lower = np.zeros((size + 1 + _SPARE, size, LANES_WIDTH))
    upper = np.zeros((size + _SPARE, size, LANES_WIDTH))
    moments = np.empty((2, size, LANES_WIDTH))
    voxels = np.empty(LANES_WIDTH, np.uintp)
    for first in range(0, count, LANES_WIDTH):
        for lane in range(LANES_WIDTH):
            voxels[lane] = min(first + lane, count - 1)
        _fill_equations(products, noise_precision, relevance, voxels, lower)
        _factor(lower)
        _invert(lower, upper)
        _find_moments(lower, upper, moments)
        for i in range(size):
            for lane in range(LANES_WIDTH):
                out.mean[i, voxels[lane]] = moments[_MEAN, i, lane]
                out.variance[i, voxels[lane]] = moments[_VARIANCE, i, lane]
                out.root_diagonal[i, voxels[lane]] = lower[i, i, lane]
        _store_row_variances(upper, rows, voxels, out.row_variance)


@ordered_kernel
def _fill_equations(
    products: Products, noise_precision: FloatArray, relevance: FloatArray, voxels: IntArray, lower: FloatArray
) -> None:
    """The lower triangle of s X'WX + diag a, with s X'Wy in the row below it."""
    size = len(relevance)
    a, b, c, d = voxels
    scale = _pack(noise_precision[a], noise_precision[b], noise_precision[c], noise_precision[d])
    of_a = products.gram[products.which[a]]
    of_b = products.gram[products.which[b]]
    of_c = products.gram[products.which[c]]
    of_d = products.gram[products.which[d]]
    for i in range(size):
        for j in range(i + 1):
            _store(lower, i, j, scale * _pack(of_a[i, j], of_b[i, j], of_c[i, j], of_d[i, j]))
        prior = _pack(relevance[i, a], relevance[i, b], relevance[i, c], relevance[i, d])
        _store(lower, i, i, _load(lower, i, i) + prior)
        cross = _pack(products.cross[i, a], products.cross[i, b], products.cross[i, c], products.cross[i, d])
        _store(lower, size, i, scale * cross)


@ordered_kernel
def _four_dots(one: FloatArray, row: int, many: FloatArray, first: int, start: int, stop: int) -> tuple[Any, ...]:
    """A row of `one` times each of four rows of `many` from `first` on, over the columns from `start` to `stop`."""
    a = b = c = d = _pack(0.0, 0.0, 0.0, 0.0)
    for k in range(start, stop):
        shared = _load(one, row, k)
        a += shared * _load(many, first, k)
        b += shared * _load(many, first + 1, k)
        c += shared * _load(many, first + 2, k)
        d += shared * _load(many, first + 3, k)
    return a, b, c, d


@ordered_kernel
def _factor(lower: FloatArray) -> None:
    """L_ij = (A_ij - sum_k L_ik L_jk)/L_jj, in place, with the diagonal inverted. The row below becomes U' s X'Wy."""
    size = lower.shape[1]
    floor = np.empty(LANES_WIDTH)  # on a pivot, which keeps a collinear column finite
    for j in range(size):
        for lane in range(LANES_WIDTH):
            floor[lane] = 1e-14 * lower[j, j, lane]
        for i in range(j, size + 1, 4):
            a, b, c, d = _four_dots(lower, j, lower, i, 0, j)
            _store(lower, i, j, _load(lower, i, j) - a)
            _store(lower, i + 1, j, _load(lower, i + 1, j) - b)
            _store(lower, i + 2, j, _load(lower, i + 2, j) - c)
            _store(lower, i + 3, j, _load(lower, i + 3, j) - d)
        for lane in range(LANES_WIDTH):
            lower[j, j, lane] = 1 / np.sqrt(max(lower[j, j, lane], floor[lane]))
        inverse = _load(lower, j, j)
        for i in range(j + 1, size + 1):
            _store(lower, i, j, _load(lower, i, j) * inverse)


@ordered_kernel
def _invert(lower: FloatArray, upper: FloatArray) -> None:
    """U_ji = -sum_k U_jk L_ik / L_ii. It needs zeros under the diagonal of U, and leaves them."""
    zero = _pack(0.0, 0.0, 0.0, 0.0)
    for i in range(lower.shape[1]):
        inverse = _load(lower, i, i)
        scale = zero - inverse
        for j in range(0, i, 4):
            a, b, c, d = _four_dots(lower, i, upper, j, j, i)
            _store(upper, j, i, a * scale)
            _store(upper, j + 1, i, b * scale)
            _store(upper, j + 2, i, c * scale)
            _store(upper, j + 3, i, d * scale)
        _store(upper, i, i, inverse)


@ordered_kernel
def _find_moments(lower: FloatArray, upper: FloatArray, moments: FloatArray) -> None:
    """m = U (U' s X'Wy), and the diagonal of UU'."""
    size = lower.shape[1]
    for i in range(size):
        mean = variance = _pack(0.0, 0.0, 0.0, 0.0)
        for k in range(i, size):
            entry = _load(upper, i, k)
            mean += entry * _load(lower, size, k)
            variance += entry * entry
        _store(moments, _MEAN, i, mean)
        _store(moments, _VARIANCE, i, variance)


@ordered_kernel
def _store_row_variances(upper: FloatArray, rows: FloatArray, voxels: IntArray, out: FloatArray) -> None:
    """r'Cr = |U'r|^2."""
    result = np.empty((1, 1, LANES_WIDTH))
    for r in range(len(rows)):
        squares = _pack(0.0, 0.0, 0.0, 0.0)
        for k in range(rows.shape[1]):
            total = _pack(0.0, 0.0, 0.0, 0.0)
            for i in range(k + 1):
                weight = rows[r, i]
                total += _load(upper, i, k) * _pack(weight, weight, weight, weight)
            squares += total * total
        _store(result, 0, 0, squares)
        for lane in range(LANES_WIDTH):
            out[r, voxels[lane]] = result[0, 0, lane]
