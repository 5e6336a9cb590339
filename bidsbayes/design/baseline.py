"""The drift columns that the settings ask for."""

import itertools

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.sections import DesignSettings
from bidsbayes.design.matrix import Column, family
from bidsbayes.design.nuisance import cosine_drift, polynomial_drift


def drift_columns(starts: FloatArray, tr: float, design: DesignSettings) -> list[Column]:
    if design.drift == "cosine":
        return family("drift", cosine_drift(starts, tr, design.high_pass), itertools.count(1))
    if design.drift == "polynomial":
        return family("drift", polynomial_drift(starts, tr, design.drift_order), itertools.count(1))
    return []
