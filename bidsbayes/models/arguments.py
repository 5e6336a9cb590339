"""Checks of the arguments that the linear models share: data with their designs, contrasts, and a group's maps."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import as_groups
from bidsbayes.models.numerics.checks import check_array, check_bold, check_finite


def checked_designs(bold: FloatArray, design: FloatArray, groups: IntArray | None) -> tuple[FloatArray, IntArray]:
    """`as_groups`, for data and designs whose values are checked too."""
    check_bold(bold)
    designs, groups = as_groups(bold, design, groups)
    check_finite("design", designs, "columns")
    return designs, groups


def check_dof(basis: Basis) -> None:
    """Refuse a design that leaves no residuals."""
    if basis.dof < 1:
        raise DataError(
            f"The design fits all {len(basis.vectors)} volumes exactly, which leaves nothing to tell the noise from. "
            "Use fewer columns."
        )


def contrast_rows(contrasts: Sequence[FloatArray], columns: int) -> list[FloatArray]:
    """Each contrast as (rows, columns) weights."""
    checked = []
    for index, contrast in enumerate(contrasts):
        name = f"contrasts[{index}]"
        if np.ndim(contrast) == 0:
            raise UsageError("`contrasts` must be a list of contrasts. For one alone, write [[1, 0]] and not [1, 0].")
        rows = np.atleast_2d(np.asarray(contrast, np.float64))
        check_array(name, rows, rows=None, columns=columns)
        check_finite(name, rows, "columns")
        if not rows.any(axis=1).all():
            raise UsageError(f"`{name}` has a row whose weights are all 0.")
        checked.append(rows)
    return checked


def check_independent_rows(contrasts: Sequence[FloatArray]) -> None:
    """Refuse a joint test whose covariance would be singular."""
    for index, rows in enumerate(contrasts):
        if len(rows) > 1 and np.linalg.matrix_rank(rows / np.abs(rows).max(axis=1, keepdims=True)) < len(rows):
            raise UsageError(f"`contrasts[{index}]` has a row that follows from its others. Leave that row out.")


def check_estimable(contrasts: Sequence[FloatArray], basis: Basis) -> None:
    """Refuse a contrast whose value the design leaves open."""
    for index, rows in enumerate(contrasts):
        if not basis.determines(rows):
            raise DataError(
                f"`contrasts[{index}]` cannot be estimated, because it weighs columns of the design that are zero or "
                "collinear with others. Leave one of them out, or merge them."
            )


def check_group_data(effects: FloatArray, variances: FloatArray | None, design: FloatArray) -> None:
    """Require (participants, voxels) maps, which may have gaps, and a design with independent columns."""
    check_array("effects", effects, participants=None, voxels=None)
    people, voxels = effects.shape
    if variances is not None:
        check_array("variances", variances, participants=people, voxels=voxels)
        if np.fmin.reduce(variances, axis=None) < 0:
            raise DataError("`variances` has negative values. Mark what is missing by NaN or 0.")
    check_array("design", design, participants=people, columns=None)
    check_finite("design", design, "columns")
    rank = Basis.of(design).rank
    if rank < design.shape[1]:
        raise DataError(
            f"The design has {design.shape[1]} columns, but only {rank} are independent. Leave out those that are "
            "zero or follow from others."
        )
