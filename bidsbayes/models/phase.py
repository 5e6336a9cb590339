"""Phase mapping (Madsen 2009, appendix B.9): when a periodic response peaks, and where that puts a stimulus."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.numerics.delays import peak_time
from bidsbayes.parallel import each, spans

_USUAL_LAG = 5.0


def cycle_peak(coefficients: FloatArray, period: float) -> FloatArray:
    """(2, voxels): the seconds to the peak, and half the range, of cycles with these cosine and sine coefficients.

    `coefficients` is (2 harmonics, voxels), in the order cos 1, sin 1, cos 2, ...
    """
    length = len(coefficients) + 1

    def peak(span: slice) -> FloatArray:
        spectra = np.pad((coefficients[::2, span] - 1j * coefficients[1::2, span]).T.astype(complex), ((0, 0), (1, 0)))
        fine = 16 * length
        return np.array(
            [peak_time(spectra, length) * period / length, np.ptp(np.fft.irfft(spectra, fine), axis=1) * fine / 4]
        )

    delay, amplitude = np.hstack(each(peak, spans(coefficients.shape[1], 2048)))
    return np.array([delay.astype(np.float32) % period, amplitude])


def position_and_lag(first: FloatArray, second: FloatArray, period: float) -> tuple[FloatArray, FloatArray]:
    """From the delays of opposite sweeps: the position along the first, in [0, 2 pi), and the haemodynamic lag.

    Both are ambiguous by half a period; the lag nearest 5 s decides.
    """
    lag = ((first + second) / 2 - _USUAL_LAG + period / 4) % (period / 2) + _USUAL_LAG - period / 4
    return 2 * np.pi * ((first - lag) / period % 1), lag
