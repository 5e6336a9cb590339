"""False findings and calibration on real noise, beside nilearn with FDR: ``python -m benchmarks.calibration DATA``."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nilearn.glm import fdr_threshold

from benchmarks.glm_accuracy import calibration_error
from benchmarks.real_noise import RUNS, NullMap, blobs, combined, group_null, run_nulls
from benchmarks.scoring import posterior_of, signs_found
from bidsbayes.models.priors import adaptive, fdr_cut

SHARES = (0.05, 0.4)
KINDS = ("halves", "covariate", "sign flips")


def signs_by_fdr(z: np.ndarray) -> np.ndarray:
    """nilearn's two-sided false discovery rate of 5%."""
    return np.sign(z) * (np.abs(z) >= fdr_threshold(np.abs(z), 0.025))


@dataclass
class Tally:
    """Findings against the truth, summed over maps."""

    active: int = 0
    right: int = 0
    wrong: int = 0

    def add(self, signs: np.ndarray, active: np.ndarray) -> None:
        right = int(np.sum((signs > 0) & active))
        self.active += int(active.sum())
        self.right += right
        self.wrong += np.count_nonzero(signs) - right

    @property
    def found_share(self) -> float:
        return self.right / max(self.active, 1)

    @property
    def wrong_share(self) -> float:
        return self.wrong / max(self.right + self.wrong, 1)


@dataclass
class WithTruth:
    """Maps with known effects added."""

    errors: list[float] = field(default_factory=list)
    bins: np.ndarray = field(default_factory=lambda: np.zeros((3, 10)))  # voxels, summed PPM and true ones
    cut: Tally = field(default_factory=Tally)
    fdr: Tally = field(default_factory=Tally)
    peer: Tally = field(default_factory=Tally)

    def add(self, null: NullMap, truth: np.ndarray) -> None:
        active, made = truth > null.threshold, null.plus(truth)
        posterior = posterior_of(made)
        self.errors.append(calibration_error(posterior.above, active))
        which = np.minimum(posterior.above * 10, 9).astype(int)
        self.bins += [np.bincount(which, weights, 10) for weights in (None, posterior.above, active)]
        self.cut.add(signs_found(posterior, 0.95), active)
        cut = fdr_cut(np.maximum(posterior.above, posterior.below), 0.05, of_group=not null.shared.from_time_series)
        self.fdr.add(signs_found(posterior, cut), active)
        if made.peer:
            self.peer.add(signs_by_fdr(made.peer.z), active)

    def row(self) -> dict[str, str]:
        tallies = {"PPM > 0.95": self.cut, "ppm.fdr": self.fdr, "nilearn": self.peer}
        shares = {name: f"{tally.found_share:.0%} / {tally.wrong_share:.1%}" for name, tally in tallies.items()}
        return {"calibration error": f"{np.mean(self.errors):.3f}", **shares}


@dataclass
class WithoutTruth:
    """The voxels found in each null map."""

    ours: list[int] = field(default_factory=list)
    independent: list[int] = field(default_factory=list)
    peer: list[int] = field(default_factory=list)
    tails: list[list[float]] = field(default_factory=list)

    def add(self, null: NullMap) -> None:
        self.ours.append(np.count_nonzero(signs_found(posterior_of(null), 0.95)))
        self.independent.append(np.count_nonzero(signs_found(adaptive(null.estimate, null.threshold), 0.95)))
        self.peer.append(np.count_nonzero(signs_by_fdr(null.peer.z)))
        self.tails.append([np.mean(np.abs(estimate.z) > 1.96) for estimate in (null.estimate, null.peer)])

    def row(self) -> dict[str, object]:
        counts = {"bidsbayes": self.ours, "nilearn": self.peer, "ignoring shared noise": self.independent}
        shares = {name: f"{np.mean(np.array(found) > 0):.1%} ({max(found):,})" for name, found in counts.items()}
        return {"maps": len(self.ours), **shares, "|z| > 1.96": "{:.3f} ({:.3f})".format(*np.mean(self.tails, axis=0))}


def of_runs(data: Path, count: int, seed: int) -> Iterator[tuple[str, str, NullMap]]:
    """Every null map, with its row among the null maps and its row among those with truth."""
    for name in RUNS:
        for runs in run_nulls(data, name, count, seed, peer=True):
            own = name if len(runs) == 1 else f"{name}, each run"
            yield from ((own, own, null) for null in runs)
            if len(runs) > 1:
                yield f"{name}, combined", f"{name}, combined", combined(runs)


def of_groups(data: Path, count: int, seed: int) -> Iterator[tuple[str, str, NullMap]]:
    rng = np.random.default_rng(seed)
    for size in (30, 12, 8):
        for student in (False, True):
            name = f"wager, {size}" + ", student" * student
            for kind in KINDS * (count // 2):
                yield f"{name}, {kind}", name, group_null(data, kind, size, rng, student=student, peer=True)


LEVELS = {"runs": of_runs, "groups": of_groups}


def spread_by_smoothing(null: NullMap, rng: np.random.Generator, tally: Tally) -> None:
    """Findings against blobs that were in the data before the smoothing."""
    truth = 2 * blobs(null, 0.05, rng)
    made = null.plus(null.voxels.smoother(6)(truth.astype(np.float32)))
    tally.add(signs_found(posterior_of(made), 0.95), truth > 0)


def draw_curves(results: dict[float, dict[str, WithTruth]], path: Path) -> None:
    figure = Figure((10, 4.4), layout="constrained")
    for axes, (share, by_name) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
        for name, result in by_name.items():
            if "student" not in name:
                voxels, stated, true = result.bins[:, result.bins[0] > 0]
                axes.plot(stated / voxels, true / voxels, "o--" if "wager" in name else "o-", markersize=3, label=name)
        axes.set(title=f"Effects in {share:.0%} of the voxels", xlabel="PPM", aspect="equal")
    figure.axes[0].set_ylabel("Share of those voxels that have the effect")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real datasets")
    parser.add_argument("--levels", nargs="+", choices=LEVELS, default=list(LEVELS))
    parser.add_argument("--maps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--figure", type=Path, default=Path("calibration.png"))
    arguments = parser.parse_args()
    spread = Tally()
    nulls = defaultdict(WithoutTruth)
    truths = {share: defaultdict(WithTruth) for share in SHARES}
    for level in arguments.levels:
        rng = np.random.default_rng(arguments.seed + 1)
        for null_row, truth_row, null in LEVELS[level](arguments.data, arguments.maps, arguments.seed):
            nulls[null_row].add(null)
            for share in SHARES:
                truths[share][truth_row].add(null, blobs(null, share, rng))
            if null_row == "studyforrest, 6 mm":
                spread_by_smoothing(null, rng, spread)
    print("Null maps with any finding (the most voxels in one)")
    print(pd.DataFrame({name: result.row() for name, result in nulls.items()}).T.to_string())
    for share, by_name in truths.items():
        print(f"\nEffects in {share:.0%} of the voxels: found / wrong")
        print(pd.DataFrame({name: result.row() for name, result in by_name.items()}).T.to_string())
    if spread.active:
        print(
            f"\nAt 6 mm, {spread.wrong_share:.0%} of the findings lie outside the blobs as they were before smoothing."
        )
    draw_curves(truths, arguments.figure)


if __name__ == "__main__":
    main()
