"""Which of the acquired volumes a derivative holds. Onsets count from the first that was acquired."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray
from bidsbayes.common.errors import BidsBayesError, DataError
from bidsbayes.common.notes import silenced
from bidsbayes.inputs.index import SPATIAL, File, Index
from bidsbayes.inputs.maps import AnyHeader, read_bold_header
from bidsbayes.inputs.sidecars import Metadata
from bidsbayes.inputs.tables import read_table

_OF_A_RUN = ("run", "acq", "dir")


def _volumes_in(image: Path | None) -> int | None:
    """None if it cannot be told, as of an image that is away or a placeholder."""
    with suppress(BidsBayesError):
        return read_bold_header(image).volumes if image else None
    return None


@dataclass(frozen=True)
class Acquisition:
    """What tells of the volumes that a derivative's source had."""

    raw_image: Path | None = None
    outliers_file: Path | None = None  # as XCP-D writes it: 1 for each volume that it censored
    cut: str = "unknown"  # design.cut_volumes

    def differs(self, header: AnyHeader) -> bool:
        """Whether the raw image is known to have another number of volumes."""
        return _volumes_in(self.raw_image) not in (None, header.volumes)

    def held(self, header: AnyHeader) -> BoolArray | None:
        """Whether the image holds each acquired volume; None if it holds all, as far as is known."""
        acquired = _volumes_in(self.raw_image)
        if acquired == header.volumes:
            return None
        listed = self._not_censored(header)
        held = np.ones(header.volumes, bool) if listed is None else listed
        if acquired is None or acquired == len(held):
            return None if held.all() else held
        cut = np.zeros(max(acquired - len(held), 0), bool)
        if len(cut) and self.cut == "last":
            return np.append(held, cut)
        if len(cut) and (self.cut == "first" or listed is not None):  # XCP-D drops dummy scans before it censors
            return np.append(cut, held)
        raise self._unknown_times(header, acquired)

    def _not_censored(self, header: AnyHeader) -> BoolArray | None:
        if self.outliers_file is None:
            return None
        table = read_table(self.outliers_file)
        if len(table) == header.volumes:  # as when the censored volumes were interpolated
            return np.ones(len(table), bool)
        kept = table.numbers("framewise_displacement") == 0
        if kept.sum() != header.volumes:
            raise DataError(
                f"{self.outliers_file} keeps {kept.sum()} of {len(kept)} volumes, but {header.path} has "
                f"{header.volumes}, so their times are unknown. Use the image from before the censoring."
            )
        return kept

    def _unknown_times(self, header: AnyHeader, acquired: int) -> DataError:
        remedy = "Use an image of the one run, with all its volumes."
        if header.volumes < acquired:
            remedy = (
                "If the first or the last ones were cut, say which with --set design.cut_volumes=first or last. "
                "Otherwise give its sidecar a VolumeTiming, or use the image from before the censoring."
            )
        return DataError(
            f"{header.path} has {header.volumes} volumes, and its source {self.raw_image} has {acquired}, so their "
            f"times are unknown. {remedy}"
        )


def _names_several_runs(image: File, index: Index) -> bool:
    with suppress(BidsBayesError), silenced():
        listed = Metadata(file.path for file in index.inherited(image, "bold", ".json")).get("Sources", [])
        sources = [File.named(Path(str(entry))) for entry in listed] if isinstance(listed, list) else []
        return len({tuple(map(file.entities.get, _OF_A_RUN)) for file in sources if file.suffix == "bold"}) > 1
    return False


def is_concatenation(image: File, images: Sequence[File], indexes: Sequence[Index]) -> bool:
    """Whether a derivative holds others of these images again, one after the other."""
    identity = image.identity(SPATIAL - {"hemi"}).items()
    parts = [other for other in images if identity < other.identity(SPATIAL - {"hemi"}).items()]
    if len(parts) < 2:
        return False
    if any(_names_several_runs(image, index) for index in indexes if image in index.files):
        return True
    return _volumes_in(image.path) == sum(_volumes_in(part.path) or 0 for part in parts)
