"""The variational GLM of Oikonomou, Tripoliti and Fotiadis, with automatic relevance determination (ARD).

y_n = X b_n + e_n      e_nt ~ N(0, 1/(s_n w_t))      b_nk ~ N(0, 1/a_nk)      s, w, a ~ Gamma(1e-6, 1e-6)
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.arguments import check_dof, checked_designs
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, blocks_of
from bidsbayes.models.numerics.checks import check_count
from bidsbayes.models.numerics.gls import Projector, Whitened, each_block
from bidsbayes.models.numerics.ridge import Products, RidgePosterior, ridge_posterior
from bidsbayes.parallel import each

VAGUE = 1e-6  # the shape and the rate of every gamma prior
_PLAIN_SWEEPS = 3
_FAST_SWEEPS = 9


@dataclass(frozen=True)
class VariationalGlm:
    coefficients: FloatArray  # (columns, voxels), posterior means
    noise_precision: FloatArray  # (voxels,), s
    volume_precision: FloatArray  # (volumes,), w, with geometric mean 1
    free_energy: FloatArray  # after each sweep


@dataclass(frozen=True)
class ArdPosterior:
    mean: FloatArray  # (contrasts, voxels)
    variance: FloatArray  # (contrasts, voxels)
    noise_ratio: FloatArray  # (voxels,): this fit's noise variance over that of the fit with a flat prior


def gamma_terms(shape: FloatArray | float, mean: FloatArray, vague: float = VAGUE) -> float:
    """(shape - vague) <ln x> minus the divergence from the prior, summed over gamma factors with these means."""
    rate = shape / mean
    terms = (
        scipy.special.gammaln(shape)
        - shape * np.log(rate)
        + vague * np.log(vague)
        - scipy.special.gammaln(vague)
        + shape
        - vague * mean
    )
    return float(np.sum(terms))


class _Factors:
    """q(a) and q(s) of a block of voxels, from which q(b) follows."""

    def __init__(
        self, gram: FloatArray, which: IntArray, noise_variance: FloatArray, volumes: int, unit: float = 1.0
    ) -> None:
        """Start from a prior so weak that the first sweep gives least squares. `unit` stands for one percent."""
        self.volumes = volumes
        self.noise_rate = VAGUE * unit**2
        self.noise_precision = 1 / np.maximum(noise_variance, 1e-30)
        column_energy = np.diagonal(gram, axis1=1, axis2=2)[which].T
        self.relevance = np.asfortranarray(1e-9 * column_energy * self.noise_precision + 1e-30)

    def sweep(self, products: Products, rows: FloatArray, *, fast: bool = False) -> RidgePosterior:
        """Update b, s and a. Gives q(b), with the variance of each of `rows` @ b."""
        posterior = ridge_posterior(products, self.noise_precision, self.relevance, rows)
        mean = posterior.mean
        variance = posterior.variance
        shrunk = self.relevance * variance
        # (s X'WX + diag a) C = I turns the trace and the quadratic form into sums over columns.
        penalty = np.sum(self.relevance * mean**2 + shrunk - 1, axis=0) / self.noise_precision
        squares = products.energy - np.sum(mean * products.cross, axis=0) - penalty
        squares = np.maximum(squares, 1e-14 * products.energy)
        self.noise_precision = (VAGUE + self.volumes / 2) / (self.noise_rate + squares / 2)
        if fast:  # MacKay's form has the same fixed point, and nears it geometrically
            self.relevance = (2 * VAGUE + np.maximum(1 - shrunk, 0)) / (2 * VAGUE + mean**2)
        else:
            self.relevance = (VAGUE + 0.5) / (VAGUE + (mean**2 + variance) / 2)
        return posterior

    def free_energy(self, posterior: RidgePosterior) -> float:
        """The terms of the free energy that do not hold w."""
        prior = posterior.mean.size - np.sum(self.relevance * (posterior.mean**2 + posterior.variance))
        bound = (prior + posterior.log_determinant.sum()) / 2 + gamma_terms(VAGUE + 0.5, self.relevance)
        return bound + gamma_terms(VAGUE + self.volumes / 2, self.noise_precision)


class _Part:
    """A block of voxels in the published model."""

    def __init__(self, bold: FloatArray, designs: FloatArray, block: Block) -> None:
        self.design = designs[block.group]
        self.data = block.of(bold).astype(np.float64)
        basis = Basis.of(self.design)
        check_dof(basis)
        noise_variance = np.sum(basis.remove(self.data) ** 2, axis=0) / basis.dof
        self.which = np.zeros(self.data.shape[1], np.intp)
        self.factors = _Factors((self.design.T @ self.design)[None], self.which, noise_variance, len(bold))

    def sweep(self, volume_precision: FloatArray) -> "_Swept":
        weighted = self.design.T * volume_precision
        gram = (weighted @ self.design)[None]
        products = Products(gram, self.which, weighted @ self.data, volume_precision @ self.data**2)
        posterior = self.factors.sweep(products, self.design)
        squares = (self.data - self.design @ posterior.mean) ** 2 + posterior.row_variance
        return _Swept(posterior.mean, squares @ self.factors.noise_precision, self.factors.free_energy(posterior))


@dataclass(frozen=True)
class _Swept:
    coefficients: FloatArray  # (columns, voxels)
    squares: FloatArray  # (volumes,): sum_n s_n <e_nt^2>
    free_energy: float


def fit_variational_glm(
    bold: FloatArray, design: FloatArray, *, sweeps: int = 25, groups: IntArray | None = None
) -> VariationalGlm:
    """Run the published updates of b, a, s and w on all voxels together, from least squares and w = 1.

    Parameters
    ----------
    bold : (volumes, voxels)
        In percent, for which the vague priors are meant.
    design : (volumes, columns), or (groups, volumes, columns)
    sweeps : int
        How many times each factor is updated.
    groups : (voxels,), optional
        The index of each voxel's design, where there are several.

    Returns
    -------
    VariationalGlm
        The (columns, voxels) coefficients, the noise's precision in each voxel and each volume, and the (sweeps,) free
        energy in nats, which never falls.
    """
    check_count("sweeps", sweeps)
    designs, groups = checked_designs(bold, design, groups)
    volumes, voxels = bold.shape
    blocks = blocks_of(groups)
    parts = each(partial(_Part, bold, designs), blocks)
    volume_precision = np.ones(volumes)
    free_energy = []
    for _ in range(sweeps):
        swept = each(partial(_Part.sweep, volume_precision=volume_precision), parts)
        squares = np.sum([result.squares for result in swept], axis=0)
        volume_precision = (VAGUE + voxels / 2) / (VAGUE + squares / 2)
        misfit = (volume_precision @ squares + bold.size * np.log(2 * np.pi)) / 2
        of_volumes = gamma_terms(VAGUE + voxels / 2, volume_precision) - misfit
        free_energy.append(of_volumes + sum(result.free_energy for result in swept))

    scale = np.exp(np.mean(np.log(volume_precision)))  # the data tell only the products of s and w
    coefficients = np.empty((designs.shape[2], voxels))
    noise_precision = np.empty(voxels)
    for block, part, result in zip(blocks, parts, swept, strict=True):
        coefficients[:, block.voxels] = result.coefficients
        noise_precision[block.voxels] = part.factors.noise_precision * scale
    return VariationalGlm(coefficients, noise_precision, volume_precision / scale, np.array(free_energy))


def _whitened_products(projector: Projector, data: Whitened) -> Products:
    designs = projector.root @ projector.basis.loadings  # whitened under each class, in their own orthonormal bases
    cross = np.empty((designs.shape[2], len(data.classes)), order="F")
    for index in np.unique(data.classes):
        members = data.classes == index
        cross[:, members] = designs[index].T @ data.coordinates[:, members]
    energy = data.rest + np.sum(data.coordinates**2, axis=0)
    return Products(designs.mT @ designs, data.classes, cross, energy)


def ard_posterior(
    bold: FloatArray,
    design: FloatArray,
    contrasts: FloatArray,
    noise: NoiseModel,
    *,
    groups: IntArray | None = None,
    unit: float = 1.0,
) -> ArdPosterior:
    """The posterior of (contrasts, columns) weights, from the updates of b, a and s on each voxel's whitened data.

    `unit` is the size of noise that stands for one percent, for which the vague prior on s is meant.
    """
    designs, groups = as_groups(bold, design, groups)
    volumes, voxels = bold.shape
    rows = np.ascontiguousarray(contrasts, np.float64)
    no_rows = rows[:0]
    out = ArdPosterior(np.empty((len(rows), voxels)), np.empty((len(rows), voxels)), np.empty(voxels))

    def fit(block: Block, projector: Projector) -> None:
        data = projector.most_probable(block.of(bold), noise.weights)
        products = _whitened_products(projector, data)
        factors = _Factors(products.gram, products.which, data.rest / projector.basis.dof, volumes, unit)
        for _ in range(_PLAIN_SWEEPS):
            factors.sweep(products, no_rows)
        for _ in range(_FAST_SWEEPS):
            factors.sweep(products, no_rows, fast=True)
        posterior = factors.sweep(products, rows)
        out.mean[:, block.voxels] = rows @ posterior.mean
        out.variance[:, block.voxels] = posterior.row_variance
        out.noise_ratio[block.voxels] = projector.basis.dof / (data.rest * factors.noise_precision)

    each_block(fit, designs, groups, noise.filters)
    return out
