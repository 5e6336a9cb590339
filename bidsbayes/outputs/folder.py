"""The output folder as a BIDS derivative dataset."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from bidsbayes import __version__
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.common.notes import note
from bidsbayes.outputs.atomic import finish_removals, remove_leftovers, write_file, writing
from bidsbayes.outputs.formats import json_bytes
from bidsbayes.outputs.names import NOT_IN_BIDS, Stem, home_of, report_of

FORMAT_VERSION = 2
_IN_BIDS = ("dseg", "mask")
_DESCRIPTION = "dataset_description.json"


def check_format(content: Mapping[str, Any], path: Path) -> None:
    version = content.get("OutputFormatVersion", FORMAT_VERSION)
    if type(version) is not int or version > FORMAT_VERSION:
        raise DataError(
            f"{path} has output format version {version}, and bidsbayes {__version__} reads up to {FORMAT_VERSION}. "
            "Upgrade bidsbayes, or choose another output folder."
        )


@dataclass(frozen=True)
class OutputFolder:
    root: Path
    links: Mapping[str, Path]  # the input datasets, by their names in BIDS URIs

    @classmethod
    def open(cls, root: Path, raw: Path, derivatives: Sequence[Path] = ()) -> "OutputFolder":
        """Check that the folder is ours to write to. Nothing is written yet."""
        links = {"raw": raw} | {f"derivatives{index or ''}": path for index, path in enumerate(derivatives)}
        folder = cls(root.resolve(), {name: path.resolve() for name, path in links.items()})
        if folder.root in folder.links.values():
            raise UsageError(f"{root} is also an input folder. Give another, such as {raw}/derivatives/bidsbayes.")
        description = folder._description()
        makers = description.get("GeneratedBy")
        if description and not (isinstance(makers, list) and any("bidsbayes" in str(maker) for maker in makers)):
            raise UsageError(f"{root} holds a dataset that bidsbayes did not write. Give it a folder of its own.")
        check_format(description, root / _DESCRIPTION)
        return folder

    def _description(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.root / _DESCRIPTION).read_bytes()))
        return {}

    def uri(self, path: Path) -> str:
        """A file's BIDS URI, or its plain one if it is in none of the datasets."""
        roots = sorted({**self.links, "": self.root}.items(), key=lambda item: -len(item[1].parts))
        for name, root in roots:
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root).as_posix()}"
        return path.absolute().as_uri()

    def roots(self) -> dict[str, Path]:
        """The datasets by their names in BIDS URIs: this call's, and those that earlier calls linked."""
        earlier = self._description().get("DatasetLinks", {})
        linked = {name: Path(unquote(urlparse(uri).path)) for name, uri in earlier.items()}
        return {**linked, **self.links, "": self.root}

    def describe(self, suffixes: Collection[str] = (), on_surface: Collection[Stem] = ()) -> None:
        """Write the files that all jobs share, if they are not as they should be. Users' additions stay.

        Files with the `suffixes` are about to be written, and the masks and labels of stems `on_surface`.
        """
        earlier = self._description()
        links = {name: path.as_uri() for name, path in self.links.items()}
        description = {
            "Name": "bidsbayes",
            **earlier,
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "bidsbayes", "Version": __version__, "Description": "Bayesian analysis of fMRI"}],
            "DatasetLinks": earlier.get("DatasetLinks", {}) | links,
            "OutputFormatVersion": FORMAT_VERSION,
        }
        if description != earlier:
            write_file(self.root / _DESCRIPTION, json_bytes(description))
        hidden = [*NOT_IN_BIDS, *sorted(set(suffixes) - {*NOT_IN_BIDS, *_IN_BIDS})]
        for stem in on_surface:
            ending = "-".join(stem.pairs[-1])
            hidden += [f"{ending}_mask", f"{ending}_desc-hrf_dseg"]
        self._hide_from_validator(hidden)

    def _hide_from_validator(self, suffixes: Sequence[str]) -> None:
        ignore = self.root / ".bidsignore"
        with writing(ignore):
            lines = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
        wanted = ["*.html", "log", "figures", "group", *(f"*_{suffix}.*" for suffix in suffixes)]
        if missing := [line for line in wanted if line not in lines]:
            write_file(ignore, "".join(f"{line}\n" for line in lines + missing).encode())

    def recover(self, subject: str | None, *, ours: bool = True) -> None:
        """Remove any result of a participant's, or of the group's, that a killed job left half changed."""
        if finish_removals(self.root / home_of(subject) / "log", self.root, ours=ours):
            note(f"A job was stopped while it changed results in {home_of(subject)}. What it left of them is removed.")

    def tidy(self, subject: str | None, ours: tuple[str, ...] = ()) -> None:
        """Remove what killed jobs left of a participant's files, or the group's, and of the shared ones."""
        names = (report_of(subject).name, _DESCRIPTION, ".bidsignore")
        parts = [part for name in names for part in self.root.glob(f"{name}*.part")]
        remove_leftovers([*parts, *(self.root / home_of(subject)).rglob("*.part")], (*ours, names[0]))
