"""The canonical response, on the lags of a shape."""

from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.common.arrays import FloatArray
from bidsbayes.design.response import SPM
from bidsbayes.models.shape_prior import shape_basis


def canonical_shape(hrf: HrfSettings) -> FloatArray:
    """(lags,), with a peak of 1."""
    shape = SPM.impulse(hrf.lags)
    return shape / shape.max()


def canonical_peak(hrf: HrfSettings) -> float:
    """The signal change at the peak, for an effect of 1 in the GLM."""
    return float(SPM.impulse(hrf.times).max())


def prior_basis(hrf: HrfSettings) -> FloatArray:
    """(lags, shapes): the canonical shape, and then the smooth departures from it that the prior allows."""
    return shape_basis(hrf.lags, canonical_shape(hrf))
