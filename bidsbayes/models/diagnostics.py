"""Three tests of whether residuals are white and normal (Luo and Nichols 2003), on Theil's BLUS residuals."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, batches_of
from bidsbayes.models.numerics.checks import check_bold, check_finite
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.models.residual_statistics import ByTest, significance, statistics
from bidsbayes.parallel import each

TESTS = ByTest._fields
LEAST_RESIDUALS = 12


class Blus:
    """Turns least-squares residuals, which the design correlates, into fewer that are white if the noise is."""

    def __init__(self, vectors: FloatArray, base: IntArray | None = None) -> None:
        """`vectors` is an orthonormal basis of the design. The `base` volumes get no residual of their own."""
        from scipy.linalg import qr

        if base is None:  # the volumes that best determine the design
            _, pivots = qr(vectors.T, mode="r", pivoting=True)
            base = np.sort(pivots[: vectors.shape[1]])
        self.base = base
        self._rest = np.delete(np.arange(len(vectors)), self.base)
        left, singular, right = np.linalg.svd(vectors[self.base])
        self._correction = (vectors[self._rest] @ (right.T / (1 + singular)) @ left.T).astype(np.float32)

    def __call__(self, residuals: FloatArray) -> FloatArray:
        return residuals[self._rest] - self._correction @ residuals[self.base]


class _Residuals:
    """The BLUS residuals of one design, whitened if there is a model of the noise."""

    def __init__(self, basis: Basis, noise: NoiseModel | None) -> None:
        self._basis = basis
        self._plain = Blus(basis.vectors)
        self._noise = noise
        self._projector = None if noise is None else Projector(basis, noise.filters)
        self._whitened: dict[int, Blus] = {}

    def of(self, bold: FloatArray) -> FloatArray:
        """(dof, voxels)."""
        if self._noise is None or self._projector is None:
            _, residuals = self._basis.split(bold)
            return self._plain(residuals)
        scores = self._projector.score(bold)
        classes = scores.responsibilities(self._noise.weights).argmax(axis=0)
        out = np.empty((self._basis.dof, len(classes)), np.float32)
        for index in np.unique(classes):
            members = classes == index
            residuals = self._projector.whitened_residuals(scores, index, members)
            out[:, members] = self._under_class(self._projector, index)(residuals)
        return out

    def _under_class(self, projector: Projector, index: int) -> Blus:
        if index not in self._whitened:
            vectors = projector.filters.whiten(index, self._basis.vectors) @ projector.inverse_root[index]
            self._whitened[index] = Blus(vectors, self._plain.base)
        return self._whitened[index]


def diagnose(
    bold: FloatArray, design: FloatArray, noise: NoiseModel | None = None, *, groups: IntArray | None = None
) -> FloatArray:
    """Test whether each voxel's residuals are white and normal.

    Parameters
    ----------
    bold : (volumes, voxels) array
        In any units.
    design : (volumes, columns) or (groups, volumes, columns) array
        It must leave at least `LEAST_RESIDUALS` degrees of freedom.
    noise : NoiseModel, optional
        From `learn_noise`. With it, each voxel is first whitened under its most probable class.
    groups : (voxels,) integer array, optional
        Which of several designs each voxel has.

    Returns
    -------
    (3, voxels) array
        -log10 p for the `TESTS`: of dependence (the cumulative periodogram), of correlation (Durbin-Watson) and of
        normality (Shapiro-Wilk).
    """
    check_bold(bold)
    designs, groups = as_groups(bold, design, groups)
    check_finite("design", designs, "columns")
    if noise is not None and len(noise.extra) != len(bold):
        raise UsageError(f"`noise` was learned from {len(noise.extra)} volumes, but `bold` has {len(bold)}.")
    out = np.empty((len(TESTS), bold.shape[1]), np.float32)

    def test(blocks: Sequence[Block]) -> None:
        basis = Basis.of(designs[blocks[0].group])
        if basis.dof < LEAST_RESIDUALS:
            raise DataError(f"The design leaves {basis.dof} residuals, and the tests need {LEAST_RESIDUALS}.")
        residuals = _Residuals(basis, noise)
        for block in blocks:
            out[:, block.voxels] = significance(statistics(residuals.of(block.of(bold))), basis.dof)

    each(test, batches_of(groups))
    return out
