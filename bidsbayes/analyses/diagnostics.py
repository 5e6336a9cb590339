"""``--analysis diagnostics``: whether the residuals become white and normal as the model grows."""

from collections.abc import Mapping

import numpy as np

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.diagnostics import LEAST_RESIDUALS, TESTS, diagnose
from bidsbayes.outputs.formats import Columns
from bidsbayes.outputs.names import Key, Output
from bidsbayes.outputs.results import Result
from bidsbayes.planning.physiology import FAMILIES

_OUTPUTS = {
    "dependence": Output("The cumulative periodogram test of the whitened residuals", "-log10 p"),
    "correlation": Output("The two-sided Durbin-Watson test of the whitened residuals", "-log10 p"),
    "normality": Output("The Shapiro-Wilk test of the whitened residuals", "-log10 p"),
    "summary": Output("For each model and test, the voxels with p < 0.001 over the number expected"),
}
# The families of columns that each model adds to those before it.
_LADDER = {
    "task": ("task", "constant"),
    "drift": ("drift",),
    "motion": ("motion",),
    "confounds": ("confound",),
    "physiology": FAMILIES,
}
_LEVEL = 0.001


def _climb_ladder(data: RunData) -> dict[str, FloatArray]:
    """The (tests, voxels) -log10 p of each model that adds a column, under white noise."""
    design = data.design
    included = np.zeros(len(design.columns), bool)
    significance = {}
    for model, families in _LADDER.items():
        added = design.in_family(*families)
        if added.any():
            included |= added
            significance[model] = diagnose(data.values, design.fitted[..., included], groups=data.groups)
    return significance


def _summary(significance: Mapping[str, FloatArray]) -> Columns:
    rejected = [np.mean(maps > -np.log10(_LEVEL), axis=1) for maps in significance.values()]
    return {
        "model": [model for model in significance for _ in TESTS],
        "test": [test for _ in significance for test in TESTS],
        "ratio": np.ravel(rejected) / _LEVEL,
    }


def analyse(data: RunData) -> Result:
    if len(data.values) - len(data.design.columns) < LEAST_RESIDUALS:
        raise DataError(
            f"The design leaves fewer than {LEAST_RESIDUALS} residuals to test. Use fewer --nuisance terms."
        )
    ladder = _climb_ladder(data)
    whitened = diagnose(data.values, data.design.fitted, data.noise, groups=data.groups)
    result = data.new_result()
    for test, significance in zip(TESTS, whitened, strict=True):
        result.add(Key(test), significance)
    result.add(Key(suffix="summary"), _summary({**ladder, "whitened": whitened}))
    return result


ANALYSIS = Analysis("diagnostics", analyse, _OUTPUTS, revision=2, needs_events=False)
