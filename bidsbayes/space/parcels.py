"""Compact parcels for a mask that has no atlas."""

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray

_SPACING = 27.0  # mm, which gives cells of about 10 ml
_OFFSET = 0.13  # of the spacing, off the planes where voxels would tie
_DIGITS = np.array([10_000, 100, 1])  # a label holds two digits for each axis, in half spacings
_DIRECTIONS = ((7, "left", "right"), (20, "back", "front"), (15, "low", "high"))  # each from that many mm


def lattice_parcels(positions: FloatArray) -> IntArray:
    """Each of (voxels, 3) positions' nearest point of a body-centred cubic lattice, as a positive label.

    The cells are nearly round, and are the same in every run and participant, whatever their masks. Slivers at the
    mask's edge join the nearest whole cell.
    """
    scaled = positions / _SPACING + _OFFSET
    corner = np.rint(scaled)
    centre = np.floor(scaled) + 0.5
    corner_is_nearer = np.sum((scaled - corner) ** 2, axis=1) < np.sum((scaled - centre) ** 2, axis=1)
    halves = (2 * np.where(corner_is_nearer[:, None], corner, centre)).astype(int)
    return _without_slivers(1 + halves % 100 @ _DIGITS, positions)


def _without_slivers(cells: IntArray, positions: FloatArray) -> IntArray:
    labels, members, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    whole = sizes >= 0.25 * sizes.max()
    centres = np.column_stack([np.bincount(members, axis) / sizes for axis in positions.T])
    distances = np.linalg.norm(centres[:, None] - centres[whole], axis=2)
    nearest_whole = labels[whole][distances.argmin(axis=1)]
    return nearest_whole[members]


def parcel_name(label: int, centre: FloatArray) -> str:
    """Where a parcel lies from the brain's `centre`, and its lattice point in mm: ``left front (-31, 37, 10)``."""
    halves = (label - 1) // _DIGITS % 100
    point = (((halves + 50) % 100 - 50) / 2 - _OFFSET) * _SPACING
    words = []
    for distance, (reach, below, above) in zip(point - centre, _DIRECTIONS, strict=True):
        if abs(distance) > reach:
            words.append(above if distance > 0 else below)
    return "{} ({:.0f}, {:.0f}, {:.0f})".format(" ".join(words) or "middle", *point)
