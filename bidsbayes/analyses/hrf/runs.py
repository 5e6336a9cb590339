"""What both models of ``--analysis hrf`` share: a run's stimuli and regions, and what is told of each region."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.matrix import check_width
from bidsbayes.design.response import SPM, Tent, basis_columns, convolve
from bidsbayes.design.slopes import condition_spreads
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.slices import to_reference
from bidsbayes.outputs.results import Result
from bidsbayes.planning.regions import regions_of
from bidsbayes.planning.request import Request

RHAT, ESS, AGREEMENT = 1.05, 100, 0.95  # the bounds of a reliable region
_LEAST_DOF = 10


def shape_times(settings: Settings) -> FloatArray:
    """The times at which a shape is sampled. It is 0 at the first and the last."""
    return settings["hrf.step"] * np.arange(round(settings["hrf.length"] / settings["hrf.step"]) + 1)


def canonical_shape(settings: Settings) -> FloatArray:
    shape = SPM.impulse(shape_times(settings)[1:-1])
    return shape / shape.max()


def level_contrasts(request: Request, conditions: Sequence[str]) -> list[Contrast]:
    """The contrasts that have a map of levels."""
    asked = request.contrasts or [Contrast.of(name) for name in conditions]
    usable = [contrast for contrast in asked if len(contrast.rows) == 1 and set(contrast.terms) <= set(conditions)]
    if others := [contrast.name for contrast in asked if contrast not in usable]:
        note(f"hrf maps single contrasts of conditions, and so skips {listing(others)}.")
    return usable


def contrast_rows(contrasts: Sequence[Contrast], conditions: Sequence[str]) -> FloatArray:
    """(contrasts, conditions) weights."""
    rows = [[contrast.rows[0].get(name, 0.0) for name in conditions] for contrast in contrasts]
    return np.reshape(rows, (len(contrasts), len(conditions)))


@dataclass(frozen=True)
class PreparedRun:
    result: Result  # with the facts on its regions and conditions
    labels: IntArray  # (voxels,), 0 outside all regions
    bold: FloatArray  # as if all slices had been taken at the reference time
    stimuli: FloatArray  # (volumes, conditions, lags)
    nuisance: FloatArray  # (volumes, columns)
    flexible: FloatArray  # (volumes, columns)
    noise: NoiseModel  # under the flexible design


def designs_under(data: RunData, model: str) -> FloatArray:
    """(1 + slice groups, volumes, columns): the conditions under a response model, and then the run's nuisance."""
    times = np.atleast_2d(data.plan.sampling.times)
    if data.groups is None:
        times = times[:1]
    conditions = data.plan.conditions.values()
    task = [column for events in conditions for column in basis_columns(events, times, model, tr=1).values()]
    others = [np.broadcast_to(column.values, times.shape) for column in data.design.columns if column.family != "task"]
    return np.stack([*task, *others], axis=-1)[:, data.design.keep]


def prepare_run(data: RunData) -> PreparedRun:
    result, settings, design, conditions = data.new_result(), data.settings, data.design, data.plan.conditions
    labels, names, source = regions_of(data.plan.run, data.request, result.domain)
    lags, times = shape_times(settings)[1:-1], data.plan.timing.times[design.keep]
    check_width(len(lags) * len(conditions))
    tents = [Tent(lag, settings["hrf.step"]) for lag in lags]
    stimuli = np.array([[convolve(events, times, tent) for tent in tents] for events in conditions.values()])
    # The derivatives fit early and late responses, whose misfit would otherwise pass for slow noise.
    flexible, *sliced = designs_under(data, "spm+derivative+dispersion")
    if Basis.of(flexible).dof < _LEAST_DOF:
        raise DataError(
            f"{data.plan.run.image} has too few volumes to estimate response shapes. Use fewer conditions or "
            "--nuisance terms."
        )
    bold = data.values
    if data.groups is not None:
        bold = bold.copy()
        to_reference(bold, np.array(sliced), flexible, data.groups)
    result.arrays["labels"] = labels
    result.facts |= {
        "atlas": source,
        "conditions": list(conditions),
        "spreads": {name: sd for name, sd in condition_spreads(conditions).items() if not np.isnan(sd)},
        "names": {str(label): names.get(int(label), str(label)) for label in np.unique(labels[labels > 0])},
    }
    nuisance = design.matrix[design.keep][:, ~design.in_family("task")]
    noise = data.learn_noise(bold, flexible)
    return PreparedRun(result, labels, bold, stimuli.transpose(2, 0, 1), nuisance, flexible, noise)


@dataclass(frozen=True)
class RegionShape:
    label: int
    name: str
    voxels: IntArray  # their positions in the result
    band: FloatArray  # (3, times): the mean and the ends of its 95% band
    agreement: float
    rhat: float
    ess: float
    trace: FloatArray  # (chains, draws) of the least settled quantity
    p: float = float("nan")  # of the test for any response; the published model has none
    responds: bool = True  # whether it passed that test

    @property
    def converged(self) -> bool:
        return self.rhat < RHAT and self.ess > ESS

    @property
    def clear(self) -> bool:
        return self.responds and self.agreement >= AGREEMENT

    @property
    def reliable(self) -> bool:
        return self.clear and self.converged
