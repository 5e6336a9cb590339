"""The noise model: a level per voxel, extra variance per volume, and a class of autocorrelation per voxel.

    e_n ~ N(0, s_n^2 V_c)        V_c = share_c AR(rho_c) + (1 - share_c) I + diag(extra)

The classes' weights and `extra` are learned once per run and design, from a sample of the voxels.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, sample_blocks
from bidsbayes.models.numerics.gls import Projector, Scores
from bidsbayes.models.numerics.kalman import Filters
from bidsbayes.parallel import each

SAMPLE = 3000
MIN_VOXELS = 20  # to learn each volume's noise from
SHORT_TR = 1.5  # seconds
_MAX_CLASSES = 16
_ROUNDS = 5
_RHOS = (0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.95)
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
        model = cls(np.zeros(1), np.zeros(1), np.ones(1), variance - 1, np.ones(len(variance) - 1), variance)
        return model if trace is None else replace(model, trace=trace)

    @cached_property
    def filters(self) -> Filters:
        return Filters.of(self.rho, self.share, self.extra, self.gaps)

    @property
    def lag_one(self) -> FloatArray:
        return self.rho * self.share


def _unit_geometric_mean(values: FloatArray) -> FloatArray:
    return values / np.exp(np.mean(np.log(values)))


def class_grid(tr: float) -> tuple[FloatArray, FloatArray]:
    """The rho and the share of every class that is on offer."""
    pairs = [(0.0, 0.0), (-0.3, 1.0), (-0.15, 1.0)]
    pairs += [(rho, share) for rho in _RHOS + (0.98,) * (tr < 0.7) for share in _SHARES]
    rho, share = np.array(pairs).T
    return rho, share


class _Sample:
    """Some voxels with their designs, and the sums over them that learning needs."""

    def __init__(self, bold: FloatArray, designs: FloatArray, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.bases = {group: Basis.of(designs[group]) for group in {block.group for block in blocks}}
        self.data = [block.of(bold) for block in blocks]
        self.size = sum(part.shape[1] for part in self.data)

    def scores(self, model: NoiseModel) -> list[tuple[Projector, Scores]]:
        made = dict(zip(self.bases, each(lambda b: Projector(b, model.filters), self.bases.values()), strict=True))
        projectors = [made[block.group] for block in self.blocks]
        return each(lambda pair: (pair[0], pair[0].score(pair[1])), zip(projectors, self.data, strict=True))

    def residual_variance(self, correct_leverage: bool) -> FloatArray:
        """Each volume's mean squared least-squares residual, after scaling every voxel to unit variance."""
        squares, expected = np.zeros((2, len(self.data[0])))
        for block, part in zip(self.blocks, self.data, strict=True):
            basis = self.bases[block.group]
            residuals = basis.split(part)[1].astype(np.float64) ** 2
            squares = squares + residuals @ (basis.dof / np.maximum(residuals.sum(axis=0), 1e-300))
            left = 1 - np.sum(basis.vectors**2, axis=1)
            # A volume that the design fits exactly says nothing of its noise, and counts as typical.
            squares = squares + (left < 1e-3) * part.shape[1]
            expected = expected + part.shape[1] * np.where(correct_leverage & (left >= 1e-3), left, 1.0)
        return np.maximum(squares / expected, 1e-3)


def _fit_weights(log_likelihood: FloatArray, sweeps: int) -> tuple[FloatArray, float]:
    """EM for the classes' weights, and the mean log likelihood that they reach."""
    peak = log_likelihood.max(axis=0)
    likelihood = np.exp(np.maximum(log_likelihood - peak, -40)).astype(np.float32)
    weights = np.full(len(likelihood), 1 / len(likelihood), np.float32)
    for _ in range(sweeps):
        weights = np.maximum(weights * (likelihood @ (1 / (weights @ likelihood))) / likelihood.shape[1], 1e-12)
    return weights.astype(np.float64) / weights.sum(), float(np.mean(np.log(weights @ likelihood) + peak))


def _choose_classes(sample: _Sample, model: NoiseModel, tr: float) -> NoiseModel:
    """Offer the whole grid, and keep the heaviest classes."""
    rho, share = class_grid(tr)
    offered = replace(model, rho=rho, share=share)
    log_likelihood = np.hstack([scores.log_likelihood for _, scores in sample.scores(offered)])
    kept = np.arange(len(rho))
    # Near twins split their weight. Dropping in stages lets the survivor gather it before it is judged.
    for size in (40, 28, 21, _MAX_CLASSES):
        weights, _ = _fit_weights(log_likelihood[kept], 40)
        kept = np.sort(kept[np.argsort(-weights, kind="stable")[: min(size, np.sum(weights > 1e-4))]])
    return replace(model, rho=rho[kept], share=share[kept])


def _scoring_step(scored: list[tuple[Projector, Scores]], model: NoiseModel) -> FloatArray:
    """The Fisher scoring step on each volume's extra variance, under the restricted likelihood."""
    diagonal = model.filters.precision_diagonal()

    def sums(pair: tuple[Projector, Scores]) -> FloatArray:
        projector, scores = pair
        responsibility = scores.responsibilities(model.weights)
        scale = (responsibility * projector.basis.dof / scores.energy).astype(np.float32)
        observed = np.zeros(len(model.extra))
        for index, dual in enumerate(projector.dual):
            solved = model.filters.transposed(index, model.filters.whiten(index, scores.residuals))
            solved -= dual.T @ scores.projections[index]
            observed += np.square(solved, out=solved) @ scale[index]
        expected = diagonal - np.einsum("crt,crt->ct", projector.dual, projector.dual)
        counts = responsibility.sum(axis=1)
        return np.stack([observed - counts @ expected, counts @ expected**2, counts @ diagonal**2])

    gradient, curvature, ceiling = np.sum(each(sums, scored), axis=0)
    return gradient / (curvature + 1e-5 * ceiling)


def _with_extra(model: NoiseModel, extra: FloatArray, cut: bool = True) -> NoiseModel:
    """Keep only the extra variance that stands out, or a small mask overfits it."""
    extra = extra - np.median(extra)
    floor = 3 * 1.4826 * np.median(np.abs(extra)) if cut else 0.0
    shown = _unit_geometric_mean(np.maximum(1 + extra, 0.05))
    return replace(model, extra=np.where(extra > floor, extra, 0.0), volume_variance=shown)


def _learn_white(sample: _Sample, variance: FloatArray) -> NoiseModel:
    """The variational updates of Oikonomou et al. for each volume's precision, under a flat prior on the effects."""
    model, trace = NoiseModel.white(variance), []
    for _ in range(30):
        squares, objective = np.zeros(len(variance)), 0.0
        for projector, scores in sample.scores(model):
            residuals = projector.whitened_residuals(scores, 0)
            leverage = np.sum(projector.dual[0] ** 2, axis=0) * model.volume_variance
            squares += residuals**2 @ (projector.basis.dof / scores.energy[0]) + residuals.shape[1] * leverage
            objective += scores.log_likelihood.sum()
        trace.append(objective / sample.size)
        model = NoiseModel.white(np.maximum(model.volume_variance * squares / sample.size, 1e-2), np.array(trace))
        if np.abs(squares / sample.size - 1).max() < 1e-3:
            break
    return model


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
    design : (volumes, columns), or (groups, volumes, columns) with each voxel's design in `groups`
    volumes : ``vb`` learns each volume's variance with the fit, ``wls`` takes it from least-squares residuals, and
        ``none`` gives all volumes the same
    gaps : (volumes - 1,) distances between volumes in TRs, where some were left out or unevenly spaced
    tr : in seconds. Under 1.5 s, `fit_glm` raises a variance by what the model misses in the contrast's band
    """
    designs, groups = as_groups(bold, design, groups)
    sample = _Sample(bold, designs, sample_blocks(groups, SAMPLE, seed))
    volumes = volumes if sample.size >= MIN_VOXELS else "none"
    variance = np.ones(len(bold)) if volumes == "none" else sample.residual_variance(volumes == "vb")
    if not autocorrelation:
        return _learn_white(sample, variance) if volumes == "vb" else NoiseModel.white(variance)

    gaps = np.ones(len(bold) - 1) if gaps is None else gaps
    model = replace(NoiseModel.white(variance), gaps=gaps, short_tr=tr < SHORT_TR)
    model = _with_extra(model, variance / np.median(variance), cut=volumes == "vb")
    rounds, trace = _ROUNDS if volumes == "vb" else 1, []
    for index in range(rounds):
        if index in (0, rounds - 2):
            model = _choose_classes(sample, model, tr)
        scored = sample.scores(model)
        weights, objective = _fit_weights(np.hstack([scores.log_likelihood for _, scores in scored]), 100)
        trace.append(objective)
        model = replace(model, weights=weights, trace=np.array(trace))
        if volumes == "vb":
            model = _with_extra(model, model.extra + _scoring_step(scored, model))
    return model


def looks_low_passed(bold: FloatArray) -> bool:
    """Whether the highest frequencies are weaker than any class of noise allows, as after a low-pass filter."""
    if len(bold) < 40:
        return False
    sample = bold[:, :: max(1, bold.shape[1] // 300)].astype(np.float64)
    power = np.abs(np.fft.rfft((sample - sample.mean(axis=0)) * np.hanning(len(bold))[:, None], axis=0)) ** 2
    top = len(power)
    low, high = np.median(power[max(2, top // 40) : top // 5], axis=0), np.median(power[-top // 5 :], axis=0)
    return bool(np.mean(high < 0.01 * low) > 0.5)
