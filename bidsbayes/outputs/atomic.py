"""Writes that are all or nothing. A file being written ends in ``.part``."""

import json
import os
import re
import shutil
import socket
import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bidsbayes.common.errors import WriteError

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_PART = re.compile(r"\.(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})\.part$")
_JOURNAL = ".journal"
_GRACE = 120  # seconds for which another computer's file may still be in use


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into the user's error."""
    try:
        yield
    except OSError as error:
        if isinstance(error, WriteError):
            raise
        raise WriteError(
            f"{path} cannot be written ({error.strerror or error}). Free some space, or choose a folder that you may "
            "write to, and run again: finished work is kept."
        ) from None


class Batch:
    """Files that get their final names together, once all of them are on the disk."""

    def __init__(self) -> None:
        self._parts: dict[Path, Path] = {}

    def __enter__(self) -> "Batch":
        return self

    def __exit__(self, *_: object) -> None:
        for part in self._parts.values():
            with suppress(OSError):
                part.unlink()

    def add(self, path: Path, content: bytes) -> None:
        part = path.with_name(f"{path.name}.{_HOST}-{os.getpid()}.part")
        self._parts[path] = part
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            part.write_bytes(content)

    def publish(self, remove: Iterable[Path] = ()) -> None:
        """Remove some files, in order, then name the new ones in the order in which they were added."""
        for path in remove:
            with writing(path):
                path.unlink(missing_ok=True)
        for path, part in list(self._parts.items()):
            with writing(path):
                part.replace(path)
            del self._parts[path]

    def replace(self, remove: Sequence[Path], root: Path, journal: Path, shared: Collection[Path] = ()) -> None:
        """`publish`, such that after a kill the next call removes all of the old files and of the new ones.

        The `journal` lists them meanwhile, by their paths within `root`. New files that are `shared` may stay.
        """
        listed = [*remove, *(path for path in self._parts if path not in shared)]
        names = [os.path.relpath(path, journal.parent) for path in listed if path.is_relative_to(root)]
        own = journal.with_name(f"{journal.name}{_JOURNAL}.{_HOST}-{os.getpid()}.part")
        with writing(own):
            own.parent.mkdir(parents=True, exist_ok=True)
            own.write_text(json.dumps(names))
        self.publish(remove)
        with writing(own):
            own.unlink(missing_ok=True)


def write_file(path: Path, content: bytes) -> None:
    with Batch() as batch:
        batch.add(path, content)
        batch.publish()


def _in_use(part: Path, ours: bool) -> bool:
    writer = _PART.search(part.name)
    if writer is None:
        return False
    host = writer["host"]
    pid = int(writer["pid"])
    if (host, pid) == (_HOST, os.getpid()):
        return False
    if host != _HOST or os.name != "posix":
        return not ours and time.time() - part.stat().st_mtime < _GRACE
    try:
        os.kill(pid, 0)
        return not _is_zombie(pid)
    except OSError as error:
        return isinstance(error, PermissionError)


def _is_zombie(pid: int) -> bool:
    status = Path(f"/proc/{pid}/status")
    return status.exists() and "(zombie)" in status.read_text()


def remove_leftovers(parts: Iterable[Path], ours: tuple[str, ...] = ()) -> None:
    """Remove what killed jobs left. `ours` starts the names that no other job has a reason to be writing."""
    for part in parts:
        with suppress(OSError):
            if _JOURNAL in part.suffixes or _in_use(part, part.name.startswith(ours)):
                continue
            if part.is_dir():
                shutil.rmtree(part)
            else:
                part.unlink()


def _listed_in(journal: Path, root: Path) -> list[Path]:
    """One that was cut short lists nothing, as nothing had been removed yet."""
    try:
        paths = [Path(os.path.normpath(journal.parent / name)) for name in json.loads(journal.read_text())]
    except (OSError, ValueError, TypeError):
        return []
    return [path for path in paths if path.is_relative_to(os.path.normpath(root))]


def finish_removals(log_folder: Path, root: Path, *, ours: bool) -> bool:
    """Remove the results that killed jobs left half removed or half replaced. Gives whether there were any.

    Unless the folder is `ours`, another computer's job may still be at work in it.
    """
    found = False
    for journal in sorted(log_folder.glob(f"*{_JOURNAL}.*.part")):
        with writing(journal), suppress(FileNotFoundError):
            if not _in_use(journal, ours):
                Batch().publish(remove=[*_listed_in(journal, root), journal])
                found = True
    return found
