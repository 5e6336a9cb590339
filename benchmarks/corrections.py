"""What each correction of a run's prior is worth on real noise: ``python -m benchmarks.corrections DATA``."""

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.calibration import SHARES, Tally
from benchmarks.glm_accuracy import calibration_error
from benchmarks.real_noise import RUNS, NullMap, blobs, combined, run_nulls
from benchmarks.scoring import posterior_of, signs_found
from benchmarks.spatial_accuracy import haxby_halves, msc_halves, studyforrest_halves
from bidsbayes.models import run_prior
from bidsbayes.models.mixture import fit_mixture
from bidsbayes.parallel import each

# Each correction's function in `run_prior`, and one that does nothing in its place.
WITHOUT: dict[str, Callable] = {
    "cleaned": lambda estimate, *_: estimate,
    "_within_chance": lambda amounts, *_: amounts,
    "_missed_shift": lambda *_: 0.0,
    "_variance_left": lambda *_: 1.0,
    "_trust": lambda *_: 1.0,
    "_cost_of_amounts": lambda *_: 1.0,
    "imagined_nulls": lambda *_: 0.0,
    "_with_real_tails": lambda _, sd: sd,
    "fit_mixture": lambda *given, **named: fit_mixture(*given, **named | {"detached": False}),
    "doubt_of": lambda *_: 0.0,
}


def null_maps(data: Path, count: int, seed: int) -> dict[str, list[NullMap]]:
    maps = defaultdict(list)
    for name in RUNS:
        for runs in run_nulls(data, name, count, seed):
            maps[name] += [replace(run, draws=None) for run in runs[:3]]
            if len(runs) > 1:
                maps[f"{name}, combined"].append(replace(combined(runs), draws=None))
    return maps


def _signs(maps: list[NullMap]) -> list[np.ndarray]:
    return each(lambda made: signs_found(posterior_of(made), 0.95).astype(np.int8), maps)


def _with_truth(nulls: list[NullMap], truths: list[np.ndarray]) -> str:
    tally = Tally()
    errors = []
    for posterior, truth in zip(each(posterior_of, map(NullMap.plus, nulls, truths)), truths, strict=True):
        active = truth > nulls[0].threshold
        tally.add(signs_found(posterior, 0.95), active)
        errors.append(calibration_error(posterior.above, active))
    return f"{tally.found_share:.1%} / {tally.wrong_share:.1%} / {np.mean(errors):.3f}"


def measure(nulls: dict[str, list[NullMap]], truths: dict, halves: dict[str, list[NullMap]]) -> dict[tuple, str]:
    row = {}
    for name, maps in nulls.items():
        found = np.count_nonzero(_signs(maps), axis=1)
        row["null maps with a finding (the most in one)", name] = f"{np.mean(found > 0):.1%} ({found.max()})"
        for share in SHARES:
            row[f"found / wrong / calibration error, with effects in {share:.0%}", name] = _with_truth(
                maps, truths[name, share]
            )
    for name, maps in halves.items():
        row["findings in real halves", name] = f"{np.count_nonzero(_signs(maps)) / len(maps):.0f}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real datasets")
    parser.add_argument("--maps", type=int, default=50)
    parser.add_argument("--seed", type=int, default=2030)
    given = parser.parse_args()
    rng = np.random.default_rng(given.seed)
    nulls = null_maps(given.data, given.maps, given.seed)
    truths = {
        (name, share): [blobs(null, share, rng) for null in maps[: given.maps // 2]]
        for name, maps in nulls.items()
        for share in SHARES
    }
    makers = {"haxby": haxby_halves, "studyforrest": studyforrest_halves, "msc": msc_halves}
    halves = {name: [half for pair in make(given.data) for half in pair] for name, make in makers.items()}
    rows = {"all corrections": measure(nulls, truths, halves)}
    for name, nothing in WITHOUT.items():
        with patch.object(run_prior, name, nothing):
            rows[f"without {name}"] = measure(nulls, truths, halves)
    table = pd.DataFrame(rows).T
    for title in table.columns.unique(0):
        print(f"\n{title}\n{table[title].to_string()}")


if __name__ == "__main__":
    main()
