"""Maps in which nothing is to be found, and what their rates of findings say."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.group_noise import Maps, residuals

_Z_CUTS = {1.96: 1.2, 3.09: 1.5}  # each with the factor by which its rate may exceed the nominal one
_MAPS_WITH_FINDINGS = 0.05


def made_up_events(length: float, rng: Generator, *, blocks: bool) -> FloatArray:
    """(events, 3) onsets, durations and amplitudes of a condition that never took place in a run of `length` s."""
    if blocks:
        duration = rng.uniform(8, 20)
        period = duration + rng.uniform(10, 25)
        onsets = np.arange(rng.uniform(-period, 0), length, period)
    else:
        duration = 0.0
        onsets = np.cumsum(rng.uniform(4, 16, int(length / 4) + 1)) - 16
        onsets = onsets[onsets < length]
    return np.column_stack([onsets, np.full(len(onsets), duration), np.ones(len(onsets))])


def residual_maps(maps: Maps, tau: FloatArray, design: FloatArray) -> Maps:
    """The maps without what the design explains, scaled back to the spread that the fit took from them."""
    weights = maps.weights(tau)
    count = np.sum(weights > 0, axis=0)
    restored = np.sqrt(count / np.maximum(count - design.shape[1], 1))
    left = restored * residuals(maps.effects, weights, design)
    return Maps(np.where(weights > 0, left, np.nan), maps.variances)


def weighs_the_mean(weights: FloatArray, design: FloatArray) -> bool:
    """Whether a contrast changes when the same is added to everyone. No permutation can then stand for its null."""
    norms = np.linalg.norm(design, axis=0)
    on_participants = (weights / norms) @ np.linalg.pinv(design / norms)
    return bool(abs(on_participants.sum()) > 1e-6 * np.abs(on_participants).sum())


def shuffled(maps: Maps, rng: Generator, *, flip: bool) -> Maps:
    """The maps with random signs, or in a random order."""
    people = len(maps.effects)
    if flip:
        return Maps(maps.effects * rng.choice([-1.0, 1.0], (people, 1)), maps.variances)
    order = rng.permutation(people)
    return Maps(maps.effects[order], None if maps.variances is None else maps.variances[order])


@dataclass(frozen=True)
class NullMap:
    """What is counted in one null map."""

    tail_rates: FloatArray  # the share of voxels past each cut of |z|
    found: int

    @classmethod
    def of(cls, z: FloatArray, found: int) -> "NullMap":
        return cls(np.array([np.mean(np.abs(z) > cut) for cut in _Z_CUTS]), found)


@dataclass(frozen=True)
class Rate:
    measure: str
    observed: float
    nominal: float
    limit: float  # the most that is put down to chance

    @property
    def too_high(self) -> bool:
        return self.observed > self.limit


def _tail_rate(cut: float, observed: FloatArray) -> Rate:
    """From each map's share of voxels past a cut. Voxels share their noise, so chance is judged between maps."""
    nominal = 2 * float(scipy.special.ndtr(-cut))
    error = observed.std(ddof=1) / np.sqrt(len(observed))
    limit = _Z_CUTS[cut] * nominal + 2 * error
    return Rate(f"|z| > {cut}", float(observed.mean()), nominal, float(limit))


def _finding_rate(maps: list[NullMap]) -> Rate:
    """The share of maps with a finding. Its limit is the binomial's 95th percentile."""
    counts: IntArray = np.arange(len(maps) + 1)
    most = counts[scipy.special.bdtrc(counts, len(maps), _MAPS_WITH_FINDINGS) < 0.05][0]
    share = float(np.mean([null.found > 0 for null in maps]))
    return Rate("maps with any finding", share, _MAPS_WITH_FINDINGS, float(most / len(maps)))


def null_rates(maps: list[NullMap]) -> list[Rate]:
    """The rates of some null maps: of voxels past each cut of |z|, and of maps with any finding."""
    by_cut = np.transpose([null.tail_rates for null in maps])
    tails = [_tail_rate(cut, observed) for cut, observed in zip(_Z_CUTS, by_cut, strict=True)]
    return [*tails, _finding_rate(maps)]
