"""Finds the files that go with an image: sidecars, events, confounds, mask, recordings and tissue maps."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from bidsbayes.common.errors import DataError
from bidsbayes.inputs.index import NIFTI, SPATIAL, File, Index
from bidsbayes.inputs.lineage import Lineage
from bidsbayes.inputs.meshes import own_meshes
from bidsbayes.inputs.physio import Recording
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.volumes import Acquisition

_TISSUES = ("wm", "csf", "gm")
_MASKS = ("brain", "adaptiveGoodSignal")  # the latter is tedana's


def run_of(image: File, raw: Index, derived: Sequence[Index], mask: Path | None, cut: str = "unknown") -> Run:
    """An image with its files. Where those cannot be told apart, the run holds the fault in their place."""
    entities = {key: value for key, value in image.entities.items() if key != "desc"}
    run = Run(entities, image.path, preprocessed=bool(derived))
    indexes = derived or [raw]
    try:
        events = _events(image, raw, indexes)
    except DataError as error:
        return replace(run, fault=error)
    return replace(
        run,
        sidecars=_sidecars(image, raw, indexes),
        lineage=Lineage(image, derived) if derived else None,
        mask_file=mask or (_mask(image, indexes) if image.is_volume else None),
        events_file=events.path if events else None,
        confounds_files=_confounds(image, indexes),
        recordings=_recordings(image, [raw, *derived], raw.unknown_entities(image)),
        tissues=_tissues(image, derived) if image.is_volume else {},
        anatomy=_anatomy(image, derived) if image.is_volume else None,
        acquisition=Acquisition(_raw_image(image, raw), _outliers(image, derived), cut) if derived else Acquisition(),
        own_meshes={} if image.is_volume else own_meshes(image, indexes),
    )


def _as_acquired(image: File, raw: Index) -> File:
    """An image's name without what preprocessing added, and with the part-mag that it may have dropped."""
    added = SPATIAL | raw.unknown_entities(image)
    entities = {key: value for key, value in image.entities.items() if key not in added}
    identity = image.identity(added | {"echo"})
    has_namesake = any(file.identity(["echo"]) == identity for file in raw.having("bold", (*NIFTI, ".json")))
    return replace(image, entities=entities if has_namesake else entities | {"part": "mag"})


def _raw_image(image: File, raw: Index) -> Path | None:
    """That of the same run, or of any of its echoes."""
    identity = _as_acquired(image, raw).identity(["echo"])
    return next((file.path for file in raw.having("bold", NIFTI) if file.identity(["echo"]) == identity), None)


def _outliers(image: File, derived: Sequence[Index]) -> Path | None:
    tables = [file for index in derived if image in index.files for file in index.having("outliers", [".tsv"])]
    return _made_for(image, tables, ignored=SPATIAL)


def _sidecars(image: File, raw: Index, indexes: Sequence[Index]) -> tuple[Path, ...]:
    """The raw sidecars and then the image's own, from the most general to the most specific."""
    # fMRIPrep combines the echoes, which share their timing.
    ignoring = [] if "echo" in image.entities else ["echo"]
    sidecars = raw.inherited(_as_acquired(image, raw), "bold", ".json", ignoring)
    for index in indexes:
        if image in index.files:
            sidecars += [file for file in index.inherited(image, "bold", ".json") if file not in sidecars]
    return tuple(file.path for file in sidecars)


def _events(image: File, raw: Index, indexes: Sequence[Index]) -> File | None:
    """The raw run's events; or else those of any of its echoes; or else those beside the preprocessed image."""
    acquired = _as_acquired(image, raw)
    if own := raw.nearest(acquired, "events", ".tsv"):
        return own
    if "echo" not in image.entities:
        of_echoes = raw.inherited(acquired, "events", ".tsv", ignoring=["echo"])
        if of_echoes:
            return of_echoes[-1]
    for index in indexes:
        if beside := index.nearest(image, "events", ".tsv", ignoring=["desc"]):
            return beside
    return None


def _made_for(image: File, files: Sequence[File], ignored: Collection[str]) -> Path | None:
    """The file that was made for this very run: masks and confounds are never inherited, though echoes share them."""
    magnitudes = [file for file in files if file.is_magnitude]
    for shared, unsaid in itertools.product(([], ["echo"]), ([], ["part"])):
        identity = image.identity({*ignored, *shared, *unsaid})
        for file in magnitudes:
            if file.identity({*ignored, *unsaid}) == identity:
                return file.path
    return None


def _mask(image: File, indexes: Sequence[Index]) -> Path | None:
    for kind, index in itertools.product(_MASKS, indexes):
        masks = [file for file in index.having("mask", NIFTI) if file.entities.get("desc", "brain") == kind]
        if path := _made_for(image, masks, ignored=["desc"]):
            return path
    return None


def _confounds(image: File, indexes: Sequence[Index]) -> tuple[Path, ...]:
    """One table from each pipeline that has one."""
    found = []
    for index in indexes:
        tables = [*index.having("timeseries", [".tsv"]), *index.having("regressors", [".tsv"])]
        confounds = [file for file in tables if file.entities.get("desc") == "confounds"]
        if path := _made_for(image, confounds, ignored=SPATIAL):
            found.append(path)
    return tuple(found)


def _recordings(image: File, indexes: Sequence[Index], added: frozenset[str]) -> tuple[Recording, ...]:
    """Those of the first dataset that has any. A recording belongs to one run, so only its sidecars are inherited."""
    ignored = SPATIAL | added | {"echo", "part", "rec", "recording"}
    for index in indexes:
        recordings = []
        for file in index.having("physio", (".tsv.gz", ".tsv")):
            if file.identity(ignored) == image.identity(ignored):
                sidecars = index.inherited(file, "physio", ".json")
                recordings.append(Recording(file.path, tuple(sidecar.path for sidecar in sidecars)))
        if recordings:
            return tuple(recordings)
    return ()


def _tissues(image: File, derived: Sequence[Index]) -> dict[str, Path]:
    """Probability maps in the image's space. Those without a space are in T1w's, which the scanner's grid is not."""
    files = [file for index in derived for file in index.having("probseg", NIFTI)]
    found = {}
    for file in sorted(files, key=image.entities_shared_with):  # the closest match comes last, and wins
        implied_space = "T1w" if file.path.parent.name == "anat" else None
        space = file.entities.get("space", implied_space)
        tissue = file.entities.get("label", "").lower()
        if space == image.entities.get("space") and tissue in _TISSUES:
            found[tissue] = file.path
    return found


def _anatomy(image: File, derived: Sequence[Index]) -> Path | None:
    """The preprocessed T1-weighted image in the image's space. One without a space is in T1w's."""
    space = (image.entities.get("space"), image.entities.get("cohort"))
    files = [file for index in derived for file in index.having("T1w", NIFTI) if file.entities.get("desc") == "preproc"]
    fitting = [file for file in files if (file.entities.get("space", "T1w"), file.entities.get("cohort")) == space]
    return max(fitting, key=image.entities_shared_with).path if fitting else None
