"""What the user asked for, and the settings that the analyses share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bidsbayes.common.settings import BOOLEAN, NAME_PAIR, TEXT, Kind, Setting, Settings, count, number, one_of, table_of
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.formula import Formula
from bidsbayes.design.response import HRF_MODELS
from bidsbayes.statsmodel.reading import Node, StatsModel

SHARED_SETTINGS = (
    Setting("design.hrf", "spm", one_of(*HRF_MODELS), "The response to an event."),
    Setting("design.delay", 0.0, number(least=-600, below=600), "Seconds added to every onset."),
    Setting("design.fir_length", 24.0, number(above=0, below=200), "Seconds that `fir` covers, in bins of one TR."),
    Setting("design.condition_column", "trial_type", TEXT, "The column of the events that names the conditions."),
    Setting("design.scaling", "percent", one_of("percent", "none"), "Whether each voxel is scaled to a mean of 100."),
    Setting(
        "design.fd_threshold", 0.5, number(above=0), "Framewise displacement in mm above which `outliers` censors."
    ),
    Setting("design.acompcor", 6, count(1), "How many components `acompcor` takes."),
    Setting("design.drift", "cosine", one_of("cosine", "polynomial", "none"), "The columns for slow drift."),
    Setting("design.high_pass", 128.0, number(least=1), "The shortest period, in seconds, of the cosines."),
    Setting("design.drift_order", 3, count(0, 50), "The degree of the polynomial."),
    Setting(
        "design.dummy_scans",
        "auto",
        one_of("auto") | count(),
        "Volumes left out at the start; `auto` takes fMRIPrep's non-steady-state columns.",
    ),
    Setting(
        "design.slicewise",
        "auto",
        one_of("auto", True, False),
        "Whether each slice gets the design at its own time; `auto` does so wherever that is valid.",
    ),
    Setting(
        "design.periods",
        {},
        table_of(number(above=0)),
        "Conditions that repeat, such as `{wedge = 30.0}`: each is modelled by harmonics of its period in seconds.",
    ),
    Setting("design.harmonics", 3, count(1, 50), "How many harmonics a periodic condition gets."),
    Setting("noise.autocorrelation", True, BOOLEAN, "Whether the noise is correlated in time."),
    Setting(
        "noise.volumes",
        "vb",
        one_of("vb", "wls", "none"),
        "Each volume's noise: learned with the fit, taken from least-squares residuals, or the same in all.",
    ),
    Setting(
        "ppm.effect",
        0.1,
        number(least=0) | one_of("auto"),
        "The effect to exceed, in the data's units, and for a slope per sd of its covariate or modulator. `auto` is a "
        "tenth of the typical sd, and is the default where the data are not in percent.",
    ),
    Setting("ppm.probability", 0.95, number(above=0, below=1), "The cut for cluster tables and figures."),
    Setting(
        "ppm.fdr",
        "off",
        one_of("off") | number(above=0, below=1),
        "A Bayesian false discovery rate, such as 0.05, which sets that cut for each map instead.",
    ),
    Setting("ppm.min_cluster", 0.0, number(least=0), "The least cluster size, in mm3, for tables and figures."),
    Setting(
        "participant.combine",
        "runs",
        one_of("runs", "sessions", "none"),
        "Combine runs within each session, across sessions too, or not at all.",
    ),
    Setting(
        "group.errors",
        "normal",
        one_of("normal", "student"),
        "The distribution of true effects over participants; under `student` an outlier loses weight.",
    ),
    Setting(
        "group.min_coverage",
        0.8,
        Kind("a number from 0 to 1", lambda v: type(v) in (int, float) and 0 <= v <= 1),
        "The share of participants who must have data in a voxel.",
    ),
    Setting(
        "group.paired",
        [],
        NAME_PAIR | Kind("`[]`", lambda value: value == []),
        'Two sessions, such as `["post", "pre"]`: analyse the first minus the second.',
    ),
)


@dataclass(frozen=True)
class Request:
    settings: Settings
    contrasts: Sequence[Contrast] = ()  # none stands for each condition against baseline
    nuisance: Sequence[str] = ("auto",)
    smoothing: float = 0.0
    seed: int = 0
    atlas: Path | str | None = None  # a label image, or a TemplateFlow name
    model: StatsModel | None = None  # in place of the contrasts, the nuisance terms and the formula
    node: Node | None = None  # the model's Dataset node that is being run
    formula: Formula = field(default_factory=Formula)
    group_contrasts: Sequence[Contrast] = ()
    given: frozenset[str] = frozenset()  # the keys of the settings that the user gave
