"""The simulation of Makni et al. (2004): ten voxels, two conditions, and 100 volumes of AR(1) noise."""

import numpy as np
import pandas as pd
from scipy import linalg

from benchmarks.hrf_speed import CANONICAL
from bidsbayes.models.hrf import Statistics, fit_regional_hrf


def stimuli_of(rng: np.random.Generator, volumes: int = 100, lags: int = 24) -> np.ndarray:
    """(volumes, 2, lags): two conditions in random order, two to five volumes apart."""
    onsets = np.cumsum(rng.integers(2, 6, volumes))
    onsets = onsets[onsets < volumes]
    trains = np.zeros((2, volumes))
    trains[rng.permutation(len(onsets)) % 2, onsets] = 1
    return np.stack([linalg.toeplitz(train, np.zeros(lags + 1))[:, 1:] for train in trains], axis=1)


def papers_simulation(seeds: int = 25) -> pd.DataFrame:
    """A row of measures for each seed."""
    covariance = linalg.toeplitz(0.9 ** np.arange(100)) / 0.19
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    unit = CANONICAL / np.linalg.norm(CANONICAL)
    rows = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        stimuli = stimuli_of(rng)
        levels = rng.normal([[2] * 7 + [8] * 3, [10] * 10], 0.1**0.5)
        bold = whiten @ (stimuli @ CANONICAL) @ levels + rng.normal(0, 0.3**0.5, (100, 10))
        fit = fit_regional_hrf(Statistics.of(bold, np.tensordot(whiten, stimuli, 1)), CANONICAL, rng=rng)
        shapes = fit.shapes.reshape(-1, len(unit))
        low, high = np.percentile(shapes, [2.5, 97.5], axis=0)
        rows.append(
            {
                "correlation": np.corrcoef(shapes.mean(axis=0), unit)[0, 1],
                "level_error": np.linalg.norm(fit.mean - levels) / np.linalg.norm(levels),
                "rhat": fit.rhat,
                "ess": fit.ess,
                "shape_coverage": np.mean((low < unit) & (unit < high)),
                "level_coverage": np.mean(np.abs(fit.mean - levels) < 1.96 * fit.sd),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print(papers_simulation().agg(["min", "mean", "max"]).round(4).to_string())
