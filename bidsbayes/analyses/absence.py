"""A stored contrast's evidence of absence, for the report."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.inputs.template import in_template_brain
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.likelihood import Likelihood
from bidsbayes.outputs.stored import Stored
from bidsbayes.space.domain import placed


@dataclass(frozen=True)
class Absence:
    """What the voxels' own data rule out. Each map is 0 where the contrast has no data."""

    size: float  # of a negligible effect
    probability: FloatArray  # of an effect within that size
    bound: FloatArray

    @classmethod
    def of(cls, stored: Stored, contrast: ContrastFacts, threshold: float) -> "Absence":
        """A result of an earlier release lacks these maps, but has the estimates that they follow from."""
        size = threshold if contrast.about.negligible is None else contrast.about.negligible
        key = contrast.key
        if stored.has(key.with_stat("ppmnull")):
            return cls(size, stored.map(key.with_stat("ppmnull")), stored.map(key.with_stat("bound")))
        effect, variance = (stored.map(key.with_stat(stat)) for stat in ("effect", "variance"))
        analysed = variance > 0
        dof = contrast.about.degrees_of_freedom or np.inf
        likelihood = Likelihood.of(Estimate(effect[analysed], variance[analysed], dof))
        maps = (placed(values, analysed, len(analysed)) for values in (likelihood.within(size), likelihood.bound()))
        return cls(size, *maps)


def analysed_brain(stored: Stored, contrast: ContrastFacts) -> BoolArray:
    """The places with data, without those outside the brain if the prior was learned without them."""
    analysed = stored.map(contrast.key.with_stat("variance")) > 0
    brain = in_template_brain(stored.domain, stored.stem.get("space")) if contrast.about.brain_voxels else None
    return analysed if brain is None else analysed & brain
