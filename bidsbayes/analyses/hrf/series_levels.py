"""``hrf.model=series``: each voxel's level, under its region's shape where that is reliable and else the GLM's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.about import About, ContrastFacts
from bidsbayes.analyses.hrf.canonical import canonical_peak
from bidsbayes.analyses.hrf.contrasts import contrast_rows
from bidsbayes.analyses.hrf.facts import CanonicalFit, FittedContrast, VoxelStatistics
from bidsbayes.analyses.hrf.pool import Pool, PooledRun
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.analyses.posterior import findings
from bidsbayes.analyses.priors import Question, choose_prior
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.settings import Settings
from bidsbayes.models.estimates import Estimate, combine
from bidsbayes.models.principal_series import Products, levels_under
from bidsbayes.models.shared_noise import RunNoise, combine_shared_noise
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.space.domain import Domain, placed


@dataclass(frozen=True)
class _Part:
    """One run's share in a contrast."""

    domain: Domain
    fit: CanonicalFit
    fitted: FittedContrast
    estimate: Estimate

    def noise(self, positions: IntArray) -> RunNoise:
        return RunNoise(positions, lambda: self.fit.patterns, lambda: self.estimate.variance)


def _parts_of(run: PooledRun, shapes: Mapping[int, FloatArray]) -> list[_Part]:
    fit = run.result.facts(CanonicalFit)
    if not fit.contrasts:
        return []
    effects = fit.effects.copy()
    variances = fit.variances.copy()
    rows = contrast_rows([fitted.contrast for fitted in fit.contrasts], run.layout.conditions)
    band_factors = np.array([fitted.band_factor for fitted in fit.contrasts])
    labels = run.layout.labels
    stored = run.result.facts(VoxelStatistics)
    voxels = Products(stored.classes, stored.cross, stored.energy)
    grams = stored.grams
    for label, shape in shapes.items():
        members = np.flatnonzero(labels == label)
        region = Products(voxels.classes[members], voxels.cross[members], voxels.energy[members])
        effect, variance = levels_under(shape, region, grams, stored.dof, rows)
        effects[:, members] = effect
        variances[:, members] = variance * band_factors[:, None]
    return [
        _Part(run.result.domain, fit, fitted, Estimate(effect, variance, fit.dof))
        for fitted, effect, variance in zip(fit.contrasts, effects, variances, strict=True)
    ]


def _question(parts: Sequence[_Part], settings: Settings) -> Question:
    """Each voxel is combined over the runs that have it and the contrast."""
    domain = parts[0].domain.union([part.domain for part in parts])
    estimate = combine(((domain.locate(part.domain), part.estimate) for part in parts), len(domain))
    shared = combine_shared_noise([part.noise(domain.locate(part.domain)) for part in parts], estimate)
    noise_sds = [part.fit.typical_sd for part in parts]
    slope_factors = [part.fitted.slope_factor for part in parts]
    return Question(estimate, Threshold.of_runs(settings.ppm, noise_sds, slope_factors), domain, shared, settings)


def _add_contrast(result: Result, parts: Sequence[_Part], peaks: FloatArray, settings: Settings) -> ContrastFacts:
    """Apply the GLM's prior at its threshold, and give the levels at the peak of each voxel's shape."""
    contrast = parts[0].fitted.contrast
    question = _question(parts, settings)
    prior = choose_prior(question)
    posterior = prior.posterior(question)
    cut = findings(posterior, question).cut
    at_peak = replace(question.threshold, size=question.threshold.size * canonical_peak(settings.of(HrfSettings)))
    about = About(contrast.name, contrast.expression, prior=prior.name, probability_cut=cut).with_threshold(at_peak)
    covered = result.domain.locate(question.domain)
    maps = {
        "postmean": posterior.mean * peaks[covered],
        "postsd": posterior.sd * peaks[covered],
        "ppm": posterior.above,
    }
    for stat, values in maps.items():
        result.add(Key(stat, contrast.name), placed(values, covered, len(result.domain)), about)
    return ContrastFacts(contrast.name, about, found=int(np.sum(posterior.above.astype(np.float32) > cut)))


def add_levels(
    result: Result, pool: Pool, shapes: Mapping[int, FloatArray], peaks: FloatArray, settings: Settings
) -> list[ContrastFacts]:
    """Add each contrast's maps.

    `shapes` has the reliable regions' weights on the prior's basis, by label, and `peaks` the (voxels,) height of
    each voxel's shape.
    """
    by_name: dict[str, list[_Part]] = {}
    for run in pool.runs:
        for part in _parts_of(run, shapes):
            by_name.setdefault(part.fitted.contrast.name, []).append(part)
    return [_add_contrast(result, parts, peaks, settings) for parts in by_name.values()]
