"""Cholesky factors of small matrices inside kernels, where a call of LAPACK would cost more than the work.

A factor L is kept in a lower triangle with its diagonal inverted, so that solving needs no division. `factor` serves
one matrix with many right-hand sides. `invert_root` serves a matrix for each voxel, with the voxels in the last axis.
"""

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel

LANES = 32  # voxels side by side in the last axis, so that the compiler vectorises across them


@kernel
def factor(gram: FloatArray, chosen: IntArray, size: int, variance: float, root: FloatArray) -> float:
    """LL' = G + I/variance, for G the first `size` chosen rows and columns of `gram`. Gives -ln|I + variance G|/2."""
    occam = 0.0
    for i in range(size):
        for j in range(i + 1):
            total = gram[chosen[i], chosen[j]]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = total * root[j, j] if j < i else 1 / np.sqrt(total + 1 / variance)
        occam += np.log(root[i, i] / np.sqrt(variance))
    return occam


@kernel
def solve_forward(root: FloatArray, size: int, values: FloatArray) -> float:
    """Turn h into L^-1 h, and give its squared length."""
    squares = 0.0
    for i in range(size):
        total = values[i]
        for j in range(i):
            total -= root[i, j] * values[j]
        values[i] = total * root[i, i]
        squares += values[i] * values[i]
    return squares


@kernel
def solve_backward(root: FloatArray, size: int, values: FloatArray) -> None:
    """Turn h into L'^-1 h."""
    for i in range(size - 1, -1, -1):
        values[i] *= root[i, i]
        for j in range(i):
            values[j] -= root[i, j] * values[i]


@kernel
def invert_root(matrix: FloatArray) -> None:
    """Overwrite the lower triangle of (columns, columns, lanes) matrices with the inverse of their Cholesky factor."""
    total = np.empty(matrix.shape[2])
    _factor_lanes(matrix, total)
    _invert_lanes(matrix, total)


@kernel
def _factor_lanes(matrix: FloatArray, total: FloatArray) -> None:
    """L_ij = (A_ij - sum_k L_ik L_jk)/L_jj. The floor on a pivot keeps a collinear column finite."""
    size, lanes = matrix.shape[1:]
    for i in range(size):
        for j in range(i + 1):
            for n in range(lanes):
                total[n] = matrix[i, j, n]
            for k in range(j):
                for n in range(lanes):
                    total[n] -= matrix[i, k, n] * matrix[j, k, n]
            if j < i:
                for n in range(lanes):
                    matrix[i, j, n] = total[n] * matrix[j, j, n]
            else:
                for n in range(lanes):
                    matrix[i, i, n] = 1 / np.sqrt(max(total[n], 1e-14 * matrix[i, i, n]))


@kernel
def _invert_lanes(matrix: FloatArray, total: FloatArray) -> None:
    """R_ij = -sum_k L_ik R_kj / L_ii, for R the inverse of L."""
    size, lanes = matrix.shape[1:]
    for i in range(size):
        for j in range(i):
            for n in range(lanes):
                total[n] = 0.0
            for k in range(j, i):
                for n in range(lanes):
                    total[n] -= matrix[i, k, n] * matrix[k, j, n]
            for n in range(lanes):
                matrix[i, j, n] = total[n] * matrix[i, i, n]
