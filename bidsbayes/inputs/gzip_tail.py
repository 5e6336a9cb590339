"""Gzip files with stray bytes after their end, which gzip itself passes over."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from isal import igzip, isal_zlib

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


class Inflater:
    """Reads a gzip file with isal, which is fast but stumbles over stray bytes. After that, zlib takes over."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._path = path
        self._fast = igzip.IGzipFile(fileobj=file)
        self._position = 0
        self._slow: Iterator[bytes] | None = None
        self._held = bytearray()

    def read(self, size: int) -> bytes:
        if self._slow is None:
            try:
                content = self._fast.read(size)
                self._position += len(content)
                return content
            except (EOFError, igzip.BadGzipFile, isal_zlib.error):  # type: ignore[misc]
                self._slow = inflated_pieces(self._path)
                for start in range(0, self._position, _PIECE):
                    self.read(min(_PIECE, self._position - start))
        while len(self._held) < size and (piece := next(self._slow, None)) is not None:
            self._held += piece
        content = bytes(self._held[:size])
        del self._held[:size]
        return content
