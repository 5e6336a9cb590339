"""What both models need of a run: its regions, its stimuli and its noise."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf.contrasts import level_contrasts
from bidsbayes.analyses.hrf.facts import RunLayout
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.matrix import check_width
from bidsbayes.design.response import Tent, basis_columns, convolve
from bidsbayes.design.slopes import condition_spreads
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.slices import to_reference

_LEAST_DOF = 10


@dataclass(frozen=True)
class PreparedRun:
    layout: RunLayout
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


def _layout(data: RunData) -> RunLayout:
    regions = data.regions
    assert regions is not None
    conditions = list(data.plan.conditions)
    present = np.unique(regions.labels[regions.labels > 0]).tolist()
    return RunLayout(
        atlas=regions.source,
        labels=regions.labels,
        names={label: regions.names.get(label, str(label)) for label in present},
        conditions=conditions,
        spreads={name: sd for name, sd in condition_spreads(data.plan.conditions).items() if not np.isnan(sd)},
        contrasts=level_contrasts(data.contrasts, conditions),
    )


def _stimuli(data: RunData) -> FloatArray:
    hrf = data.settings.of(HrfSettings)
    conditions = data.plan.conditions.values()
    check_width(len(hrf.lags) * len(conditions))
    times = data.plan.timing.times[data.design.keep]
    tents = [Tent(lag, hrf.step) for lag in hrf.lags]
    courses = np.array([[convolve(events, times, tent) for tent in tents] for events in conditions])
    return courses.transpose(2, 0, 1)


def prepare_run(data: RunData) -> PreparedRun:
    stimuli = _stimuli(data)
    # The derivatives fit early and late responses, whose misfit would otherwise pass for slow noise.
    flexible, *sliced = designs_under(data, "spm+derivative+dispersion")
    if Basis.of(flexible).dof < _LEAST_DOF:
        raise DataError(
            "The run has too few volumes to estimate response shapes. Use fewer conditions or --nuisance terms."
        )
    bold = data.values
    if data.groups is not None:
        bold = bold.copy()
        to_reference(bold, np.array(sliced), flexible, data.groups)
    design = data.design
    nuisance = design.matrix[design.keep][:, ~design.in_family("task")]
    return PreparedRun(_layout(data), bold, stimuli, nuisance, flexible, data.learn_noise(bold, flexible))
