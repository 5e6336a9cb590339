"""What a voxel's own data say of its effect, without any prior: a t distribution about the estimate.

Statements of absence come from this alone. A prior that is learned from a map with little power would be sure that
its effects are 0.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.estimates import INTERVAL_TAIL, Estimate, Posterior, Some
from bidsbayes.models.numerics.tails import by_dof, t_of_z

SURE = 0.95  # the probability with which an effect lies within its `bound`
NORMAL_DOF = 1e6  # stands for a normal distribution
_TRUSTED_T = 0.5  # the t from which an estimate's z tells its scale; nearer to 0, effect over t is mostly rounding


@dataclass(frozen=True)
class Likelihood:
    """Each voxel's effect is `centre` plus `scale` times Student's t."""

    centre: FloatArray
    scale: FloatArray
    dof: FloatArray | float

    @classmethod
    def of(cls, estimate: Estimate) -> "Likelihood":
        if estimate.tail_z is not None:
            return cls.matching(estimate, estimate.dof + 1)  # tau's half-Cauchy prior is worth one participant
        scale = np.sqrt(estimate.variance, dtype=np.float64)
        return cls(estimate.effect.astype(np.float64), scale, np.minimum(estimate.dof, NORMAL_DOF))

    @classmethod
    def matching(cls, estimate: Estimate, dof: FloatArray | float) -> "Likelihood":
        """The t with these degrees of freedom whose tail beyond 0 is the estimate's."""
        dof = np.minimum(dof, NORMAL_DOF)
        effect = estimate.effect.astype(np.float64)
        t = t_of_z(estimate.z, dof)
        # Near 0 it has the estimate's 95% interval. That of a mixture of normals is close to 1.96 sds either way.
        own_dof = np.minimum(estimate.dof, NORMAL_DOF) if estimate.tail_z is None else NORMAL_DOF
        widening = _reach(own_dof, effect.shape) / _reach(dof, effect.shape)
        near_zero = estimate.variance * widening**2
        scale = np.sqrt((effect**2 + _TRUSTED_T**2 * near_zero) / (t**2 + _TRUSTED_T**2))
        return cls(effect, scale, dof)

    def z_above(self, size: FloatArray | float) -> FloatArray:
        """The z whose normal probability is that of an effect above `size`."""
        return Estimate(self.centre - size, self.scale**2, self.dof).z

    def interval(self, voxels: Some) -> FloatArray:
        """The (lower and upper, voxels) ends of the 95% interval."""
        reach = (self.scale * _reach(self.dof, self.centre.shape))[voxels]
        return np.array([self.centre[voxels] - reach, self.centre[voxels] + reach])

    def within(self, size: float) -> FloatArray:
        """The probability of an effect between -`size` and `size`."""
        positive = Likelihood(np.abs(self.centre), self.scale, self.dof)  # so that small probabilities are exact
        not_above = scipy.special.ndtr(-positive.z_above(size))
        below = scipy.special.ndtr(-positive.z_above(-size))
        return np.maximum(not_above - below, 0)

    def bound(self) -> FloatArray:
        """The least size for which `within` is 0.95."""
        t = np.abs(self.centre) / self.scale
        margin = np.empty(len(t))
        for dof, where in by_dof(self.dof, t.shape):
            margin[where] = _margin(t[where], dof)
        return self.scale * (t + margin)

    def as_posterior(self, threshold: float, sd: FloatArray) -> Posterior:
        """The posterior under a flat prior. A t of few degrees of freedom has no sd, so that is given."""
        z_above = self.z_above(threshold)
        z_below = -self.z_above(-threshold)
        return Posterior(
            mean=self.centre,
            sd=sd,
            above=scipy.special.ndtr(z_above),
            below=scipy.special.ndtr(z_below),
            log_odds=log_odds_of(z_above),
            below_odds=lambda voxels: log_odds_of(z_below[voxels]),
            quantiles=self.interval,
        )


def log_odds_of(z: FloatArray) -> FloatArray:
    """The log odds of the normal probability below z."""
    return scipy.special.log_ndtr(z) - scipy.special.log_ndtr(-z)


def _reach(dof: FloatArray | float, shape: tuple[int, ...]) -> FloatArray:
    """Half of the 95% interval of a t, in each voxel."""
    reach = np.empty(shape)
    for degrees, where in by_dof(dof, shape):
        reach[where] = scipy.special.stdtrit(degrees, 1 - INTERVAL_TAIL)
    return reach


def _margin(t: FloatArray, dof: float) -> FloatArray:
    """How far past each t >= 0 the bound lies, in the t's scale.

    The two tails outside the bound hold 5% together. Each way to split that gives one t and its margin.
    """
    far_tail = (1 - SURE) / 2 * np.exp(-(np.linspace(0, 4, 400) ** 2))
    margins = -scipy.special.stdtrit(dof, 1 - SURE - far_tail)
    far_ends = -scipy.special.stdtrit(dof, far_tail)
    return np.interp(t, (far_ends - margins) / 2, margins)
