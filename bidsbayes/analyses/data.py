"""A run's data and noise model, which are made once however many analyses use them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import start_compiler
from bidsbayes.common.notes import note, warn
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.matrix import Design
from bidsbayes.inputs.bold import Bold, read_bold
from bidsbayes.models.noise import MIN_VOXELS, NoiseModel, learn_noise, looks_low_passed
from bidsbayes.models.shared_noise import SharedNoise, find_shared_noise
from bidsbayes.models.slices import to_reference
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import meanwhile
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request
from bidsbayes.planning.unvr import with_unvr
from bidsbayes.space.smoothing import Smoother


@dataclass(frozen=True)
class RunData:
    plan: Plan
    request: Request
    contrasts: list[tuple[Contrast, FloatArray]]
    bold: Bold  # smoothed and scaled as asked
    design: Design  # the plan's, with any columns that come from the image
    groups: IntArray | None  # each voxel's design, where they are slice-wise

    @classmethod
    def load(
        cls,
        plan: Plan,
        request: Request,
        contrasts: list[tuple[Contrast, FloatArray]],
        allocate: Callable[[tuple[int, int]], FloatArray],
    ) -> "RunData":
        run, percent = plan.run, request.settings["design.scaling"] == "percent"
        bold = meanwhile(
            lambda: read_bold(run.header, run.mask_file, plan.design.keep, need_baseline=percent, allocate=allocate),
            start_compiler,
        )
        values, mean = bold.values, bold.mean
        design, groups = plan.design, plan.sampling.groups(bold.voxels)
        if "unvr" in plan.nuisance and not request.model:
            design = with_unvr(design, run, bold, request.settings)
            contrasts = [(contrast, contrast.weights(design)) for contrast, _ in contrasts]
        if len(design.fitted) == 1:
            groups = None
        if request.smoothing:
            if groups is not None:
                to_reference(values, design.fitted, design.matrix[design.keep], groups)
                design, groups = design.at_reference(), None
            smoother = Smoother(bold.voxels, request.smoothing)
            smoother.in_place(values)
            mean = smoother(mean)
        if percent:
            values *= 100 / mean
        if looks_low_passed(values):
            warn(
                "The data lack high frequencies, as after a low-pass filter. No noise model fits such data, so the "
                "probabilities are too confident. Use the image from before the filter."
            )
        if len(bold.voxels) < MIN_VOXELS:
            note(f"With fewer than {MIN_VOXELS} voxels, all volumes are taken to be equally noisy.")
        return cls(plan, request, contrasts, bold, design, groups)

    @cached_property
    def noise(self) -> NoiseModel:
        return self.learn_noise(self.bold.values, self.design.fitted, self.groups)

    @cached_property
    def shared(self) -> SharedNoise:
        """The noise that the voxels share, at the precision in which it is stored."""
        found = find_shared_noise(self.bold.values, self.design.fitted, groups=self.groups)
        return SharedNoise(found.patterns.astype(np.float16).astype(np.float32))

    def learn_noise(self, values: FloatArray, design: FloatArray, groups: IntArray | None = None) -> NoiseModel:
        """The noise under another design than the run's own."""
        settings = self.request.settings
        return learn_noise(
            values,
            design,
            autocorrelation=settings["noise.autocorrelation"],
            volumes=settings["noise.volumes"],
            gaps=self.plan.gaps,
            tr=self.plan.run.timing.tr,
            groups=groups,
            seed=self.request.seed,
        )

    def per_volume(self, values: FloatArray, fill: float) -> FloatArray:
        """Values of the kept volumes, along the last axis, spread over all volumes."""
        full = np.full((*values.shape[:-1], len(self.design.keep)), fill)
        full[..., self.design.keep] = values
        return full

    def new_result(self) -> Result:
        """A result that holds the design and the facts that every analysis reports."""
        run, design = self.plan.run, self.design
        facts: dict[str, Any] = {
            "volumes": run.header.volumes,
            "kept": int(design.keep.sum()),
            "tr": run.timing.tr,
            "reference": run.timing.reference,
            "preprocessed": run.preprocessed,
            "slicewise": len(self.plan.design.fitted) > 1,
            "nuisance": self.plan.nuisance,
            "columns": [[column.name, column.family] for column in design.columns],
        }
        result = Result(self.bold.voxels, self.bold.background, facts=facts)
        result.files[Key(suffix="design")] = design.table()
        result.arrays |= {"times": run.timing.times, "keep": design.keep}
        if self.plan.physiology:
            facts["physiology"], traces = self.plan.physiology.for_report()
            result.arrays |= traces
        return result
