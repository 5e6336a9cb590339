"""``--bids-database-dir``: a pybids index of the raw dataset, kept between calls."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from bidsbayes.common.errors import DataError, WriteError
from bidsbayes.common.notes import log
from bidsbayes.inputs.index import Index, layout_of

_NAME = "layout_index.sqlite"


def _create(folder: Path, root: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(suffix=".part", dir=folder))
        try:
            layout_of(root, None, scratch).connection_manager.engine.dispose()
            (scratch / _NAME).replace(folder / _NAME)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise WriteError(f"{folder} cannot be written ({error}). Choose another --bids-database-dir.") from None


def _stored_paths(file: Path, root: Path, subject: str) -> list[Path]:
    """The files at the top of the dataset and in the participant's folder."""
    query = "SELECT path FROM files WHERE dirname = :top OR substr(path, 1, length(:own)) = :own"
    try:
        with closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", uri=True)) as database:
            rows = database.execute(query, {"top": str(root), "own": f"{root}/sub-{subject}/"})
            return [Path(name) for (name,) in rows]
    except sqlite3.Error as error:
        raise DataError(f"{file} is not a pybids database ({error}). Delete it, and it will be made again.") from None


def _is_out_of_date(file: Path, root: Path, subject: str) -> bool:
    """A folder's time changes when a file in it is added, removed or renamed."""
    own_folders = [Path(name) for name, _, _ in os.walk(root / f"sub-{subject}")]
    made = file.stat().st_mtime_ns
    return any(folder.stat().st_mtime_ns > made for folder in (root, *own_folders))


def stored_index(folder: Path, root: Path, subject: str) -> Index:
    """A participant's files from the database, which is made if absent and passed over where it is out of date."""
    file = folder / _NAME
    if not file.exists():
        _create(folder, root)
    paths = _stored_paths(file, root, subject)
    if not paths or _is_out_of_date(file, root, subject):
        log.info("%s does not describe sub-%s as it is now; its folder is indexed instead.", file, subject)
        return Index.build(root, subject)
    return Index(root, paths)
