"""Files that a dataset lists but does not hold, as under DataLad, git-annex or Git LFS. They are not absent."""

import os
import re
from contextlib import suppress
from pathlib import Path

from bidsbayes.common.errors import MissingInputError

_POINTER = re.compile(rb"[./]*(git/)?annex/objects/|version https://git-lfs\.")
_LARGEST_POINTER = 1024  # bytes


def is_listed(path: Path) -> bool:
    """Whether a file belongs to its dataset, with or without its content."""
    return os.path.lexists(path)


def is_away(path: Path) -> bool:
    """Whether it is a link to nothing, or the pointer that stands for an unlocked file until that is fetched."""
    with suppress(OSError):
        if path.is_symlink() and not path.exists():
            return True
        return path.stat().st_size <= _LARGEST_POINTER and bool(_POINTER.match(path.read_bytes()))
    return False


def not_fetched(path: Path) -> MissingInputError:
    kind = "link" if path.is_symlink() else "pointer"
    return MissingInputError(f"{path} is a {kind} to a file that is not there. Fetch it (datalad get) and run again.")


def require_content(path: Path) -> None:
    if is_away(path):
        raise not_fetched(path)
