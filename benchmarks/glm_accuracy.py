"""False positives, calibration and detection beside nilearn, on the simulations that the tests also use."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from sklearn.metrics import roc_auc_score

from bidsbayes.design.nuisance import cosine_drift
from bidsbayes.design.response import convolve
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.noise import learn_noise
from bidsbayes.models.priors import adaptive
from bidsbayes.models.shared_noise import find_shared_noise
from bidsbayes.simulate.signals import add_noisy_volumes, block_events, correlated_noise, jittered_events


@dataclass(frozen=True)
class Case:
    tr: float = 2.0
    volumes: int = 240
    rho: tuple[float, float] = (0.1, 0.5)
    share: float = 1.0
    noisy: str = ""


CASES = {
    "TR 2 s": Case(),
    "TR 2 s, noisy volumes": Case(noisy="added"),
    "TR 0.8 s, noisy volumes": Case(0.8, 500, (0.5, 0.9), 0.6, "added"),
    "84 volumes, noisy volumes": Case(volumes=84, noisy="added"),
    "TR 2 s, scaled volumes": Case(noisy="scaled"),
    "TR 2 s, a scaled stretch": Case(noisy="stretch"),
}


def simulate(case: Case, voxels: int = 20_000, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Data, design and true effects, which are not zero in 12% of the voxels."""
    rng, starts = np.random.default_rng(seed), case.tr * np.arange(case.volumes)
    task = convolve(block_events(["a"], starts[-1])["a"], starts)
    design = np.column_stack([task, *cosine_drift(starts, case.tr).values(), np.ones(case.volumes)])
    noise = correlated_noise(case.volumes, voxels, rng, rho=case.rho, share=case.share)
    if case.noisy == "added":
        add_noisy_volumes(noise, rng)
    elif case.noisy:
        loud = rng.choice(case.volumes, 14, replace=False) if case.noisy == "scaled" else np.arange(100, 130)
        noise[loud] *= rng.uniform(2, 6, (len(loud), 1)) if case.noisy == "scaled" else 3
    truth = np.where(rng.random(voxels) < 0.12, rng.uniform(0.2, 1.2, voxels), 0)
    return (100 + np.outer(task, truth) + noise * rng.uniform(0.7, 1.3, voxels)).astype(np.float32), design, truth


def nilearn_z(bold: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return compute_contrast(*run_glm(bold.astype(float), design), weights).z_score()


def calibration_error(ppm: np.ndarray, true: np.ndarray) -> float:
    """The mean gap between the PPM and the true rate, over ten bins weighted by their voxels."""
    return float(np.abs(np.bincount(np.minimum(ppm * 10, 9).astype(int), ppm - true)).sum() / len(ppm))


def measure(case: Case, seed: int = 0) -> dict[str, float]:
    bold, design, truth = simulate(case, seed=seed)
    weights, active = np.eye(design.shape[1])[0], truth > 0
    (estimate,) = fit_glm(bold, design, [weights], learn_noise(bold, design, tr=case.tr)).estimates
    ppm = adaptive(estimate, 0.1, find_shared_noise(bold, design)).above
    peer = nilearn_z(bold, design, weights)
    return {
        "null": np.mean(estimate.z[~active] > 1.645),
        "nilearn null": np.mean(peer[~active] > 1.645),
        "calibration": calibration_error(ppm, active),
        "wrong": np.mean(~active[ppm > 0.95]),
        "bias": estimate.effect[active].mean() / truth[active].mean() - 1,
        "roc gain": roc_auc_score(active, estimate.z) - roc_auc_score(active, peer),
    }


def add_made_up(source: Path, folder: Path, kind: str, seed: int) -> Path:
    """A copy of a dataset with a condition x that never took place."""
    root = shutil.copytree(source, folder / "bids", copy_function=shutil.copyfile)
    rng, length = np.random.default_rng(seed), 295
    for path in sorted(root.rglob("*_events.tsv")):
        blocks = block_events(["x"], length, on=rng.uniform(8, 20), off=rng.uniform(10, 25), start=rng.uniform(0, 20))
        events = (blocks if kind == "blocks" else jittered_events(["x"], length, rng, gaps=(4, 16)))["x"]
        extra = pd.DataFrame({"onset": events[:, 0], "duration": events[:, 1], "trial_type": "x"})
        pd.concat([pd.read_csv(path, sep="\t"), extra]).to_csv(path, sep="\t", index=False)
    return root


if __name__ == "__main__":
    print(pd.DataFrame({name: measure(case) for name, case in CASES.items()}).T.round(3).to_string())
