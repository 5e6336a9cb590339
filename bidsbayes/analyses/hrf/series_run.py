"""``hrf.model=series`` on one run: the statistics of each region's principal series and of each voxel."""

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf.canonical import prior_basis
from bidsbayes.analyses.hrf.contrasts import contrast_rows
from bidsbayes.analyses.hrf.facts import (
    CanonicalFit,
    FittedContrast,
    LevelContrast,
    RunLayout,
    SeriesStatistics,
    VoxelStatistics,
)
from bidsbayes.analyses.hrf.preparing import PreparedRun, designs_under, prepare_run
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.contrasts import check_estimable
from bidsbayes.design.slopes import NO_SLOPE, slope_factor
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.principal_series import RunShapes
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each


def _weights(contrast: LevelContrast, layout: RunLayout, design: FloatArray) -> FloatArray:
    """The (1, columns) weights on a design whose first columns are the conditions."""
    weights = np.zeros((1, design.shape[1]))
    weights[:, : len(layout.conditions)] = contrast_rows([contrast], layout.conditions)
    return weights


def _is_estimable(contrast: LevelContrast, layout: RunLayout, design: FloatArray) -> bool:
    try:
        check_estimable(contrast.name, _weights(contrast, layout, design), design, [""] * design.shape[1])
    except DataError:
        return False
    return True


def _canonical_fit(data: RunData, layout: RunLayout) -> CanonicalFit:
    reference, *sliced = designs_under(data, "spm")
    contrasts = [contrast for contrast in layout.contrasts if _is_estimable(contrast, layout, reference)]
    weights = [_weights(contrast, layout, reference) for contrast in contrasts]
    fit = fit_glm(data.values, np.array(sliced or [reference]), weights, data.noise, groups=data.groups)
    estimates = [estimate for estimate in fit.estimates if isinstance(estimate, Estimate)]
    spreads = np.array([layout.spreads.get(name, NO_SLOPE) for name in layout.conditions])
    rows = contrast_rows(contrasts, layout.conditions)
    return CanonicalFit(
        contrasts=[
            FittedContrast(contrast, float(band_factor), slope_factor(row, spreads))
            for contrast, band_factor, row in zip(contrasts, fit.band_factors, rows, strict=True)
        ],
        dof=fit.dof,
        effects=np.array([estimate.effect for estimate in estimates]),
        variances=np.array([estimate.variance for estimate in estimates]),
        typical_sd=float(np.median(fit.noise_sd)),
        patterns=data.shared.patterns.astype(np.float16),
    )


def _series_statistics(run: PreparedRun, shapes: RunShapes) -> SeriesStatistics:
    labels = list(run.layout.names)
    regions = each(lambda label: shapes.region(run.bold[:, run.layout.labels == label]), labels)
    used, classes = np.unique(np.concatenate([region.products.classes for region in regions]), return_inverse=True)
    return SeriesStatistics(
        dof=shapes.dof,
        labels=np.repeat(labels, [len(region.log_p) for region in regions]),
        classes=classes,
        grams=np.array([shapes.of_series.gram(index) for index in used]),
        cross=np.concatenate([region.products.cross for region in regions]),
        energy=np.concatenate([region.products.energy for region in regions]),
        log_p=np.concatenate([region.log_p for region in regions]),
    )


def _voxel_statistics(run: PreparedRun, shapes: RunShapes) -> VoxelStatistics:
    products = shapes.voxels(run.bold)
    return VoxelStatistics(
        dof=shapes.dof,
        typical_class=int(run.noise.weights.argmax()),
        classes=products.classes,
        cross=products.cross,
        energy=products.energy,
        grams=np.array([shapes.of_voxels.gram(index) for index in range(len(run.noise.weights))]),
    )


def analyse(data: RunData) -> Result:
    run = prepare_run(data)
    stimuli = run.stimuli @ prior_basis(data.settings.of(HrfSettings))
    shapes = RunShapes(stimuli, run.flexible, run.nuisance, run.noise, data.plan.timing.tr)
    result = data.new_result()
    result.keep(run.layout)
    result.keep(_canonical_fit(data, run.layout))
    result.keep(_series_statistics(run, shapes))
    result.keep(_voxel_statistics(run, shapes))
    return result
