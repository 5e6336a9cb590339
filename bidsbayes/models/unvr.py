"""Regressors for physiological noise from the image alone (uNVR; Madsen 2009, section 5.5)."""

import numpy as np
from scipy.special import chdtri, gammaln

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, blocks_of
from bidsbayes.parallel import each


def residual_variance(bold: FloatArray, design: FloatArray) -> FloatArray:
    """Each voxel's mean squared least-squares residual."""
    basis = Basis.of(design)

    def variance(block: Block) -> FloatArray:
        return np.mean(basis.split(block.of(bold))[1] ** 2, axis=0)

    return np.concatenate(each(variance, blocks_of(np.zeros(bold.shape[1], np.intp))))


def pca_evidence(spectrum: FloatArray, rank: int, samples: int) -> float:
    """Minka's (2000) Laplace approximation to the log evidence for a number of principal components."""
    size, kept = len(spectrum), spectrum[:rank]
    rest = spectrum[rank:].mean()
    halves = (size - np.arange(rank)) / 2
    parameters = size * rank - rank * (rank + 1) / 2
    inverse = 1 / np.append(kept, np.full(size - rank, rest))
    later = np.arange(size) > np.arange(rank)[:, None]
    curvature = ((kept[:, None] - spectrum) * (inverse - inverse[:rank, None]))[later] * samples
    prior = np.sum(gammaln(halves) - halves * np.log(np.pi)) - rank * np.log(2)
    fit = -samples / 2 * (np.log(kept).sum() + (size - rank) * np.log(rest))
    volume = (
        (parameters + rank) * np.log(2 * np.pi) - np.log(np.maximum(curvature, 1e-300)).sum() - rank * np.log(samples)
    )
    return float(prior + fit + volume / 2)


def noise_components(
    series: FloatArray, removed: FloatArray, count: int | None = None, *, most: int = 40
) -> FloatArray:
    """The (volumes, components) leading time courses of some voxels, each of unit sd.

    The columns `removed` are projected out first. Without a `count`, the evidence chooses one up to `most`.
    """
    values = Basis.of(removed).remove(series.astype(np.float64))
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    spectrum, vectors = np.linalg.eigh(values @ values.T)
    spectrum, vectors = spectrum[::-1], vectors[:, ::-1]
    spectrum = spectrum[spectrum > 1e-10 * spectrum[0]]
    if count is None:
        ranks = range(min(most, len(spectrum) // 2) + 1)
        count = int(np.argmax([pca_evidence(spectrum, rank, len(series)) for rank in ranks]))
    vectors = vectors[:, : min(count, len(spectrum))]
    return vectors * np.sign(np.sum(vectors**3, axis=0) + 1e-300) * np.sqrt(len(series))


def _robust_residuals(values: FloatArray, rows: FloatArray, ridge: float) -> FloatArray:
    """What a regression of values on (n, voxels) rows leaves: least absolute errors first, then without outliers."""
    left = values
    for sweep in range(30):
        scale = max(1.0, 1.4826 * np.median(np.abs(left)))
        weights = 1 / np.maximum(np.abs(left), 1) if sweep < 20 else np.exp(-((left / scale) ** 2) / 8)
        weighted = rows * weights
        amounts = np.linalg.solve(weighted @ rows.T + ridge * np.eye(len(rows)), weighted @ values)
        left = values - amounts @ rows
    return left


def reached_by_task(series: FloatArray, task: FloatArray, nuisance: FloatArray, *, most: int = 40) -> BoolArray:
    """Which of some noisy (volumes, voxels) series respond to the task, at p < 0.01.

    Their shared noise hides a response, and partly follows the task by chance. That part is proportional to each
    voxel's loadings on the noise, so a robust regression across voxels separates it from the response.
    """
    others = Basis.of(nuisance)
    directions = Basis.of(others.remove(task)).vectors
    if not directions.size:
        return np.zeros(series.shape[1], bool)
    values = others.remove(series.astype(np.float64))
    effects = directions.T @ values
    values -= directions @ effects
    components = Basis.of(noise_components(values, nuisance, most=most)).vectors
    loadings = components.T @ values
    dof = max(others.dof - len(effects) - len(loadings), 1)
    own_sd = np.linalg.norm(values - components @ loadings, axis=0) / np.sqrt(dof) + 1e-300
    scores = np.array([_robust_residuals(row / own_sd, loadings / own_sd, dof) for row in effects])
    statistic = np.sum(scores**2, axis=0)
    # Autocorrelation widens the null, and the typical voxel tells by how much, unless most respond.
    width = np.clip(np.median(statistic) / chdtri(len(scores), 0.5), 1, 3)
    return statistic > width * chdtri(len(scores), 0.01)
