"""Text files in any of the encodings that editors and spreadsheets save."""

import codecs
import json
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from bidsbayes.common.errors import DataError, MissingInputError, UsageError
from bidsbayes.inputs.away import is_away, not_fetched, require_content
from bidsbayes.inputs.code_pages import as_western
from bidsbayes.inputs.gzip_tail import inflated_pieces

MAX_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unreadable(path: Path, error: OSError) -> MissingInputError:
    """The error for a file that cannot be opened."""
    if is_away(path):
        return not_fetched(path)
    return MissingInputError(f"{path} cannot be read ({error.strerror or error}). Check its path and permissions.")


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    head = raw[:2000]
    if head.count(0) > len(head) / 4:  # in UTF-16, the high byte of each Latin letter is 0
        high_byte_last = head[1::2].count(0) > head[::2].count(0)
        return raw.decode("utf-16-le" if high_byte_last else "utf-16-be", "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        escaped = raw.decode("utf-8", "surrogateescape")
        return escaped if 0 in raw else as_western(escaped, path)  # a 0 marks a file that is no text at all


def _inflated(path: Path, most: int) -> bytes:
    content = bytearray()
    for piece in inflated_pieces(path):
        content += piece
        if len(content) >= most:
            break
    return bytes(content)


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    require_content(path)
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            raw = _inflated(path, max_bytes + 1) if zipped else file.read(max_bytes + 1)
    except EOFError as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again from its source.") from None
    except OSError as error:
        raise unreadable(path, error) from None
    if len(raw) > max_bytes:
        raise DataError(
            f"{path} holds more than the limit of {max_bytes // 2**20} MB. Check that it is the right file."
        )
    return raw


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """A file's text, inflated if it is gzipped, with plain line ends and no byte-order mark."""
    text = _decode(_read_bytes(path, max_bytes), path)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # the latter is DOS's end of file
    if "\0" in text:
        raise DataError(f"{path} is not a text file. Save it as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def read_json(path: Path) -> dict[str, Any]:
    """A JSON file that holds one object."""
    try:
        content = json.loads(read_text(path, 16 * 2**20))
    except RecursionError:
        raise DataError(f"{path} is nested too deeply to be read. Check that it is the right file.") from None
    except DataError:
        raise
    except ValueError as error:
        raise DataError(f"{path} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(content, dict):
        raise DataError(f"{path} must hold one JSON object, in curly brackets. Correct it.")
    return content


def read_toml(path: Path) -> dict[str, Any]:
    """A configuration file."""
    try:
        return tomllib.loads(read_text(path, 2**20))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML ({error}). Correct it; text values need quotes.") from None
