"""The effect that a PPM asks about, in a contrast's own units."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from bidsbayes.common.sections import PpmSettings

_SHARE_OF_SD = 0.1


class ThresholdBasis(StrEnum):
    """Where a threshold's size came from, as sidecars and reports word it."""

    SETTING = "ppm.effect"
    NOISE = "a tenth of the typical sd of the noise"
    PARTICIPANTS = "a tenth of the typical sd between participants"


def _chosen_negligible(ppm: PpmSettings, slope_factor: float) -> float | None:
    return None if ppm.negligible == "threshold" else ppm.negligible * slope_factor


@dataclass(frozen=True)
class Threshold:
    size: float  # in the data's units
    basis: ThresholdBasis
    slope_factor: float = 1.0  # 1 over the sd of a slope's covariate or modulator
    chosen_negligible: float | None = None  # ppm.negligible in the contrast's units, if that is a number

    @property
    def value(self) -> float:
        """In the contrast's units."""
        return self.size * self.slope_factor

    @property
    def negligible(self) -> float:
        """The size within which an effect is negligible, in the contrast's units."""
        return self.value if self.chosen_negligible is None else self.chosen_negligible

    @property
    def data_unit(self) -> float:
        """What stands for one percent: the typical sd, where the threshold is a share of it."""
        return 1.0 if self.basis is ThresholdBasis.SETTING else self.size / _SHARE_OF_SD

    @classmethod
    def of_run(cls, ppm: PpmSettings, noise_sd: float, slope_factor: float = 1.0) -> "Threshold":
        negligible = _chosen_negligible(ppm, slope_factor)
        if ppm.effect == "auto":
            return cls(_SHARE_OF_SD * noise_sd, ThresholdBasis.NOISE, slope_factor, negligible)
        return cls(ppm.effect, ThresholdBasis.SETTING, slope_factor, negligible)

    @classmethod
    def of_runs(
        cls, ppm: PpmSettings, noise_sds: Sequence[float], slope_factors: Sequence[float] = (1.0,)
    ) -> "Threshold":
        """That of the median run."""
        return cls.of_run(ppm, float(np.median(noise_sds)), float(np.median(slope_factors)))

    @classmethod
    def of_group(cls, ppm: PpmSettings, between_sd: float, first_level: float, term: float) -> "Threshold":
        """`first_level` and `term` are the slope factors of the participants' contrast and of the group's term."""
        negligible = _chosen_negligible(ppm, first_level * term)
        if ppm.effect == "auto":  # the sd between participants is in their contrast's units already
            return cls(_SHARE_OF_SD * between_sd, ThresholdBasis.PARTICIPANTS, term, negligible)
        return cls(ppm.effect, ThresholdBasis.SETTING, first_level * term, negligible)
