"""The comparison with noise: a decomposition finds something in any data, and that much is taken from its result."""

from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.components.preparation import normalise, nuisance_basis
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.components import Components
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.support import draw_noise, net_explained, supported

_CHANNELS = 5000


def net_of(found: Components, in_noise: Components) -> Components:
    """Components with the variance that the same fit explains in noise taken from theirs."""
    assert found.explained is not None and in_noise.explained is not None
    return replace(found, explained=net_explained(found.explained, in_noise.explained))


@dataclass(frozen=True)
class Noise:
    """Noise like a run's, but independent between voxels."""

    values: FloatArray  # (kept volumes, channels), cleaned and of unit variance
    slowness: FloatArray  # (channels,), the lag-one correlation of each
    voxel_slowness: FloatArray  # the same for the run's voxels

    @classmethod
    def like(cls, data: RunData) -> "Noise":
        classes = fit_glm(data.values, data.design.fitted, [], data.noise, groups=data.groups).noise_class
        chosen = classes[data.domain.sample(_CHANNELS)]
        rng = np.random.default_rng([data.settings.options.random_seed, 1])
        values = nuisance_basis(data).remove(draw_noise(data.noise, chosen, rng)).astype(np.float32)
        normalise(values)
        return cls(values, data.noise.lag_one[chosen], data.noise.lag_one[classes])

    def discount(self, found: Components, in_noise: Components) -> Components:
        """Take from components what the same fit finds in this noise."""
        return supported(net_of(found, in_noise), self.voxel_slowness, in_noise, self.slowness)
