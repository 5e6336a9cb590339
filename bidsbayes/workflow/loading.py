"""Reads a planned run's image, once for all its analyses."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import start_compiler
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.bold import Allocate, Bold, read_bold
from bidsbayes.inputs.run import Run
from bidsbayes.models.noise import MIN_VOXELS, looks_low_passed
from bidsbayes.models.slices import to_reference
from bidsbayes.outputs.memory import claim_pages
from bidsbayes.parallel import each, spans, spare_thread
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request
from bidsbayes.planning.unvr import with_unvr


def _tell_of_limits(values: FloatArray) -> None:
    if looks_low_passed(values):
        warn(
            "The data lack high frequencies, as after a low-pass filter. No noise model fits such data, so the "
            "probabilities are too confident. Use the image from before the filter."
        )
    if values.shape[1] < MIN_VOXELS:
        note(f"With fewer than {MIN_VOXELS} voxels, all volumes are taken to be equally noisy.")


def _read(run: Run, plan: Plan, need_baseline: bool, allocate: Allocate, warm_up: Callable[[], None]) -> Bold:
    with spare_thread() as meanwhile:

        def allocate_and_prepare(shape: tuple[int, int]) -> FloatArray:
            values = allocate(shape)
            meanwhile(partial(claim_pages, values))
            meanwhile(warm_up)
            return values

        return read_bold(run, plan.design.keep, need_baseline=need_baseline, allocate=allocate_and_prepare)


def load_run(
    run: Run,
    plan: Plan,
    request: Request,
    allocate: Allocate,
    read: Bold | None = None,
    warm_up: Callable[[], None] = start_compiler,
) -> RunData:
    """`allocate` gives the float32 array that the data are read into, unless they were `read` already.

    They are smoothed and scaled in place. A spare thread does `warm_up` during the reading.
    """
    settings = request.settings
    bold = read or _read(run, plan, settings.in_percent, allocate, warm_up)
    design = plan.design
    if "unvr" in plan.nuisance and not request.model:
        design = with_unvr(design, run, bold, settings.unvr)
    groups = plan.sampling.groups(bold.domain) if len(design.fitted) > 1 else None
    values = bold.values
    mean = bold.mean
    if settings.options.smoothing:
        if groups is not None:
            to_reference(values, design.fitted, design.matrix[design.keep], groups)
            design = design.at_reference()
            groups = None
        smooth = bold.domain.smoother(settings.options.smoothing)
        each(lambda volume: np.copyto(volume, smooth(volume)), values)
        mean = smooth(mean)
    if settings.in_percent:
        factors = 100 / mean
        each(lambda rows: np.multiply(values[rows], factors, out=values[rows]), spans(len(values), 32))
    _tell_of_limits(values)
    return RunData(plan, settings, values, bold.domain, design, groups, bold.background)
