"""The standard normal's height and tail in plain arithmetic, which the compiler can vectorise. Good to 12 digits."""

import math

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import ordered_kernel

_FAR = 37.0  # further out, both underflow
_STEPS = 2.0 ** np.arange(9, -2, -1)  # are taken off the exponent, until less than a half is left
_FALLS = np.exp(-_STEPS)
_SERIES = np.array([(-1) ** power / math.factorial(power) for power in range(14, -1, -1)])  # of exp(-x)
_SCALE = 5.0


def _mills_polynomial(terms: int) -> FloatArray:
    """(scale + x) tail(x)/height(x) as a polynomial in (scale - x)/(scale + x), with the highest power first."""
    lowest = (_SCALE - _FAR) / (_SCALE + _FAR)
    nodes = lowest + (1 - lowest) * (1 + np.polynomial.chebyshev.chebpts1(terms)) / 2
    points = _SCALE * (1 - nodes) / (1 + nodes)
    ratios = [math.sqrt(math.pi / 2) * math.erfc(x) * math.exp(x * x) for x in points / math.sqrt(2)]
    return np.linalg.solve(np.vander(nodes), (_SCALE + points) * ratios)


_MILLS = _mills_polynomial(21)


@ordered_kernel
def heights_and_tails(x: FloatArray, height: FloatArray, tail: FloatArray) -> None:
    """Fill in the density at each x, and the smaller of its two tails."""
    for n in range(len(x)):
        exponent = x[n] * x[n] / 2
        factor = 1 / math.sqrt(2 * math.pi) if abs(x[n]) < _FAR else 0.0
        exponent = min(exponent, _FAR * _FAR / 2)
        for k in range(len(_STEPS)):
            reaches = exponent >= _STEPS[k]
            exponent -= _STEPS[k] if reaches else 0.0
            factor *= _FALLS[k] if reaches else 1.0
        rest = 0.0
        for k in range(len(_SERIES)):
            rest = rest * exponent + _SERIES[k]
        height[n] = factor * rest
    for n in range(len(x)):
        inverse = 1 / (_SCALE + abs(x[n]))
        mapped = 2 * _SCALE * inverse - 1
        ratio = 0.0
        for k in range(len(_MILLS)):
            ratio = ratio * mapped + _MILLS[k]
        tail[n] = height[n] * ratio * inverse
