"""The settings of ``hrf``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.kinds import Section, count, number, one_of, setting


@dataclass(frozen=True)
class HrfSettings(Section):
    prefix = "hrf."

    model: Literal["series", "published"] = setting(
        "series",
        one_of("series", "published"),
        "Fit each shape to the region's principal series, or to its voxels as published, which real noise misleads.",
    )
    length: float = setting(25.0, number(least=10, below=61), "The seconds after which a response is over.")
    step: float = setting(1.0, number(least=0.25, below=4), "The seconds between a shape's samples.")
    draws: int = setting(
        600,
        count(50, 100_000),
        "The draws kept from each of four chains; a clear shape that has not settled gets up to five times as many.",
    )

    @property
    def times(self) -> FloatArray:
        """The seconds at which a shape is sampled. It is 0 at the first and the last."""
        return self.step * np.arange(round(self.length / self.step) + 1)

    @property
    def lags(self) -> FloatArray:
        """The times at which a shape is free."""
        return self.times[1:-1]
