"""The noise model: a level per voxel, extra variance per volume, and a class of autocorrelation per voxel.

    e_n ~ N(0, s_n^2 V_c)        V_c = share_c AR(rho_c) + (1 - share_c) I + diag(extra)

The classes' weights and `extra` are learned once per run and design, from a sample of the voxels.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import UsageError
from bidsbayes.models.arguments import check_dof, checked_designs
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, sample_blocks
from bidsbayes.models.numerics.checks import check_choice, check_count, check_positive, check_shape
from bidsbayes.models.numerics.gls import Projector, Scores
from bidsbayes.models.numerics.kalman import Filters
from bidsbayes.parallel import each

SAMPLE = 3000
MIN_VOXELS = 20  # to learn each volume's noise from
SHORT_TR = 1.5  # seconds
_VOLUME_MODELS = ("vb", "wls", "none")
_MAX_CLASSES = 16
_ROUNDS = 5
_RHOS = (0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.95)
_VERY_SHORT_TR = 0.7  # seconds, under which a rho of 0.98 is offered too
_SHARES = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)


@dataclass(frozen=True)
class NoiseModel:
    rho: FloatArray  # (classes,)
    share: FloatArray  # (classes,)
    weights: FloatArray  # (classes,), the prior probability of each
    extra: FloatArray  # (volumes,)
    gaps: FloatArray  # (volumes - 1,), in TRs
    volume_variance: FloatArray  # (volumes,), for display, with geometric mean 1
    trace: FloatArray = field(default_factory=lambda: np.empty(0))  # the objective per voxel after each round
    short_tr: bool = False  # whether contrasts' variances are to be corrected in their own band

    @classmethod
    def white(cls, variance: FloatArray, trace: FloatArray | None = None) -> "NoiseModel":
        """Uncorrelated noise, with a variance for each volume."""
        variance = _unit_geometric_mean(variance)
        return cls(
            rho=np.zeros(1),
            share=np.zeros(1),
            weights=np.ones(1),
            extra=variance - 1,
            gaps=np.ones(len(variance) - 1),
            volume_variance=variance,
            trace=np.empty(0) if trace is None else trace,
        )

    @cached_property
    def filters(self) -> Filters:
        return Filters.of(self.rho, self.share, self.extra, self.gaps)

    @property
    def lag_one(self) -> FloatArray:
        return self.rho * self.share


def check_noise(noise: NoiseModel, volumes: int) -> None:
    """Require a noise model for so many volumes."""
    if not isinstance(noise, NoiseModel):
        raise UsageError(f"`noise` must be the result of `learn_noise`, but is a {type(noise).__name__}.")
    if len(noise.extra) != volumes:
        raise UsageError(f"`noise` was learned from {len(noise.extra)} volumes, but `bold` has {volumes}.")


def _unit_geometric_mean(values: FloatArray) -> FloatArray:
    return values / np.exp(np.mean(np.log(values)))


def class_grid(tr: float) -> tuple[FloatArray, FloatArray]:
    """The rho and the share of every class that is on offer."""
    pairs = [(0.0, 0.0), (-0.3, 1.0), (-0.15, 1.0)]
    rhos = (*_RHOS, 0.98) if tr < _VERY_SHORT_TR else _RHOS
    pairs += [(rho, share) for rho in rhos for share in _SHARES]
    rho, share = np.array(pairs).T
    return rho, share


@dataclass(frozen=True)
class _Scored:
    """A block of the sample, fitted under each class."""

    projector: Projector
    scores: Scores


class _Sample:
    """Some voxels with their designs, and the sums over them that learning needs."""

    def __init__(self, bold: FloatArray, designs: FloatArray, blocks: list[Block]) -> None:
        self.volumes = len(bold)
        self.groups = [block.group for block in blocks]
        self.bases = {group: Basis.of(designs[group]) for group in set(self.groups)}
        self.data = [block.of(bold) for block in blocks]
        self.size = sum(part.shape[1] for part in self.data)

    def scored(self, model: NoiseModel) -> list[_Scored]:
        made = each(lambda basis: Projector(basis, model.filters), self.bases.values())
        projectors = dict(zip(self.bases, made, strict=True))

        def score(index: int) -> _Scored:
            projector = projectors[self.groups[index]]
            return _Scored(projector, projector.score(self.data[index]))

        return each(score, range(len(self.data)))

    def residual_variance(self, *, correct_leverage: bool) -> FloatArray:
        """Each volume's mean squared least-squares residual, after scaling every voxel to unit variance."""
        squares = np.zeros(self.volumes)
        expected = np.zeros(self.volumes)
        for group, part in zip(self.groups, self.data, strict=True):
            basis = self.bases[group]
            voxels = part.shape[1]
            _, residuals = basis.split(part)
            squared = residuals.astype(np.float64) ** 2
            squares += squared @ (basis.dof / np.maximum(squared.sum(axis=0), 1e-300))
            left = 1 - np.sum(basis.vectors**2, axis=1)  # 1 - leverage
            # A volume that the design fits exactly says nothing of its noise, and counts as typical.
            fitted_exactly = left < 1e-3
            squares[fitted_exactly] += voxels
            if correct_leverage:
                expected += voxels * np.where(fitted_exactly, 1.0, left)
            else:
                expected += voxels
        return np.maximum(squares / expected, 1e-3)


def _log_likelihood(scored: list[_Scored]) -> FloatArray:
    """(classes, voxels) of the whole sample."""
    return np.hstack([part.scores.log_likelihood for part in scored])


def _fit_weights(log_likelihood: FloatArray, sweeps: int) -> tuple[FloatArray, float]:
    """EM for the classes' weights, and the mean log likelihood that they reach."""
    classes, voxels = log_likelihood.shape
    peak = log_likelihood.max(axis=0)
    likelihood = np.exp(np.maximum(log_likelihood - peak, -40)).astype(np.float32)
    weights = np.full(classes, 1 / classes, np.float32)
    for _ in range(sweeps):
        members = weights * (likelihood @ (1 / (weights @ likelihood)))
        weights = np.maximum(members / voxels, 1e-12)
    reached = float(np.mean(np.log(weights @ likelihood) + peak))
    return weights.astype(np.float64) / weights.sum(), reached


def _choose_classes(sample: _Sample, model: NoiseModel, tr: float) -> NoiseModel:
    """Offer the whole grid, and keep the heaviest classes."""
    rho, share = class_grid(tr)
    log_likelihood = _log_likelihood(sample.scored(replace(model, rho=rho, share=share)))
    kept = np.arange(len(rho))
    # Near twins split their weight. Dropping in stages lets the survivor gather it before it is judged.
    for most in (40, 28, 21, _MAX_CLASSES):
        weights, _ = _fit_weights(log_likelihood[kept], sweeps=40)
        heaviest_first = np.argsort(-weights, kind="stable")
        count = min(most, np.sum(weights > 1e-4))
        kept = np.sort(kept[heaviest_first[:count]])
    return replace(model, rho=rho[kept], share=share[kept])


@dataclass(frozen=True)
class _Slopes:
    """A block's sums for each volume t, with r the responsibilities and P the precision left by the design."""

    gradient: FloatArray  # sum r ((P y)_t^2 dof/q - P_tt)
    curvature: FloatArray  # sum r P_tt^2
    ceiling: FloatArray  # the curvature if there were no design


def _slopes(part: _Scored, model: NoiseModel, precision_diagonal: FloatArray) -> _Slopes:
    projector = part.projector
    scores = part.scores
    responsibility = scores.responsibilities(model.weights)
    scale = (responsibility * projector.basis.dof / scores.energy).astype(np.float32)
    observed = np.zeros(len(model.extra))
    for index, dual in enumerate(projector.dual):
        solved = model.filters.transposed(index, model.filters.whiten(index, scores.residuals))
        solved -= dual.T @ scores.projections[index]  # P y
        observed += np.square(solved, out=solved) @ scale[index]
    expected = precision_diagonal - np.einsum("crt,crt->ct", projector.dual, projector.dual)  # P_tt
    counts = responsibility.sum(axis=1)
    return _Slopes(observed - counts @ expected, counts @ expected**2, counts @ precision_diagonal**2)


def _scoring_step(scored: list[_Scored], model: NoiseModel) -> FloatArray:
    """The Fisher scoring step on each volume's extra variance, under the restricted likelihood."""
    precision_diagonal = model.filters.precision_diagonal()
    parts = each(lambda part: _slopes(part, model, precision_diagonal), scored)
    gradient = np.sum([part.gradient for part in parts], axis=0)
    curvature = np.sum([part.curvature for part in parts], axis=0)
    ceiling = np.sum([part.ceiling for part in parts], axis=0)
    return gradient / (curvature + 1e-5 * ceiling)  # a volume that the design fits exactly has no curvature


def _with_extra(model: NoiseModel, extra: FloatArray, *, cut: bool = True) -> NoiseModel:
    """With `cut`, keep only the extra variance that stands out by three robust sds, or a small mask overfits it."""
    extra = extra - np.median(extra)
    floor = 3 * 1.4826 * np.median(np.abs(extra)) if cut else 0.0
    shown = _unit_geometric_mean(np.maximum(1 + extra, 0.05))
    return replace(model, extra=np.where(extra > floor, extra, 0.0), volume_variance=shown)


def _learn_white(sample: _Sample, variance: FloatArray) -> NoiseModel:
    """The variational updates of Oikonomou et al. for each volume's precision, under a flat prior on the effects."""
    model = NoiseModel.white(variance)
    trace = []
    for _ in range(30):
        squares = np.zeros(sample.volumes)
        objective = 0.0
        for part in sample.scored(model):
            residuals = part.projector.whitened_residuals(part.scores, 0)
            noise_precision = part.projector.basis.dof / part.scores.energy[0]
            leverage = np.sum(part.projector.dual[0] ** 2, axis=0) * model.volume_variance
            squares += residuals**2 @ noise_precision + residuals.shape[1] * leverage
            objective += part.scores.log_likelihood.sum()
        trace.append(objective / sample.size)
        variance = np.maximum(model.volume_variance * squares / sample.size, 1e-2)
        model = NoiseModel.white(variance, np.array(trace))
        if np.abs(squares / sample.size - 1).max() < 1e-3:
            break
    return model


def _learn_classes(sample: _Sample, model: NoiseModel, tr: float, *, learn_extra: bool) -> NoiseModel:
    """Choose the classes and their weights, in turn with each volume's extra variance if that is to be learned."""
    rounds = _ROUNDS if learn_extra else 1
    trace = []
    for index in range(rounds):
        if index in (0, rounds - 2):  # the second time, the extra variance has nearly settled
            model = _choose_classes(sample, model, tr)
        scored = sample.scored(model)
        weights, objective = _fit_weights(_log_likelihood(scored), sweeps=100)
        trace.append(objective)
        model = replace(model, weights=weights, trace=np.array(trace))
        if learn_extra:
            model = _with_extra(model, model.extra + _scoring_step(scored, model))
    return model


def _checked_gaps(gaps: FloatArray | None, volumes: int) -> FloatArray:
    if gaps is None:
        return np.ones(volumes - 1)
    gaps = np.asarray(gaps, np.float64)
    check_shape("gaps", gaps, gaps=volumes - 1)
    if not np.all(np.isfinite(gaps) & (gaps > 0)):
        raise UsageError("`gaps` must be finite and above 0: they are the distances between volumes, in TRs.")
    return gaps


def learn_noise(
    bold: FloatArray,
    design: FloatArray,
    *,
    autocorrelation: bool = True,
    volumes: str = "vb",
    gaps: FloatArray | None = None,
    tr: float = 2.0,
    groups: IntArray | None = None,
    seed: int = 0,
) -> NoiseModel:
    """Learn a run's noise.

    Parameters
    ----------
    bold : (volumes, voxels)
    design : (volumes, columns), or (groups, volumes, columns)
    autocorrelation : bool
        Without it the noise is white.
    volumes : {"vb", "wls", "none"}
        ``vb`` learns each volume's variance with the fit, ``wls`` takes it from least-squares residuals, and ``none``
        gives all volumes the same. So do the others with fewer than 20 voxels.
    gaps : (volumes - 1,), optional
        The distances between volumes in TRs, where some were left out or unevenly spaced.
    tr : float
        In seconds. Under 1.5 s, `fit_glm` raises a variance by what the model misses in the contrast's band.
    groups : (voxels,), optional
        The index of each voxel's design, where there are several.
    seed : int
        For the sample of 3,000 voxels that the noise is learned from.

    Returns
    -------
    NoiseModel
        The classes of autocorrelation with their (classes,) weights, and each volume's extra variance as a multiple of
        a voxel's own. It holds nothing per voxel.
    """
    check_choice("volumes", volumes, _VOLUME_MODELS)
    check_positive("tr", tr)
    check_count("seed", seed, least=0)
    designs, groups = checked_designs(bold, design, groups)
    gaps = _checked_gaps(gaps, len(bold))
    sample = _Sample(bold, designs, sample_blocks(groups, SAMPLE, seed))
    for basis in sample.bases.values():
        check_dof(basis)

    if sample.size < MIN_VOXELS:
        volumes = "none"
    learned = volumes == "vb"
    variance = np.ones(len(bold)) if volumes == "none" else sample.residual_variance(correct_leverage=learned)
    if not autocorrelation:
        return _learn_white(sample, variance) if learned else NoiseModel.white(variance)
    model = replace(NoiseModel.white(variance), gaps=gaps, short_tr=tr < SHORT_TR)
    model = _with_extra(model, variance / np.median(variance), cut=learned)
    return _learn_classes(sample, model, tr, learn_extra=learned)


def looks_low_passed(bold: FloatArray) -> bool:
    """Whether the highest frequencies are weaker than any class of noise allows, as after a low-pass filter."""
    volumes, voxels = bold.shape
    if volumes < 40:
        return False
    sample = bold[:, :: max(1, voxels // 300)].astype(np.float64)
    tapered = (sample - sample.mean(axis=0)) * np.hanning(volumes)[:, None]
    power = np.abs(np.fft.rfft(tapered, axis=0)) ** 2
    top = len(power)
    low = np.median(power[max(2, top // 40) : top // 5], axis=0)
    high = np.median(power[-top // 5 :], axis=0)
    return bool(np.mean(high < 0.01 * low) > 0.5)
