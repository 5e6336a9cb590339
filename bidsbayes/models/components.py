"""What every decomposition returns, and the start that they share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.parallel import each, spans

BLOCK = 2048


@dataclass(frozen=True)
class Components:
    """(samples, channels) data as a sum of components. Channels are voxels, or anything else."""

    maps: FloatArray  # (components, channels)
    courses: FloatArray  # (samples, components)
    trace: FloatArray  # the objective after each sweep
    explained: FloatArray | None = (
        None  # (components,) shares of the sum of squares, where maps and courses do not tell
    )
    sd: FloatArray | None = None  # (components, channels), of the maps
    delays: FloatArray | None = None  # (components, channels), in samples
    filters: FloatArray | None = None  # (components, lags, channels)
    details: dict[str, Any] = field(default_factory=dict)
    gains: FloatArray | None = None  # (components, channels): the variance that each fits in each channel


def check_count(components: int, samples: int, channels: int) -> None:
    most = min(samples, channels) - 1
    if not 1 <= components <= most:
        raise DataError(
            f"{components} components are more than {samples} free samples of {channels} channels can hold. "
            f"Ask for {max(most, 0)} or fewer."
        )


def gram(data: FloatArray) -> FloatArray:
    """data @ data.T, summed in float64 over blocks."""
    size = max(BLOCK, data.shape[1] // 16 + 1)
    return np.sum(
        each(lambda span: (data[:, span] @ data[:, span].T).astype(np.float64), spans(data.shape[1], size)), axis=0
    )


def noise_sd(data: FloatArray, components: int) -> float:
    """The sd of what the leading principal components leave."""
    rows, columns = sorted(data.shape)
    spectrum = np.linalg.eigvalsh(gram(data if len(data) == rows else data.T))
    left = max(spectrum[:-components].sum(), 1e-10 * spectrum.sum())
    return float(np.sqrt(left / ((rows - components) * (columns - components))))


def sparse_directions(data: FloatArray, components: int) -> FloatArray:
    """(rows, components) unit directions in the leading principal subspace along which the columns are sparse.

    This is FastICA's fixed point with a step that only climbs, so that rounding cannot change where it ends.
    """
    values, vectors = np.linalg.eigh(gram(data))
    vectors, scale = (
        vectors[:, : -components - 1 : -1],
        np.sqrt(np.maximum(values[: -components - 1 : -1], 1e-12 * values[-1]) / data.shape[1]),
    )
    white, rotation = (vectors / scale).T @ data[:, :: 1 + data.shape[1] // 20_000], np.eye(components)
    for _ in range(300):
        sources = rotation @ white
        pull = (sources - np.tanh(sources)) @ white.T  # the gradient of a convex measure of heavy tails
        left, _, right = np.linalg.svd(pull)
        change, rotation = np.abs(left @ right - rotation).max(), left @ right
        if change < 1e-5:
            break
    directions = (vectors * scale) @ rotation.T
    return directions / np.linalg.norm(directions, axis=0)


def apportioned(total: float, energies: FloatArray) -> FloatArray:
    """What components explain together, divided by their own energies. Those do not add up where they overlap."""
    return max(total, 0.0) * energies / max(energies.sum(), 1e-30)


def explained_by(data: FloatArray, courses: FloatArray, maps: FloatArray) -> FloatArray:
    """Each component's share of the sum of squares of (samples, channels) data."""
    overlaps = (courses.T @ courses) * (maps @ maps.T)
    along = np.sum((courses.T.astype(data.dtype) @ data) * maps, dtype=np.float64)
    total = (2 * along - overlaps.sum()) / np.einsum("tn,tn->n", data, data).sum(dtype=np.float64)
    return apportioned(total, np.diag(overlaps))
