"""Times whole processes, and makes the large run that the speed benchmarks share."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import bidsbayes
from bidsbayes.design.response import convolve
from bidsbayes.simulate import phantom
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.physio import Body
from bidsbayes.simulate.signals import add_noisy_volumes, correlated_noise, head_motion, jittered_events
from bidsbayes.space.volume import Grid, Voxels

CACHE = Path(os.environ.get("BIDSBAYES_BENCHMARK_DIR", Path(tempfile.gettempdir()) / "bidsbayes-benchmarks"))
_ROUNDS = 3
# A child inherits its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """import resource, subprocess, sys
code = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)"""


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    megabytes: float


@dataclass(frozen=True)
class Command:
    """What follows ``python``."""

    words: tuple[object, ...]
    environment: Mapping[str, str] = field(default_factory=dict)

    def run(self) -> Cost:
        start = time.perf_counter()
        words = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, self.words)]
        done = subprocess.run(words, capture_output=True, text=True, env={**os.environ, **self.environment})
        if done.returncode:
            raise RuntimeError(done.stderr)
        return Cost(time.perf_counter() - start, int(done.stdout) / 1024)


def app(root: Path, *options: object, level: str = "participant", report: bool = False, **env: str) -> Command:
    options += ("--overwrite",) + ("--no-report",) * (not report)
    return Command(("-m", "bidsbayes", root, root / "derivatives" / "out", level, *options), env)


def nilearn(name: str, root: Path) -> Command:
    """One of `benchmarks.peers`."""
    return Command(("-m", "benchmarks.peers", name, root))


def compare(cases: Mapping[str, Command]) -> dict[str, Cost]:
    """Each case's quickest run, also printed over the first case's. They take turns, as a machine's speed drifts.

    A round goes from the last case to the first, so a peer at the top finds the design that the second case wrote.
    """
    compileall.compile_dir(Path(bidsbayes.__file__).parent, quiet=1)  # as installing does, and has for the peers
    rounds = [{name: cases[name].run() for name in reversed(list(cases))} for _ in range(_ROUNDS)]
    quickest = {name: min(costs[name] for costs in rounds) for name in cases}
    reference = next(iter(quickest.values()))
    for name, cost in quickest.items():
        show(name, cost, reference)
    return quickest


def show(name: str, cost: Cost, peer: Cost) -> None:
    ratios = f"{cost.seconds / peer.seconds:6.2f} of the time {cost.megabytes / peer.megabytes:6.2f} of the memory"
    print(f"{name:<36}{cost.seconds:7.1f} s {cost.megabytes:6.0f} MB {ratios}", flush=True)


def ellipsoid(count: int) -> Voxels:
    """About that many voxels, filling as much of their grid as a brain fills of the 2 mm MNI grid."""
    scale = (count / 235_000) ** (1 / 3)
    x, y, z = (round(length * scale) for length in (97, 115, 97))
    everywhere = Voxels(Grid((x, y, z), np.diag([2 / scale] * 3 + [1])), np.ones((x, y, z), bool))
    radius = np.linalg.norm(everywhere.indices / (x, y, z) - 0.5, axis=1)
    return everywhere.subset(np.argsort(np.argsort(radius)) < count)


def large_run(voxels: int = 235_000, volumes: int = 300, *, recorded: bool = False) -> Path:
    """A dataset of one run with four conditions and motion parameters; at 300 volumes its design has 38 columns."""
    root = CACHE / f"run-{voxels}-{volumes}{'-recorded' * recorded}"
    if not list(root.rglob("*preproc_bold.nii.gz")):
        rng, mask = np.random.default_rng(0), ellipsoid(voxels)
        events = jittered_events("abcd", 2.0 * volumes, rng, duration=2.0)
        bold = correlated_noise(volumes, voxels, rng, rho=(0.1, 0.7), share=0.8)
        confounds = motion_table(head_motion(add_noisy_volumes(bold, rng), rng))
        for index, condition in enumerate(events.values()):
            centre = (100 + 10 * index, 80 + 20 * index, 90)
            bold += np.outer(
                convolve(condition, 2.0 * np.arange(volumes) + 1), 2 * phantom.blob(mask, centre, 30)
            ).astype(np.float32)
        study, name, options = Study.create(root), "sub-01_task-t", {}
        if recorded:  # with recordings, and on the acquired grid
            body, clock = Body.draw(2.0 * volumes, rng), np.arange(-5, 2.0 * volumes + 5, 0.01)
            study.add_recording(name, {"cardiac": body.pulse_wave(clock), "respiratory": body.belt(clock)}, 100, -5)
            slices = mask.grid.shape[2]
            options = {"space": None, "sidecar": {"SliceTiming": rng.permutation(slices) * 2 / slices}}
        study.add_run(name, 1000 + 10 * bold, mask, 2.0, events, confounds=confounds, **options)
    return root


def large_participant(runs: int = 4, voxels: int = 235_000, conditions: str = "abcdefgh") -> Path:
    """A participant as people have them: 2 mm runs of 300 volumes, with eight conditions and motion parameters."""
    root = CACHE / f"participant-{runs}-{voxels}-{len(conditions)}"
    if len(list(root.rglob("*preproc_bold.nii.gz"))) < runs:
        rng, mask, study = np.random.default_rng(0), ellipsoid(voxels), Study.create(root)
        affine = mask.grid.affine.copy()
        affine[:3, 3] = (-96, -132, -84)  # as the template lies
        mask = Voxels(Grid(mask.grid.shape, affine), mask.mask)
        for run in range(1, runs + 1):
            events = jittered_events(conditions, 600.0, rng, duration=2.0)
            bold = correlated_noise(300, voxels, rng, rho=(0.1, 0.7), share=0.8)
            confounds = motion_table(head_motion(add_noisy_volumes(bold, rng), rng))
            for index, condition in enumerate(events.values()):
                size = 2 * phantom.blob(mask, (20 + 10 * (index % 3), -70 + 15 * (index % 8), 10), 20)
                bold[:, size > 0] += np.outer(convolve(condition, 2.0 * np.arange(300) + 1), size[size > 0])
            study.add_run(f"sub-01_task-t_run-{run}", 1000 + 10 * bold, mask, 2.0, events, confounds=confounds)
    return root
