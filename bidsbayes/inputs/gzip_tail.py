"""Gzip files with stray bytes after their end, which gzip itself passes over."""

import zlib
from collections.abc import Iterator
from pathlib import Path

_PIECE = 2**20
_WITH_HEADER = 31  # zlib's code for gzip's header and checksum
_MAGIC = b"\x1f\x8b"


def inflated_pieces(path: Path) -> Iterator[bytes]:
    """The content up to the end of the last whole stream. A stream that is cut short or damaged raises EOFError."""
    with path.open("rb") as file:
        pending = file.read(_PIECE)
        while pending.startswith(_MAGIC):
            stream = zlib.decompressobj(_WITH_HEADER)
            while not stream.eof:
                try:
                    piece = stream.decompress(pending, _PIECE)
                except zlib.error as error:
                    raise EOFError(str(error)) from None
                if not (piece or pending):
                    raise EOFError("it ends before its checksum")
                yield piece
                pending = stream.unused_data if stream.eof else stream.unconsumed_tail or file.read(_PIECE)
            pending += file.read(_PIECE)
