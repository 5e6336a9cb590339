"""One response shape for a region and a level for each voxel and condition, by Gibbs sampling (Makni et al. 2004).

    y_j = sum_m a_jm X_m h + nuisance + noise of variance s_j      h ~ N(0, Q^-1), Q = D'D, D the second difference
    a_jm ~ N(mu_m, v_m)      v_m ~ InvGamma(1, b0)      mu_m ~ N(0, v0)      p(s_j) = 1/s_j

The paper's prior on v leaves the posterior improper, and its chain hardly moves along the scale that h and a share. The
inverse gamma prior and a Metropolis move along that scale correct both. Where each voxel says little, mu and v
are pinned by the levels; drawing mu without them, and v together with them, frees both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.hrf_chain import Draws, Priors, Region, Tally, run_chain
from bidsbayes.models.numerics.checks import (
    check_array,
    check_bold,
    check_count,
    check_finite,
    check_positive,
    check_shape,
)
from bidsbayes.models.numerics.convergence import LEAST_DRAWS, effective_size, split_rhat
from bidsbayes.models.numerics.floats import as_floats

_STRETCHES = (0.8, 0.93, 1.07, 1.25)  # each chain starts from the canonical shape, this much slower


class Levels(NamedTuple):
    """Least squares under one shape."""

    levels: FloatArray  # (conditions, voxels)
    variances: FloatArray  # (conditions, voxels)
    noise: FloatArray  # (voxels,): the variance of each one's noise


@dataclass(frozen=True)
class Statistics:
    """All that the sampler needs, so a sweep's cost does not depend on the length of the data. Runs' statistics add."""

    gram: FloatArray  # (conditions, lags, conditions, lags): X_m' L X_p
    cross: FloatArray  # (conditions, lags, voxels): X_m' L y_j
    energy: FloatArray  # (voxels,): y_j' L y_j
    dof: int

    @classmethod
    def of(cls, bold: FloatArray, stimuli: FloatArray, dof: int | None = None) -> "Statistics":
        """Reduce a region's data, which like the stimuli must be whitened and free of nuisance.

        Parameters
        ----------
        bold : (volumes, voxels) array
            In any units, which become those of the levels.
        stimuli : (volumes, conditions, lags) array
            How much of each condition there was, each lag before each volume.
        dof : int, optional
            The degrees of freedom that the nuisance leaves. By default, the number of volumes.

        Returns
        -------
        Statistics
            For `fit_regional_hrf`.
        """
        check_bold(bold)
        check_array("stimuli", stimuli, volumes=len(bold), conditions=None, lags=None)
        check_finite("stimuli", stimuli, "lags")
        volumes, conditions, lags = stimuli.shape
        if dof is None:
            dof = volumes
        check_count("dof", dof)
        if dof > volumes:
            raise UsageError(f"`dof` is {dof}, which is more than the {volumes} volumes.")
        flat = as_floats(stimuli).reshape(volumes, -1)
        bold = as_floats(bold)
        return cls(
            gram=(flat.T @ flat).reshape(conditions, lags, conditions, lags),
            cross=(flat.T @ bold).reshape(conditions, lags, -1),
            energy=np.einsum("tj,tj->j", bold, bold),
            dof=dof,
        )

    def levels(self, shape: FloatArray) -> Levels:
        """Least squares for a given (lags,) shape."""
        overlap = np.einsum("k,mkpl,l->mp", shape, self.gram, shape)
        inverse = np.linalg.pinv(overlap, hermitian=True)
        moment = shape @ self.cross
        levels = inverse @ moment
        left = np.maximum(self.energy - np.sum(levels * moment, axis=0), 1e-6 * self.energy)
        noise = left / (self.dof - len(levels))
        return Levels(levels, np.outer(np.diag(inverse), noise), noise)


@dataclass(frozen=True)
class RegionalHrf:
    """The posterior of one region's response shape and its voxels' levels."""

    shapes: FloatArray  # (chains, draws, lags), each draw of unit norm and with a common sign
    mean: FloatArray  # (contrasts, voxels) of the levels, for a shape that peaks at 1
    sd: FloatArray
    above: FloatArray  # the probability of exceeding the threshold
    raw: FloatArray  # (chains, draws, n): |h|, then each mu and each v as sampled, then the first voxel's s
    rhat: float  # the largest
    ess: float  # the smallest
    worst: FloatArray  # (chains, draws) of the quantity with the largest R-hat

    @property
    def agreement(self) -> float:
        """The norm of the mean shape: 1 when the draws agree, and lower when they fit noise."""
        return float(np.linalg.norm(self.shapes.mean(axis=(0, 1))))


def smoothness(lags: int) -> FloatArray:
    """Q, for a shape that is 0 just before its first lag and just after its last."""
    difference = np.eye(lags, k=-1) - 2 * np.eye(lags) + np.eye(lags, k=1)
    return difference.T @ difference


def _at_prior_scale(shape: FloatArray) -> FloatArray:
    """The shape with h'Qh equal to its number of lags, as in a typical draw from the prior."""
    lags = len(shape)
    return shape * np.sqrt(lags / (shape @ smoothness(lags) @ shape))


def pilot(statistics: Statistics, canonical: FloatArray) -> tuple[float, float]:
    """b0 and v0, from the levels under the canonical shape."""
    fit = statistics.levels(_at_prior_scale(canonical))
    spread_scale = float(np.median(fit.variances, axis=1).mean())
    mean_variance = 100 * (float(np.max(fit.levels**2)) + spread_scale)
    return spread_scale, mean_variance


def fit_regional_hrf(
    statistics: Statistics,
    canonical: FloatArray,
    *,
    rng: Generator,
    contrasts: FloatArray | None = None,
    threshold: float = 0.0,
    draws: int = 600,
    priors: tuple[float, float] | None = None,
) -> RegionalHrf:
    """Sample the model with four chains. It takes the voxels' noise to be independent.

    Parameters
    ----------
    statistics : Statistics
        Of the region, from `Statistics.of`.
    canonical : (lags,) array
        The usual shape, at any scale. The chains start near it.
    rng : numpy.random.Generator
    contrasts : (contrasts, conditions) array, optional
        Weights of the conditions. By default each is taken alone.
    threshold : float
        For the result's `above`, in the data's units.
    draws : int
        The sweeps that each chain keeps, after it has discarded a third as many.
    priors : (float, float), optional
        b0 and v0, in place of the `pilot`'s.

    Returns
    -------
    RegionalHrf
        The (chains, draws, lags) `shapes`; the (contrasts, voxels) `mean`, `sd` and `above` of the levels, which are
        the response's peak in the data's units; and the convergence measures `rhat` and `ess`.
    """
    conditions, lags, _ = statistics.cross.shape
    _check_statistics(statistics)
    check_array("canonical", canonical, lags=lags)
    check_finite("canonical", canonical, "lags")
    if not canonical.any():
        raise UsageError("`canonical` is 0 at every lag, so it gives no shape to start from.")
    rows = np.eye(conditions) if contrasts is None else np.ascontiguousarray(contrasts, np.float64)
    check_shape("contrasts", rows, contrasts=None, conditions=conditions)
    check_finite("contrasts", rows, "conditions")
    if not np.isfinite(threshold):
        raise UsageError(f"`threshold` must be a finite number, but is {threshold!r}.")
    check_count("draws", draws, LEAST_DRAWS)
    if priors is None:
        priors = pilot(statistics, canonical)
    else:
        check_shape("priors", priors, numbers=2)
        for value in priors:
            check_positive("priors", value)

    gram = np.ascontiguousarray(statistics.gram.transpose(0, 2, 1, 3), np.float64)
    region = Region(
        gram=gram.reshape(conditions, conditions, -1),
        cross=np.ascontiguousarray(statistics.cross, np.float32),
        energy=statistics.energy.astype(np.float64),
        dof=int(statistics.dof),
    )
    all_priors = Priors(smoothness(lags), spread_scale=float(priors[0]), mean_variance=float(priors[1]))
    chains = []
    tallies = []
    for stretch in _STRETCHES:
        start = _at_prior_scale(_stretched(canonical, stretch))
        chain, tally = run_chain(region, all_priors, start, rows, float(threshold), draws, rng)
        chains.append(chain)
        tallies.append(tally)
    return _summarise(chains, tallies)


def _check_statistics(statistics: Statistics) -> None:
    conditions, _, voxels = statistics.cross.shape
    check_finite("statistics", statistics.energy)
    if statistics.dof <= conditions:
        raise DataError(f"{statistics.dof} degrees of freedom are too few for the levels of {conditions} conditions.")
    if not statistics.gram.any():
        raise DataError("The stimuli are 0 throughout, so there is no response to find a shape for.")
    if empty := np.count_nonzero(statistics.energy <= 0):
        raise DataError(f"{empty} of the region's {voxels} voxels are 0 throughout. Leave them out.")


def _stretched(shape: FloatArray, factor: float) -> FloatArray:
    lags = len(shape)
    return np.interp(np.arange(1, lags + 1) / factor, np.arange(lags + 2), np.pad(shape, 1))


def _common_direction(shapes: FloatArray) -> FloatArray:
    """The first singular vector of (..., lags) shapes, with its largest entry positive."""
    flat = shapes.reshape(-1, shapes.shape[-1])
    direction = np.linalg.eigh(flat.T @ flat).eigenvectors[:, -1]
    return direction * np.sign(direction[np.argmax(np.abs(direction))])


def _summarise(chains: Sequence[Draws], tallies: Sequence[Tally]) -> RegionalHrf:
    """The shape and the levels share a scale and a sign, so draws are compared only once both are settled."""
    drawn = Draws(*(np.stack(field) for field in zip(*chains, strict=True)))  # with a first axis of chains
    direction = _common_direction(drawn.shapes)
    signs = np.where(drawn.shapes @ direction < 0, -1.0, 1.0)[..., None]
    shapes = drawn.shapes * signs
    scale = drawn.norms[..., None] * signs
    levels = drawn.levels.reshape(*drawn.norms.shape, -1)
    watched = np.concatenate([shapes, drawn.means * scale, drawn.spreads * scale**2, levels * scale], axis=2)
    rhat = split_rhat(watched)

    aligned = [tally.flipped() if tally.direction @ direction < 0 else tally for tally in tallies]
    count = drawn.norms.size
    mean = np.sum([tally.total for tally in aligned], axis=0) / count
    mean_square = np.sum([tally.squares for tally in aligned], axis=0) / count
    return RegionalHrf(
        shapes=shapes,
        mean=mean,
        sd=np.sqrt(np.maximum(mean_square - mean**2, 0)),
        above=np.sum([tally.above for tally in aligned], axis=0) / count,
        raw=np.dstack([drawn.norms, drawn.means, drawn.spreads, drawn.noise]),
        rhat=float(rhat.max()),
        ess=float(effective_size(watched).min()),
        worst=watched[..., rhat.argmax()],
    )
