"""What the spatial prior observes in each voxel: its own effect, three means around it, and their noise."""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.models.shared_noise import sample_of, unit_length
from bidsbayes.models.spatial.diffusion import at_scales, in_lanes, noise_products, pooled, products_of
from bidsbayes.models.spatial.normals import SCALES, Observed, whitened
from bidsbayes.parallel import each, spans

_POOLING = 3  # steps of diffusion, over which the noise's covariance is averaged
_RIDGE = 1e-4  # keeps it invertible where the scales all but coincide
_MOST_AMOUNT = 3  # of the leading pattern, in its own sds
# How far the noise may follow the map's quiet bulk. Hardly upward, because weak real effects widen the bulk too.
_BULK_LIMITS = (0.6, 1.1)
_SPAN = 4096
# In a smaller piece of a mask the means all but coincide, which only an effect of exactly 0 would explain.
LEAST_MAINLAND = 100  # voxels
_UNSEEN = 1e6  # times the noise's variance, for a mean that is to tell nothing


@dataclass(frozen=True)
class Surroundings:
    observed: Observed  # in the prior's units
    lengths: FloatArray  # (voxels,): the squared length of the values once whitened, which is chi-squared in noise
    scores: FloatArray  # (scales, voxels): the z of each value
    pattern: FloatArray  # (voxels,): the leading one of the noise
    amount: float  # of it, which was taken out of the map's z
    z: FloatArray  # the rest


def leading_pattern(draws: FloatArray) -> FloatArray:
    """Each voxel's correlation with the strongest noise that the voxels share."""
    sample = draws[sample_of(len(draws))].astype(np.float64)
    _, directions = np.linalg.eigh(sample.T @ sample)
    return np.einsum("nd,d->n", draws, directions[:, -1].astype(np.float32))


def effective_voxels(draws: FloatArray) -> float:
    """1 over the mean squared correlation between voxels' noise, apart from the leading pattern.

    Draws differ in strength, so only what they have in common counts, and not their own variances.
    """
    sample = draws[sample_of(len(draws))].astype(np.float64)
    _, directions = np.linalg.eigh(sample.T @ sample)
    outside = np.eye(len(directions)) - np.outer(directions[:, -1], directions[:, -1])
    rest = unit_length(outside @ sample.T)
    gram = rest @ rest.T / len(sample)
    own, *_ = np.linalg.lstsq(outside**2, np.diag(gram), rcond=1e-6)
    between_voxels = np.sum((gram - outside * own @ outside) ** 2) - 1 / len(sample)
    return 1 / (max(float(between_voxels), 0) + 1 / len(draws))


def amount_of(pattern: FloatArray, z: FloatArray) -> float:
    """How much of a pattern a map holds. The weights are narrow, so that even widespread effects hardly count."""
    chosen = sample_of(len(z))
    pattern = pattern[chosen].astype(np.float64)
    z = z[chosen]
    amount = 0.0
    for _ in range(40):
        weighted = pattern * np.exp(-((z - amount * pattern) ** 2) / 1.5)
        amount = float(np.clip(weighted @ z / (weighted @ pattern + 1), -_MOST_AMOUNT, _MOST_AMOUNT))
    return amount


def _bulk_covariance(white: FloatArray) -> FloatArray:
    """That of the (scales, voxels) whitened values which lie near 0, within limits."""
    covariance = np.eye(SCALES)
    for _ in range(8):
        lengths = np.sum(np.linalg.solve(covariance, white) * white, axis=0)
        near = np.exp(-np.minimum(lengths / 4, 50))
        # A normal's covariance is 1.5 times its covariance under these weights.
        variances, axes = np.linalg.eigh(1.5 * (white * near) @ white.T / near.sum())
        covariance = axes * variances.clip(*_BULK_LIMITS) @ axes.T
    return covariance


def _follow_bulk(observed: Observed) -> FloatArray:
    """Rescale the noise, in place, to the map's quiet bulk. Gives the voxels' squared whitened lengths."""
    size = observed.values.shape[1]
    white, _ = whitened(observed.subset(slice(None, None, 1 + size // 10_000)))
    bulk = np.linalg.cholesky(_bulk_covariance(white))
    unbulk = np.linalg.inv(bulk)
    lengths = np.empty(size)

    def rescale(span: slice) -> None:
        white, roots = whitened(observed.subset(span))
        roots = bulk.T @ roots  # each voxel's root times the bulk's, as the voxels are the last axis
        observed.noise[..., span] = np.einsum("acn,bcn->abn", roots, roots)
        lengths[span] = np.sum((unbulk @ white) ** 2, axis=0)

    each(rescale, spans(size, _SPAN))
    return lengths


def on_islands(neighbours: IntArray) -> BoolArray:
    """The voxels in small pieces of the mask, which touch no other."""
    voxels, most = neighbours.shape
    linked = np.where(neighbours < 0, np.arange(voxels, dtype=neighbours.dtype)[:, None], neighbours).ravel()
    starts = np.arange(voxels + 1) * most
    graph = scipy.sparse.csr_array((np.ones(len(linked), bool), linked, starts), (voxels, voxels))
    _, pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return np.bincount(pieces)[pieces] < LEAST_MAINLAND


def observe(z: FloatArray, precision: FloatArray, draws: FloatArray, neighbours: IntArray) -> Surroundings:
    """The means are weighed by `precision`, which is the prior's unit over the sd in each voxel."""
    pattern = leading_pattern(draws)
    amount = amount_of(pattern, z)
    rest = z - amount * pattern
    maps = in_lanes(np.column_stack([rest, precision, pattern]))
    sums, weights, patterns = np.array([scale.T[:3] for scale in at_scales(maps, neighbours)]).swapaxes(0, 1)

    noise = pooled(noise_products(draws, neighbours) - products_of(patterns), neighbours, _POOLING)
    noise += _RIDGE * np.eye(SCALES, dtype=np.float32)[..., None]
    lengths = _follow_bulk(Observed(sums, noise))
    scores = sums / np.sqrt(np.einsum("aan->an", noise))
    islands = on_islands(neighbours)
    lengths[islands] = SCALES * scores[0, islands] ** 2
    for scale in range(1, SCALES):
        noise[scale, scale, islands] *= _UNSEEN
    noise /= weights
    noise /= weights[:, None]
    return Surroundings(Observed(sums / weights, noise), lengths, scores, pattern, amount, rest)
