"""Finds the files that go with an image: sidecars, events, confounds, mask, recordings and tissue maps."""

from collections.abc import Sequence
from pathlib import Path

from bidsbayes.common.errors import DataError
from bidsbayes.inputs.index import NIFTI, SPATIAL, File, Index
from bidsbayes.inputs.physio import Recording
from bidsbayes.inputs.run import Run


def _entities(file: File) -> dict[str, str]:
    return {key: value for key, value in file.entities.items() if key != "desc"}


def run_of(image: File, raw: Index, derived: Sequence[Index], mask: Path | None) -> Run:
    try:
        return _assemble(image, raw, derived, mask)
    except DataError as error:
        return Run(_entities(image), image.path, bool(derived), fault=error)


def _assemble(image: File, raw: Index, derived: Sequence[Index], mask: Path | None) -> Run:
    acquired = File(image.path, {k: v for k, v in image.entities.items() if k not in SPATIAL}, "bold", image.extension)
    sidecars = raw.inherited(acquired, "bold", ".json")
    if "echo" not in image.entities:  # fMRIPrep combines the echoes, which share their timing
        sidecars = raw.inherited(acquired, "bold", ".json", ignoring=["echo"])
    events = raw.nearest(acquired, "events", ".tsv")
    if events is None and "echo" not in image.entities:
        events = next(reversed(raw.inherited(acquired, "events", ".tsv", ignoring=["echo"])), None)
    confounds = None
    for index in derived or [raw]:
        if image in index.files:
            sidecars += [file for file in index.inherited(image, "bold", ".json") if file not in sidecars]
        events = events or index.nearest(image, "events", ".tsv", ignoring=["desc"])
        confounds = confounds or _companion(index, image, ("timeseries", "regressors"), (".tsv",), "confounds")
        mask = mask or _companion(index, image, ("mask",), NIFTI, "brain")
    paths = tuple(file.path for file in sidecars)
    recordings = next(filter(None, (_recordings(index, image) for index in (raw, *derived))), ())
    files = (paths, mask, events.path if events else None, confounds, recordings, _tissues(derived, image))
    return Run(_entities(image), image.path, bool(derived), *files)


def _companion(index: Index, image: File, suffixes: Sequence[str], extensions: Sequence[str], desc: str) -> Path | None:
    """A mask or a table made for this very run: these are never inherited, though echoes share them."""
    ignored = {"desc"} if "mask" in suffixes else set(SPATIAL)
    files = [
        file
        for suffix in suffixes
        for file in index.having(suffix, extensions)
        if file.entities.get("desc", desc if suffix == "mask" else "") == desc
    ]
    for shared in (set(), {"echo", "part"}):
        for file in files:
            if file.identity(ignored) == image.identity(ignored | shared):
                return file.path
    return None


def _recordings(index: Index, image: File) -> tuple[Recording, ...]:
    """A recording belongs to one run, so only its sidecars are inherited."""
    ignored = SPATIAL | {"echo", "part", "rec", "recording"}
    return tuple(
        Recording(file.path, tuple(sidecar.path for sidecar in index.inherited(file, "physio", ".json")))
        for file in index.having("physio", (".tsv.gz", ".tsv"))
        if file.identity(ignored) == image.identity(ignored)
    )


def _tissues(derived: Sequence[Index], image: File) -> dict[str, Path]:
    """Probability maps in the image's space. Those without a space are in T1w's, which the scanner's grid is not."""
    found = {}
    files = [file for index in derived for file in index.having("probseg", NIFTI)]
    for file in sorted(files, key=lambda file: len(file.entities.items() & image.entities.items())):
        space = file.entities.get("space", "T1w" if file.path.parent.name == "anat" else None)
        if space == image.entities.get("space") and file.entities.get("label", "").lower() in ("wm", "csf", "gm"):
            found[file.entities["label"].lower()] = file.path
    return found
