"""Turns t and F into z through the logs of their tails, so that strong voxels stay finite."""

import numpy as np
import scipy

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.jit import kernel

_KNOTS = 1024


def _log_small_beta_tail(a: float, b: float, x: FloatArray) -> FloatArray:
    """The log of the regularised incomplete beta function by its continued fraction, which is short far in the tail."""
    fraction = np.ones_like(x)
    for m in range(20, -1, -1):
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    return a * np.log(x) + b * np.log1p(-x) - np.log(a * fraction) - scipy.special.betaln(a, b)


def _log_beta_tail(a: float, b: float, x: FloatArray) -> FloatArray:
    """The log of the regularised incomplete beta function, also where the function underflows."""
    direct = scipy.special.betainc(a, b, x)
    out = np.log(np.maximum(direct, 1e-300))
    far = direct < 1e-250
    if far.any():
        out[far] = _log_small_beta_tail(a, b, np.maximum(x[far], 1e-300))
    return out


def by_dof(dof: FloatArray | float, shape: tuple[int, ...]) -> list[tuple[float, BoolArray | slice]]:
    """Each distinct number of degrees of freedom, with the voxels that have it."""
    if np.ndim(dof) == 0 and len(shape) == 1 and shape[0]:
        return [(float(dof), slice(None))]
    dof = np.broadcast_to(dof, shape)
    first = dof.flat[:1]
    distinct = first if np.all(dof == first) else np.unique(dof)  # the usual case needs no sort
    return [(float(value), dof == value) for value in distinct]


@kernel
def _interpolate(places: FloatArray, first: float, step: float, values: FloatArray) -> FloatArray:
    """The line through `values` at some places. The knots are even, so none has to be searched for."""
    found = np.empty(len(places))
    for n in range(len(places)):
        position = max((places[n] - first) / step, 0.0)
        knot = int(position) if position < len(values) - 2 else len(values) - 2
        found[n] = values[knot] + (position - knot) * (values[knot + 1] - values[knot])
    return found


def t_over_z(t: FloatArray, dof: FloatArray | float) -> FloatArray:
    """How much larger Student's t is than the z with the same tail. The ratio is smooth, so it is interpolated."""
    t = np.asarray(t, np.float64)
    ratio = np.empty(t.shape)
    for degrees, where in by_dof(dof, t.shape):
        sizes = np.abs(t[where])
        places = np.log(sizes + np.sqrt(sizes * sizes + 1))  # asinh, several times faster
        knots, step = np.linspace(1e-3, max(places.max(), 1.0), _KNOTS, retstep=True)
        values = np.sinh(knots)
        log_both_tails = _log_beta_tail(degrees / 2, 0.5, degrees / (degrees + values**2))
        z = -scipy.special.ndtri_exp(log_both_tails - np.log(2))
        ratio[where] = np.exp(_interpolate(places, float(knots[0]), float(step), np.log(values / z)))
    return ratio


def t_of_z(z: FloatArray, dof: FloatArray | float) -> FloatArray:
    """Student's t with the same tail as each z, up to a size of 10^15."""
    t = np.empty(np.shape(z))
    values = np.sinh(np.linspace(0.03, 6, 2 * _KNOTS) ** 2)
    for degrees, where in by_dof(dof, t.shape):
        log_both_tails = _log_beta_tail(degrees / 2, 0.5, degrees / (degrees + values**2))
        knots = -scipy.special.ndtri_exp(log_both_tails - np.log(2))
        t[where] = z[where] * np.exp(np.interp(np.abs(z[where]), knots, np.log(values / knots)))
    return t


def f_to_z(f: FloatArray, rows: int, dof: FloatArray | float) -> FloatArray:
    """The z with the same upper tail as F on (`rows`, `dof`) degrees of freedom."""
    z = np.empty(np.shape(f))
    for degrees, where in by_dof(dof, np.shape(f)):
        ratio = np.maximum(rows * f[where].astype(np.float64) / degrees, 1e-12)
        log_tail = _log_beta_tail(degrees / 2, rows / 2, 1 / (1 + ratio))
        z[where] = -scipy.special.ndtri_exp(np.minimum(log_tail, -1e-15))
    return z
