"""Which of a participant's files count, by where they lie and by the dataset's ``.bidsignore``."""

from collections.abc import Collection
from pathlib import Path

from bidsbayes.common.errors import listing
from bidsbayes.common.notes import log
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.text import read_text

_DATATYPES = ("func", "anat")


def _is_in_place(path: Path, root: Path) -> bool:
    """Whether it lies at the top, in a participant's or a session's folder, or in a datatype's folder within those."""
    _, *folders = path.relative_to(root).parent.parts or ("",)
    if folders and folders[0].startswith("ses-") and folders[0].removeprefix("ses-").replace("+", "").isalnum():
        folders.pop(0)
    return not folders or (len(folders) == 1 and folders[0] in _DATATYPES)


def _ignored(paths: Collection[Path], root: Path, derived: bool) -> set[Path]:
    """Pipelines list their own tables and surfaces there, for the validator's sake, so of theirs only folders count."""
    file = root / ".bidsignore"
    if not is_listed(file):
        return set()
    from pathspec import GitIgnoreSpec

    patterns = GitIgnoreSpec.from_lines(line for line in read_text(file).splitlines() if _is_pattern(line))
    names = {path: path.relative_to(root) for path in paths}
    if derived:
        return {path for path, name in names.items() if name.parent.parts and patterns.match_file(f"{name.parent}/")}
    return {path for path, name in names.items() if patterns.match_file(name)}


def _is_pattern(line: str) -> bool:
    """git passes over a line that is none."""
    from pathspec import GitIgnoreSpec

    try:
        GitIgnoreSpec.from_lines([line])
    except ValueError:
        return False
    return True


def _is_bold(path: Path) -> bool:
    return "_bold." in path.name and path.suffix != ".json"


def counted(paths: Collection[Path], root: Path, *, derived: bool) -> list[Path]:
    """Files in other folders, such as backups, count only where a tool keeps all of its images in such folders."""
    wanted = set(paths) - _ignored(paths, root, derived)
    in_place = {path for path in wanted if _is_in_place(path, root)}
    if any(map(_is_bold, in_place)) or not any(map(_is_bold, wanted)):
        wanted = in_place
    if passed_over := sorted(path.relative_to(root) for path in set(paths) - wanted):
        log.info("These are in .bidsignore or in no folder of BIDS, and are not read: %s", listing(passed_over, 4))
    return sorted(wanted)
