"""The participants' residual maps, from which the group's shared noise and its null maps are made."""

from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.models.arguments import check_group_data
from bidsbayes.models.group_prior import FEW_EFFECTIVE_VOXELS, GlobalSignal, null_count_at
from bidsbayes.models.numerics.blocks import BLOCK
from bidsbayes.models.numerics.checks import check_array, check_finite, check_shape
from bidsbayes.models.shared_noise import SharedNoise, unit_length
from bidsbayes.models.sign_flips import global_signal, without
from bidsbayes.parallel import spans

LEAST_RANK = 5  # of the residuals; with fewer, neither the effective voxels nor sign flips can be had
_MOST_SAMPLED = 16_384  # voxels
_MOST_SAMPLED_VALUES = 2**20  # of all participants together
_STUDENT_ROUNDS = 3


@dataclass(frozen=True)
class Maps:
    """(participants, voxels) effects and variances. NaN, or a variance of 0, is missing."""

    effects: FloatArray
    variances: FloatArray | None = None

    def subset(self, voxels: slice | IntArray) -> "Maps":
        return Maps(self.effects[:, voxels], None if self.variances is None else self.variances[:, voxels])

    def weights(self, tau: FloatArray) -> FloatArray:
        """Each participant's precision in each voxel, given the sd between them, and 0 where data are missing."""
        present = np.isfinite(self.effects)
        if self.variances is None:
            return present.astype(np.float64)
        present &= self.variances > 0
        total = np.where(present, self.variances + tau**2, 1.0)
        return present / total


def residuals(effects: FloatArray, weights: FloatArray, design: FloatArray) -> FloatArray:
    """What weighted least squares leaves of (participants, voxels) effects, and 0 where the weight is 0."""
    columns = design / np.linalg.norm(design, axis=0)
    size = columns.shape[1]
    weights = weights / np.maximum(weights.max(axis=0), 1e-300)
    values = np.where(weights > 0, effects, 0.0)
    products = np.einsum("si,sj->sij", columns, columns).reshape(len(columns), -1)
    # The ridge only keeps a voxel solvable whose participants do not determine the design.
    gram = (weights.T @ products).reshape(-1, size, size) + 1e-10 * np.eye(size)
    cross = (weights * values).T @ columns
    coefficients = np.linalg.solve(gram, cross[..., None])[..., 0]
    return np.where(weights > 0, values - columns @ coefficients.T, 0.0)


def standard_residuals(maps: Maps, tau: FloatArray, design: FloatArray, student: bool = False) -> FloatArray:
    """How far each participant moves each voxel's fit, with columns of length 1. A Student's outlier hardly does."""
    weights = maps.weights(tau)
    roots = np.sqrt(weights)
    scaled = unit_length(residuals(maps.effects, weights, design) * roots)
    if not student:
        return scaled
    for _ in range(_STUDENT_ROUNDS):
        # The latent weights of a t with 4 degrees of freedom, whose squared scale is half of its variance.
        trust = 1 / (4 + 2 * len(design) * scaled**2)
        left = residuals(maps.effects, weights * trust, design) * roots
        influences = left * trust
        scaled = left * np.sqrt(trust.mean(axis=0) / np.maximum(np.sum(influences * left, axis=0), 1e-300))
    return unit_length(influences)


def sampled_voxels(voxels: int, participants: int) -> IntArray:
    """The positions of an even sample, whose residuals stand for the whole map's."""
    most = min(_MOST_SAMPLED, max(_MOST_SAMPLED_VALUES // participants, 1000))
    return np.arange(0, voxels, int(np.ceil(voxels / most)))


@dataclass(frozen=True)
class ResidualSample:
    """The residuals of some voxels under one design, in which each participant has their mean weight."""

    residuals: FloatArray  # (participants, voxels), with columns of length 1
    design: FloatArray  # (participants, columns), weighted
    signal: FloatArray  # (participants,): the global signal

    @classmethod
    def of(
        cls, maps: Maps, tau: FloatArray, design: FloatArray, student: bool, brain: BoolArray | slice = slice(None)
    ) -> "ResidualSample":
        """The weights and the signal are those of the voxels in the `brain`."""
        roots = unit_length(np.sqrt(maps.weights(tau)))[:, brain]
        weighted = design * roots.mean(axis=1, keepdims=True)
        basis, _ = np.linalg.qr(weighted)
        left = standard_residuals(maps, tau, design, student)
        left -= basis @ (basis.T @ left)
        residuals = unit_length(left).astype(np.float32)
        return cls(residuals, weighted, global_signal(residuals[:, brain]))

    def basis(self, contrast: FloatArray) -> FloatArray:
        """The orthonormal design, whose first column is the direction along which a contrast is estimated."""
        norms = np.maximum(np.linalg.norm(self.design, axis=0), 1e-300)
        basis, root = np.linalg.qr(self.design / norms)
        direction = (contrast / norms) @ np.linalg.pinv(root)
        rotation, _ = np.linalg.qr(direction[:, None], mode="complete")
        return basis @ rotation * np.sign(direction @ rotation[:, 0])


def signal_loadings(maps: Maps, tau: FloatArray, design: FloatArray, signal: FloatArray, student: bool) -> FloatArray:
    """The (voxels,) correlations of some voxels' residuals with the (participants,) global signal."""
    loadings = np.empty(len(tau), np.float32)
    for span in spans(len(tau), BLOCK):
        loadings[span] = signal @ standard_residuals(maps.subset(span), tau[span], design, student)
    return loadings


def effective_voxels(rest: FloatArray, removed: FloatArray) -> float:
    """1 over the mean squared correlation between voxels, less what few residuals would show by chance.

    `rest` are (participants, voxels) residuals of length 1, outside the orthonormal columns of `removed`.
    """
    gram = (rest @ rest.T).astype(np.float64) / rest.shape[1]
    rank = removed.shape[0] - removed.shape[1]
    return (rank - 1) / max(rank * float(np.sum(gram**2)) - 1, 1e-12)


@dataclass(frozen=True, kw_only=True)
class GroupNoise(SharedNoise):
    """The noise in one term's map. Its one pattern is each voxel's loading on the global signal."""

    sampled: IntArray  # the positions of the voxels that have `residuals`
    residuals: FloatArray  # (participants, sampled), with columns of length 1
    basis: FloatArray  # (participants, columns): the orthonormal design, with the term's direction first
    signal: FloatArray  # (participants,)

    @classmethod
    def of(cls, loadings: FloatArray, sampled: IntArray, sample: ResidualSample, contrast: FloatArray) -> "GroupNoise":
        return cls(
            loadings[None],
            from_time_series=False,
            sampled=sampled,
            residuals=sample.residuals,
            basis=sample.basis(contrast),
            signal=sample.signal,
        )

    def subset(self, voxels: BoolArray | IntArray) -> "GroupNoise":
        patterns = self.patterns[:, voxels]
        moved_to = np.full(self.patterns.shape[1], -1)
        moved_to[voxels] = np.arange(patterns.shape[1])
        sampled = moved_to[self.sampled]
        stays = sampled >= 0
        residuals = self.residuals if stays.all() else self.residuals[:, stays]
        return replace(self, patterns=patterns, sampled=sampled[stays], residuals=residuals)

    @property
    def rank(self) -> int:
        """Of the residuals."""
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def is_small(self) -> bool:
        return self.rank < LEAST_RANK or len(self.sampled) < 2

    def global_signal(self) -> GlobalSignal:
        voxels = self.patterns.shape[1]
        if self.is_small:
            return GlobalSignal(None, self.rank, min(FEW_EFFECTIVE_VOXELS, voxels))
        in_sample = effective_voxels(without(self.residuals, self.signal), np.column_stack([self.basis, self.signal]))
        # Each voxel's correlation with itself counts for more in the sample than in the whole map.
        between_voxels = max(1 / in_sample - 1 / len(self.sampled), 0)
        return GlobalSignal(self.patterns[0], self.rank, 1 / (between_voxels + 1 / voxels), null_count_at(self.rank))


def checked_maps(effects: FloatArray, variances: FloatArray | None, design: FloatArray, tau: FloatArray) -> Maps:
    """The maps of a public function that takes a group's data with the `tau` of its fit."""
    check_group_data(effects, variances, design)
    check_array("tau", tau, voxels=effects.shape[1])
    check_finite("tau", tau)
    return Maps(effects, variances)


def find_group_noise(
    effects: FloatArray,
    variances: FloatArray | None,
    design: FloatArray,
    tau: FloatArray,
    *,
    contrast: FloatArray | None = None,
    student: bool = False,
) -> GroupNoise:
    """The noise that voxels share in a group's map, from the participants' residual maps.

    Parameters
    ----------
    effects : (participants, voxels)
    variances : (participants, voxels) or None
    design : (participants, columns)
        All three as for `fit_group`.
    tau : (voxels,)
        The sd between participants in the effects' units, from the result of `fit_group`.
    contrast : (columns,), optional
        The weights of the map's term, for the test of the whole map. The default is the first column, which serves
        any other term too unless the participants' spread differs along the design.
    student : bool
        As for `fit_group`.

    Returns
    -------
    GroupNoise
        A kind of `SharedNoise`, for the ``shared`` argument of `priors.adaptive`.
    """
    maps = checked_maps(effects, variances, design, tau)
    weights = np.eye(design.shape[1])[0] if contrast is None else np.asarray(contrast, np.float64)
    check_shape("contrast", weights, columns=design.shape[1])
    check_finite("contrast", weights)
    fitted = np.flatnonzero(tau > 0) if tau.any() else np.arange(len(tau))
    sampled = fitted[sampled_voxels(len(fitted), len(design))]
    sample = ResidualSample.of(maps.subset(sampled), tau[sampled], design, student)
    loadings = signal_loadings(maps, tau, design, sample.signal, student)
    return GroupNoise.of(loadings, sampled, sample, weights)
