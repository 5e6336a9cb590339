"""Oikonomou et al.'s comparison with weighted least squares: on a real run, and on a simulation of their design."""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score, roc_curve

from bidsbayes.commands.cli import main as bidsbayes
from bidsbayes.design.nuisance import polynomial_drift
from bidsbayes.design.response import convolve
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.noise import NoiseModel, learn_noise
from bidsbayes.models.variational import ard_posterior, fit_variational_glm
from bidsbayes.simulate.signals import add_noisy_volumes, block_events

MODELS = {"variational": ["glm.prior=ard"], "WLS": ["glm.prior=flat", "noise.volumes=wls"]}


def simulated(axes: plt.Axes) -> None:
    """84 volumes in blocks of 6, cubic drift, five noisy volumes."""
    rng, starts = np.random.default_rng(0), 7.0 * np.arange(84)
    task = convolve(block_events(["a"], 600, on=42, off=42, start=42)["a"], starts)
    design = np.column_stack([task, *polynomial_drift(starts, 7.0).values(), np.ones(84)])
    active, noise = np.arange(20_000) < 2400, rng.standard_normal((84, 20_000))
    add_noisy_volumes(noise, rng)
    bold = 100 + np.outer(task, 0.6 * active) + design[:, 1:4] @ rng.normal(0, 0.5, (3, 20_000)) + noise
    weights = np.eye(5)[:1]
    precision = fit_variational_glm(bold[:, ::5], design).volume_precision
    ard = ard_posterior(bold, design, weights, NoiseModel.white(1 / precision))
    scores = {"variational": ard.mean[0] / np.sqrt(ard.variance[0])}
    for name, volumes in (("WLS", "wls"), ("least squares", "none")):
        model = learn_noise(bold, design, autocorrelation=False, volumes=volumes)
        scores[name] = fit_glm(bold, design, weights, model).estimates[0].z
    for name, score in scores.items():
        print(f"ROC area, {name}: {roc_auc_score(active, score):.3f}")
        axes.plot(*roc_curve(active, score)[:2], label=name)
    axes.set(xlabel="False positive rate", ylabel="True positive rate", xlim=(0, 0.3), title="Simulation")
    axes.legend()


def real(root: Path, axes: plt.Axes) -> None:
    for name, settings in MODELS.items():
        with tempfile.TemporaryDirectory() as out:
            options = [
                f"--set={text}" for text in (*settings, "noise.autocorrelation=false", "design.drift=polynomial")
            ]
            options += ["--contrast=face=face", "--contrast=drift=polynomial_01", "--no-report"]
            assert bidsbayes([str(root), out, "participant", *options]) == 0
            maps = {
                p.name.split("contrast-")[-1][:-15]: nib.load(p).get_fdata()
                for p in Path(out).rglob("*run*contrast*.gz")
            }
            variance = pd.read_csv(next(Path(out).rglob("*timeseries.tsv")), sep="\t")["volume_variance"].to_numpy()
            task = pd.read_csv(next(Path(out).rglob("*design.tsv")), sep="\t").iloc[:, :6].sum(axis=1).to_numpy()
        mask, edge = maps["face_stat-variance"] > 0, np.abs(np.gradient(task)) > 0.1
        print(
            f"{name}: face coefficients under 0.05%: {np.mean(np.abs(maps['face_stat-postmean'][mask]) < 0.05):.2f};",
            f"drift PPM > 0.95: {np.mean(maps['drift_stat-ppm'][mask] > 0.95):.3f};",
            "median variance at block edges over elsewhere: "
            f"{np.median(variance[edge]) / np.median(variance[~edge]):.2f}",
        )
        axes.plot(variance, label=name)
    axes.set(xlabel="Volume", ylabel="Noise variance", title=root.name)
    axes.legend()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studyforrest", type=Path)
    parser.add_argument("--figure", type=Path, default=Path("docs/wls.png"))
    arguments = parser.parse_args()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(1, 2), layout="constrained")
    simulated(left)
    real(arguments.studyforrest, right)
    figure.savefig(arguments.figure, dpi=90)
