"""``--analysis diagnostics``: whether the residuals become white and normal as the model grows."""

import numpy as np

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.data import RunData
from bidsbayes.common.errors import DataError
from bidsbayes.models.diagnostics import LEAST_RESIDUALS, TESTS, diagnose
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.planning.physiology import FAMILIES

# Each model holds the columns of those before it.
_LADDER = {
    "task": ("task", "constant"),
    "drift": ("drift",),
    "motion": ("motion",),
    "confounds": ("confound",),
    "physiology": FAMILIES,
}
_LEVEL = 0.001


def analyse(data: RunData) -> Result:
    design, values, result = data.design, data.values, data.new_result()
    if len(values) - len(design.columns) < LEAST_RESIDUALS:
        raise DataError(
            f"{data.plan.run.image} leaves fewer than {LEAST_RESIDUALS} residuals to test. Use fewer --nuisance terms."
        )
    found, included = {}, np.zeros(len(design.columns), bool)
    for name, families in _LADDER.items():
        if design.in_family(*families).any():
            included |= design.in_family(*families)
            found[name] = diagnose(values, design.fitted[..., included], groups=data.groups)
    found["whitened"] = diagnose(values, design.fitted, data.noise, groups=data.groups)
    result.files |= {Key(test): significance for test, significance in zip(TESTS, found["whitened"], strict=True)}
    result.files[Key(suffix="summary")] = {
        "model": [name for name in found for _ in TESTS],
        "test": TESTS * len(found),
        "ratio": np.ravel([np.mean(maps > -np.log10(_LEVEL), axis=1) / _LEVEL for maps in found.values()]),
    }
    return result


ANALYSIS = Analysis("diagnostics", analyse, needs_events=False, uses_contrasts=False)
