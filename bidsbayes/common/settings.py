"""All the settings of one call, or of one stored result."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from bidsbayes.common import sections
from bidsbayes.common.kinds import Section

AnySection = TypeVar("AnySection", bound=Section)


@dataclass(frozen=True)
class Settings:
    """Read them by section: ``settings.design.hrf``, or ``settings.of(HrfSettings).length`` for an analysis's own."""

    values: Mapping[str, Any] = field(default_factory=dict)  # by key, as in sidecars

    def of(self, section: type[AnySection]) -> AnySection:
        return section.read(self.values)

    def has(self, section: type[Section]) -> bool:
        """Whether the section was recorded at all. A group result from another tool's maps has no design."""
        return any(key in self.values for key in section.setting_keys())

    def updated(self, *changed: Section) -> "Settings":
        values = dict(self.values)
        for section in changed:
            values |= section.by_key()
        return Settings(values)

    def only(self, wanted: Iterable[type[Section]]) -> "Settings":
        """Some sections, with their defaults spelled out."""
        return Settings().updated(*map(self.of, wanted))

    @property
    def in_percent(self) -> bool:
        """Whether the data are known to be in percent of each voxel's mean."""
        return self.has(sections.DesignSettings) and self.design.scaling == "percent"

    @cached_property
    def design(self) -> sections.DesignSettings:
        return self.of(sections.DesignSettings)

    @cached_property
    def noise(self) -> sections.NoiseSettings:
        return self.of(sections.NoiseSettings)

    @cached_property
    def physio(self) -> sections.PhysioSettings:
        return self.of(sections.PhysioSettings)

    @cached_property
    def unvr(self) -> sections.UnvrSettings:
        return self.of(sections.UnvrSettings)

    @cached_property
    def ppm(self) -> sections.PpmSettings:
        return self.of(sections.PpmSettings)

    @cached_property
    def participant(self) -> sections.ParticipantSettings:
        return self.of(sections.ParticipantSettings)

    @cached_property
    def group(self) -> sections.GroupSettings:
        return self.of(sections.GroupSettings)

    @cached_property
    def options(self) -> sections.RunOptions:
        return self.of(sections.RunOptions)

    @cached_property
    def group_options(self) -> sections.GroupOptions:
        return self.of(sections.GroupOptions)
