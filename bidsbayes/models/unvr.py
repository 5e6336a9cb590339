"""Regressors for physiological noise from the image alone (uNVR; Madsen 2009, section 5.5)."""

import numpy as np
import scipy

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, blocks_of
from bidsbayes.models.numerics.checks import check_bold, check_count, check_finite, check_shape
from bidsbayes.parallel import each

_ALPHA = 0.01
_MAD_TO_SD = 1.4826
_ABSOLUTE_SWEEPS = 20
_REDESCENDING_SWEEPS = 10


def residual_variance(bold: FloatArray, design: FloatArray) -> FloatArray:
    """Each voxel's mean squared least-squares residual."""
    basis = Basis.of(design)

    def variance(block: Block) -> FloatArray:
        _, residuals = basis.split(block.of(bold))
        return np.mean(residuals**2, axis=0)

    return np.concatenate(each(variance, blocks_of(np.zeros(bold.shape[1], np.intp))))


def pca_evidence(spectrum: FloatArray, rank: int, samples: int) -> float:
    """Minka's (2000) Laplace approximation to the log evidence for a number of principal components."""
    size = len(spectrum)
    kept = spectrum[:rank]
    noise = spectrum[rank:].mean()
    # The prior is uniform over the orthonormal frames of that rank.
    halves = (size - np.arange(rank)) / 2
    prior = np.sum(scipy.special.gammaln(halves) - halves * np.log(np.pi)) - rank * np.log(2)
    fit = -samples / 2 * (np.log(kept).sum() + (size - rank) * np.log(noise))
    # The posterior's curvature, for each rotation of a kept component toward a later one.
    inverse = 1 / np.append(kept, np.full(size - rank, noise))
    later = np.arange(size) > np.arange(rank)[:, None]
    curvature = ((kept[:, None] - spectrum) * (inverse - inverse[:rank, None]))[later] * samples
    log_curvature = np.log(np.maximum(curvature, 1e-300)).sum()
    rotations = size * rank - rank * (rank + 1) / 2
    volume = (rotations + rank) * np.log(2 * np.pi) - log_curvature - rank * np.log(samples)
    return float(prior + fit + volume / 2)


def noise_components(
    series: FloatArray, removed: FloatArray, count: int | None = None, *, most: int = 40
) -> FloatArray:
    """The leading time courses of some noisy voxels, which all count alike whatever their variance.

    Parameters
    ----------
    series : (volumes, voxels) array
        In any units.
    removed : (volumes, columns) array
        What to project out first, such as a constant and drift.
    count : int, optional
        How many to take, if the data hold as many. By default the evidence chooses, and may choose none.
    most : int
        The most that the evidence may choose.

    Returns
    -------
    (volumes, components) array
        Orthogonal columns of unit mean square, the strongest first.
    """
    check_bold(series, "series")
    check_shape("removed", removed, volumes=len(series), columns=None)
    check_finite("removed", removed, "columns")
    if count is not None:
        check_count("count", count, least=0)
    check_count("most", most, least=0)
    volumes = len(series)
    basis = Basis.of(np.asarray(removed))
    if basis.dof == 0:
        raise DataError(f"`removed` spans all {volumes} volumes, so nothing is left to take components from.")
    values = basis.remove(series.astype(np.float64))
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    rising = np.linalg.eigh(values @ values.T)
    spectrum = rising.eigenvalues[::-1]
    spectrum = spectrum[spectrum > 1e-10 * spectrum[0]]
    if not len(spectrum):
        return np.empty((volumes, 0))
    if count is None:
        ranks = range(min(most, len(spectrum) // 2) + 1)
        count = int(np.argmax([pca_evidence(spectrum, rank, volumes) for rank in ranks]))
    vectors = rising.eigenvectors[:, ::-1][:, : min(count, len(spectrum))]
    signs = np.sign(np.sum(vectors**3, axis=0) + 1e-300)  # the same, whichever the library chose
    return vectors * signs * np.sqrt(volumes)


def _robust_residuals(values: FloatArray, rows: FloatArray, ridge: float) -> FloatArray:
    """What a regression of values on (n, voxels) rows leaves: least absolute errors first, then without outliers."""

    def residuals(weights: FloatArray) -> FloatArray:
        weighted = rows * weights
        amounts = np.linalg.solve(weighted @ rows.T + ridge * np.eye(len(rows)), weighted @ values)
        return values - amounts @ rows

    left = values
    for _ in range(_ABSOLUTE_SWEEPS):
        left = residuals(1 / np.maximum(np.abs(left), 1))
    for _ in range(_REDESCENDING_SWEEPS):
        scale = max(1.0, _MAD_TO_SD * np.median(np.abs(left)))
        left = residuals(np.exp(-((left / scale) ** 2) / 8))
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
    width = np.clip(np.median(statistic) / scipy.special.chdtri(len(scores), 0.5), 1, 3)
    return statistic > width * scipy.special.chdtri(len(scores), _ALPHA)
