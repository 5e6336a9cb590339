"""A run's data made ready for a decomposition: without nuisance, of unit variance, and white."""

from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.models.components import Components, explained_by
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, batches_of
from bidsbayes.models.numerics.kalman import Filters
from bidsbayes.parallel import each


def nuisance_basis(data: RunData) -> Basis:
    """Of all columns but the task's, at the kept volumes."""
    design = data.design
    return Basis.of(design.matrix[design.keep][:, ~design.in_family("task")])


def _subtract_fit(data: RunData, fitted: BoolArray, removed: BoolArray, volume_weights: FloatArray) -> FloatArray:
    """Fit some of the design's columns by weighted least squares, and give the data less the `removed` among them."""
    designs, groups = as_groups(data.values, data.design.fitted[..., fitted], data.groups)
    removed = removed[fitted]
    rest = np.empty_like(data.values)

    def subtract(blocks: list[Block]) -> None:
        design = designs[blocks[0].group]
        basis = Basis.of(design * volume_weights[:, None])
        to_basis = (basis.vectors.T * volume_weights).astype(np.float32)
        to_removed = (design[:, removed] @ basis.inverse[removed]).astype(np.float32)
        for block in blocks:
            values = block.of(data.values)
            centred = values - values.mean(axis=0)
            rest[:, block.voxels] = centred - to_removed @ (to_basis @ centred)

    each(subtract, batches_of(groups))
    return rest


def cleaned(data: RunData) -> FloatArray:
    """A copy of the data without drift and the other nuisance columns."""
    nuisance = ~data.design.in_family("task")
    return _subtract_fit(data, fitted=nuisance, removed=nuisance, volume_weights=np.ones(len(data.values)))


def cleaned_around(data: RunData, condition: str) -> FloatArray:
    """A copy of the data without all columns but a condition's, fitted beside it with loud volumes weighed down."""
    others = np.array([column.condition != condition for column in data.design.columns])
    volume_weights = (1 + data.noise.extra) ** -0.5
    return _subtract_fit(data, fitted=np.ones_like(others), removed=others, volume_weights=volume_weights)


def normalise(values: FloatArray) -> FloatArray:
    """Scale each column to unit mean square in place, and give the factors taken out."""
    scale = np.sqrt(np.einsum("tn,tn->n", values, values) / len(values)) + np.float32(1e-20)
    values /= scale
    return scale


@dataclass(frozen=True)
class Whitened:
    """Data in the dimensions that the nuisance leaves, white under one filter for all voxels, and of unit variance."""

    values: FloatArray  # (dimensions, channels)
    scale: FloatArray  # (channels,)
    to_time: FloatArray  # (kept volumes, dimensions)

    @classmethod
    def of(cls, data: RunData, values: FloatArray) -> "Whitened":
        """Whiten (kept volumes, channels) values of a run, which have been cleaned."""
        noise = data.noise
        free = nuisance_basis(data).complement
        typical = Filters.of(np.array([noise.weights @ noise.lag_one]), np.ones(1), noise.extra, noise.gaps)
        root = np.linalg.solve(typical.whiten(0, np.eye(len(free))).T, free)  # root' root is the free part's covariance
        colour = np.linalg.cholesky(root.T @ root)
        white = np.linalg.solve(colour, free.T).astype(np.float32) @ values
        scale = normalise(white)
        return cls(white, scale, free @ colour)

    def restore(self, found: Components) -> Components:
        """Components of the whitened data, in the run's own time base."""
        explained = explained_by(self.values, found.courses, found.maps)
        return replace(found, courses=self.to_time @ found.courses, explained=explained)
