"""PNG files deflated by isal, in a fifth of the time that Pillow's zlib takes."""

import struct

import numpy as np
from isal import isal_zlib

from bidsbayes.common.arrays import Array

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RGB = 2  # the colour type
_FROM_ABOVE = 2  # the filter that stores each byte's difference from the one above
_PER_METRE = 1  # the unit


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", isal_zlib.crc32(kind + content))


def png_bytes(pixels: Array, dpi: int) -> bytes:
    """Of (rows, columns, 3) bytes."""
    height, width, _ = pixels.shape
    rows = pixels.reshape(height, -1)
    filtered = np.empty((height, 1 + 3 * width), np.uint8)
    filtered[:, 0] = _FROM_ABOVE
    filtered[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    density = round(dpi / 0.0254)
    chunks = [
        _chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, _RGB, 0, 0, 0)),
        _chunk(b"pHYs", struct.pack(">IIB", density, density, _PER_METRE)),
        _chunk(b"IDAT", isal_zlib.compress(filtered.data, 2)),
        _chunk(b"IEND", b""),
    ]
    return _SIGNATURE + b"".join(chunks)
