"""Response shapes and components on real noise: ``python -m benchmarks.real_responses DATA``.

The runs get a made-up design in place of their own, and for the second table known responses to that design.
"""

import argparse
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.real_noise import load_runs
from bidsbayes.commands.cli import main as bidsbayes
from bidsbayes.design.response import DoubleGamma, convolve
from bidsbayes.models.links import find_links
from bidsbayes.models.nulls import made_up_events
from bidsbayes.models.numerics.basis import Basis

DATASETS = {"studyforrest": 312.0, "pyhrf": 300.0, "haxby": 302.5}  # the seconds of a run
SHAPES = {
    "early": DoubleGamma(delay=4.4),
    "late": DoubleGamma(delay=8.5),
    "wide": DoubleGamma(delay=7.6, dispersion=1.9, undershoot=19),
}
_LAGS = np.arange(0, 25, 0.01)


def with_made_up_design(source: Path, root: Path, rng: np.random.Generator, *, blocks: bool) -> Path:
    """A copy of a dataset whose only condition, x, never took place."""
    shutil.copytree(source, root, copy_function=shutil.copyfile)
    for path in sorted(root.rglob("*_events.tsv")):
        events = made_up_events(DATASETS[source.name] - 10, rng, blocks=blocks)
        events = events[events[:, 0] >= 0]
        table = pd.DataFrame({"onset": events[:, 0], "duration": events[:, 1], "trial_type": "x"})
        table.to_csv(path, sep="\t", index=False)
    return root


def run(root: Path, out: Path, *options: str) -> Path:
    assert bidsbayes([str(root), str(out), "participant", "--no-report", *options]) == 0
    return out


def _table(out: Path, suffix: str) -> pd.DataFrame:
    return pd.read_csv(next(out.rglob(f"*desc-hrf_{suffix}.tsv")), sep="\t")


def _volume(out: Path, ending: str) -> np.ndarray:
    return nib.load(next(out.rglob(f"*desc-hrf_{ending}.nii.gz"))).get_fdata()


@dataclass
class FalseShapes:
    regions: int = 0
    reliable: int = 0
    voxels: int = 0
    passed: int = 0

    def add(self, source: Path, folder: Path, rng: np.random.Generator, *options: str, blocks: bool) -> None:
        root = with_made_up_design(source, folder / "bids", rng, blocks=blocks)
        out = run(root, folder / "out", "--analysis=hrf", *options)
        regions, inside = _table(out, "regions"), _volume(out, "dseg") > 0
        self.regions += len(regions)
        self.reliable += int(regions.reliable.sum())
        self.voxels += int(inside.sum())
        self.passed += int(np.sum(_volume(out, "contrast-x_stat-ppm_statmap")[inside] > 0.95))


def _plant(root: Path, labels: np.ndarray, rng: np.random.Generator) -> dict[int, DoubleGamma]:
    """Add one of the shapes to 30% of the voxels of some regions, at a least-squares z of 2.5 or 5."""
    (path,), (data,) = root.rglob("*_bold.nii.gz"), load_runs(root)
    image, events, times = nib.load(path), data.plan.conditions["x"], data.plan.timing.times
    bold = image.get_fdata(dtype=np.float32)
    nuisance = Basis.of(data.design.matrix[:, ~data.design.in_family("task")])
    numbers, sizes = np.unique(labels[labels > 0], return_counts=True)
    chosen = rng.permutation(numbers[sizes >= 100])[:18]
    planted = {int(label): list(SHAPES.values())[index % 3] for index, label in enumerate(chosen)}
    for index, (label, shape) in enumerate(planted.items()):
        members = (labels == label) & (rng.random(labels.shape) < 0.3)
        response = convolve(events, times, shape)
        error = nuisance.remove(bold[members].T).std(axis=0) / np.linalg.norm(nuisance.remove(response[:, None]))
        bold[members] += np.outer((2.5, 5)[index % 2] * error, response)
    path.unlink()
    nib.Nifti1Image(bold, image.affine).to_filename(path)
    return planted


@dataclass
class KnownShapes:
    errors: list[float] = field(default_factory=list)  # of the time to peak, in seconds
    covered: list[float] = field(default_factory=list)  # the share of a shape's samples inside its band
    reliable: list[bool] = field(default_factory=list)

    def add(self, source: Path, folder: Path, rng: np.random.Generator, *options: str, blocks: bool) -> None:
        root = with_made_up_design(source, folder / "bids", rng, blocks=blocks)
        labels = _volume(run(root, folder / "regions", "--analysis=hrf", "--set=hrf.draws=50"), "dseg")
        planted = _plant(root, labels, rng)
        out = run(root, folder / "out", "--analysis=hrf", *options)
        regions, bands = _table(out, "regions").set_index("region"), _table(out, "response")
        for label, shape in planted.items():
            band = bands[bands.region == label][1:-1]
            truth = shape.impulse(band.time.to_numpy())
            truth *= np.linalg.norm(band["mean"]) / np.linalg.norm(truth)
            self.errors.append(abs(regions.time_to_peak[label] - _LAGS[shape.impulse(_LAGS).argmax()]))
            self.covered.append(np.mean((band.lower <= truth) & (truth <= band.upper)))
            self.reliable.append(regions.reliable[label])


def false_links(source: Path, out: Path, analysis: str, count: int, rng: np.random.Generator) -> int:
    """How many made-up conditions would get one of the components of the dataset's runs."""
    runs, tables = load_runs(source), sorted(run(source, out, f"--analysis={analysis}").rglob("*_mixing.tsv"))
    linked = 0
    for index in range(count):
        data, courses = runs[index // 2 % len(runs)], pd.read_csv(tables[index // 2 % len(runs)], sep="\t")
        timing, nuisance = data.plan.timing, Basis.of(data.design.matrix[:, ~data.design.in_family("task")])
        response = convolve(made_up_events(timing.length, rng, blocks=index % 2 == 0), timing.times)
        linked += len(find_links(courses.to_numpy().T, response[None], timing.times, nuisance.remove, rng))
    return linked


def _repeat(tally: FalseShapes | KnownShapes, source: Path, rng: np.random.Generator, kinds: list[bool], *options: str):
    for blocks in kinds:
        with tempfile.TemporaryDirectory() as folder:
            tally.add(source, Path(folder), rng, *options, blocks=blocks)
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real datasets")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    rng, lines = np.random.default_rng(arguments.seed), []
    rows = [("studyforrest", 3), ("studyforrest", 2, "--smoothing=6"), ("pyhrf", 10), ("haxby", 10)]
    for name, pairs, *options in rows:
        null = _repeat(FalseShapes(), arguments.data / name, rng, [True, False] * pairs, *options)
        shares = f"{null.reliable} of {null.regions} regions reliable, {null.passed / null.voxels:.3%} of voxels pass"
        lines.append(f"Made-up designs, {name} {' '.join(options)}: {shares}")
    for kind in ("events", "blocks"):
        known = _repeat(KnownShapes(), arguments.data / "studyforrest", rng, [kind == "blocks"] * 3)
        lines.append(
            f"{len(known.errors)} known shapes, {kind}: median peak error {np.median(known.errors):.2f} s, "
            f"coverage {np.mean(known.covered):.2f}, {np.mean(known.reliable):.0%} reliable, "
            f"and of those {np.median(np.compress(known.reliable, known.errors)):.2f} s"
        )
    for name in DATASETS:
        for analysis in ("sparse", "smoothsparse", "shiftnmf", "convsparse"):
            with tempfile.TemporaryDirectory() as out:
                linked = false_links(arguments.data / name, Path(out), analysis, 200, rng)
            lines.append(f"{name}, {analysis}: {linked} of 200 made-up conditions get a component")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
