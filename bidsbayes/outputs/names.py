"""The names of all outputs, and what each holds."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from bidsbayes.common.errors import UsageError

COMBINED_OVER = ("run", "acq", "dir")
EFFECT_UNITS = "effect units"  # stands for percent, or the image's units when it is not scaled

# The description and units of each kind of file, by "analysis/name" or else by name.
CONTENTS = {
    "effect": ("The contrast's estimate, without shrinkage", EFFECT_UNITS),
    "variance": ("The variance of the unshrunk estimate", f"({EFFECT_UNITS})^2"),
    "z": ("The classical z that matches the unshrunk estimate", "1"),
    "F": ("The F statistic of a joint test", "1"),
    "postmean": ("Posterior mean", EFFECT_UNITS),
    "postsd": ("Posterior standard deviation", EFFECT_UNITS),
    "ppm": ("Posterior probability that the effect exceeds the Threshold", "probability"),
    "ppmneg": ("Posterior probability that the effect is below minus the Threshold", "probability"),
    "logodds": ("Natural log odds that the effect exceeds the Threshold", "1"),
    "noisesd": ("The noise's standard deviation in a typical volume", EFFECT_UNITS),
    "ar1": ("The noise's lag-one autocorrelation", "1"),
    "logbf": ("The natural log Bayes factor for the task, or the contrast, against its absence", "1"),
    "evidence/ppm": ("Posterior probability of the model with the task", "probability"),
    "snr": ("The task's share of the winning model's posterior signal-to-noise ratio", "1"),
    "order": ("The family's winning order: columns of drift or motion, otherwise harmonics", "1"),
    "tau": ("The sd of true effects between participants", EFFECT_UNITS),
    "n": ("The number of participants with data", "1"),
    "share": ("The posterior mean share of participants in whom the task model holds", "1"),
    "hrf/postmean": ("The posterior mean level, at the peak of the response to one second's stimulation", EFFECT_UNITS),
    "dseg": ("The regions that were used", None),
    "regions": ("Each region's time to peak and width in seconds, and whether its shape is reliable", None),
    "response": ("Each region's response shape, scaled to a peak of 1, with its 95% interval", None),
    "components": ("One map for each component, for a time course of unit sd", EFFECT_UNITS),
    "mixing": ("One time course of unit sd for each component", None),
    "delay": ("The time to the peak within the cycle", "s"),
    "shiftnmf/delay": ("How much later than its time course each component reaches the voxel", "s"),
    "filter": ("The component's filter in each voxel, one volume for each lag of one TR", EFFECT_UNITS),
    "amplitude": ("Half the range of the fitted cycle", EFFECT_UNITS),
    "position": ("The preferred position along the first condition's sweep", "rad"),
    "lag": ("The haemodynamic lag", "s"),
    "phase": ("When in the cardiac cycle, from the beat, the first harmonic peaks", "rad"),
    "dependence": ("The cumulative periodogram test of the whitened residuals", "-log10 p"),
    "correlation": ("The two-sided Durbin-Watson test of the whitened residuals", "-log10 p"),
    "normality": ("The Shapiro-Wilk test of the whitened residuals", "-log10 p"),
    "summary": ("For each model and test, the voxels with p < 0.001 over the number expected", None),
    "nulls/summary": ("How often null maps pass each cut, beside the nominal rate and the limit of chance", None),
    "clusters": ("Clusters of voxels above the ProbabilityCut; x, y and z give the peak in mm", None),
    "design": ("The design matrix at the reference time, with one row for each volume", None),
    "timeseries": ("Each volume's relative noise variance; it is 1 where the volume is censored", None),
}
_EXTENSIONS = {
    "statmap": ".nii.gz",
    "mask": ".nii.gz",
    "dseg": ".nii.gz",
    "components": ".nii.gz",
    "decomposition": ".json",
}
NOT_IN_BIDS = (
    "statmap",
    "clusters",
    "design",
    "timeseries",
    "summary",
    "regions",
    "response",
    "components",
    "mixing",
    "decomposition",
)


def label(name: str) -> str:
    """A name as a BIDS label. One without any letter or digit that BIDS allows is spelled by its code points."""
    return re.sub(r"[^A-Za-z0-9]", "", name) or "".join(f"u{ord(character):x}" for character in name)


def check_labels(names: Iterable[str], remedy: str) -> None:
    """Refuse names that would share a file, on file systems that ignore case too."""
    seen: dict[str, str] = {}
    for name in names:
        if len(label(name)) > 80:
            raise UsageError(f"'{name[:40]}...' is too long for a file name. {remedy}")
        if label(name).lower() in seen:
            raise UsageError(
                f"'{seen[label(name).lower()]}' and '{name}' would share the label {label(name)}. {remedy}"
            )
        seen[label(name).lower()] = name


@dataclass(frozen=True)
class Key:
    """Names one file among those of an analysis."""

    stat: str | None = None
    contrast: str | None = None
    term: str | None = None
    family: str | None = None
    component: str | None = None
    suffix: str = "statmap"

    @property
    def extension(self) -> str:
        return _EXTENSIONS.get(self.suffix, ".tsv")

    @property
    def tail(self) -> str:
        entities = {key: getattr(self, key) for key in ("contrast", "term", "family", "component", "stat")}
        return "".join(f"_{key}-{label(value)}" for key, value in entities.items() if value) + f"_{self.suffix}"

    def contents(self, analysis: str) -> tuple[str, str | None]:
        name = self.stat or self.suffix
        return CONTENTS.get(f"{analysis}/{name}") or CONTENTS[name]

    def with_stat(self, stat: str) -> "Key":
        return replace(self, stat=stat, suffix="statmap")

    def table(self, suffix: str) -> "Key":
        return replace(self, stat=None, suffix=suffix)


@dataclass(frozen=True)
class Stem:
    """The entities that start the names of a run's files, a participant's or the group's."""

    pairs: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, entities: Mapping[str, str]) -> "Stem":
        return cls(tuple(entities.items()))

    @classmethod
    def parse(cls, text: str) -> "Stem":
        return cls.of(dict(pair.partition("-")[::2] for pair in text.split("_")))

    @classmethod
    def of_run(cls, entities: Mapping[str, str], siblings: Iterable[Mapping[str, str]]) -> "Stem":
        """A run's stem, which differs from the combined one whenever other runs are combined with it."""
        stem = cls.of(entities)
        if stem != stem.combined() or not any(cls.of(e) != stem == cls.of(e).combined() for e in siblings):
            return stem
        head = tuple(pair for pair in stem.pairs if pair[0] in ("sub", "ses", "task"))
        return cls((*head, ("acq", "default"), *stem.pairs[len(head) :]))

    def __str__(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.pairs)

    def get(self, key: str) -> str | None:
        return dict(self.pairs).get(key)

    def without(self, *keys: str) -> "Stem":
        return Stem(tuple(pair for pair in self.pairs if pair[0] not in keys))

    def combined(self, across_sessions: bool = False) -> "Stem":
        return self.without(*COMBINED_OVER, *["ses"] * across_sessions)

    @property
    def home(self) -> Path:
        """The folder of the participant, or of the group."""
        return home_of(self.get("sub"))

    @property
    def folder(self) -> Path:
        if self.get("sub") is None:
            return self.home
        return self.home / (f"ses-{self.get('ses')}" if self.get("ses") else "") / "func"

    def prefix(self, analysis: str) -> str:
        return f"{self}_desc-{analysis}"

    def file(self, analysis: str, key: Key) -> Path:
        return self.folder / f"{self.prefix(analysis)}{key.tail}{key.extension}"

    @property
    def mask(self) -> Path:
        return self.folder / f"{self}_mask.nii.gz"

    def record(self, analysis: str) -> Path:
        """What was done, for resuming and for the report."""
        return self.home / "log" / f"{self.prefix(analysis)}_record.json"

    def arrays(self, analysis: str) -> Path:
        return self.home / "log" / f"{self.prefix(analysis)}_arrays.npz"


def home_of(subject: str | None) -> Path:
    return Path(f"sub-{subject}" if subject else "group")


def report_of(subject: str | None) -> Path:
    return Path(f"{home_of(subject)}.html")


def sidecar_of(path: Path) -> Path:
    return path.with_name(path.name.partition(".")[0] + ".json")
