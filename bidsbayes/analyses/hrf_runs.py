"""The sufficient statistics of ``--analysis hrf``: made from each run, and added over a participant's runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.regions import regions_of
from bidsbayes.arrays import FloatArray, IntArray
from bidsbayes.design.matrix import check_width
from bidsbayes.design.response import SPM, Tent, basis_columns, convolve
from bidsbayes.design.slopes import condition_spreads
from bidsbayes.errors import DataError
from bidsbayes.models.basis import Basis
from bidsbayes.models.gls import Projector
from bidsbayes.models.hrf import Statistics
from bidsbayes.models.slices import to_reference
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.parallel import each
from bidsbayes.settings import Settings


def shape_times(settings: Settings) -> FloatArray:
    """The times at which a shape is sampled. It is 0 at the first and the last."""
    return settings["hrf.step"] * np.arange(round(settings["hrf.length"] / settings["hrf.step"]) + 1)


def _flexible_design(data: RunData) -> FloatArray:
    """(1 + groups, volumes, columns) that fit early and late responses, whose misfit would pass for slow noise."""
    times = np.atleast_2d(data.plan.sampling.times)[: 1 if data.groups is None else None]
    task = [
        c
        for events in data.plan.conditions.values()
        for c in basis_columns(events, times, "spm+derivative+dispersion", tr=1).values()
    ]
    others = [np.broadcast_to(column.values, times.shape) for column in data.design.columns if column.family != "task"]
    return np.stack([*task, *others], axis=-1)[:, data.design.keep]


def run_statistics(data: RunData) -> Result:
    """Each region's statistics, whitened under its most probable class of noise and scaled to its noise level."""
    result, settings, bold, design = data.new_result(), data.request.settings, data.bold.values, data.design
    labels, names, source = regions_of(data.plan.run, data.request, result.voxels)
    lags, times = shape_times(settings)[1:-1], data.plan.run.timing.times[design.keep]
    check_width(len(lags) * len(data.plan.conditions))
    stimuli = np.array(
        [[convolve(e, times, Tent(lag, settings["hrf.step"])) for lag in lags] for e in data.plan.conditions.values()]
    ).transpose(2, 0, 1)
    flexible, *sliced = _flexible_design(data)
    basis = Basis.of(flexible)
    if basis.dof < 10:
        raise DataError(
            f"{data.plan.run.image} has too few volumes to estimate response shapes. Use fewer conditions or "
            "--nuisance terms."
        )
    if data.groups is not None:
        to_reference(bold := bold.copy(), np.array(sliced), flexible, data.groups)
    noise = data.learn_noise(bold, flexible)
    projector, nuisance = Projector(basis, noise.filters), design.matrix[design.keep][:, ~design.in_family("task")]
    bases = [Basis.of(noise.filters.whiten(index, nuisance)) for index in range(len(noise.weights))]
    white = [b.remove(noise.filters.whiten(i, stimuli.reshape(len(times), -1))) for i, b in enumerate(bases)]
    cross, energy = np.zeros((*stimuli.shape[1:], len(labels)), np.float32), np.zeros(len(labels))

    def region(label: int) -> tuple[int, float]:
        members = np.flatnonzero(labels == label)
        scores = projector.score(bold[:, members[:: 1 + len(members) // 128]])
        best = int(np.argmax(scores.log_likelihood.sum(axis=1) + np.log(noise.weights)))
        level = float(np.median(scores.energy[best]) / basis.dof)
        values = bases[best].remove(noise.filters.whiten(best, bold[:, members].astype(np.float64)))
        cross[..., members] = (white[best].T @ values / level).reshape(*cross.shape[:2], -1)
        energy[members] = np.einsum("tj,tj->j", values, values) / level
        return best, level

    present = np.unique(labels[labels > 0])
    found = each(region, present)
    result.arrays |= {"labels": labels, "cross": cross, "energy": energy, "grams": np.array([w.T @ w for w in white])}
    result.facts |= {
        "atlas": source,
        "conditions": list(data.plan.conditions),
        "spreads": {name: sd for name, sd in condition_spreads(data.plan.conditions).items() if not np.isnan(sd)},
        "dof": bases[0].dof,
        "noise": {str(label): pair for label, pair in zip(present, found, strict=True)},
        "names": {str(label): names.get(int(label), str(label)) for label in present},
    }
    return result


class Pool:
    """The statistics of a participant's runs, whose conditions are matched by name."""

    def __init__(self, runs: Sequence[Stored | Result], positions: Sequence[IntArray]) -> None:
        self.conditions = sorted({name for run in runs for name in run.facts["conditions"]})
        self.names = {int(label): name for run in runs for label, name in run.facts["names"].items()}
        keys = ("labels", "cross", "energy", "grams")
        self._runs: list[Any] = [
            (run.facts, where, *map(run.array, keys)) for run, where in zip(runs, positions, strict=True)
        ]

    def region(self, label: int) -> tuple[IntArray, Statistics]:
        """A region's voxels and statistics. Voxels share their runs: those that hold most of the region."""
        held = [where[labels == label] for _, where, labels, *_ in self._runs]
        voxels, chosen = max(held, key=len), list[int]()
        for index in np.argsort([-len(own) for own in held], kind="stable"):
            if 2 * len(shared := np.intersect1d(voxels, held[index])) > max(map(len, held)):
                voxels, chosen = shared, [*chosen, index]
        size, lags = len(self.conditions), self._runs[0][3].shape[1]
        gram, cross, energy, dof = (
            np.zeros((size, size, lags, lags)),
            np.zeros((size, lags, len(voxels))),
            np.zeros(len(voxels)),
            0,
        )
        for facts, where, _, own_cross, own_energy, grams in (self._runs[index] for index in sorted(chosen)):
            order, (best, level) = np.searchsorted(self.conditions, facts["conditions"]), facts["noise"][str(label)]
            members = np.searchsorted(where, voxels)
            gram[np.ix_(order, order)] += (
                grams[best].reshape(len(order), lags, len(order), lags).transpose(0, 2, 1, 3) / level
            )
            cross[order] += own_cross[..., members]
            energy, dof = energy + own_energy[members], dof + facts["dof"]
        return voxels, Statistics(gram.transpose(0, 2, 1, 3), cross, energy, dof)


def canonical_shape(settings: Settings) -> FloatArray:
    shape = SPM.impulse(shape_times(settings)[1:-1])
    return shape / shape.max()
