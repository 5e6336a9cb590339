"""Phase mapping (Madsen 2009, appendix B.9): when a periodic response peaks, and where that puts a stimulus."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.numerics.checks import check_array, check_finite, check_positive
from bidsbayes.models.numerics.delays import peak_time
from bidsbayes.parallel import each, spans

_USUAL_LAG = 5.0  # seconds
_OVERSAMPLING = 16  # of a cycle, to find its range


def cycle_peak(coefficients: FloatArray, period: float) -> FloatArray:
    """When periodic responses peak, and how large they are.

    Parameters
    ----------
    coefficients : (2 * harmonics, voxels) array
        Of the cosines and sines, in the order cos 1, sin 1, cos 2, ...
    period : float
        In seconds.

    Returns
    -------
    (2, voxels) array
        The seconds from the start of a cycle to its peak, and half of its range in the coefficients' units.
    """
    check_array("coefficients", coefficients, terms=None, voxels=None)
    if len(coefficients) % 2:
        raise UsageError(
            f"`coefficients` must have a cosine's and a sine's row for each harmonic, but has {len(coefficients)} rows."
        )
    check_finite("coefficients", coefficients)
    check_positive("period", period)
    length = len(coefficients) + 1  # the fewest samples that hold every harmonic
    fine = _OVERSAMPLING * length
    out = np.empty((2, coefficients.shape[1]))
    delay, amplitude = out

    def find(span: slice) -> None:
        harmonics = coefficients[::2, span] - 1j * coefficients[1::2, span]
        spectra = np.pad(harmonics.T.astype(complex), ((0, 0), (1, 0)))
        seconds = peak_time(spectra, length) * period / length
        delay[span] = seconds.astype(np.float32) % period  # rounded first, so that no stored map reaches the period
        amplitude[span] = np.ptp(np.fft.irfft(spectra, fine), axis=1) * fine / 4  # irfft scales a cosine by 2/fine

    each(find, spans(coefficients.shape[1], 2048))
    return out


def position_and_lag(first: FloatArray, second: FloatArray, period: float) -> tuple[FloatArray, FloatArray]:
    """Tell a stimulus's position from the haemodynamic lag, by the delays of two opposite sweeps.

    Both are ambiguous by half a period; the lag nearest 5 s decides.

    Parameters
    ----------
    first, second : arrays of one shape
        The seconds to the peak under each sweep, as from `cycle_peak`. NaN marks a missing delay, and gives NaN.
    period : float
        In seconds.

    Returns
    -------
    position : array of that shape
        Along the first sweep, in radians from 0 to 2 pi.
    lag : array of that shape
        In seconds.
    """
    if np.shape(first) != np.shape(second):
        raise UsageError(
            f"`first` and `second` must have one shape, but have {np.shape(first)} and {np.shape(second)}."
        )
    if np.isinf(first).any() or np.isinf(second).any():
        raise DataError("`first` or `second` holds an infinite delay. Mark a missing one with NaN.")
    check_positive("period", period)
    # The positions cancel in the mean, which is then wrapped to within a quarter period of the usual lag.
    mean = np.add(first, second) / 2
    lag = (mean - _USUAL_LAG + period / 4) % (period / 2) + _USUAL_LAG - period / 4
    turns = (first - lag) / period % 1
    return 2 * np.pi * turns, lag
