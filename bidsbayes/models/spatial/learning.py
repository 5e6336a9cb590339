"""The mixture's components at the start, and how they are learned from a map."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.models.numerics.blocks import BLOCK
from bidsbayes.models.spatial.normals import (
    SCALES,
    Components,
    Observed,
    Scores,
    conditionals,
    relative_densities,
    scores,
)
from bidsbayes.models.spatial.surroundings import Surroundings
from bidsbayes.parallel import each, spans

_SAMPLE = 5000
_SWEEPS = 18
_WEIGHT_STEPS = 3  # in each sweep; they cost little
_IMAGINED_AT_START = 8  # voxels, for each component
_IMAGINED_NULLS = 9
_IMAGINED_AT_EDGES = 3  # without them a small map forgets that effects have edges, and lets them spill over
_NULL_FAVOUR = 1.3  # against weak, broad effects, which the noise that voxels share can imitate
_ROUGHNESS = 0.15  # the share by which a voxel's effect may differ from what its surroundings imply
_LEEWAY = 1.25  # the factor by which a height may move, which is about half the way to the next
_STRONG = 4  # the z of a voxel that surely has an effect

_DEPTH = np.array([0.0, 1, 3, 10])  # of each scale, in steps of diffusion
# The noise's variance is known only up to a log-normal factor. The null components are that factor's quadrature.
_NULL_NODES = np.array([-1, 0.5, 2, 3.5])
_NULL_SHARES = np.exp(-(_NULL_NODES**2) / 2) / np.exp(-(_NULL_NODES**2) / 2).sum()
_NULLS = len(_NULL_NODES)
_EDGES = 8  # the last components
_OTHERS_NODE = 0.5  # the one factor of the other components


@dataclass(frozen=True)
class Mixture:
    components: Components
    weights: FloatArray  # (components, signs)


@dataclass(frozen=True)
class _Normal:
    mean: FloatArray
    covariance: FloatArray


def _normal(height: float, profile: FloatArray, along: float, across: float) -> _Normal:
    """An effect whose height varies by the share `along`, and whose surroundings vary by the share `across` too."""
    reach = 1 + _DEPTH
    wobble = np.sqrt(np.minimum.outer(reach, reach) / np.maximum.outer(reach, reach))
    wobble[0] = 0
    wobble[:, 0] = 0
    covariance = along**2 * np.outer(profile, profile) + across**2 * wobble
    covariance[0, 0] += (_ROUGHNESS * profile[0]) ** 2
    return _Normal(height * profile, height**2 * covariance)


def _starting_normals(highest: float) -> list[_Normal]:
    """The nulls, a weak and broad effect, effects of 7 heights and 3 widths, and voxels of 0 next to such effects."""
    heights = np.geomspace(1, highest, 7)
    along = min(0.45 * np.log(heights[1] / heights[0]), 0.3)
    broad, middling, focal = (1 / (1 + _DEPTH / reach) for reach in (30, 5, 0.7))
    beside = 0.3 * (_DEPTH > 0) * broad
    nearby = 0.2 * _DEPTH / (_DEPTH + 3)
    nothing = np.zeros(SCALES)
    nulls = [_Normal(nothing, np.zeros((SCALES, SCALES)))] * _NULLS
    weak = _Normal(nothing, 0.3 * np.outer(broad, broad))
    active = [_normal(height, profile, along, 0.12) for height in heights for profile in (broad, middling, focal)]
    edges = [_normal(height, profile, 0.4, 0.05) for height in heights[::2] for profile in (beside, nearby)]
    return [*nulls, weak, *active, *edges]


def starting_mixture(highest: float, dof: float) -> Mixture:
    """Heights are in typical sds. The fewer the degrees of freedom, the heavier the noise's tails."""
    normals = _starting_normals(highest)
    others = len(normals) - _NULLS
    unsureness = np.sqrt(0.05 + 2 / dof)  # the sd of the log of the noise's variance
    components = Components(
        means=np.array([normal.mean for normal in normals]),
        covariances=np.array([normal.covariance for normal in normals]),
        noise_factors=np.exp(unsureness * np.append(_NULL_NODES, np.full(others, _OTHERS_NODE))),
    )
    weights = np.append(0.95 * _NULL_SHARES, np.full(others, 0.05 / others))
    return Mixture(components, np.column_stack([weights, weights]) / 2)


def weighted_sample(lengths: FloatArray, size: int) -> tuple[IntArray, FloatArray]:
    """A systematic sample that favours unusual voxels, and how many voxels each of them stands for."""
    chance = 1 + np.minimum(lengths / SCALES, 8) ** 2
    for _ in range(5):
        chance = np.minimum(chance * size / chance.sum(), 1)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
    return chosen, 1 / chance[chosen]


def is_active(components: Components) -> BoolArray:
    return components.covariances[:, 0, 0] > 0


def _next_weights(voxels: FloatArray, active: BoolArray, caution: float) -> FloatArray:
    """From the (components, signs) voxels that each normal holds."""
    weights = voxels + 1e-3
    # Were the nulls' shares learned, the wider ones would swallow weak real effects.
    weights[:_NULLS] = (_NULL_FAVOUR * voxels[:_NULLS].sum() + _IMAGINED_NULLS) * _NULL_SHARES[:, None] / 2
    weights[-_EDGES:] += _IMAGINED_AT_EDGES
    weights[active] /= 1 + caution
    return weights / weights.sum()


def moved(now: Components, start: Components, sums: Scores, voxels: FloatArray) -> Components:
    """One step of extreme deconvolution for components that hold (components,) `voxels`, and some at their start."""
    covariances = now.covariances
    back = start.means - now.means
    count = voxels[:, None] + _IMAGINED_AT_START
    shift = (np.einsum("jab,jb->ja", covariances, sums.first) + _IMAGINED_AT_START * back) / count
    scatter = covariances @ sums.second @ covariances + voxels[:, None, None] * covariances
    scatter += _IMAGINED_AT_START * (start.covariances + back[:, :, None] * back[:, None])
    scatter = (scatter + scatter.swapaxes(1, 2)) / 2
    spread = scatter / count[..., None] - shift[:, :, None] * shift[:, None]
    return Components(now.means + shift, spread, now.noise_factors)


def _with_own_law_of(start: Components, learned: Components) -> Components:
    """The learned surroundings given a voxel's own effect, with its variance as it started and its height nearly so."""
    active = is_active(start)
    means = learned.means.copy()
    covariances = learned.covariances.copy()
    slopes = covariances[active, 0] / covariances[active, 0, :1]
    first = start.means[active, :1]
    lowest = np.where(first > 1, first / _LEEWAY, first)  # the smallest must not sink into the noise
    heights = np.clip(means[active, :1], lowest, first * _LEEWAY)
    means[active] += slopes * (heights - means[active, :1])
    covariances[active] += slopes[:, :, None] * slopes[:, None] * (start.covariances - covariances)[active, :1, :1]
    return Components(means, covariances, learned.noise_factors)


def _swept(now: Mixture, start: Components, sample: Observed, counts: FloatArray, caution: float) -> Mixture:
    blocks = spans(len(counts), BLOCK)
    parts = each(lambda span: relative_densities(conditionals(sample.subset(span), now.components)), blocks)
    densities = np.concatenate(parts, axis=2)
    weights = now.weights
    for _ in range(_WEIGHT_STEPS):
        used = weights
        per_density = counts / np.einsum("js,jsn->n", used, densities)
        voxels = used * np.einsum("jsn,n->js", densities, per_density)
        weights = _next_weights(voxels, is_active(start), caution)

    def score(span: slice) -> Scores:
        shares = used[..., None] * densities[..., span] * per_density[span]
        return scores(sample.subset(span), now.components, shares)

    scored = each(score, blocks)
    sums = Scores(np.sum([part.first for part in scored], axis=0), np.sum([part.second for part in scored], axis=0))
    learned = moved(now.components, start, sums, voxels.sum(axis=1))
    return Mixture(_with_own_law_of(start, learned), weights)


def learn_mixture(seen: Surroundings, dof: float) -> Mixture:
    """Fit the weights, and each component's surroundings, to a sample of the map."""
    strong = np.abs(seen.z) > _STRONG
    highest = float(np.abs(seen.observed.values[0, strong]).max(initial=10.0))
    caution = 1 / (1 + 2000 * float(strong.mean()))  # against effects in a map that has next to no strong voxels
    chosen, counts = weighted_sample(seen.lengths, _SAMPLE)
    sample = seen.observed.subset(chosen)
    start = starting_mixture(highest, dof)
    mixture = start
    for _ in range(_SWEEPS):
        mixture = _swept(mixture, start.components, sample, counts, caution)
    return mixture
