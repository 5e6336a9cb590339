"""Checks of the public models' arguments. A wrong shape or setting is a `UsageError`, and wrong values a `DataError`.

None of them copies the data. They belong at the top of a public function, not in the work on each block.
"""

from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from bidsbayes.common.errors import DataError, UsageError, suggest


def check_shape(name: str, values: ArrayLike, **axes: int | None) -> None:
    """Require one axis for each keyword, of the length given, or of any length for None.

    >>> check_shape("design", np.ones((100, 3)), volumes=100, columns=None)
    """
    shape = np.shape(values)
    if len(shape) == len(axes) and all(wanted in (None, got) for wanted, got in zip(axes.values(), shape, strict=True)):
        return
    expected = ", ".join(axis if length is None else f"{length} {axis}" for axis, length in axes.items())
    raise UsageError(f"`{name}` must have the shape ({expected}), but has {shape}.")


def check_array(name: str, values: object, **axes: int | None) -> None:
    """Require a numpy array of real numbers that is not empty, with a shape as for `check_shape`."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        found = f"an array of {values.dtype}" if isinstance(values, np.ndarray) else f"a {type(values).__name__}"
        raise UsageError(f"`{name}` must be a numpy array of real numbers, but is {found}.")
    check_shape(name, values, **axes)
    if not values.size:
        raise UsageError(f"`{name}` is empty: its shape is {values.shape}.")


def check_finite(name: str, values: ArrayLike, last_axis: str = "voxels") -> None:
    """Refuse NaN and infinity, and say which places along the last axis hold them."""
    array = np.atleast_1d(values)
    # A NaN or an infinity shows in the sum, which needs no array of flags as large as the data.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(np.einsum(array, list(range(array.ndim)), [])):
            return
    spoiled = np.flatnonzero(~np.isfinite(array).reshape(-1, array.shape[-1]).all(axis=0))
    if not len(spoiled):  # the sum overflowed
        return
    raise DataError(
        f"`{name}` has NaN or infinity in {len(spoiled)} of its {array.shape[-1]} {last_axis}, "
        f"the first at index {spoiled[0]}. Leave them out, or fill them in."
    )


def check_bold(bold: np.ndarray, name: str = "bold") -> None:
    """Require a (volumes, voxels) array of finite numbers."""
    check_array(name, bold, volumes=None, voxels=None)
    check_finite(name, bold)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of some words."""
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"`{name}` cannot be {value!r}. {suggest(str(value), choices)}")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"`{name}` must be a whole number of at least {least}, but is {value!r}.")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Require a finite number above 0, or with `or_zero` one that is not below it."""
    if isinstance(value, Real) and (0 < float(value) < np.inf or (or_zero and value == 0)):
        return
    bound = "of 0 or more" if or_zero else "above 0"
    raise UsageError(f"`{name}` must be a finite number {bound}, but is {value!r}.")
