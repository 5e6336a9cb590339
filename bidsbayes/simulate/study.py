"""The demo's study: participants who look at faces and houses, and one who also watches a turning wedge."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray
from bidsbayes.design.response import SPM, DoubleGamma, convolve
from bidsbayes.outputs.atomic import write_file
from bidsbayes.outputs.formats import table_bytes
from bidsbayes.simulate import phantom
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.physio import Body
from bidsbayes.simulate.signals import add_noisy_volumes, correlated_noise, head_motion, jittered_events
from bidsbayes.simulate.waves import travelling_wave
from bidsbayes.space.volume import Voxels

TR, VOLUMES, PERIOD = 2.0, 180, 30.0


# Each region's centre and radius, its response, and its effects of faces and houses in percent.
_REGIONS = {
    "visual": ((14, -84, 6), 24, DoubleGamma(delay=5.3), 2.0, 2.0),
    "fusiform": ((40, -50, -14), 19, SPM, 1.9, 0),
    "parahippocampal": ((22, -22, -20), 19, SPM, 0, 1.9),
    "medial frontal": ((0, 48, 14), 20, DoubleGamma(delay=7.2), -1.0, -1.0),
    "parietal": ((36, -50, 44), 20, SPM, 0, 0),
}
_CONDITIONS = ("face", "house")


def true_effects(voxels: Voxels) -> FloatArray:
    """(regions, conditions, voxels) mean effects."""
    return np.array(
        [np.outer(sizes, phantom.blob(voxels, centre, radius)) for centre, radius, _, *sizes in _REGIONS.values()]
    )


def _add_atlas(study: Study, voxels: Voxels) -> None:
    inside = np.array([phantom.blob(voxels, centre, radius) for centre, radius, *_ in _REGIONS.values()])
    path = study.add_truth("regions_dseg", ((inside.argmax(axis=0) + 1) * inside.any(axis=0)).astype(np.uint8), voxels)
    write_file(
        path.with_name("regions_dseg.tsv"), table_bytes({"index": range(1, len(_REGIONS) + 1), "name": _REGIONS})
    )


def _add_run(study: Study, name: str, voxels: Voxels, effects: FloatArray, rng: Generator) -> None:
    events = jittered_events(_CONDITIONS, TR * VOLUMES, rng, gaps=(7, 17), duration=6.0)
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
    for (_, _, response, *_), effect in zip(_REGIONS.values(), effects, strict=True):
        percent += np.transpose([convolve(events[name], times, response) for name in _CONDITIONS]) @ effect
    study.add_run(name, np.rint(anatomy * (1 + percent / 100)), voxels, TR, events, confounds=motion_table(motion))


def _add_wedges(study: Study, voxels: Voxels, rng: Generator) -> None:
    """A wedge that turns one way and then the other, while a wave crosses the visual region."""
    x, _, z = phantom.positions(voxels).T
    position, size = np.arctan2(z - 6, x) / (2 * np.pi) * PERIOD, phantom.blob(voxels, (10, -78, 6), 32)
    for run, (name, direction) in enumerate((("ccw", 1), ("cw", -1)), 1):
        percent = size * travelling_wave(TR * (np.arange(VOLUMES) + 0.5), 5 + direction * position, PERIOD)
        percent += 0.8 * correlated_noise(VOLUMES, len(voxels), rng)
        events = {name: np.array([[0, TR * VOLUMES, 1]])}
        study.add_run(
            f"sub-01_task-wedge_run-{run}", np.rint(phantom.anatomy(voxels) * (1 + percent / 100)), voxels, TR, events
        )


def simulate_study(
    root: Path, *, participants: int = 5, runs: int = 2, voxel_size: float = 5.0, seed: int = 0
) -> Study:
    """Write the study, with the true effects under ``sourcedata``."""
    rng, voxels = np.random.default_rng(seed), phantom.brain(voxel_size)
    labels = [f"sub-{index + 1:02d}" for index in range(participants)]
    study = Study.create(root, {"participant_id": labels, "age": rng.integers(19, 60, participants)})
    effects = true_effects(voxels)
    for condition, effect in zip(_CONDITIONS, effects.sum(axis=0), strict=True):
        study.add_truth(f"effect-{condition}", effect.astype(np.float32), voxels)
    _add_atlas(study, voxels)
    for label in labels:
        own = effects * rng.normal(1, 0.15, (len(_REGIONS), 2, 1))
        for run in range(1, runs + 1):
            _add_run(study, f"{label}_task-objects_run-{run}", voxels, own, rng)
    _add_wedges(study, voxels, rng)
    return study
