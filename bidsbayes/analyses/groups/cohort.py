"""The participants of a group analysis, and what it is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bidsbayes.analyses.about import About
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Settings
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.index import File
from bidsbayes.inputs.maps import common_space
from bidsbayes.inputs.text import read_json
from bidsbayes.outputs import first_release
from bidsbayes.outputs.facts import from_json
from bidsbayes.outputs.folder import check_format
from bidsbayes.outputs.memory import Memory
from bidsbayes.outputs.names import sidecar_of
from bidsbayes.outputs.record import Sidecar
from bidsbayes.planning.request import Request
from bidsbayes.space.domain import Domain, Parcels


@dataclass(frozen=True)
class OwnSidecar:
    """The sidecar of a participant's file that bidsbayes wrote."""

    settings: Settings
    about: About
    sources: list[str]  # BIDS URIs
    runs_left_out: list[str]

    @classmethod
    def read(cls, path: Path) -> "OwnSidecar | None":
        content = read_json(path) if is_listed(path) else {}
        if "OutputFormatVersion" not in content:
            return None
        check_format(content, path)
        common = from_json(Sidecar, content)
        settings = Settings(first_release.completed_settings(common.settings))
        return cls(settings, from_json(About, content), common.sources, common.runs_left_out or [])

    @property
    def of_first_release(self) -> bool:
        return first_release.wrote(self.settings.values)


@dataclass(frozen=True)
class Member:
    """One participant: sessions to weigh and add, or just one, each with the files to combine."""

    subject: str
    sessions: tuple[tuple[File, ...], ...]
    weights: tuple[float, ...] = (1,)  # of the sessions

    @property
    def files(self) -> list[File]:
        return [file for session in self.sessions for file in session]

    @cached_property
    def sidecars(self) -> list[OwnSidecar]:
        """None for another tool's files."""
        return [sidecar for file in self.files if (sidecar := OwnSidecar.read(sidecar_of(file.path)))]

    @cached_property
    def images(self) -> list[File]:
        """The BOLD images that its files came from."""
        sources = [File.named(Path(source)) for sidecar in self.sidecars for source in sidecar.sources]
        return [file for file in sources if file.suffix == "bold" and file.is_image]


@dataclass(frozen=True)
class CohortFacts:
    subjects: list[str]
    left_out: dict[str, str]  # why, by participant


@dataclass(frozen=True)
class Cohorts:
    """Every group result keeps these for the report, or a dataclass that has these fields and more."""

    cohorts: list[CohortFacts]


@dataclass
class Cohort:
    """The participants with one result, such as one contrast of one task."""

    name: str | None  # the contrast's label
    members: list[Member]
    left_out: dict[str, str] = field(default_factory=dict)  # why, by participant

    @property
    def subjects(self) -> list[str]:
        return [member.subject for member in self.members]

    @property
    def files(self) -> list[File]:
        return [file for member in self.members for file in member.files]

    @property
    def sidecars(self) -> list[OwnSidecar]:
        return [sidecar for member in self.members for sidecar in member.sidecars]

    @property
    def is_group(self) -> bool:
        return len(self.members) > 1

    @property
    def facts(self) -> CohortFacts:
        return CohortFacts(self.subjects, self.left_out)

    def drop(self, reasons: Mapping[str, str]) -> None:
        self.members = [member for member in self.members if member.subject not in reasons]
        self.left_out |= reasons

    def require_group(self) -> None:
        """Refuse a group of fewer than two."""
        if self.is_group:
            return
        who = f"only sub-{self.subjects[0]} ({self.files[0].path})" if self.members else "nobody"
        text = (
            f"A group needs at least two participants, and {who} has {self.name or 'results'}. Run the "
            "participant level for more."
        )
        if self.left_out:
            text += f" Left out: {listing(f'sub-{subject} {why}' for subject, why in self.left_out.items())}."
        raise DataError(text)

    def tell_left_out(self) -> None:
        of_what = f" of {self.name}" if self.name else ""
        for reason in dict.fromkeys(self.left_out.values()):
            who = listing((f"sub-{subject}" for subject, why in self.left_out.items() if why == reason), 30)
            warn(f"Left out{of_what}: {who} ({reason}).")


@dataclass(frozen=True)
class GroupAtlas:
    checksum: str
    on: Callable[[Domain], Parcels]
    is_the_participants: bool  # whether all of them were analysed with it


@dataclass(frozen=True)
class GroupData:
    """What a group analysis of one task is given. Its `Result` gets the cohorts' files as its sources by default."""

    cohorts: Sequence[Cohort]
    request: Request
    files: Mapping[Path, File]  # all results that were found
    participants_file: Path
    memory: Memory
    mask: Path | None
    with_mesh: Callable[[Domain], Domain] = lambda space: space  # gives a surface its mesh
    atlas: GroupAtlas | None = None

    def space_of(self, paths: Sequence[Path]) -> Domain:
        """Every place of the space that the maps share."""
        return self.with_mesh(common_space(paths))

    @property
    def settings(self) -> Settings:
        return self.request.settings
