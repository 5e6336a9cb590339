"""Slice-wise designs, diagnostics and long recordings, on the GLM benchmark's run."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.harness import app, compare, large_run
from bidsbayes.design.breathing import find_breaths
from bidsbayes.design.heart import find_beats
from bidsbayes.inputs.physio import Recording
from bidsbayes.inputs.timing import Timing
from bidsbayes.models.diagnostics import diagnose
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.noise import learn_noise
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.physio import Body


def seconds(work: Callable[[], object]) -> float:
    """The quicker of two calls."""
    marks = [time.perf_counter()]
    for _ in range(2):
        work()
        marks.append(time.perf_counter())
    return float(np.diff(marks).min())


def scipy_loop(residuals: np.ndarray) -> None:
    for series in residuals.T:
        power = np.cumsum(np.abs(np.fft.rfft(series)[1:-1]) ** 2)
        stats.kstest(power[:-1] / power[-1], "uniform")
        stats.shapiro(series)
        stats.beta.cdf(np.sum(np.diff(series) ** 2) / (4 * series @ series), 130, 131)


if __name__ == "__main__":
    root, contrast = large_run(recorded=True), "--contrast=d=a - b"
    compare(
        {
            "one design, 54 columns": app(root, contrast, "--set=design.slicewise=false"),
            "97 slice-wise designs": app(root, contrast),
        }
    )

    rng = np.random.default_rng(0)
    bold, design = rng.standard_normal((300, 235_000), np.float32), rng.standard_normal((300, 38))
    ours, loop = seconds(lambda: diagnose(bold, design)), seconds(lambda: scipy_loop(bold[:262, :1000])) * 235
    print(
        f"Diagnostics of one model: {ours:.1f} s, {ours / loop:.3f} of a scipy loop's {loop:.0f} s (from 1,000 voxels)"
    )

    bold[1:] += rng.uniform(0.1, 0.7, bold.shape[1]).astype(np.float32) * bold[:-1]
    fit = seconds(lambda: fit_glm(bold, design, [np.eye(38)[0]], learn_noise(bold, design)))
    with tempfile.TemporaryDirectory() as folder:
        body, clock = Body.draw(3600, rng), np.arange(3_600_000) / 1000
        traces = {"cardiac": body.ecg(clock) + rng.normal(0, 0.02, len(clock)), "respiratory": body.belt(clock)}
        path = Study(Path(folder)).add_recording("sub-01_task-t", traces, 1000, 0)
        recording = Recording(path, tuple(Path(folder).rglob("*.json")))

        def process() -> None:
            read = recording.read(Timing(2.0, 2.0 * np.arange(1800), 1.0, None, 2, False))
            find_beats(read["cardiac"].values, 1000)
            find_breaths(read["respiratory"].values, 1000)

        hour = seconds(process)
    print(
        f"An hour at 1 kHz, from file to beats and breaths: {hour:.1f} s, {hour / fit:.2f} of the bare "
        f"fit's {fit:.1f} s"
    )
