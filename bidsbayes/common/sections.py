"""The settings that analyses share. Each analysis declares its own beside its code."""

import math
from dataclasses import dataclass, field
from typing import Literal

from bidsbayes.common.kinds import (
    BOOLEAN,
    NAME_PAIR,
    NAMES,
    TEXT,
    Kind,
    Section,
    count,
    number,
    one_of,
    setting,
    table_of,
)

Auto = Literal["auto"]

HRF_MODELS = (
    "spm",
    "spm+derivative",
    "spm+derivative+dispersion",
    "glover",
    "glover+derivative",
    "glover+derivative+dispersion",
    "fir",
)


@dataclass(frozen=True)
class DesignSettings(Section):
    prefix = "design."

    hrf: str = setting("spm", one_of(*HRF_MODELS), "The response to an event.")
    delay: float = setting(0.0, number(least=-600, below=600), "Seconds added to every onset.")
    cut_volumes: Literal["unknown", "first", "last"] = setting(
        "unknown",
        one_of("unknown", "first", "last"),
        "Which volumes were cut, where a preprocessed image has fewer than the raw one and no file says which.",
    )
    fir_length: float = setting(24.0, number(above=0, below=200), "Seconds that `fir` covers, in bins of one TR.")
    condition_column: str = setting("trial_type", TEXT, "The column of the events that names the conditions.")
    modulators: dict[str, list[str]] = setting(
        {},
        table_of(NAMES),
        'Columns of the events that scale a condition, such as `{face = ["rt"]}`; `"*"` stands for every condition.',
    )
    scaling: Literal["percent", "none"] = setting(
        "percent", one_of("percent", "none"), "Whether each voxel is scaled to a mean of 100."
    )
    fd_threshold: float = setting(0.5, number(above=0), "Framewise displacement in mm above which `outliers` censors.")
    acompcor: int = setting(6, count(1), "How many components `acompcor` takes.")
    drift: Literal["cosine", "polynomial", "none"] = setting(
        "cosine", one_of("cosine", "polynomial", "none"), "The columns for slow drift."
    )
    high_pass: float = setting(128.0, number(least=1), "The shortest period, in seconds, of the cosines.")
    drift_order: int = setting(3, count(0, 50), "The degree of the polynomial.")
    dummy_scans: int | Auto = setting(
        "auto",
        one_of("auto") | count(),
        "Volumes left out at the start; `auto` takes fMRIPrep's non-steady-state columns.",
    )
    slicewise: bool | Auto = setting(
        "auto",
        one_of("auto", True, False),
        "Whether each slice gets the design at its own time; `auto` does so wherever that is valid.",
    )
    periods: dict[str, float] = setting(
        {},
        table_of(number(above=0)),
        "Conditions that repeat, such as `{wedge = 30.0}`: each is modelled by harmonics of its period in seconds.",
    )
    harmonics: int = setting(3, count(1, 50), "How many harmonics a periodic condition gets.")


@dataclass(frozen=True)
class NoiseSettings(Section):
    prefix = "noise."

    autocorrelation: bool = setting(True, BOOLEAN, "Whether the noise is correlated in time.")
    volumes: Literal["vb", "wls", "none"] = setting(
        "vb",
        one_of("vb", "wls", "none"),
        "Each volume's noise: learned with the fit, taken from least-squares residuals, or the same in all.",
    )


@dataclass(frozen=True)
class PpmSettings(Section):
    prefix = "ppm."

    effect: float | Auto = setting(
        0.1,
        number(least=0) | one_of("auto"),
        "The effect to exceed, in the data's units, and for a slope per sd of its covariate or modulator. `auto` is a "
        "tenth of the typical sd, and is the default where the data are not in percent.",
    )
    negligible: float | Literal["threshold"] = setting(
        "threshold",
        number(above=0) | one_of("threshold"),
        "The size within which an effect is negligible, either way, in the units of `ppm.effect`. By default it is the "
        "effect to exceed.",
    )
    probability: float = setting(0.95, number(above=0, below=1), "The cut for cluster tables and figures.")
    fdr: float | Literal["off"] = setting(
        "off",
        one_of("off") | number(above=0, below=1),
        "A Bayesian false discovery rate, such as 0.05, which sets that cut for each map instead.",
    )
    min_cluster: float = setting(
        0.0, number(least=0), "The least cluster size for tables and figures, in mm3, or on the cortex in mm2."
    )


@dataclass(frozen=True)
class ParticipantSettings(Section):
    prefix = "participant."

    combine: Literal["runs", "sessions", "tasks", "none"] = setting(
        "runs",
        one_of("runs", "sessions", "tasks", "none"),
        "Combine runs within each session, across sessions too, across sessions and tasks, or not at all.",
    )

    @property
    def across_sessions(self) -> bool:
        return self.combine in ("sessions", "tasks")


@dataclass(frozen=True)
class OutputSettings(Section):
    prefix = "outputs."

    runs: Literal["all", "estimates"] = setting(
        "all",
        one_of("all", "estimates"),
        "Under `estimates`, runs that `glm` combines keep only their effects, variances and design.",
    )


@dataclass(frozen=True)
class GroupSettings(Section):
    prefix = "group."

    errors: Literal["normal", "student"] = setting(
        "normal",
        one_of("normal", "student"),
        "The distribution of true effects over participants; under `student` an outlier loses weight.",
    )
    min_coverage: float = setting(
        0.8,
        Kind("a number from 0 to 1", lambda v: type(v) in (int, float) and 0 <= v <= 1),
        "The share of participants who must have data in a voxel.",
    )
    paired: list[str] = setting(
        [],
        NAME_PAIR | Kind("`[]`", lambda value: value == []),
        'Two sessions, such as `["post", "pre"]`: analyse the first minus the second.',
    )
    sessions: dict[str, float] = setting(
        {},
        table_of(Kind("a number", lambda value: type(value) in (int, float) and math.isfinite(value))),
        "Weights of any number of sessions, such as `{pre = -1, post = 1}`: analyse their weighted sum.",
    )

    @property
    def session_weights(self) -> dict[str, float]:
        """By label, from either setting. A session of weight 0 is not needed, and so is not among them."""
        weights = dict(zip(self.paired, (1, -1), strict=False)) or self.sessions
        return {name.removeprefix("ses-"): weight for name, weight in weights.items() if weight}


@dataclass(frozen=True)
class PhysioSettings(Section):
    prefix = "physio."

    cardiac_order: int = setting(5, count(0, 20), "Harmonics of the cardiac phase.")
    respiratory_order: int = setting(3, count(0, 20), "Harmonics of the respiratory phase.")
    respiratory_phase: str = setting(
        "amplitude", one_of("amplitude", "linear"), "From the belt's equalised amplitude, or linear from peak to peak."
    )
    align: str = setting(
        "start_time",
        one_of("start_time", "trigger"),
        "What places a recording in time when its sidecar and its triggers disagree.",
    )


@dataclass(frozen=True)
class UnvrSettings(Section):
    prefix = "unvr."

    region: str = setting(
        "residual",
        one_of("residual", "wm", "csf", "gm"),
        "The noisiest voxels, or a tissue from fMRIPrep's probability maps.",
    )
    fraction: float = setting(0.01, number(above=0, below=1), "The share of voxels in the `residual` region.")
    components: int | Auto = setting("auto", one_of("auto") | count(1, 200), "How many; `auto` chooses by evidence.")
    protect_task: bool = setting(False, BOOLEAN, "Whether the task is projected out of the components.")


@dataclass(frozen=True)
class RunOptions(Section):
    """The command's options that a participant's results depend on, as their sidecars record them."""

    prefix = ""

    nuisance: list[str] = field(default_factory=lambda: ["auto"])
    smoothing: float = 0.0  # mm
    random_seed: int = 0
    contrasts: dict[str, str] | None = None  # their expressions by name; none stands for each condition
    model: str | None = None  # a digest of the Stats Model's first level
    atlas: str | None = None  # the name or checksum of --atlas


@dataclass(frozen=True)
class GroupOptions(Section):
    """The same for the group's results."""

    prefix = "group_"

    formula: str = "mean"
    categories: list[str] = field(default_factory=list)
    contrasts: dict[str, str] = field(default_factory=dict)
    node: str | None = None  # a digest of the Stats Model's Dataset node
    mask: str | None = None  # the checksum of --mask


OF_A_RUN = (DesignSettings, NoiseSettings, PhysioSettings, UnvrSettings)  # every analysis depends on these
SHARED = (*OF_A_RUN, PpmSettings, ParticipantSettings, OutputSettings, GroupSettings)
