"""The Gibbs sampler beside the same sampler in numpy, and 200 regions beside nilearn's FIR fit."""

import numpy as np
from sklearn.cluster import MiniBatchKMeans

from benchmarks.harness import app, ellipsoid, large_run, show, timed
from benchmarks.physio_speed import seconds
from bidsbayes.design.response import SPM
from bidsbayes.models.hrf import Statistics, fit_regional_hrf, pilot, smoothness
from bidsbayes.simulate.files import Study

CANONICAL = SPM.impulse(np.arange(1.0, 25)) / SPM.impulse(np.array(5.0))


def numpy_chain(statistics: Statistics, sweeps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the unit shape and the levels at its peak, without the two moves that only speed mixing."""
    (conditions, lags, voxels), (b0, v0), prior = statistics.cross.shape, pilot(statistics, CANONICAL), smoothness(24)
    gram, cross = statistics.gram.transpose(0, 2, 1, 3).copy(), statistics.cross
    h, s = CANONICAL * np.sqrt(lags / (CANONICAL @ prior @ CANONICAL)), statistics.energy / statistics.dof
    mu, v, shapes, levels = np.zeros(conditions), np.full(conditions, v0), [], []
    for _ in range(sweeps):
        g, b = gram @ h @ h, h @ cross
        values, vectors = np.linalg.eigh(g * np.sqrt(np.outer(v, v)))
        basis, variance = np.sqrt(v)[:, None] * vectors, 1 / (1 + values[:, None] / s)
        a = basis @ (
            variance * (basis.T @ (b / s + (mu / v)[:, None])) + np.sqrt(variance) * rng.standard_normal(b.shape)
        )
        s = (statistics.energy - np.sum(a * (2 * b - g @ a), axis=0)) / (
            2 * rng.standard_gamma(statistics.dof / 2, voxels)
        )
        k = voxels / v + 1 / v0
        mu = a.sum(axis=1) / (v * k) + rng.standard_normal(conditions) / np.sqrt(k)
        v = (b0 + np.sum((a - mu[:, None]) ** 2, axis=1) / 2) / rng.standard_gamma(1 + voxels / 2, conditions)
        root = np.linalg.cholesky(prior + np.tensordot((a / s) @ a.T, gram))
        h = np.linalg.solve(
            root.T, np.linalg.solve(root, (cross @ (a / s)[..., None]).sum(axis=0)[:, 0]) + rng.standard_normal(lags)
        )
        for c in np.exp(0.3 * rng.standard_normal(3)):
            ratio = (
                (lags + conditions) * np.log(c)
                - (c**2 - 1) * (h @ prior @ h / 2 + np.sum(b0 / v))
                - (c**-2 - 1) * (mu @ mu) / (2 * v0)
            )
            if np.log(rng.random()) < ratio:
                h, a, mu, v = c * h, a / c, mu / c, v / c**2
        shapes.append(h / np.linalg.norm(h))
        levels.append(a * h.max())
    return np.array(shapes), np.array(levels)


def region(volumes: int, voxels: int, rng: np.random.Generator) -> Statistics:
    stimuli = (rng.random((volumes, 2, 24)) < 0.15) * 1.0
    return Statistics.of(
        stimuli @ CANONICAL @ rng.normal(1, 0.3, (2, voxels)) + rng.standard_normal((volumes, voxels)), stimuli
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    short, long = region(100, 100, rng), region(3000, 100, rng)
    costs = [seconds(lambda s=s: fit_regional_hrf(s, CANONICAL, rng=rng, draws=3000)) / 16_000 for s in (short, long)]
    plain = seconds(lambda: numpy_chain(short, 4000, rng)) / 4000
    print(f"A sweep of 100 voxels, with its share of the summaries: {costs[0] * 1e6:.1f} us for 100 volumes,")
    print(
        f"{costs[1] * 1e6:.1f} us for 3,000, and {plain / costs[0]:.1f} times faster than numpy's {plain * 1e6:.0f} us"
    )
    root, voxels = large_run(70_000), ellipsoid(70_000)
    labels = MiniBatchKMeans(200, random_state=0).fit_predict(voxels.indices * 1.0) + 1
    atlas = Study(root).add_truth("atlas", labels.astype(np.int16), voxels)
    peer = timed("-m", "benchmarks.peers", "fir", root)
    show("nilearn's FIR fit", peer, peer)
    show("200 regions", app(root, "--analysis=hrf", "--atlas", atlas, repeats=1), peer)
