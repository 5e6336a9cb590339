"""Checks of a Stats Model's JSON values. `what` names the value in a message."""

from collections.abc import Collection
from typing import Any

from bidsbayes.common.errors import DataError, listing

MAX_ITEMS = 1000
INTERCEPT = "intercept"


def checked_object(
    content: Any, what: str, required: Collection[str] = (), optional: Collection[str] = ()
) -> dict[str, Any]:
    """An object with these keys and no others, without those that are null."""
    if not isinstance(content, dict):
        raise DataError(f"{what} must be an object, in curly brackets")
    if absent := [key for key in required if key not in content]:
        raise DataError(f"{what} lacks {listing(absent)}")
    given = {key: value for key, value in content.items() if value is not None}
    if unknown := [key for key in given if key not in (*required, *optional, "Description")]:
        raise DataError(f"{what} has {listing(unknown)}, which bidsbayes does not support")
    if null := [key for key in required if key not in given]:
        raise DataError(f"{what} lacks {listing(null)}")
    return given


def checked_list(content: Any, what: str) -> list[Any]:
    if not isinstance(content, list) or len(content) > MAX_ITEMS:
        raise DataError(f"{what} must be a list, within the limit of {MAX_ITEMS:,} items")
    return content


def checked_names(content: Any, what: str) -> tuple[str, ...]:
    """A list of names, in which 1 stands for the intercept."""
    if not all(isinstance(name, str) or name == 1 for name in checked_list(content, what)):
        raise DataError(f"{what} must hold names, or 1 for the intercept")
    return tuple(INTERCEPT if name in (1, "1") else name for name in content)
