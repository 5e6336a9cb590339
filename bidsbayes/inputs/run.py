"""One BOLD run: its files, and what the small ones hold."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bidsbayes.common.errors import DataError
from bidsbayes.inputs.confounds import Confounds, read_confounds
from bidsbayes.inputs.events import Events, read_events
from bidsbayes.inputs.images import Header, read_bold_header
from bidsbayes.inputs.physio import Recording
from bidsbayes.inputs.sidecars import Metadata
from bidsbayes.inputs.text import read_json
from bidsbayes.inputs.timing import Timing, read_timing


@dataclass(frozen=True, eq=False)
class Run:
    """Nothing is read until it is asked for, so a fault in a file that is not needed does no harm."""

    entities: Mapping[str, str]
    image: Path
    preprocessed: bool
    sidecars: tuple[Path, ...] = ()  # the later win
    mask_file: Path | None = None
    events_file: Path | None = None
    confounds_file: Path | None = None
    recordings: tuple[Recording, ...] = ()
    tissues: Mapping[str, Path] = field(default_factory=dict)  # probability maps, by wm, csf and gm
    fault: DataError | None = None  # why its files could not be told apart

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    @property
    def files(self) -> list[Path]:
        """Every file that the run's results may depend on."""
        optional = (self.mask_file, self.events_file, self.confounds_file, self._confounds_sidecar)
        recorded = [path for recording in self.recordings for path in (recording.path, *recording.sidecars)]
        others = [*filter(None, optional), *recorded, *self.tissues.values()]
        return [self.image, *self.sidecars, *(path for path in others if path.exists())]

    @cached_property
    def header(self) -> Header:
        return read_bold_header(self.image)

    @cached_property
    def timing(self) -> Timing:
        return read_timing(Metadata(self.sidecars), self.header)

    @cached_property
    def events(self) -> Events | None:
        return read_events(self.events_file) if self.events_file else None

    @cached_property
    def confounds(self) -> Confounds | None:
        if self.confounds_file is None:
            return None
        metadata = read_json(self._confounds_sidecar) if self._confounds_sidecar else {}
        return read_confounds(self.confounds_file, self.header.volumes, metadata)

    @property
    def _confounds_sidecar(self) -> Path | None:
        if self.confounds_file is None:
            return None
        path = self.confounds_file.with_suffix(".json")
        return path if path.exists() else None
