"""What the residuals of a group's model tell of the noise that its voxels share."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.glm.group_model import GroupModel
from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.models.group_noise import GroupNoise, ResidualSample, sampled_voxels


@dataclass(frozen=True)
class MapSample:
    """The residuals of some voxels of a model's stack. They are taken first, because each slab needs their signal."""

    positions: IntArray  # in the stack's domain
    residuals: ResidualSample

    @classmethod
    def of(cls, model: GroupModel) -> "MapSample":
        """The brain is sampled apart from the rest, so that what else the maps hold does not thin its sample."""
        participants = len(model.cohort.members)
        brain = np.ones(len(model.stack.domain), bool) if model.brain is None else model.brain
        parts = [np.flatnonzero(part) for part in (brain, ~brain) if part.any()]
        positions = np.sort(np.concatenate([part[sampled_voxels(len(part), participants)] for part in parts]))
        maps = model.maps(model.stack.values(positions))
        fit = model.fit(maps, [])
        fitted = np.flatnonzero(fit.fitted)
        in_brain = brain[positions[fitted]]
        residuals = ResidualSample.of(
            maps.subset(fitted), fit.tau[fitted], model.design.matrix, model.student, in_brain
        )
        return cls(positions[fitted], residuals)

    def noise_of(self, weights: FloatArray, loadings: FloatArray, fitted: BoolArray) -> GroupNoise:
        """That of the term with these weights in the fitted voxels, from the loadings of all the stack's voxels."""
        return GroupNoise.of(loadings, self.positions, self.residuals, weights).subset(fitted)
