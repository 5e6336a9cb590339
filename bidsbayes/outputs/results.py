"""What an analysis hands over, and how it is written: maps, tables, sidecars, and last a record of them."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bidsbayes import __version__
from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import Note
from bidsbayes.outputs.atomic import Batch, writing
from bidsbayes.outputs.folder import FORMAT_VERSION, OutputFolder
from bidsbayes.outputs.formats import Columns, image_bytes, json_bytes, table_bytes
from bidsbayes.outputs.names import EFFECT_UNITS, Key, Stem, report_of, sidecar_of
from bidsbayes.parallel import each
from bidsbayes.space.volume import Voxels


@dataclass
class Result:
    """One analysis of a run, a participant or the group."""

    voxels: Voxels
    background: Array  # a volume for figures
    # A map is (voxels,) or (volumes, voxels); a table is its columns; a path is a file to copy.
    files: dict[Key, Array | Columns | Path] = field(default_factory=dict)
    metadata: dict[Key, dict[str, Any]] = field(default_factory=dict)  # additions to sidecars
    sources: dict[Key, Sequence[Path]] = field(default_factory=dict)  # where a file has its own
    facts: dict[str, Any] = field(default_factory=dict)  # for the report and for combining, as JSON
    arrays: dict[str, Array] = field(default_factory=dict)  # the same, where JSON would be too large

    def array(self, name: str) -> Array:
        return self.arrays[name]


@dataclass(frozen=True)
class Provenance:
    """How a result was made."""

    settings: Mapping[str, Any]
    recipe: str  # a digest of the settings and options
    inputs: str  # a digest of the files
    sources: Sequence[Path]
    notes: Sequence[Note] = ()
    runs: Sequence[Stem] = ()  # of a participant's result: the runs in it
    left_out: Sequence[Stem] = ()  # and those that should be but are not


def _encode(path: Path, content: Array | Columns | Path, voxels: Voxels) -> bytes:
    if isinstance(content, Path):
        with writing(path):
            return content.read_bytes()
    if not isinstance(content, np.ndarray):
        return json_bytes(content) if path.suffix == ".json" else table_bytes(content)
    values = content.astype(np.int32 if path.name.endswith("_dseg.nii.gz") else np.float32)
    if not np.isfinite(values).all():
        raise DataError(f"{path.name} would hold values that are not finite. Check the image for extreme values.")
    return image_bytes(voxels.scatter(values), voxels.grid)


def _sidecar(stem: Stem, description: str, units: str | None, made: Provenance, sources: list[str]) -> dict[str, Any]:
    content: dict[str, Any] = {"Description": description}
    if units:
        scaled = made.settings.get("design.scaling") == "percent"
        content["Units"] = units.replace(EFFECT_UNITS, "%" if scaled else "arbitrary")
    if stem.get("res"):
        content["Resolution"] = "That of the preprocessed BOLD image"
    if made.left_out:
        content["RunsLeftOut"] = list(map(str, made.left_out))
    return content | {"Sources": sources, "Settings": made.settings, "OutputFormatVersion": FORMAT_VERSION}


def _pack(result: Result) -> bytes:
    grid = result.voxels.grid
    low, high = np.percentile(result.voxels.gather(result.background), [0, 99.5])
    low = min(low, 0)
    background = np.clip((result.background - low) * (255 / max(high - low, 1e-30)), 0, 255).astype(np.uint8)
    shared = {
        "mask": np.packbits(result.voxels.mask),
        "affine": grid.affine,
        "codes": [grid.qform_code, grid.sform_code],
    }
    shared |= {"background": background} | ({} if grid.qform is None else {"qform": grid.qform})
    out = io.BytesIO()
    np.savez(out, **shared, **result.arrays)  # type: ignore[arg-type]
    return out.getvalue()


def files_of(root: Path, stem: Stem, analysis: str) -> list[Path]:
    """The finished files of an analysis under a stem, with the record first."""
    start, folder = f"{stem.prefix(analysis)}_", root / stem.folder
    found = [path for path in folder.iterdir() if path.name.startswith(start)] if folder.is_dir() else []
    return [root / stem.record(analysis), root / stem.arrays(analysis), *(p for p in found if p.suffix != ".part")]


def write_result(
    folder: OutputFolder, stem: Stem, analysis: str, result: Result, made: Provenance, superseded: Sequence[Path] = ()
) -> None:
    """Replace an analysis's files under a stem. If the disk is full, the earlier ones stay as they were.

    The `superseded` files, which were made from the earlier ones, go with them.
    """
    folder.describe()
    root, uri = folder.root, cache(folder.uri)
    sources = list(map(uri, made.sources))
    paths = {key: root / stem.file(analysis, key) for key in result.files}
    sizes: dict[str, int] = {}
    with Batch() as batch:

        def add(path: Path, content: bytes) -> None:
            batch.add(path, content)
            sizes[path.relative_to(root).as_posix()] = len(content)

        def add_with_sidecar(key: Key) -> None:
            add(paths[key], _encode(paths[key], result.files[key], result.voxels))
            if key.extension != ".json":
                own = list(map(uri, result.sources[key])) if key in result.sources else sources
                sidecar = _sidecar(stem, *key.contents(analysis), made, own) | result.metadata.get(key, {})
                sidecar |= {"SpatialReference": sources[0]} if key.suffix == "dseg" else {}
                add(sidecar_of(paths[key]), json_bytes(sidecar))

        each(add_with_sidecar, paths)
        add(root / stem.arrays(analysis), _pack(result))
        if stem.get("sub"):  # the analyses share the mask, so no record vouches for its size
            batch.add(root / stem.mask, image_bytes(result.voxels.mask.astype(np.uint8), result.voxels.grid))
            sidecar = _sidecar(stem, "The voxels that were analysed", None, made, sources) | {"Type": "Brain"}
            batch.add(sidecar_of(root / stem.mask), json_bytes(sidecar | {"SpatialReference": sources[0]}))
        record = {
            "OutputFormatVersion": FORMAT_VERSION,
            "Version": __version__,
            "Stem": str(stem),
            "Analysis": analysis,
            "Recipe": made.recipe,
            "Inputs": made.inputs,
            "Runs": list(map(str, made.runs)),
            "Settings": made.settings,
            "Notes": [asdict(note) for note in made.notes],
            "Facts": result.facts,
            "Files": dict(sorted(sizes.items())),
        }
        batch.add(root / stem.record(analysis), json_bytes(record))
        with writing(root / stem.folder):
            earlier = files_of(root, stem, analysis)
        batch.publish(
            remove=[root / report_of(stem.get("sub")), *superseded, *earlier]
        )  # an old report must not outlive its maps
