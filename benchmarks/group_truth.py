"""A group's probabilities in both directions, beside TFCE, cluster extent and FDR.

``python -m benchmarks.group_truth DATA`` runs four tests on real participants' maps:

left out    Some participants are analysed, and the mean of the others is predicted.
resampled   Participants are drawn with replacement, so the mean of all is the truth.
null        Residual maps get random signs.
added       Smooth effects are added to 5% of those null maps' voxels.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.classical import classical_signs
from benchmarks.glm_accuracy import calibration_error
from benchmarks.real_noise import NullMap, group_map, wager_maps
from benchmarks.scoring import covers_held_out, posterior_of, signs_found, spatial_of
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.likelihood import SURE, Likelihood
from bidsbayes.models.priors import flat
from bidsbayes.parallel import each
from bidsbayes.space.volume import Grid, Voxels

PRIORS = {"adaptive": posterior_of, "spatial": spatial_of}
NEGLIGIBLE_SDS = 0.5  # the size at which absence is tested; at the threshold itself hardly a voxel is negligible


@dataclass(frozen=True)
class Study:
    effects: np.ndarray  # (participants, voxels)
    voxels: Voxels

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.effects - self.effects.mean(axis=0)

    @cached_property
    def sd(self) -> float:
        """The typical sd between participants."""
        return float(np.median(self.effects.std(axis=0, ddof=1)))

    def mean_of(self, effects: np.ndarray) -> NullMap:
        return group_map(effects, np.ones((len(effects), 1)), self.voxels)

    def in_regions(self) -> "Study":
        """The means of compact parcels, each in the place of one voxel."""
        _, first, members = np.unique(self.voxels.parcels().labels, return_index=True, return_inverse=True)
        means = [np.bincount(members, row) / np.bincount(members) for row in self.effects]
        return Study(np.array(means, np.float32), self.voxels.subset(first))


@cache
def woo(data: Path, first: str = "heat", second: str = "warmth") -> Study:
    """The difference between two of its conditions."""

    def volumes(condition: str) -> list[nib.Nifti1Image]:
        return [nib.load(path) for path in sorted((data / "woo").rglob(f"*contrast-{condition}_*.nii.gz"))]

    pairs = list(zip(volumes(first), volumes(second), strict=True))
    differences = np.nan_to_num([one.get_fdata() - other.get_fdata() for one, other in pairs]).astype(np.float32)
    voxels = Voxels(Grid.of(pairs[0][0].header), differences.any(axis=0))
    return Study(np.array([voxels.gather(volume) for volume in differences]), voxels)


def wager(data: Path) -> Study:
    return Study(*wager_maps(data))


@dataclass
class Scores:
    """Shares and means over several maps, each kept as a numerator and a denominator."""

    sums: dict[str, np.ndarray] = field(default_factory=lambda: defaultdict(lambda: np.zeros(2)))

    def add(self, name: str, values: np.ndarray | float) -> None:
        self.sums[name] += np.sum(values), np.size(values)

    def __getitem__(self, name: str) -> float:
        total, count = self.sums[name]
        return total / count if count else np.nan

    def row(self) -> dict[str, float]:
        return {name: self[name] for name in self.sums}


@dataclass(frozen=True)
class Trial:
    """Which methods are tried, and how each of them has done."""

    priors: dict[str, Callable[[NullMap], Posterior]]
    flips: int = 0  # for the classical methods, which are left out without any
    scores: dict[str, Scores] = field(default_factory=lambda: defaultdict(Scores))

    def answers(
        self, fitted: NullMap, effects: np.ndarray, rng: np.random.Generator
    ) -> Iterable[tuple[Scores, np.ndarray, Posterior | None]]:
        """Each method's scores, the signs that it finds, and its posterior if it has one."""
        for name, prior in self.priors.items():
            posterior = prior(fitted)
            yield self.scores[name], signs_found(posterior, 0.95), posterior
        if self.flips:
            for name, signs in classical_signs(effects, fitted.voxels.neighbours, rng, self.flips).items():
                yield self.scores[name], signs, None

    def against_truth(self, study: Study, effects: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> None:
        fitted = study.mean_of(effects)
        is_active = np.abs(truth) > fitted.threshold
        for scores, signs, posterior in self.answers(fitted, effects, rng):
            found = signs != 0
            scores.add("found", (signs * truth > 0)[is_active])
            wrong = (signs * truth <= fitted.threshold)[found]
            scores.add("wrong", wrong)
            scores.add("wrong in a map", wrong.sum() / max(len(wrong), 1))
            if posterior is None:
                continue
            lower, upper = posterior.interval()
            covered = (lower <= truth) & (truth <= upper)
            scores.add("coverage", covered)
            scores.add("among findings", covered[found])
            scores.add("in active voxels", covered[is_active])
            scores.add("calibration error", calibration_error(posterior.above, truth > fitted.threshold))
            scores.add("PPM at 0", posterior.above[truth == 0])
        size = NEGLIGIBLE_SDS * study.sd
        negligible = Likelihood.of(fitted.estimate).within(size) > SURE
        self.scores["own data"].add("negligible", negligible)
        self.scores["own data"].add("wrongly negligible", np.abs(truth[negligible]) > size)


def _log_score(posterior: Posterior, others: Estimate) -> float:
    return float(np.mean(stats.norm.logpdf(others.effect, posterior.mean, np.sqrt(posterior.sd**2 + others.variance))))


def left_out(trial: Trial, study: Study, size: int, rng: np.random.Generator) -> None:
    effects, rest = np.split(rng.permutation(study.effects), [size])
    others = Estimate(rest.mean(axis=0), rest.var(axis=0, ddof=1) / len(rest), len(rest) - 1)
    fitted = study.mean_of(effects)
    unshrunk = flat(fitted.estimate.widened((size - 1) / (size - 3)), fitted.threshold)  # with the sd of its t
    for scores, signs, posterior in trial.answers(fitted, effects, rng):
        scores.add("findings", np.count_nonzero(signs))
        scores.add("same sign", (signs * others.effect > 0)[signs != 0])
        if posterior is not None:
            scores.add("coverage", covers_held_out(posterior, others))
            scores.add("log score over flat", _log_score(posterior, others) - _log_score(unshrunk, others))


def resampled(trial: Trial, study: Study, size: int, rng: np.random.Generator) -> None:
    trial.against_truth(study, rng.choice(study.effects, size), study.effects.mean(axis=0), rng)


def null_effects(study: Study, size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(study.residuals)[:size] * rng.choice(np.float32([-1, 1]), (size, 1))


def null(trial: Trial, study: Study, size: int, rng: np.random.Generator) -> None:
    effects = null_effects(study, size, rng)
    for scores, signs, _ in trial.answers(study.mean_of(effects), effects, rng):
        scores.add("any finding", signs.any())


def smooth_effects(study: Study, share: float, rng: np.random.Generator) -> np.ndarray:
    """Domes of 12 to 24 mm in radius that fall to exactly 0, with tops of 0.5 to 1.5 typical sds."""
    positions = study.voxels.positions(np.arange(len(study.voxels)))
    truth = np.zeros(len(positions), np.float32)
    while np.mean(truth > 0) < share:
        distances = np.linalg.norm(positions - rng.choice(positions), axis=1)
        dome = rng.uniform(0.5, 1.5) * (1 - (distances / rng.uniform(12, 24)) ** 2)
        np.maximum(truth, dome, out=truth)
    return truth * study.sd


def added(trial: Trial, study: Study, size: int, rng: np.random.Generator) -> None:
    truth = smooth_effects(study, 0.05, rng)
    trial.against_truth(study, null_effects(study, size, rng) + truth, truth, rng)


TESTS = {test.__name__: test for test in (left_out, resampled, null, added)}


def run(test: Callable, trial: Trial, study: Study, size: int, samples: int, seed: int) -> dict[str, Scores]:
    for sample in range(samples):
        test(trial, study, size, np.random.default_rng([seed, size, sample]))
    return trial.scores


def _sizes(test: Callable, study: Study) -> list[int]:
    participants = len(study.effects)
    if test is null:
        return sorted({8, 12, 20, 30, participants})
    return [size for size in (12, 20, 30) if test is not left_out or size < participants]


def _table(test: Callable, studies: dict[str, Study], trial: Callable[[], Trial], samples: int, seed: int) -> str:
    cells = [(name, size) for name, study in studies.items() for size in _sizes(test, study)]
    results = each(lambda cell: run(test, trial(), studies[cell[0]], cell[1], samples, seed), cells)
    rows = {}
    for cell, by_method in zip(cells, results, strict=True):
        rows |= {(*cell, method): scores.row() for method, scores in by_method.items()}
    return pd.DataFrame(rows).T.round(3).to_string(na_rep="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of real datasets")
    parser.add_argument("--tests", nargs="+", choices=TESTS, default=list(TESTS))
    parser.add_argument("--priors", nargs="+", choices=PRIORS, default=list(PRIORS))
    parser.add_argument("--samples", type=int, default=30, help="in each cell; the null test takes four times as many")
    parser.add_argument("--flips", type=int, default=200, help="for TFCE and cluster extent; 0 leaves the peers out")
    parser.add_argument("--seed", type=int, default=2031)
    given = parser.parse_args()
    studies = {"woo": woo(given.data), "wager": wager(given.data)}
    in_regions = {name: study.in_regions() for name, study in studies.items()}
    priors = {name: PRIORS[name] for name in given.priors}
    for name in given.tests:
        test = TESTS[name]
        samples = given.samples * (4 if test is null else 1)
        flips = 0 if test is null else given.flips  # under sign flips, a test by sign flips is exact
        print(f"\n{name}, voxels")
        print(_table(test, studies, partial(Trial, priors, flips), samples, given.seed), flush=True)
        if test is not added:
            print(f"\n{name}, regions")
            print(_table(test, in_regions, partial(Trial, {"adaptive": posterior_of}), samples, given.seed), flush=True)


if __name__ == "__main__":
    main()
