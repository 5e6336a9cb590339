"""The names of an atlas's regions: finding their table, and checking its indices against the image."""

import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from bidsbayes.common.errors import listing
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.index import File
from bidsbayes.inputs.tables import read_table

_INDEX_COLUMNS = ("index", "id", "value", "label", "region")
_NAME_COLUMNS = ("name", "label", "region", "abbreviation")
_NO_REGION = re.compile(
    r"background|unknown|un(label|assign|defin)|medial.?wall|^(bg|none|null|clear|outside|\W*$)", re.I
)
_OLD_SCHAEFER = (
    "TemplateFlow's names of the Schaefer2018 regions are older than the authors' correction of 2019, and some name "
    "the wrong area. The regions themselves are right. Before you publish a name, check it, or give --atlas the "
    "authors' current image with its table."
)
# TemplateFlow has Harvard-Oxford's images in two spaces, and their tables in only this one.
_HARVARD_OXFORD_SPACE = "MNI152NLin6Asym"


def is_harvard_oxford(image: Path) -> bool:
    entities = File.named(image).entities
    return "tpl" in entities and entities.get("atlas") in ("HOCPA", "HOCPAL", "HOSPA")


def _table_names(image: Path) -> Iterator[str]:
    """From the image's own name to the shortest one that may stand for it."""
    parts = re.sub(r"\.nii(\.gz)?$", "", image.name).split("_")
    keys = [part.partition("-")[0] for part in parts]
    # Without an atlas entity, it is desc that tells one atlas from another.
    optional = ["res", "space", "cohort", "desc"] if "atlas" in keys else ["res", "space", "cohort"]
    for count in range(len(optional) + 1):
        for dropped in itertools.combinations(optional, count):
            yield "_".join(part for part, key in zip(parts, keys, strict=True) if key not in dropped) + ".tsv"


def _inherited(image: Path) -> Iterator[Path]:
    """The tables of the same atlas that apply by the inheritance principle, from the most specific."""
    entities = File.named(image).entities
    identifying = next((key for key in ("atlas", "seg", "desc") if key in entities), None)
    tops = [depth for depth, folder in enumerate(image.parents) if is_listed(folder / "dataset_description.json")]
    for folder in image.parents[: min(tops, default=0) + 1]:
        tables = [File.named(path) for path in sorted(folder.glob("*dseg.tsv"))]
        fitting = [one for one in tables if one.entities.items() <= entities.items() and identifying in one.entities]
        yield from (table.path for table in sorted(fitting, key=lambda table: -len(table.entities)))


def _candidates(image: Path) -> Iterator[Path]:
    in_cohort = image.parent.name.startswith("cohort-")
    for folder in image.parents[: 2 if in_cohort else 1]:
        yield from (folder / name for name in _table_names(image))
    yield from _inherited(image)
    if "_atlas-CerebrA" in image.name:  # whose table TemplateFlow misspells
        yield from (image.with_name(name.replace("CerebrA", "CerebA")) for name in _table_names(image))
    if is_harvard_oxford(image):
        template = f"tpl-{_HARVARD_OXFORD_SPACE}"
        yield image.parent.parent / template / f"{template}_atlas-{File.named(image).entities['atlas']}_dseg.tsv"


def names_file(image: Path, *, fetched: bool = True) -> Path | None:
    """A label image's table. Unless it must be `fetched`, it may be a DataLad link without content."""
    return next((path for path in _candidates(image) if path.is_file() or (path.is_symlink() and not fetched)), None)


def read_names(path: Path | None) -> dict[int, str]:
    """By the table's own indices."""
    if path is None or not path.stat().st_size:
        return {}
    table = read_table(path, key=_INDEX_COLUMNS)
    index_column = next(name for name in _INDEX_COLUMNS if table.find(name))
    name_column = next((name for name in _NAME_COLUMNS if name != index_column and table.find(name)), "name")
    rows = zip(table.numbers(index_column), table.text(name_column), strict=True)
    return {int(number): name for number, name in rows if name and not np.isnan(number)}


def is_no_region(name: str) -> bool:
    """Whether a surface atlas's label marks what lies outside its regions."""
    return bool(re.search(r"unknown|medial.?wall|^\?+$", name, re.IGNORECASE))


def has_region_at_zero(names: dict[int, str]) -> bool:
    """Whether a table gives a region the index that an image keeps for the background."""
    return 0 in names and not _NO_REGION.search(names[0])


def names_by_label(table: Path | None, labels: Collection[int]) -> dict[int, str]:
    """The names of an image's labels. FSL's tables count from 0 the regions that its images count from 1."""
    names = read_names(table)
    if table is None or not labels:
        return names
    if table.name.startswith("tpl-") and "_atlas-Schaefer2018" in table.name:
        warn(_OLD_SCHAEFER)
    if has_region_at_zero(names) and max(labels) == max(names) + 1:
        note(f"{table.name} counts the regions from 0 and the image from 1, so its indices are raised by 1.")
        names = {index + 1: name for index, name in names.items()}
    elif has_region_at_zero(names):
        warn(
            f"{table} gives index 0 to '{names[0]}', but 0 is the image's background, so the names may be off by one. "
            "Give each region its value in the image, and remove the row for 0."
        )
    if unnamed := sorted(set(labels) - set(names)):
        warn(f"{table} has no name for {len(unnamed)} of the image's {len(labels)} regions: {listing(unnamed)}.")
    return names
