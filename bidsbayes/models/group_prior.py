"""The adaptive prior of a group's map, summed over how far the participants' global signal shifted the map by chance.

With a voxel's effect b, its standard error s, its loading l on the global signal, and d degrees of freedom:

    b = effect + offset * l s + unit * sqrt(1 + offset²/d) * t(d - 1)        unit = s sqrt((1 - l²) d/(d - 1))

The prior is on effect/unit: a narrow normal about 0, and uniforms from 0 outward on either side.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.likelihood import Likelihood, log_odds_of
from bidsbayes.models.numerics.tails import t_over_z
from bidsbayes.models.staircase import Measured, Staircases, Summary, summarise

_OFFSETS = np.linspace(-5, 5, 51)  # in the global signal's standard errors
_MOST_OFFSETS = 11  # that the posterior is summed over
_LEAST_WEIGHT = 0.01  # of an offset that counts, relative to the best
_MOST_LOADING = 0.97  # leaves every voxel some noise of its own, which the steps between offsets cannot outgrow
_LEAST_WIDTHS = 8  # uniforms on each side
_MOST_WIDTHS = 16
_WIDTH_RATIO = 1.5  # from one to the next, unless that gives too few or too many
_MOST_NULL_COUNT = 3.0  # prior counts, beside the map's effective voxels
_LEAST_NULL_COUNT = 1.0
_OTHER_COUNT = 0.01
_UNSURE_RANK = 15  # of the residuals, up to which the null has its full count
_SWEEPS = 100
_BINS = 160  # on each side of the histogram, even in x / (|x| + _HALFWAY)
_HALFWAY = 8.0
_NULL_EDGES = np.array([0.6, 1.2, 1.8, 2.4, 3.2])  # in its sds: the steps that stand for the narrow normal
_FAR_ODDS = 500.0  # past which a probability may have underflowed

# N effective voxels tell the variance of a map's bulk only to sqrt(2/N). So many of those sds may be true effects.
# Without them the 95% intervals miss the participants who were left out; docs/calibration.md has the figures.
UNRESOLVED_SDS = 3.0
# Real maps have 60 to 150. Fewer come from a few loud participants, and must not widen the null into findings.
FEW_EFFECTIVE_VOXELS = 60.0


@dataclass(frozen=True)
class GlobalSignal:
    """What the residuals tell of the noise that a map's voxels share."""

    loadings: FloatArray | None  # (voxels,): each one's correlation with it; None with too few residuals to tell
    rank: float  # of the residuals
    effective_voxels: float  # as many independent voxels would tell as much of the rest
    null_count: float = _MOST_NULL_COUNT


def null_count_at(rank: int) -> float:
    """The prior count of no effect, which guards against loadings and effective voxels that few residuals misjudge.

    Kept at 3, it costs a group of 30 a twentieth of its findings, and prevents no wrong one.
    """
    return float(np.clip(_MOST_NULL_COUNT * _UNSURE_RANK / rank, _LEAST_NULL_COUNT, _MOST_NULL_COUNT))


def unresolved_variance(effective_voxels: float) -> float:
    """The variance of true effects, in squared standard errors, that a map cannot tell from 0."""
    return UNRESOLVED_SDS * float(np.sqrt(2 / max(effective_voxels, FEW_EFFECTIVE_VOXELS)))


@dataclass(frozen=True)
class _Split:
    """A map in each voxel's unit, with its noise taken apart into the global signal and the rest."""

    unit: FloatArray
    value: FloatArray
    loading: FloatArray  # what an offset of 1 adds to the value
    dof: FloatArray | float  # of the rest
    offsets: FloatArray
    widenings: FloatArray  # (offsets,): the rest grows with the offset, because the loadings are estimates
    log_prior: FloatArray  # (offsets,)

    @classmethod
    def of(cls, likelihood: Likelihood, signal: GlobalSignal) -> "_Split":
        dof = likelihood.dof
        if signal.loadings is None:
            value = likelihood.centre / likelihood.scale
            return cls(likelihood.scale, value, np.zeros_like(value), dof, np.zeros(1), np.ones(1), np.zeros(1))
        loadings = signal.loadings.astype(np.float64).clip(-_MOST_LOADING, _MOST_LOADING)
        left = np.sqrt((1 - loadings**2) * signal.rank / (signal.rank - 1))
        unit = likelihood.scale * left
        widenings = np.sqrt(1 + _OFFSETS**2 / signal.rank)
        log_prior = -(signal.rank + 1) * np.log(widenings)  # an offset is itself a t
        dof_left = np.maximum(dof - 1, 1)
        return cls(unit, likelihood.centre / unit, loadings / left, dof_left, _OFFSETS, widenings, log_prior)


@kernel
def _histograms(value: FloatArray, loading: FloatArray, offsets: FloatArray) -> FloatArray:
    """The (offsets, bins) shares of the voxels, by their value without each offset."""
    counts = np.zeros((len(offsets), 2 * _BINS))
    for k in range(len(offsets)):
        for n in range(len(value)):
            x = value[n] - offsets[k] * loading[n]
            counts[k, min(int(_BINS * (1 + x / (abs(x) + _HALFWAY))), 2 * _BINS - 1)] += 1
    return counts / len(value)


def _bin_centres() -> FloatArray:
    places = (np.arange(2 * _BINS) + 0.5) / _BINS - 1
    return _HALFWAY * places / (1 - np.abs(places))


def _uniform_ends(split: _Split) -> FloatArray:
    """The far ends of the uniforms, in rising order. The widest leave room for the strongest voxel's interval."""
    furthest = np.max(np.abs(split.value) + 2 * np.abs(split.loading))
    widest = max(10.0, 1.2 * furthest + scipy.special.stdtrit(np.median(split.dof), 0.995))
    count = int(np.clip(np.log(widest) / np.log(_WIDTH_RATIO), _LEAST_WIDTHS, _MOST_WIDTHS))
    widths = np.geomspace(1, widest, count)
    return np.concatenate([-widths[::-1], widths])


def _component_densities(split: _Split, ends: FloatArray, values: FloatArray) -> FloatArray:
    """(offsets, 1 + uniforms, values): the density of a value under an effect of 0, and then under each uniform."""
    dof = float(np.max(split.dof))
    widenings = split.widenings[:, None, None]
    t = values / widenings
    height = np.exp(-(dof + 1) / 2 * np.log1p(t * t / dof) - scipy.special.betaln(0.5, dof / 2)) / np.sqrt(dof)

    def on_the_far_side(points: FloatArray) -> FloatArray:
        """Taken in the tail that faces away from the value, where differences are exact."""
        distances = np.sign(values) * (points[:, None] - values) / widenings
        return scipy.special.ndtr(distances / t_over_z(distances, dof))

    uniform = np.abs(on_the_far_side(ends) - on_the_far_side(np.zeros(1))) / np.abs(ends)[:, None]
    return np.concatenate([height / widenings, uniform], axis=1) + 1e-300


def _fit_shares(counts: FloatArray, densities: FloatArray, null_count: float) -> tuple[FloatArray, FloatArray]:
    """EM for each offset's (offsets, components) shares. Also gives each offset's log evidence."""
    offsets, components, _ = densities.shape
    prior_counts = np.append(null_count, np.full(components - 1, _OTHER_COUNT))
    shares = np.tile(np.append(0.6, np.full(components - 1, 0.4 / (components - 1))), (offsets, 1))
    for _ in range(_SWEEPS):
        mixed = (shares[:, None] @ densities)[:, 0]
        shares = shares * (densities @ (counts / mixed)[..., None])[..., 0] + prior_counts
        shares /= shares.sum(axis=1, keepdims=True)
    mixed = (shares[:, None] @ densities)[:, 0]
    return shares, np.sum(counts * np.log(mixed), axis=1) + np.log(shares) @ prior_counts


def _chosen_offsets(weights: FloatArray) -> IntArray:
    """The best offset and others at even steps from it, over the range that has any weight."""
    probable = np.flatnonzero(weights > _LEAST_WEIGHT)
    step = int(np.ceil(len(probable) / _MOST_OFFSETS))
    return probable[(probable - weights.argmax()) % step == 0]


def _steps_of(ends: FloatArray, null_sd: float) -> tuple[FloatArray, FloatArray]:
    """The edges of a staircase, and each component's (components, steps) density on it."""
    null_edges = np.concatenate([-_NULL_EDGES[::-1], [0], _NULL_EDGES])
    edges = np.unique(np.concatenate([ends, null_sd * null_edges]))
    normal = np.diff(np.interp(edges, null_sd * null_edges, scipy.special.ndtr(null_edges)))
    middles = (edges[1:] + edges[:-1]) / 2
    along = middles / ends[:, None]
    uniform = ((along > 0) & (along < 1)) / np.abs(ends)[:, None]
    return edges, np.vstack([normal / normal.sum() / np.diff(edges), uniform])


def _learn(split: _Split, ends: FloatArray, signal: GlobalSignal) -> Staircases:
    """Fit a prior for each offset to the map's histogram, which counts only as its effective voxels."""
    counts = signal.effective_voxels * _histograms(split.value, split.loading, split.offsets)
    used = counts.any(axis=0)
    centres = _bin_centres()[used].clip(ends[0], ends[-1])
    shares, evidence = _fit_shares(counts[:, used], _component_densities(split, ends, centres), signal.null_count)
    evidence += split.log_prior
    weights = np.exp(evidence - evidence.max())
    chosen = _chosen_offsets(weights)
    edges, components = _steps_of(ends, np.sqrt(unresolved_variance(signal.effective_voxels)))
    return Staircases(
        edges=edges,
        densities=shares[chosen] @ components,
        offsets=split.offsets[chosen],
        widenings=split.widenings[chosen],
        weights=weights[chosen] / weights[chosen].sum(),
    )


def _log_odds(summary: Summary, likelihood: Likelihood, threshold: float) -> tuple[FloatArray, FloatArray]:
    """Those of `above` and of `below`. Where a probability underflows, the prior is nothing beside the likelihood."""
    with np.errstate(divide="ignore"):
        above = np.log(summary.above) - np.log(summary.between + summary.below)
        below = np.log(summary.below) - np.log(summary.between + summary.above)
    for odds, sign in ((above, 1), (below, -1)):
        far = np.abs(odds) > _FAR_ODDS
        if far.any():
            odds[far] = log_odds_of(sign * likelihood.z_above(sign * threshold)[far])
    return above, below


def _common_likelihood(estimate: Estimate, own: Likelihood) -> Likelihood:
    """With one number of degrees of freedom for all voxels, although some lack participants. It keeps their z."""
    if np.ptp(own.dof) == 0:
        return own
    return Likelihood.matching(estimate, float(np.median(own.dof)))


def _summarise_by_dof(split: _Split, prior: Staircases, threshold: float) -> Summary:
    """Each voxel under a t of its own degrees of freedom, rounded down."""
    dofs = np.floor(np.broadcast_to(split.dof, split.value.shape))
    summaries = np.empty((len(Summary._fields), len(dofs)))
    for dof in np.unique(dofs):
        chosen = dofs == dof
        measured = Measured(split.value[chosen], np.ones(1), split.loading[chosen], threshold / split.unit[chosen])
        summaries[:, chosen] = summarise(measured, prior, float(dof))
    return Summary(*summaries)


def posterior_over_offsets(estimate: Estimate, threshold: float, signal: GlobalSignal) -> Posterior:
    """Each voxel's posterior, before the test of the whole map."""
    likelihood = Likelihood.of(estimate)
    split = _Split.of(likelihood, signal)
    common = _Split.of(_common_likelihood(estimate, likelihood), signal)
    prior = _learn(common, _uniform_ends(split), signal)
    summary = _summarise_by_dof(split, prior, threshold)
    above_odds, below_odds = _log_odds(summary, likelihood, threshold)
    unit = split.unit
    ends = np.array([summary.lower, summary.upper]) * unit
    return Posterior(
        mean=summary.mean * unit,
        sd=summary.sd * unit,
        above=summary.above,
        below=summary.below,
        log_odds=above_odds,
        below_odds=lambda voxels: below_odds[voxels],
        quantiles=lambda voxels: ends[:, voxels],
    )
