"""A draw from a normal law that is given by its precision P, as the Gibbs samplers' conditionals are.

With P = L L' and z ~ N(0, I), x = L'^-1 (L^-1 b + z) has the mean P^-1 b and the covariance P^-1.
"""

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel


@kernel
def draw_normal(precision: FloatArray, values: FloatArray, rng: Generator) -> None:
    """Turn b, in `values`, into a draw from N(P^-1 b, P^-1). Only P's lower triangle is read, and L overwrites it."""
    _factorise(precision)
    _solve(precision, values)
    for i in range(len(values)):
        values[i] += rng.standard_normal()
    _solve_transposed(precision, values)


@kernel
def _factorise(matrix: FloatArray) -> None:
    """Overwrite the lower triangle with its Cholesky factor."""
    for i in range(len(matrix)):
        for k in range(i + 1):
            total = matrix[i, k]
            for n in range(k):
                total -= matrix[i, n] * matrix[k, n]
            if k < i:
                matrix[i, k] = total / matrix[k, k]
            else:  # rounding can leave a nearly singular matrix a pivot under 0
                matrix[i, k] = np.sqrt(max(total, 1e-14 * matrix[i, i]))


@kernel
def _solve(root: FloatArray, values: FloatArray) -> None:
    """L^-1 values, in place."""
    for i in range(len(values)):
        for k in range(i):
            values[i] -= root[i, k] * values[k]
        values[i] /= root[i, i]


@kernel
def _solve_transposed(root: FloatArray, values: FloatArray) -> None:
    """L'^-1 values, in place."""
    for i in range(len(values) - 1, -1, -1):
        values[i] /= root[i, i]
        for k in range(i):
            values[k] -= root[i, k] * values[i]
