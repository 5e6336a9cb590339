"""Tells whether an input changed, by its content: copying a dataset to a cluster changes its times."""

import hashlib
from pathlib import Path

from isal import isal_zlib

from bidsbayes.inputs.text import unreadable

_PIECE = 2**16
_PIECES = 32
_TRAILER = 8  # bytes of a gzip file


def checksum(path: Path) -> str:
    """A large gzip file ends with a checksum of all that it holds, so samples of it are enough."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            if size <= _PIECE * _PIECES:
                return hashlib.sha256(file.read()).hexdigest()[:16]
            total = 0
            if file.read(2) == b"\x1f\x8b":
                for index in range(_PIECES + 1):
                    file.seek((size - _PIECE) * index // _PIECES)
                    total = isal_zlib.crc32(file.read(_PIECE), total)
            else:
                while piece := file.read(_PIECE * _PIECES):
                    total = isal_zlib.crc32(piece, total)
            return f"{size:x}-{total:08x}"
    except OSError as error:
        raise unreadable(path, error) from None


def fingerprint(path: Path) -> str:
    """A quicker `checksum` for a gzip file: the one that it ends with."""
    if path.suffix != ".gz":
        return checksum(path)
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _TRAILER))
            return file.read().hex()
    except OSError as error:
        raise unreadable(path, error) from None
