"""The Gibbs sampler beside the same sampler in numpy, and 200 regions beside nilearn's FIR fit."""

import numpy as np
from sklearn.cluster import MiniBatchKMeans

from benchmarks.harness import app, compare, ellipsoid, large_run, nilearn
from benchmarks.physio_speed import seconds
from bidsbayes.design.response import SPM
from bidsbayes.models.hrf import Statistics, fit_regional_hrf, pilot, smoothness
from bidsbayes.simulate.files import Study

LAGS = 24
CANONICAL = SPM.impulse(np.arange(1.0, LAGS + 1)) / SPM.impulse(np.array(5.0))


class _NumpyChain:
    """The state of one chain, in the symbols of `bidsbayes.models.hrf`."""

    def __init__(self, statistics: Statistics, rng: np.random.Generator) -> None:
        self.rng = rng
        self.statistics = statistics
        self.gram = statistics.gram.transpose(0, 2, 1, 3).copy()
        self.conditions, _, self.voxels = statistics.cross.shape
        self.prior = smoothness(LAGS)
        self.b0, self.v0 = pilot(statistics, CANONICAL)
        self.h = CANONICAL * np.sqrt(LAGS / (CANONICAL @ self.prior @ CANONICAL))
        self.a = np.zeros((self.conditions, self.voxels))
        self.s = statistics.energy / statistics.dof
        self.mu = np.zeros(self.conditions)
        self.v = np.full(self.conditions, self.v0)

    def sweep(self) -> None:
        gram = self.gram @ self.h @ self.h
        cross = self.h @ self.statistics.cross
        self._draw_levels(gram, cross)
        self._draw_noise(gram, cross)
        self._draw_level_prior()
        self._draw_shape()
        for factor in np.exp(0.3 * self.rng.standard_normal(3)):
            self._try_scale(factor)

    def _draw_levels(self, gram: np.ndarray, cross: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(gram * np.sqrt(np.outer(self.v, self.v)))
        basis = np.sqrt(self.v)[:, None] * vectors
        variance = 1 / (1 + values[:, None] / self.s)
        mean = variance * (basis.T @ (cross / self.s + (self.mu / self.v)[:, None]))
        self.a = basis @ (mean + np.sqrt(variance) * self.rng.standard_normal(cross.shape))

    def _draw_noise(self, gram: np.ndarray, cross: np.ndarray) -> None:
        left = self.statistics.energy - np.sum(self.a * (2 * cross - gram @ self.a), axis=0)
        self.s = left / (2 * self.rng.standard_gamma(self.statistics.dof / 2, self.voxels))

    def _draw_level_prior(self) -> None:
        precision = self.voxels / self.v + 1 / self.v0
        mean = self.a.sum(axis=1) / (self.v * precision)
        self.mu = mean + self.rng.standard_normal(self.conditions) / np.sqrt(precision)
        scale = self.b0 + np.sum((self.a - self.mu[:, None]) ** 2, axis=1) / 2
        self.v = scale / self.rng.standard_gamma(1 + self.voxels / 2, self.conditions)

    def _draw_shape(self) -> None:
        weighted = self.a / self.s
        root = np.linalg.cholesky(self.prior + np.tensordot(weighted @ self.a.T, self.gram))
        moments = (self.statistics.cross @ weighted[..., None]).sum(axis=0)[:, 0]
        self.h = np.linalg.solve(root.T, np.linalg.solve(root, moments) + self.rng.standard_normal(LAGS))

    def _try_scale(self, factor: float) -> None:
        """A Metropolis move along the scale that the shape and the levels share."""
        log_ratio = (
            (LAGS + self.conditions) * np.log(factor)
            - (factor**2 - 1) * (self.h @ self.prior @ self.h / 2 + np.sum(self.b0 / self.v))
            - (factor**-2 - 1) * (self.mu @ self.mu) / (2 * self.v0)
        )
        if np.log(self.rng.random()) < log_ratio:
            self.h *= factor
            self.a /= factor
            self.mu /= factor
            self.v /= factor**2


def numpy_chain(statistics: Statistics, sweeps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the unit shape and the levels at its peak, without the two moves that only speed mixing."""
    chain = _NumpyChain(statistics, rng)
    shapes = []
    levels = []
    for _ in range(sweeps):
        chain.sweep()
        shapes.append(chain.h / np.linalg.norm(chain.h))
        levels.append(chain.a * chain.h.max())
    return np.array(shapes), np.array(levels)


def region(volumes: int, voxels: int, rng: np.random.Generator) -> Statistics:
    stimuli = (rng.random((volumes, 2, LAGS)) < 0.15).astype(float)
    levels = rng.normal(1, 0.3, (2, voxels))
    bold = stimuli @ CANONICAL @ levels + rng.standard_normal((volumes, voxels))
    return Statistics.of(bold, stimuli)


def _sweep_seconds(statistics: Statistics, rng: np.random.Generator) -> float:
    """Four chains of 3,000 kept draws make 16,000 sweeps."""
    return seconds(lambda: fit_regional_hrf(statistics, CANONICAL, rng=rng, draws=3000)) / 16_000


def compare_sweeps() -> None:
    rng = np.random.default_rng(0)
    short = region(100, 100, rng)
    long = region(3000, 100, rng)
    of_short = _sweep_seconds(short, rng)
    of_long = _sweep_seconds(long, rng)
    plain = seconds(lambda: numpy_chain(short, 4000, rng)) / 4000
    print(f"A sweep of 100 voxels, with its share of the summaries: {of_short * 1e6:.1f} us for 100 volumes,")
    print(
        f"{of_long * 1e6:.1f} us for 3,000, and {plain / of_short:.1f} times faster than numpy's {plain * 1e6:.0f} us"
    )


def compare_with_fir() -> None:
    root = large_run(70_000)
    voxels = ellipsoid(70_000)
    labels = MiniBatchKMeans(200, random_state=0).fit_predict(voxels.indices.astype(float)) + 1
    atlas = Study(root).add_truth("atlas", labels.astype(np.int16), voxels)
    compare({"nilearn's FIR fit": nilearn("fir", root), "200 regions": app(root, "--analysis=hrf", "--atlas", atlas)})


if __name__ == "__main__":
    compare_sweeps()
    compare_with_fir()
