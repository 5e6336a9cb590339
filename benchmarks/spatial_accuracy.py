"""The spatial prior beside the adaptive one, on real noise: ``python -m benchmarks.spatial_accuracy DATA``.

The spatial prior is applied everywhere, also where the command would fall back.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import real_noise
from benchmarks.calibration import KINDS, Tally
from benchmarks.glm_accuracy import calibration_error
from benchmarks.real_noise import NullMap, blobs, combined, fitted, group_map, load_runs, made_up_condition
from benchmarks.scoring import covers_held_out, posterior_of, signs_found, spatial_of
from bidsbayes.analyses.data import RunData
from bidsbayes.models.estimates import Posterior
from bidsbayes.models.likelihood import SURE, Likelihood
from bidsbayes.models.priors import ard, flat
from bidsbayes.parallel import each


def _of_estimate(prior: Callable, null: NullMap) -> Posterior:
    return prior(null.estimate, null.threshold)


PRIORS = {"adaptive": posterior_of, "spatial": spatial_of}


def sparse(null: NullMap, rng: np.random.Generator) -> np.ndarray:
    return blobs(null, 0.05, rng)


def dense(null: NullMap, rng: np.random.Generator) -> np.ndarray:
    return blobs(null, 0.4, rng)


def smooth(null: NullMap, rng: np.random.Generator) -> np.ndarray:
    """Blobs without sharp edges, which noise can imitate."""
    return null.voxels.smoother(8)(blobs(null, 0.05, rng).astype(np.float32))


@dataclass
class Measures:
    """Of one prior on one kind of map."""

    null_findings: list[int] = field(default_factory=list)
    tallies: dict[Callable, Tally] = field(default_factory=lambda: defaultdict(Tally))
    errors: dict[Callable, list[float]] = field(default_factory=lambda: defaultdict(list))

    def add_truth(self, kind: Callable, posterior: Posterior, active: np.ndarray) -> None:
        self.tallies[kind].add(signs_found(posterior, 0.95), active)
        self.errors[kind].append(calibration_error(posterior.above, active))

    def row(self) -> dict[str, str]:
        found = np.array(self.null_findings)
        row = {"null maps": len(found), "any, over 10": f"{np.mean(found > 0):.1%}, {np.mean(found > 10):.1%}"}
        for kind, tally in self.tallies.items():
            row[kind.__name__] = f"{tally.found_share:.0%}, {tally.wrong_share:.1%}, {np.mean(self.errors[kind]):.3f}"
        return row


def measure(nulls: Iterator[NullMap], rng: np.random.Generator) -> dict[str, Measures]:
    """Every map is tried as it is, and with one kind of truth. Half of them get sparse blobs."""
    measures = {name: Measures() for name in PRIORS}
    for index, null in enumerate(nulls):
        kind = (sparse, smooth, sparse, dense)[index // 2 % 4]
        truth = kind(null, rng)
        for name, prior in PRIORS.items():
            measures[name].null_findings.append(np.count_nonzero(signs_found(prior(null), 0.95)))
            measures[name].add_truth(kind, prior(null.plus(truth)), truth > null.threshold)
    return measures


def of_runs(runs: list[RunData], count: int, rng: np.random.Generator) -> Iterator[NullMap]:
    for index in range(count):
        maps = [made_up_condition(run, rng, blocks=index % 2 == 0) for run in runs]
        yield combined(maps) if len(maps) > 1 else maps[0]


def of_each_run(runs: list[RunData], count: int, rng: np.random.Generator) -> Iterator[NullMap]:
    for index in range(count):
        yield made_up_condition(runs[rng.integers(len(runs))], rng, blocks=index % 2 == 0)


def of_patches(run: RunData, size: int, count: int, rng: np.random.Generator) -> Iterator[NullMap]:
    """Small masks: the voxels around a random one."""
    positions = run.domain.positions(np.arange(len(run.domain)))
    for index in range(count):
        chosen = np.sort(np.argsort(np.linalg.norm(positions - rng.choice(positions), axis=1))[:size])
        patch = replace(run, values=run.values[:, chosen].copy(), domain=run.domain.subset(chosen))
        yield made_up_condition(patch, rng, blocks=index % 2 == 0)


def of_groups(data: Path, size: int, count: int, rng: np.random.Generator, student: bool = False) -> Iterator[NullMap]:
    for index in range(count):
        yield real_noise.group_null(data, KINDS[index % 3], size, rng, student=student)


def of_simulated_groups(data: Path, size: int, count: int, rng: np.random.Generator) -> Iterator[NullMap]:
    """Smooth noise of unequal sizes, with three of wager's maps as patterns that all participants share."""
    real, voxels = real_noise.wager_maps(data)
    smoother = voxels.smoother(7)
    pool = np.array([smoother(rng.standard_normal(len(voxels), np.float32)) for _ in range(3 * size)])
    for _ in range(count):
        own = rng.permutation(pool)[:size] * rng.choice([-1, 1], (size, 1)) / pool.std()
        shared = 0.5 * rng.standard_normal((size, 3)) @ rng.permutation(real)[:3] / real.std()
        yield group_map((own + shared) * rng.lognormal(0, 0.3, (size, 1)), np.ones((size, 1)), voxels)


def sources(data: Path) -> dict[str, Callable[[int, np.random.Generator], Iterator[NullMap]]]:
    runs = {name: load_runs(data / folder, *options) for name, (folder, *options) in real_noise.WITH_GEOMETRY.items()}
    (forrest,) = runs["studyforrest"]
    return {
        **{name: partial(of_runs, runs[name]) for name in ("studyforrest", "studyforrest, 6 mm", "pyhrf")},
        "studyforrest, interpolated": partial(of_runs, [real_noise.interpolated(forrest)]),
        **{f"studyforrest, {size} voxels": partial(of_patches, forrest, size) for size in (500, 1000, 2000, 2500)},
        "haxby, each run": partial(of_each_run, runs["haxby"]),
        "msc, each run": partial(of_each_run, runs["msc"]),
        "msc, combined": partial(of_runs, runs["msc"]),
        "haxby, combined": partial(of_runs, runs["haxby"]),
        **{f"wager, {size}": partial(of_groups, data, size) for size in (8, 12, 16, 20, 30)},
        "wager, 20, student": partial(of_groups, data, 20, student=True),
        "simulated, 100": partial(of_simulated_groups, data, 100),
    }


def _weights(names: list[str], contrast: dict[str, float]) -> np.ndarray:
    return np.array([contrast.get(name, 0.0) for name in names])


def haxby_halves(data: Path) -> Iterator[list[NullMap]]:
    """Odd and even runs."""
    runs = load_runs(data / "haxby", "--set=design.delay=-5")
    for contrast in [{name: 1} for name in runs[0].plan.conditions] + [{"house": 1, "face": -1}]:
        maps = [fitted(run, run.design.fitted[0], _weights(run.design.names, contrast)) for run in runs]
        yield [combined(maps[::2]), combined(maps[1::2])]


def studyforrest_halves(data: Path) -> Iterator[list[NullMap]]:
    """The run's first and second halves, each of which has one block of every condition."""
    (run,) = load_runs(data / "studyforrest")
    names, length = list(run.plan.conditions), len(run.values) // 2
    tasks = run.design.matrix[:, [run.design.names.index(name) for name in names]]
    drift = np.vander(np.linspace(-1, 1, length), 3)
    for contrast in [{name: 1} for name in names] + [{"house": 1, "face": -1}]:
        weights = np.append(_weights(names, contrast), np.zeros(3))
        yield [
            real_noise.fitted_values(run.values[half], np.hstack([tasks[half], drift]), weights, run.domain)
            for half in (slice(length), slice(length, None))
        ]


def msc_halves(data: Path) -> Iterator[list[NullMap]]:
    """The two runs."""
    runs = load_runs(data / "msc", "--space=fsLR")
    for name in runs[0].plan.conditions:
        yield [fitted(run, run.design.fitted[0], _weights(run.design.names, {name: 1})) for run in runs]


def wager_halves(data: Path, rng: np.random.Generator) -> Iterator[list[NullMap]]:
    effects, voxels = real_noise.wager_maps(data)
    for _ in range(8):
        yield [group_map(half, np.ones((15, 1)), voxels) for half in np.split(rng.permutation(effects), 2)]


def predictions(halves: list[list[NullMap]], prior: Callable[[NullMap], Posterior]) -> str:
    """What each half makes of the other, and what the other makes of its findings."""
    missed = energy = found = reversed_signs = denied = 0
    covered = []
    for one, other in [*halves, *(pair[::-1] for pair in halves)]:
        posterior, effect = prior(one), other.estimate.effect
        signs = signs_found(posterior, 0.95)
        missed += np.sum((effect - posterior.mean) ** 2)
        energy += np.sum(effect**2)
        found += np.count_nonzero(signs)
        reversed_signs += np.sum(signs * effect < 0)
        denied += np.sum(Likelihood.of(other.estimate).within(other.threshold)[signs != 0] > SURE)
        covered.append(covers_held_out(posterior, other.estimate).mean())
    shares = ", ".join(f"{count / max(found, 1):.1%}" for count in (reversed_signs, denied))
    return f"{1 - missed / energy:.3f}, {np.mean(covered):.1%}, {found / len(halves) / 2:.0f}, {shares}"


def draw_slice(data: Path, rng: np.random.Generator, path: Path) -> None:
    """The same known effects in the same real noise, under each choice."""
    (run,), (smoothed,) = load_runs(data / "studyforrest"), load_runs(data / "studyforrest", "--smoothing=6")
    seed = rng.integers(2**32)
    null, blurred = (made_up_condition(own, np.random.default_rng(seed), blocks=True) for own in (run, smoothed))
    truth = sum(blobs(null, 0.01, rng) for _ in range(6)).astype(np.float32)
    found = {
        "adaptive": posterior_of(null.plus(truth)),
        "6 mm smoothing, then adaptive": posterior_of(blurred.plus(run.domain.smoother(6)(truth))),
        "spatial": spatial_of(null.plus(truth)),
    }
    true = run.domain.scatter(truth > 0)
    index = np.argmax(true.sum(axis=(0, 1)))
    figure = Figure((9, 3.7), layout="constrained")
    for axes, (name, posterior) in zip(figure.subplots(1, 3), found.items(), strict=True):
        picture = np.repeat(0.6 * run.background[:, :, index, None] / run.background[:, :, index].max(), 3, axis=2)
        passed = run.domain.scatter(posterior.above > 0.95)[:, :, index]
        picture[true[:, :, index]] = (0.25, 0.5, 1)
        picture[passed] = (1, 0.1, 0.1)
        picture[passed & true[:, :, index]] = (1, 0.9, 0.2)
        axes.imshow(picture.swapaxes(0, 1)[4:-4, 10:-10], origin="lower", interpolation="nearest")
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real datasets")
    parser.add_argument("--maps", type=int, default=32)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--only", default="", help="the rows whose names start with this")
    parser.add_argument("--figure", type=Path, default=Path("priors.png"))
    arguments = parser.parse_args()
    data, rng = arguments.data, np.random.default_rng(arguments.seed)
    makers = {name: make for name, make in sources(data).items() if name.startswith(arguments.only)}

    def rows_of(name: str) -> dict[tuple[str, str], dict[str, str]]:
        own = np.random.default_rng([arguments.seed, *name.encode()])
        measures = measure(makers[name](arguments.maps, own), own)
        return {(name, prior): measured.row() for prior, measured in measures.items()}

    print("Null maps with findings; then, with truth: found, wrong, calibration error")
    print(pd.DataFrame({key: row for rows in each(rows_of, makers) for key, row in rows.items()}).T.to_string())
    print("Predicting the other half: R2, coverage, findings, reversed, called negligible")
    halves = {"haxby": haxby_halves(data), "studyforrest": studyforrest_halves(data), "wager": wager_halves(data, rng)}
    halves["msc"] = msc_halves(data)
    compared = PRIORS | {prior.__name__: partial(_of_estimate, prior) for prior in (ard, flat)}
    for name in filter(lambda name: name.startswith(arguments.only), halves):
        made = list(halves[name])
        print(name, {label: predictions(made, prior) for label, prior in compared.items()})
    if not arguments.only:
        draw_slice(data, np.random.default_rng(arguments.seed), arguments.figure)


if __name__ == "__main__":
    main()
