"""Results as images and tables."""

import html
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import pandas as pd
from isal import igzip

from bidsbayes.analyses.about import ContrastFacts, Contrasts
from bidsbayes.common.errors import MissingInputError, NothingSelectedError, UsageError, listing
from bidsbayes.inputs.selection import entity_key, matches
from bidsbayes.outputs.atomic import write_file
from bidsbayes.outputs.names import COMBINED_OVER, Key, figures_of
from bidsbayes.outputs.stored import Stored, stored_results
from bidsbayes.space.layout import Format

Name = str | tuple[str, str]
_IMAGES = {Format.NIFTI: nib.Nifti1Image, Format.CIFTI: nib.Cifti2Image, Format.GIFTI: nib.GiftiImage}
_TEXT_COLUMNS = ("name", "structure")


def _content(stored: Stored, key: Key) -> Any:
    """An image in memory, which outlives its file, or a table."""
    path = stored.path(key)
    if path.suffix == ".tsv":
        table = pd.DataFrame(stored.table(key), dtype=object)
        table = table.mask(table == "n/a")
        return table.apply(lambda column: column if column.name in _TEXT_COLUMNS else pd.to_numeric(column))
    content = path.read_bytes()
    kind: Any = _IMAGES[stored.format]
    return kind.from_bytes(igzip.decompress(content) if path.suffix == ".gz" else content)


class Maps:
    """One contrast, or one term of a group's design.

    Attributes
    ----------
    effect, variance, z, postmean, postsd, ppm, ppmneg, logodds : nibabel image
        In the input's format. A joint test has only ``F`` and ``z``.
    lower, upper, ppmnull, bound : nibabel image
        The 95% interval, and what the voxel's own data rule out. A run that is combined with others lacks these.
    clusters, peaks, regions : DataFrame
        ``regions`` needs an atlas.
    threshold : float
        The effect that `ppm` asks about.
    """

    def __init__(self, fit: "Fit", facts: ContrastFacts) -> None:
        self._fit = fit
        self._stored = fit.stored
        self._facts = facts
        self.threshold = facts.about.threshold

    @property
    def _keys(self) -> dict[str, Key]:
        stats = {key.kind for key in self._stored.keys}
        candidates = {kind: self._facts.key.with_stat(kind) for kind in stats}
        candidates |= {kind: self._facts.key.table(kind) for kind in ("clusters", "peaks", "regions")}
        return {kind: key for kind, key in candidates.items() if self._stored.has(key)}

    def path(self, kind: str) -> Path:
        """The file of a map or table, such as ``"ppm"``. That of a fit from `first_level` is temporary."""
        if kind not in self._keys:
            raise UsageError(f"'{self._facts.name}' has no {kind}. It has: {listing(sorted(self._keys), 20)}.")
        return self._stored.path(self._keys[kind])

    def __getattr__(self, kind: str) -> Any:
        if kind.startswith("_"):
            raise AttributeError(kind)
        if kind not in self._keys:
            raise AttributeError(f"'{self._facts.name}' has no {kind}. It has: {listing(sorted(self._keys), 20)}.")
        return _content(self._stored, self._keys[kind])

    def __dir__(self) -> list[str]:
        return [*self._keys, "path", "threshold"]

    def __repr__(self) -> str:
        return f"<Maps of {self._facts.name}: {', '.join(sorted(self._keys))}>"

    def _repr_html_(self) -> str:
        from bidsbayes.report import contrasts
        from bidsbayes.report.brain import Brain

        draw = contrasts.joint_picture if self._facts.joint else contrasts.overview
        picture = draw(self._stored, Brain(self._stored), self._facts)
        headline = contrasts.headline(self._stored, self._facts)
        words = f"<b>{html.escape(headline.subject)}</b>: {html.escape(headline.finding)}"
        return f'<p>{words}</p><img src="{picture.source}" alt="{html.escape(picture.caption)}">'


class Fit(Mapping[Name, Maps]):
    """A participant's `Maps` by contrast, or a group's by term. With several contrasts, by ``(contrast, term)``."""

    def __init__(self, stored: Stored) -> None:
        self.stored = stored
        self._listed = stored.facts(Contrasts).contrasts
        self._keeper: object = None

    def kept_by(self, keeper: object) -> "Fit":
        """Hold on to the owner of a temporary folder."""
        self._keeper = keeper
        return self

    def __iter__(self) -> Iterator[Name]:
        several = len({facts.name for facts in self._listed}) > 1
        for facts in self._listed:
            yield (facts.name, facts.term) if facts.term and several else facts.term or facts.name

    def __len__(self) -> int:
        return len(self._listed)

    def __getitem__(self, name: Name) -> Maps:
        for own, facts in zip(self, self._listed, strict=True):
            if name in (own, (facts.name, facts.term)) or (name, facts.term) == (facts.name, "mean"):
                return Maps(self, facts)
        raise KeyError(f"There is no {name!r}. Choose from: {listing(map(repr, self), 20)}.")

    def _runs(self) -> list[Stored]:
        found = [Stored.find(self.stored.root, stem, self.stored.analysis) for stem in self.stored.runs]
        return [run for run in found if run]

    @property
    def designs(self) -> list[pd.DataFrame]:
        """The design matrix of each run."""
        key = Key(suffix="design")
        return [_content(run, key) for run in self._runs() or [self.stored] if run.has(key)]

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the HTML report, and beside it a folder with its figures for print."""
        from bidsbayes.report.page import render

        target = Path(path)
        page = render([*self._runs(), self.stored])
        for figure in page.figures:
            write_file(target.parent / figures_of(self.stored.stem.get("sub")) / figure.name, figure.content)
        write_file(target, page.html.encode(errors="backslashreplace"))
        return target

    def __repr__(self) -> str:
        return f"<Fit of {self.stored.stem}: {listing(map(repr, self))}>"

    def _repr_html_(self) -> str:
        from bidsbayes.report.contrasts import headlines

        cells = [(html.escape(own.subject), html.escape(own.finding)) for own in headlines(self.stored)]
        rows = "".join(f"<tr><th>{subject}</th><td>{finding}</td></tr>" for subject, finding in cells)
        results = [self.stored, *self._runs()]
        warnings = dict.fromkeys(note.text for stored in results for note in stored.notes if note.warning)
        return f"<table>{rows}</table>" + "".join(f"<p>Warning: {html.escape(text)}</p>" for text in warnings)


def load(root: str | os.PathLike[str], subject: str | None = None, task: str | None = None, **entities: Any) -> Fit:
    """Read a ``glm`` result of the command.

    Parameters
    ----------
    root : path
        The output folder.
    subject : str, optional
        A participant's label. Without one, the group's result is read.
    task : str, optional
    **entities
        Such as ``session``, ``space`` or ``hemi``, where there are several results. With ``run``, that run's own
        result is read, and otherwise the runs' combination.

    Returns
    -------
    Fit
    """
    folder = Path(root)
    if not folder.is_dir():
        raise MissingInputError(f"{folder} is not a folder. Give the output folder of bidsbayes.")
    label = None if subject is None else str(subject).removeprefix("sub-")
    results = [stored for stored in stored_results(folder, label) if stored.analysis == "glm"]
    wanted = {entity_key(key): [value] for key, value in {"task": task, **entities}.items() if value is not None}
    combined = {run for stored in results for run in stored.runs if not wanted.keys() & set(COMBINED_OVER)}
    chosen = [own for own in results if own.stem not in combined and matches(dict(own.stem.pairs), wanted)]
    if not chosen:
        whose = f"sub-{label}" if label else "the group"
        held = listing(stored.stem for stored in results) or "none"
        raise NothingSelectedError(f"{folder} has no such glm result of {whose}. It has: {held}.")
    if len(chosen) > 1:
        raise UsageError(f"{folder} has several such results: {listing(own.stem for own in chosen)}. Name an entity.")
    return Fit(chosen[0])
