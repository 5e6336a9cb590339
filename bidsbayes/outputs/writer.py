"""Writes a result: its maps, tables and sidecars, and last a record of them."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from bidsbayes import __version__
from bidsbayes.common.errors import DataError
from bidsbayes.outputs.atomic import Batch, writing
from bidsbayes.outputs.facts import to_json
from bidsbayes.outputs.folder import FORMAT_VERSION, OutputFolder
from bidsbayes.outputs.formats import json_bytes, table_bytes
from bidsbayes.outputs.lookup import REGIONS, lookup_bytes, lookup_of
from bidsbayes.outputs.names import EFFECT_UNITS, Key, Output, Stem, sidecar_of
from bidsbayes.outputs.packing import format_of, map_bytes, pack_domain
from bidsbayes.outputs.record import Provenance, Record, Sidecar
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import files_of, report_files
from bidsbayes.parallel import each
from bidsbayes.space.layout import Format

_MASK = Output("The voxels that were analysed")


def _encode(result: Result, key: Key, path: Path) -> bytes:
    content = result.files[key].content
    if isinstance(content, Path):
        with writing(path):
            return content.read_bytes()
    if not isinstance(content, np.ndarray):
        return json_bytes(content) if key.is_json else table_bytes(content)
    values = content.astype(np.int32 if key.suffix == "dseg" else np.float32)
    if not np.isfinite(values).all():
        raise DataError(f"{path.name} would hold values that are not finite. Check the image for extreme values.")
    title = key.tail.strip("_").removesuffix("_statmap")
    if key.suffix != "dseg":
        return map_bytes(values, result.domain, title)
    regions = result.table(REGIONS)
    return map_bytes(values, result.domain, title, dict(zip(map(int, regions["region"]), regions["name"], strict=True)))


class _Writer:
    """Adds the files of one result to a batch."""

    def __init__(self, batch: Batch, folder: OutputFolder, stem: Stem, analysis: str, made: Provenance) -> None:
        self._batch = batch
        self._folder = folder
        self._stem = stem
        self._analysis = analysis
        self._made = made
        self._uri = cache(folder.uri)
        self._sizes: dict[str, int] = {}

    def _add(self, name: Path, content: bytes) -> None:
        """Add a file that the record vouches for."""
        self._batch.add(self._folder.root / name, content)
        self._sizes[name.as_posix()] = len(content)

    def _sidecar(self, output: Output, sources: Sequence[Path]) -> Sidecar:
        settings = self._made.recipe.settings
        effect_units = "%" if settings.in_percent else "arbitrary"
        return Sidecar(
            description=output.description,
            units=output.units and output.units.replace(EFFECT_UNITS, effect_units),
            resolution="That of the preprocessed BOLD image" if self._stem.get("res") else None,
            runs_left_out=list(map(str, self._made.left_out)) or None,
            sources=list(map(self._uri, sources)),
            settings=dict(settings.values),
            output_format_version=FORMAT_VERSION,
        )

    def add_file(self, result: Result, key: Key, outputs: Mapping[str, Output]) -> None:
        name = self._stem.file(self._analysis, key, format_of(result.domain))
        self._add(name, _encode(result, key, name))
        if key.is_json:
            return
        file = result.files[key]
        sidecar = self._sidecar(outputs[key.kind], file.sources or self._made.sources)
        if key.suffix == "dseg":
            sidecar = replace(sidecar, spatial_reference=sidecar.sources[0])
            self._add(lookup_of(name), lookup_bytes(result.table(REGIONS)))
        self._add(sidecar_of(name), json_bytes(to_json(sidecar) | file.about))

    def add_mask(self, result: Result) -> None:
        """The analyses share the mask, so no record vouches for its size."""
        path = self._folder.root / self._stem.mask(format_of(result.domain))
        sidecar = self._sidecar(_MASK, self._made.sources)
        sidecar = replace(sidecar, spatial_reference=sidecar.sources[0])
        self._batch.add(path, map_bytes(np.ones(len(result.domain), np.uint8), result.domain, "mask"))
        self._batch.add(sidecar_of(path), json_bytes(to_json(sidecar) | {"Type": "Brain"}))

    def add_record(self, result: Result) -> None:
        made = self._made
        maps = format_of(result.domain)
        encoded = result.encoded()
        arrays = io.BytesIO()
        np.savez(arrays, **(pack_domain(result.domain, result.background) | encoded.arrays))  # type: ignore[arg-type]
        self._add(self._stem.arrays(self._analysis), arrays.getvalue())
        record = Record(
            output_format_version=FORMAT_VERSION,
            version=__version__,
            stem=str(self._stem),
            analysis=self._analysis,
            revisions=dict(made.recipe.revisions),
            settings=dict(made.recipe.settings.values),
            inputs=made.recipe.inputs,
            contrasts=dict(made.recipe.contrasts),
            terms=dict(made.recipe.terms),
            atlas=made.recipe.atlas,
            parts=dict(made.recipe.parts) or None,
            surface_format=None if maps == Format.NIFTI else maps.value,
            runs=list(map(str, made.runs)),
            sources={self._uri(path): made.fingerprints.get(path, "") for path in made.sources},
            links={name: str(path) for name, path in self._folder.links.items()},
            notes=list(made.notes),
            facts=encoded.record,
            files=dict(sorted(self._sizes.items())),
        )
        self._batch.add(self._folder.root / self._stem.record(self._analysis), json_bytes(to_json(record)))


def write_result(
    folder: OutputFolder,
    stem: Stem,
    analysis: str,
    result: Result,
    made: Provenance,
    outputs: Mapping[str, Output],
    superseded: Sequence[Path] = (),
) -> None:
    """Replace an analysis's files under a stem. If the disk is full, the earlier ones stay as they were.

    `outputs` describes each kind of file. The `superseded` files, which were made from the earlier ones, go with them.
    """
    on_surface = [] if format_of(result.domain) == Format.NIFTI else [stem]
    folder.describe({key.suffix for key in result.files}, on_surface)
    with Batch() as batch:
        writer = _Writer(batch, folder, stem, analysis, made)
        each(lambda key: writer.add_file(result, key, outputs), result.files)
        if stem.get("sub"):
            writer.add_mask(result)
        writer.add_record(result)
        with writing(folder.root / stem.folder):
            earlier = files_of(folder.root, stem, analysis)
        mask = folder.root / stem.mask(format_of(result.domain))
        outdated = [*report_files(folder.root, stem.get("sub")), *superseded, *earlier]
        batch.replace(outdated, folder.root, folder.root / stem.record(analysis), shared=[mask, sidecar_of(mask)])
