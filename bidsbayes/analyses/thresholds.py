"""The effect that a PPM asks about, in a contrast's own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.common.settings import Settings

AUTO = "auto"  # the value of ppm.effect that stands for a share of the typical sd
_SHARE_OF_SD = 0.1
_OF_SETTING = "ppm.effect"
_OF_NOISE = "a tenth of the typical sd of the noise"
_OF_PARTICIPANTS = "a tenth of the typical sd between participants"


@dataclass(frozen=True)
class Threshold:
    size: float  # in the data's units
    basis: str  # where the size came from, in words
    slope_factor: float = 1.0  # 1 over the sd of a slope's covariate or modulator

    @property
    def value(self) -> float:
        """In the contrast's units."""
        return self.size * self.slope_factor

    @property
    def data_unit(self) -> float:
        """What stands for one percent: the typical sd, where the threshold is a share of it."""
        return 1.0 if self.basis == _OF_SETTING else self.size / _SHARE_OF_SD

    @property
    def sidecar(self) -> dict[str, Any]:
        return {"Threshold": self.value, "ThresholdBasis": self.basis, "SlopeFactor": self.slope_factor}

    @classmethod
    def of_run(cls, settings: Settings, noise_sd: float, slope_factor: float = 1.0) -> "Threshold":
        if settings["ppm.effect"] == AUTO:
            return cls(_SHARE_OF_SD * noise_sd, _OF_NOISE, slope_factor)
        return cls(settings["ppm.effect"], _OF_SETTING, slope_factor)

    @classmethod
    def of_runs(cls, sidecars: Sequence[Mapping[str, Any]]) -> "Threshold":
        """The median of some runs' thresholds."""
        sizes = [sidecar["Threshold"] / sidecar["SlopeFactor"] for sidecar in sidecars]
        return cls(float(np.median(sizes)), sidecars[0]["ThresholdBasis"], typical_slope_factor(sidecars))

    @classmethod
    def of_group(cls, settings: Settings, between_sd: float, first_level: float, term: float) -> "Threshold":
        """`first_level` and `term` are the slope factors of the participants' contrast and of the group's term."""
        if settings["ppm.effect"] == AUTO:  # the sd between participants is in their contrast's units already
            return cls(_SHARE_OF_SD * between_sd, _OF_PARTICIPANTS, term)
        return cls(settings["ppm.effect"], _OF_SETTING, first_level * term)


def typical_slope_factor(sidecars: Sequence[Mapping[str, Any]]) -> float:
    """The median over the sidecars that state one. Those of release 0.1.0 and of other tools do not."""
    factors = [sidecar["SlopeFactor"] for sidecar in sidecars if "SlopeFactor" in sidecar]
    return float(np.median(factors)) if factors else 1.0
