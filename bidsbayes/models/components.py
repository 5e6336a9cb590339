"""What every decomposition takes and returns, and the start that they share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray, IntArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.numerics.checks import check_array, check_count, check_finite
from bidsbayes.models.numerics.floats import as_floats
from bidsbayes.parallel import each, spans

BLOCK = 2048
_ROTATED_COLUMNS = 20_000  # at most this many decide the sparse directions
_ROTATIONS = 300


@dataclass(frozen=True)
class Components:
    """(samples, channels) data as a sum of components. Channels are voxels, or anything else."""

    maps: FloatArray  # (components, channels)
    courses: FloatArray  # (samples, components)
    trace: FloatArray  # the objective after each sweep
    explained: FloatArray | None = None  # (components,) shares of the sum of squares, if maps and courses do not tell
    sd: FloatArray | None = None  # (components, channels), of the maps
    delays: FloatArray | None = None  # (components, channels), in samples
    filters: FloatArray | None = None  # (components, lags, channels)
    details: dict[str, Any] = field(default_factory=dict)
    gains: FloatArray | None = None  # (components, channels): the variance that each fits in each channel


def no_progress() -> None:
    """The default for a decomposition's `advance`."""


def checked_data(data: Array, name: str = "data", **axes: int | None) -> FloatArray:
    """Data to decompose, as floats. They must have these axes, be finite, and not be the same throughout."""
    check_array(name, data, **axes)
    lowest = data.min()
    highest = data.max()
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        check_finite(name, data, last_axis=list(axes)[-1])
    if lowest == highest:
        raise DataError(f"`{name}` is {lowest:g} throughout, so there is nothing to decompose.")
    return as_floats(data)


def check_positions(indices: IntArray, **axes: int | None) -> None:
    """Require rows that are different places on a grid."""
    check_array("indices", indices, **axes)
    if indices.dtype.kind not in "iu":
        raise UsageError(f"`indices` must be integers, as from np.argwhere(mask), but are {indices.dtype}.")
    in_order = indices[np.lexsort(indices.T)]
    repeated = np.all(in_order[1:] == in_order[:-1], axis=1)
    if repeated.any():
        raise UsageError(f"`indices` holds the position {in_order[repeated.argmax()].tolist()} more than once.")


def check_components(components: int, samples: int, channels: int) -> None:
    check_count("components", components)
    most = min(samples, channels) - 1
    if components > most:
        raise DataError(
            f"{components} components are more than {samples} free samples of {channels} channels can hold. "
            f"Ask for {max(most, 0)} or fewer."
        )


def gram(data: FloatArray) -> FloatArray:
    """data @ data.T, summed in float64 over blocks."""
    size = max(BLOCK, data.shape[1] // 16 + 1)

    def product(span: slice) -> FloatArray:
        return (data[:, span] @ data[:, span].T).astype(np.float64)

    return np.sum(each(product, spans(data.shape[1], size)), axis=0)


def noise_sd(data: FloatArray, components: int) -> float:
    """The sd of what the leading principal components leave."""
    shorter, longer = sorted(data.shape)
    spectrum = np.linalg.eigvalsh(gram(data if len(data) == shorter else data.T))
    left = max(spectrum[:-components].sum(), 1e-10 * spectrum.sum())
    dof = (shorter - components) * (longer - components)
    return float(np.sqrt(left / dof))


def sparse_directions(data: FloatArray, components: int) -> FloatArray:
    """(rows, components) unit directions in the leading principal subspace along which the columns are sparse."""
    columns = data.shape[1]
    values, vectors = np.linalg.eigh(gram(data))
    leading = vectors[:, ::-1][:, :components]
    energies = np.maximum(values[::-1][:components], 1e-12 * values[-1])
    sd = np.sqrt(energies / columns)
    stride = 1 + columns // _ROTATED_COLUMNS
    rotation = _sparsest_rotation((leading / sd).T @ data[:, ::stride])
    directions = (leading * sd) @ rotation.T
    return directions / np.linalg.norm(directions, axis=0)


def _sparsest_rotation(white: FloatArray) -> FloatArray:
    """FastICA's fixed point, with a step that only climbs, so that rounding cannot change where it ends."""
    rotation = np.eye(len(white))
    for _ in range(_ROTATIONS):
        sources = rotation @ white
        pull = (sources - np.tanh(sources)) @ white.T  # the gradient of a convex measure of heavy tails
        left, _, right = np.linalg.svd(pull)
        previous = rotation
        rotation = left @ right
        if np.abs(rotation - previous).max() < 1e-5:
            break
    return rotation


def sum_of_squares(data: FloatArray) -> float:
    """Of (samples, channels) data, without a copy of them."""
    return np.einsum("tn,tn->n", data, data).sum(dtype=np.float64)


def apportioned(total: float, energies: FloatArray) -> FloatArray:
    """What components explain together, divided by their own energies. Those do not add up where they overlap."""
    return max(total, 0.0) * energies / max(energies.sum(), 1e-30)


def explained_by(data: FloatArray, courses: FloatArray, maps: FloatArray) -> FloatArray:
    """Each component's share of the sum of squares of (samples, channels) data."""
    overlaps = (courses.T @ courses) * (maps @ maps.T)
    along = np.sum((courses.T.astype(data.dtype) @ data) * maps, dtype=np.float64)
    total = (2 * along - overlaps.sum()) / sum_of_squares(data)
    return apportioned(total, np.diag(overlaps))
