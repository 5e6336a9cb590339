"""One BOLD run: its files, and what the small ones hold."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray
from bidsbayes.common.errors import BidsBayesError, DataError
from bidsbayes.common.notes import silenced
from bidsbayes.inputs.away import is_away, is_listed
from bidsbayes.inputs.confounds import Confounds, joined, read_confounds
from bidsbayes.inputs.events import Events, read_events
from bidsbayes.inputs.images import Header
from bidsbayes.inputs.lineage import Lineage
from bidsbayes.inputs.maps import AnyHeader, read_bold_header, space_of
from bidsbayes.inputs.masks import is_graded_mask
from bidsbayes.inputs.meshes import MeshFiles, covering, read_meshes, template_meshes
from bidsbayes.inputs.physio import Recording
from bidsbayes.inputs.sidecars import Metadata
from bidsbayes.inputs.surface_maps import is_surface_file, with_other_hemisphere
from bidsbayes.inputs.text import read_json
from bidsbayes.inputs.timing import Timing, read_timing
from bidsbayes.inputs.volumes import Acquisition
from bidsbayes.space.domain import Domain
from bidsbayes.space.surface import Surface


@dataclass(frozen=True, eq=False)
class Run:
    """Nothing is read until it is asked for, so a fault in a file that is not needed does no harm."""

    entities: Mapping[str, str]
    image: Path
    preprocessed: bool
    sidecars: tuple[Path, ...] = ()  # the later win
    lineage: Lineage | None = None  # of a derivative
    mask_file: Path | None = None
    events_file: Path | None = None
    confounds_files: tuple[Path, ...] = ()  # one from each pipeline
    recordings: tuple[Recording, ...] = ()
    tissues: Mapping[str, Path] = field(default_factory=dict)  # probability maps, by wm, csf and gm
    anatomy: Path | None = None  # the T1-weighted image in its space, which is only drawn
    own_meshes: Mapping[str, MeshFiles] = field(default_factory=dict)  # by structure
    acquisition: Acquisition = field(default_factory=Acquisition)
    fault: DataError | None = None  # why its files could not be told apart

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    @property
    def files(self) -> list[Path]:
        """Every file that the run's results may depend on, as far as it is at hand."""
        return [self.image, *self.sidecars, *(path for path in self._companions if path.exists())]

    @property
    def has_files_away(self) -> bool:
        return any(map(is_away, [self.image, *self.sidecars, *self._companions]))

    @property
    def _companions(self) -> list[Path]:
        confounds = [path for table in self.confounds_files for path in (table, table.with_suffix(".json"))]
        masks = with_other_hemisphere(self.mask_file) if self.mask_file else []
        optional = (*masks, self.events_file, *confounds)
        recorded = [path for recording in self.recordings for path in (recording.path, *recording.sidecars)]
        others = [*filter(None, optional), *recorded, *self.tissues.values()]
        with suppress(DataError):  # sidecars that cannot be read are refused when the run is planned
            others += self.source_sidecars
            others += [path for files in self.mesh_files.values() for path in files.paths]
        return others

    @cached_property
    def header(self) -> AnyHeader:
        return read_bold_header(self.image)

    @property
    def is_on_surface(self) -> bool:
        return is_surface_file(self.image)

    @cached_property
    def mesh_files(self) -> dict[str, MeshFiles]:
        """The participant's own, else a template's, else none."""
        if not self.is_on_surface or isinstance(self.header, Header):
            return {}
        layout = self.header.layout
        return covering(self.own_meshes, layout) or template_meshes(self.entities.get("space"), layout)

    @cached_property
    def space(self) -> Domain:
        """Every place of the image, with any meshes."""
        space = space_of(self.header)
        if isinstance(space, Surface):
            return replace(space, meshes=read_meshes(self.mesh_files, space.layout))
        return space

    @cached_property
    def source_sidecars(self) -> tuple[Path, ...]:
        """Those that say whether its source was slice-time corrected, where it does not say so itself."""
        with silenced():
            return self.lineage.sources() if self.lineage else ()

    @cached_property
    def metadata(self) -> Metadata:
        own = self.lineage.own if self.lineage else ()
        raw = [path for path in self.sidecars if path not in own]
        return Metadata([*raw, *self.source_sidecars, *own])

    @cached_property
    def timing(self) -> Timing:
        vouched = self.lineage is None or self.lineage.is_vouched_for
        return read_timing(self.metadata, self.header, vouched=vouched, held=self.held, own_times=self._has_own_times)

    @cached_property
    def _has_own_times(self) -> bool:
        """Whether it is a derivative whose own sidecar lists when its volumes were acquired."""
        with silenced():
            times = Metadata(self.lineage.own).numbers("VolumeTiming") if self.lineage else None
        return times is not None and len(times) == self.header.volumes and self.acquisition.differs(self.header)

    @cached_property
    def held(self) -> BoolArray | None:
        """Whether the image holds each of the volumes that were acquired, if it lacks some."""
        return None if self._has_own_times else self.acquisition.held(self.header)

    @property
    def readings(self) -> list[str]:
        """What its results depend on beyond its files' contents, where those are not read as they stand."""
        readings = []
        with silenced(), suppress(BidsBayesError):
            if isinstance(self.header, Header) and self.header.mm_per_unit != 1:
                readings.append("lengths in mm")
            if self.mask_file and not self.is_on_surface and is_graded_mask(self.mask_file):
                readings.append("a mask cut at half its height")
            if self.acquisition.differs(self.header):
                readings.append(f"fewer or more volumes than its source, cut {self.acquisition.cut}")
            if self.held is not None:
                readings.append(f"without the volumes {np.flatnonzero(~self.held).tolist()}")
        return readings

    @cached_property
    def events(self) -> Events | None:
        return read_events(self.events_file) if self.events_file else None

    @cached_property
    def confounds(self) -> Confounds | None:
        if not self.confounds_files:
            return None
        return joined([self._read_confounds(path) for path in self.confounds_files])

    def _read_confounds(self, path: Path) -> Confounds:
        sidecar = path.with_suffix(".json")
        return read_confounds(path, self.header.volumes, read_json(sidecar) if is_listed(sidecar) else {}, self.held)
