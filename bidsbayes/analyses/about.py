"""What sidecars and reports tell of one contrast."""

from dataclasses import dataclass, field, replace

from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.outputs.facts import Capitalised
from bidsbayes.outputs.names import Key


@dataclass(frozen=True)
class About(Capitalised):
    """Additions to a file's sidecar. Each is None where it does not apply, or was not recorded by release 0.1.0."""

    contrast: str | None = None
    expression: str | None = None
    term: str | None = None  # of the group's design
    meaning: str | None = None  # of that term
    participants: int | None = None
    runs: int | None = None
    band_factor: float | None = None
    degrees_of_freedom: float | None = None
    rows: int | None = None  # of a joint test
    prior: str | None = None
    threshold: float | None = None
    threshold_basis: str | None = None
    slope_factor: float | None = None
    negligible: float | None = None
    probability_cut: float | None = None
    atlas: str | None = None
    brain_voxels: int | None = None  # from which the prior was learned, where the map holds many others

    def with_threshold(self, threshold: Threshold) -> "About":
        return replace(
            self, threshold=threshold.value, threshold_basis=threshold.basis, slope_factor=threshold.slope_factor
        )


@dataclass(frozen=True)
class ContrastFacts:
    name: str
    about: About
    term: str | None = None
    joint: bool = False
    found: int = 0  # voxels past the cut
    main_peaks: list[int] = field(default_factory=list)  # their ids

    @property
    def key(self) -> Key:
        return Key(contrast=self.name, term=self.term)


@dataclass(frozen=True)
class Contrasts:
    """The contrasts of a result."""

    contrasts: list[ContrastFacts]

    def named(self, name: str) -> ContrastFacts:
        return next(facts for facts in self.contrasts if facts.name == name)
