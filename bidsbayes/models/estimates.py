"""Unshrunk estimates, which are what travels from runs to participants to groups, and their combination."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.models.numerics.tails import f_to_z, t_over_z

INTERVAL_TAIL = 0.025  # the probability on each side of a 95% interval
Some = IntArray | slice  # voxels, by their positions


@dataclass(frozen=True)
class Estimate:
    """A contrast in each voxel, from the likelihood alone."""

    effect: FloatArray
    variance: FloatArray
    dof: FloatArray | float = np.inf
    tail_z: FloatArray | None = None  # the z of its tail probability, where the likelihood is not a t

    @cached_property
    def normal_sd(self) -> FloatArray:
        """The sd under which a normal likelihood gives the same z, so that few degrees of freedom are honoured."""
        if self.tail_z is not None:  # the small terms keep the ratio sound where both effect and z are near 0
            return np.sqrt((self.effect**2 + 0.003 * self.variance) / (self.tail_z**2 + 0.003))
        sd = np.sqrt(self.variance, dtype=np.float64)
        if np.all(np.isinf(self.dof)):
            return sd
        return sd * t_over_z(self.effect / sd, self.dof)

    @property
    def typical_dof(self) -> float:
        """The median degrees of freedom, as a finite number."""
        return min(float(np.median(self.dof)), 1e5)

    @property
    def z(self) -> FloatArray:
        return self.effect / self.normal_sd if self.tail_z is None else self.tail_z

    def z_beyond(self, threshold: float, sign: int) -> FloatArray:
        """The z of the effect, times `sign`, exceeding a threshold."""
        if self.tail_z is not None:
            return (sign * self.effect - threshold) / self.normal_sd
        return Estimate(sign * self.effect - threshold, self.variance, self.dof).z

    def subset(self, voxels: BoolArray | IntArray) -> "Estimate":
        """The estimate of some voxels."""
        dof = self.dof[voxels] if isinstance(self.dof, np.ndarray) else self.dof
        tail_z = None if self.tail_z is None else self.tail_z[voxels]
        return Estimate(self.effect[voxels], self.variance[voxels], dof, tail_z)

    def widened(self, factor: FloatArray | float) -> "Estimate":
        """The estimate with its variance multiplied."""
        tail_z = None if self.tail_z is None else self.tail_z / factor**0.5
        return Estimate(self.effect, self.variance * factor, self.dof, tail_z)


@dataclass(frozen=True)
class JointEstimate:
    """Several contrasts tested together."""

    scores: FloatArray  # (rows, voxels): the effects times the inverse Cholesky factor of their covariance
    precision: FloatArray  # (voxels,): the geometric mean of the eigenvalues of the inverse covariance
    dof: FloatArray | float

    @property
    def f(self) -> FloatArray:
        return np.mean(self.scores**2, axis=0)

    @property
    def z(self) -> FloatArray:
        return f_to_z(self.f, len(self.scores), self.dof)

    def widened(self, factor: FloatArray | float) -> "JointEstimate":
        """The estimate with its covariance multiplied."""
        return JointEstimate(self.scores / factor**0.5, self.precision / factor, self.dof)


class Summaries(NamedTuple):
    """A `Posterior` in the form that a kernel can fill."""

    mean: FloatArray
    sd: FloatArray
    above: FloatArray
    below: FloatArray
    log_odds: FloatArray


@dataclass(frozen=True)
class Posterior:
    """What a prior makes of an estimate. Each array is (voxels,)."""

    mean: FloatArray
    sd: FloatArray
    above: FloatArray  # P(effect > threshold)
    below: FloatArray  # P(effect < -threshold)
    log_odds: FloatArray  # of `above`
    below_odds: Callable[[IntArray], FloatArray] | None = field(default=None, repr=False, compare=False)
    quantiles: Callable[[Some], FloatArray] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def empty(cls, size: int) -> "Posterior":
        return cls(np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.empty(size))

    def to_fill(self, span: slice) -> Summaries:
        """Views of some voxels."""
        return Summaries(self.mean[span], self.sd[span], self.above[span], self.below[span], self.log_odds[span])

    def interval(self, voxels: Some = slice(None)) -> FloatArray:
        """The (lower and upper, voxels) 2.5% and 97.5% quantiles. A prior without its own `quantiles` is normal."""
        if self.quantiles:
            return self.quantiles(voxels)
        return self.mean[voxels] + np.outer([-1.96, 1.96], self.sd[voxels])

    def below_odds_at(self, voxels: IntArray) -> FloatArray:
        """The log odds of `below` in some voxels. A prior's own `below_odds` do not saturate."""
        if self.below_odds and len(voxels):
            return self.below_odds(voxels)
        with np.errstate(divide="ignore"):
            return np.log(self.below[voxels]) - np.log1p(-self.below[voxels])


def joined(chosen: BoolArray, first: Posterior, second: Posterior) -> Posterior:
    """One posterior from that of the chosen voxels and that of the others."""

    def merged(of_first: FloatArray, of_second: FloatArray) -> FloatArray:
        values = np.empty((*of_first.shape[:-1], len(chosen)))
        values[..., chosen] = of_first
        values[..., ~chosen] = of_second
        return values

    below_odds = merged(*(part.below_odds_at(np.arange(len(part.mean))) for part in (first, second)))
    ends = merged(first.interval(), second.interval())
    return Posterior(
        mean=merged(first.mean, second.mean),
        sd=merged(first.sd, second.sd),
        above=merged(first.above, second.above),
        below=merged(first.below, second.below),
        log_odds=merged(first.log_odds, second.log_odds),
        below_odds=lambda voxels: below_odds[voxels],
        quantiles=lambda voxels: ends[:, voxels],
    )


def mean_precision(roots: FloatArray) -> FloatArray:
    """`JointEstimate.precision`, from the (voxels, rows, rows) Cholesky factors of the covariances."""
    return np.exp(-2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).mean(axis=1))


def concatenate(parts: Sequence[Any], keep: BoolArray) -> Estimate | JointEstimate:
    """Estimates of consecutive voxels as one, of the voxels to keep."""
    joined = {}
    for entry in fields(parts[0]):
        arrays = [getattr(part, entry.name) for part in parts]
        if arrays[0] is not None:
            joined[entry.name] = np.concatenate(arrays, axis=-1)[..., keep]
    return type(parts[0])(**joined)


def combine(runs: Iterable[tuple[IntArray, Estimate]], size: int) -> Estimate:
    """Weigh runs by their precision. Each comes with its voxels' positions among `size`, and all must be covered."""
    precision = np.zeros(size)
    weighted = np.zeros(size)
    dof = np.zeros(size)
    for voxels, run in runs:
        variance = run.variance.astype(np.float64)
        precision[voxels] += 1 / variance
        weighted[voxels] += run.effect / variance
        dof[voxels] += run.dof
    return Estimate(weighted / precision, 1 / precision, dof)


def add(parts: Sequence[Estimate]) -> Estimate:
    """The sum of independent estimates of the same voxels, with Satterthwaite's degrees of freedom."""
    effect = np.sum([part.effect for part in parts], axis=0)
    variance = np.sum([part.variance for part in parts], axis=0)
    unsureness = np.sum([(part.variance / variance) ** 2 / part.dof for part in parts], axis=0)
    return Estimate(effect, variance, 1 / unsureness)


def combine_joint(runs: Iterable[tuple[IntArray, JointEstimate]], size: int) -> JointEstimate:
    """Weigh joint tests by their precision, with no covariance matrix stored.

    This is exact when the runs' covariances are proportional, and keeps the null distribution when they are not.
    """
    precision = np.zeros(size)
    dof = np.zeros(size)
    weighted = None
    for voxels, run in runs:
        if weighted is None:
            weighted = np.zeros((len(run.scores), size))
        weighted[:, voxels] += run.scores * np.sqrt(run.precision)
        precision[voxels] += run.precision
        dof[voxels] += run.dof
    return JointEstimate(weighted / np.sqrt(precision), precision, dof)
