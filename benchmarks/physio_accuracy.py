"""RETROICOR, uNVR and CompCor on a simulated run with interleaved slices and strong cardiac noise."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from bidsbayes.commands.cli import main as bidsbayes
from bidsbayes.design.response import convolve
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.phantom import box
from bidsbayes.simulate.physio import Body
from bidsbayes.simulate.signals import block_events

TR, VOLUMES, THERMAL = 2.37, 300, 0.5
VOXELS = box((24, 24, 12))
SLICE_TIMES = np.argsort([*range(0, 12, 2), *range(1, 12, 2)]) * TR / 12
_X, _Y, _Z = VOXELS.indices.T
PULSING, ACTIVE = _X < 4, _Y < 3  # some voxels are both


def simulate(root: Path, *, recording: bool = True, seed: int = 0) -> Study:
    """Cardiac noise of four times the thermal sd, and an effect of 1%. CompCor comes from pulsing, inactive voxels."""
    rng, study = np.random.default_rng(seed), Study.create(root)
    body, events = Body.draw(TR * VOLUMES, rng), block_events(["a"], TR * VOLUMES)
    times = TR * np.arange(VOLUMES)[:, None] + SLICE_TIMES
    percent = THERMAL * rng.standard_normal((VOLUMES, len(VOXELS))) + convolve(events["a"], times)[:, _Z] * ACTIVE
    percent += body.noise(times[:, _Z], 4 * THERMAL * PULSING, 0.0, rng)
    components = np.linalg.svd(percent[:, PULSING & ~ACTIVE], full_matrices=False)[0][:, :6]
    confounds = {f"a_comp_cor_{index:02d}": column for index, column in enumerate(components.T)}
    sidecar = {"SliceTiming": SLICE_TIMES}
    study.add_run(
        "sub-01_task-t", 1000 + 10 * percent, VOXELS, TR, events, space=None, sidecar=sidecar, confounds=confounds
    )
    if recording:
        clock = np.arange(-3.21, TR * VOLUMES + 3, 0.01)
        pulse = body.pulse_wave(clock) + rng.normal(0, 0.02, len(clock))
        study.add_recording("sub-01_task-t", {"cardiac": pulse, "respiratory": body.belt(clock)}, 100, clock[0])
    return study


def measure(study: Study, out: Path, *options: str) -> dict[str, float]:
    assert (
        bidsbayes(
            [str(study.root), str(out), "participant", "--no-report", "--analysis", "glm", "diagnostics", *options]
        )
        == 0
    )
    sd, z, effect = (
        VOXELS.gather(nib.load(next(out.rglob(f"*stat-{s}_*.gz"))).get_fdata()) for s in ("noisesd", "z", "effect")
    )
    ladder = pd.read_csv(next(out.rglob("*summary.tsv")), sep="\t")
    return {
        "noise": np.median(sd[PULSING]) / THERMAL,
        "null": np.mean(np.abs(z[~ACTIVE]) > 1.96),
        "null, pulsing": np.mean(np.abs(z[~ACTIVE & PULSING]) > 1.96),
        "effect": effect[ACTIVE].mean(),
        "effect, pulsing": effect[ACTIVE & PULSING].mean(),
        **dict(zip(ladder.test[-6:-3], ladder.ratio[-6:-3], strict=True)),
    }


MODELS = {
    "none": ["--nuisance", "none"],
    "RETROICOR, slice-wise": [],
    "RETROICOR, one design": ["--set", "design.slicewise=false"],
    "uNVR": ["--nuisance", "unvr"],
    "uNVR, task protected": ["--nuisance", "unvr", "--set", "unvr.protect_task=true"],
    "CompCor": ["--nuisance", "acompcor"],
}

if __name__ == "__main__":
    rows = []
    for seed in range(8):
        with tempfile.TemporaryDirectory() as folder:
            study = simulate(Path(folder, "bids"), seed=seed)
            rows += [
                {"model": name} | measure(study, Path(folder, "out"), *options) for name, options in MODELS.items()
            ]
    print(pd.DataFrame(rows).groupby("model", sort=False).mean().round(3).to_string())
