"""The demo's study: participants who look at faces and houses."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from bidsbayes.arrays import FloatArray
from bidsbayes.design.response import convolve
from bidsbayes.simulate import phantom
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.physio import Body
from bidsbayes.simulate.signals import add_noisy_volumes, block_events, correlated_noise, head_motion
from bidsbayes.voxels import Voxels

TR, VOLUMES = 2.0, 180


def true_effects(voxels: Voxels) -> dict[str, FloatArray]:
    """Each condition's mean effect in percent."""
    visual = phantom.blob(voxels, (14, -84, 6), 24)
    resting = phantom.blob(voxels, (0, 48, 14), 20)
    return {
        "face": 1.6 * visual + 1.4 * phantom.blob(voxels, (40, -50, -14), 19) - 0.8 * resting,
        "house": 1.6 * visual + 1.4 * phantom.blob(voxels, (22, -22, -20), 19) - 0.8 * resting,
    }


def _add_run(study: Study, name: str, voxels: Voxels, effects: dict[str, FloatArray], rng: Generator) -> None:
    events = block_events(rng.permutation(list(effects)).tolist(), TR * VOLUMES)
    times = TR * (np.arange(VOLUMES) + 0.5)
    percent = correlated_noise(VOLUMES, len(voxels), rng, rho=(0.1, 0.4))
    motion = head_motion(add_noisy_volumes(percent, rng, 0.04), rng)
    anatomy = phantom.anatomy(voxels)
    percent *= rng.uniform(0.7, 1.1) * anatomy / 850
    percent += np.outer(np.linspace(-1, 1, VOLUMES), rng.normal(0, 0.5, len(voxels)))
    percent += (motion - motion.mean(axis=0))[:, :3] @ rng.normal(0, 0.6, (3, len(voxels)))
    body, clock = Body.draw(TR * VOLUMES, rng), np.arange(-5, TR * VOLUMES + 5, 1 / 50)
    fluid = 2.5 * phantom.blob(voxels, (10, -14, 18), 17) + 2 * phantom.blob(voxels, (0, -15, -42), 22)
    percent += body.noise(times[:, None], fluid, 0.25 * (anatomy > 800), rng)
    traces = {"cardiac": body.pulse_wave(clock), "respiratory": body.belt(clock)}
    traces = {kind: trace + rng.normal(0, 0.02, len(clock)) for kind, trace in traces.items()}
    traces["cardiac"][(clock > 100) & (clock < 106)] = 0  # the sensor slips
    study.add_recording(name, traces, 50, clock[0])
    for condition, effect in effects.items():
        percent += np.outer(convolve(events[condition], times), effect)
    study.add_run(name, np.rint(anatomy * (1 + percent / 100)), voxels, TR, events, confounds=motion_table(motion))


def simulate_study(
    root: Path, *, participants: int = 5, runs: int = 2, voxel_size: float = 5.0, seed: int = 0
) -> Study:
    """Write the study, with the true effects under ``sourcedata``."""
    rng, voxels = np.random.default_rng(seed), phantom.brain(voxel_size)
    labels = [f"sub-{index + 1:02d}" for index in range(participants)]
    study = Study.create(root, {"participant_id": labels, "age": rng.integers(19, 60, participants)})
    effects = true_effects(voxels)
    for condition, effect in effects.items():
        study.add_truth(f"effect-{condition}", effect.astype(np.float32), voxels)
    for label in labels:
        own = {condition: effect * rng.normal(1, 0.15) for condition, effect in effects.items()}
        for run in range(1, runs + 1):
            _add_run(study, f"{label}_task-objects_run-{run}", voxels, own, rng)
    return study
