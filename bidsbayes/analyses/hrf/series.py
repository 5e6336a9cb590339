"""``hrf.model=series``: each region's shape from its principal series, and each voxel's level under that shape."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf.runs import (
    PreparedRun,
    RegionShape,
    canonical_shape,
    contrast_rows,
    designs_under,
    level_contrasts,
    prepare_run,
    shape_times,
)
from bidsbayes.analyses.posterior import choose_prior, findings, posterior_of
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import progress_bar
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import check_estimable
from bidsbayes.design.response import SPM
from bidsbayes.design.slopes import NO_SLOPE, slope_factor
from bidsbayes.models.estimates import Estimate, combine
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.principal_series import Products, RunShapes, levels_under
from bidsbayes.models.series_hrf import Series, sample_shape
from bidsbayes.models.shape_prior import band_of, prior_band, shape_basis
from bidsbayes.models.shared_noise import RunNoise, combine_shared_noise
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.parallel import each
from bidsbayes.planning.request import Request

_ALPHA = 0.001  # of the test for any response
_BRIEF = 75  # draws for a region that fails it, whose shape is little more than the prior
_Run = Stored | Result


def _basis(settings: Settings) -> FloatArray:
    return shape_basis(shape_times(settings)[1:-1], canonical_shape(settings))


def _add_canonical(data: RunData, result: Result) -> None:
    """The GLM's estimates, which stand wherever no shape is reliable."""
    conditions = result.facts["conditions"]
    reference, *sliced = designs_under(data, "spm")
    spreads = np.array([result.facts["spreads"].get(name, NO_SLOPE) for name in conditions])
    kept, weights = [], []
    for contrast in level_contrasts(data.request, conditions):
        row = np.pad(contrast_rows([contrast], conditions), ((0, 0), (0, reference.shape[1] - len(conditions))))
        with suppress(DataError):  # the run's plan has told of it
            check_estimable(contrast.name, row, reference, [""] * reference.shape[1])
            kept.append(contrast)
            weights.append(row)
    fit = fit_glm(data.values, np.array(sliced or [reference]), weights, data.noise, groups=data.groups)
    noise_sd = float(np.median(fit.noise_sd))
    result.facts["canonical"] = {}
    for index, (contrast, estimate) in enumerate(zip(kept, fit.estimates, strict=True)):
        assert isinstance(estimate, Estimate)
        row = weights[index][0, : len(conditions)]
        result.arrays[f"canonical_{index}"] = np.array([estimate.effect, estimate.variance])
        result.facts["canonical"][contrast.name] = {
            "index": index,
            "text": contrast.text,
            "row": row.tolist(),
            "band_factor": float(fit.band_factors[index]),
            "threshold": Threshold.of_run(data.settings, noise_sd, slope_factor(row, spreads)).sidecar,
        }
    result.facts["canonical_dof"] = fit.dof
    result.arrays["patterns"] = data.shared.patterns.astype(np.float16)


def _add_series(run: PreparedRun, shapes: RunShapes) -> None:
    labels = [int(label) for label in run.result.facts["names"]]
    regions = each(lambda label: shapes.region(run.bold[:, run.labels == label]), labels)
    used, classes = np.unique(np.concatenate([region.products.classes for region in regions]), return_inverse=True)
    run.result.arrays |= {
        "series_labels": np.repeat(labels, [len(region.log_p) for region in regions]),
        "series_classes": classes,
        "series_grams": np.array([shapes.of_series.gram(index) for index in used]),
        "series_cross": np.concatenate([region.products.cross for region in regions]),
        "series_energy": np.concatenate([region.products.energy for region in regions]),
        "series_log_p": np.concatenate([region.log_p for region in regions]),
    }


def run_statistics(data: RunData) -> Result:
    run = prepare_run(data)
    stimuli = run.stimuli @ _basis(data.settings)
    shapes = RunShapes(stimuli, run.flexible, run.nuisance, run.noise, data.plan.timing.tr)
    _add_canonical(data, run.result)
    _add_series(run, shapes)
    voxels = shapes.voxels(run.bold)
    run.result.arrays |= {"classes": voxels.classes, "cross": voxels.cross, "energy": voxels.energy}
    run.result.arrays["grams"] = np.array([shapes.of_voxels.gram(index) for index in range(len(run.noise.weights))])
    run.result.facts |= {"dof": shapes.dof, "typical_class": int(run.noise.weights.argmax())}
    return run.result


class _StoredSeries:
    """A run's series, with its conditions placed among all the runs'."""

    def __init__(self, run: _Run, conditions: list[str]) -> None:
        self._order = np.searchsorted(conditions, run.facts["conditions"])
        self._conditions = len(conditions)
        self._dof = run.facts["dof"]
        names = ("labels", "classes", "grams", "cross", "energy", "log_p")
        self._arrays = {name: run.array(f"series_{name}") for name in names}

    def of(self, label: int) -> Series:
        arrays, members = self._arrays, self._arrays["labels"] == label
        used, design = np.unique(arrays["classes"][members], return_inverse=True)
        shapes = arrays["cross"].shape[-1]
        grams = np.zeros((len(used), self._conditions, self._conditions, shapes, shapes))
        grams[:, self._order[:, None], self._order] = arrays["grams"][used]
        cross = np.zeros((len(design), self._conditions, shapes))
        cross[:, self._order] = arrays["cross"][members]
        dof = np.full(len(design), self._dof)
        return Series(grams, design, cross, arrays["energy"][members], dof, arrays["log_p"][members])


@dataclass(frozen=True)
class _Region:
    shape: RegionShape
    weights: FloatArray  # the mean shape on the basis


def _fit_region(series: Series, label: int, name: str, voxels: IntArray, request: Request) -> _Region:
    basis, rng = _basis(request.settings), np.random.default_rng([request.seed, label])
    responds, asked = series.p < _ALPHA, request.settings["hrf.draws"]
    for draws in (asked, 5 * asked) if responds else (min(asked, _BRIEF),):
        fit = sample_shape(series, basis, rng=rng, draws=draws)
        band = band_of(fit.shapes.reshape(-1, len(basis)))
        shape = RegionShape(label, name, voxels, band, fit.agreement, fit.rhat, fit.ess, fit.worst, series.p, responds)
        if shape.converged or not shape.clear:
            break
    return _Region(shape, fit.weights)


def _as_canonical(weights: FloatArray, gram: FloatArray, settings: Settings) -> FloatArray:
    """A shape scaled so that its regressors have the canonical ones' energy, which puts levels in the GLM's units."""
    return weights * _canonical_peak(settings) * np.sqrt(gram[0, 0] / (weights @ gram @ weights))


def _canonical_peak(settings: Settings) -> float:
    return float(SPM.impulse(shape_times(settings)).max())


def _run_estimates(run: _Run, shapes: dict[int, FloatArray]) -> dict[str, Estimate]:
    """The run's estimate of each contrast: under a region's own shape where that is reliable, else the GLM's."""
    facts = run.facts["canonical"]
    if not facts:
        return {}
    effect, variance = np.array([run.array(f"canonical_{fact['index']}") for fact in facts.values()]).swapaxes(0, 1)
    rows = np.array([fact["row"] for fact in facts.values()])
    factors = np.array([[fact["band_factor"]] for fact in facts.values()])
    labels, classes, cross, energy, grams = map(run.array, ("labels", "classes", "cross", "energy", "grams"))
    for label, shape in shapes.items():
        members = np.flatnonzero(labels == label)
        voxels = Products(classes[members], cross[members], energy[members])
        own_effect, own_variance = levels_under(shape, voxels, grams, run.facts["dof"], rows)
        effect[:, members], variance[:, members] = own_effect, own_variance * factors
    return {name: Estimate(effect[i], variance[i], run.facts["canonical_dof"]) for i, name in enumerate(facts)}


@dataclass(frozen=True)
class _Part:
    """One run's share in a contrast."""

    run: _Run
    positions: IntArray
    estimate: Estimate

    def noise(self, places: IntArray) -> RunNoise:
        return RunNoise(places, lambda: self.run.array("patterns"), lambda: self.estimate.variance)


def _add_levels(result: Result, name: str, parts: Sequence[_Part], peaks: FloatArray, settings: Settings) -> None:
    """Apply the GLM's prior at its threshold, and give the levels at the peak of each voxel's shape."""
    covered = np.unique(np.concatenate([part.positions for part in parts]))
    places = [np.searchsorted(covered, part.positions) for part in parts]
    estimate = combine(zip(places, [part.estimate for part in parts], strict=True), len(covered))
    shared = combine_shared_noise([part.noise(where) for part, where in zip(parts, places, strict=True)], estimate)
    facts = [part.run.facts["canonical"][name] for part in parts]
    threshold, prior = Threshold.of_runs([fact["threshold"] for fact in facts]), choose_prior(settings, len(covered))
    posterior = posterior_of(prior, estimate, threshold, shared)
    cut = findings(posterior, settings).cut
    about: dict[str, Any] = {"Contrast": name, "Expression": facts[0]["text"], "Prior": prior, "ProbabilityCut": cut}
    about |= replace(threshold, size=threshold.size * _canonical_peak(settings)).sidecar
    maps = {
        "postmean": posterior.mean * peaks[covered],
        "postsd": posterior.sd * peaks[covered],
        "ppm": posterior.above,
    }
    for stat, values in maps.items():
        everywhere = np.zeros(len(result.domain))
        everywhere[covered] = values
        result.files[Key(stat, name)] = everywhere
        result.metadata[Key(stat, name)] = about
    result.facts["levels"].append(name)
    result.facts["level_maps"][name] = about | {"found": int(np.sum(posterior.above.astype(np.float32) > cut))}


def fit_regions(
    result: Result, runs: Sequence[_Run], positions: Sequence[IntArray], request: Request
) -> list[RegionShape]:
    """Sample each region's shape, and add the maps of levels to the result."""
    settings, basis = request.settings, _basis(request.settings)
    conditions = sorted({name for run in runs for name in run.facts["conditions"]})
    names = {int(label): name for run in runs for label, name in run.facts["names"].items()}
    labels = np.zeros(len(result.domain), int)
    for run, where in zip(runs, positions, strict=True):
        labels[where] = np.where(labels[where] > 0, labels[where], run.array("labels"))
    stored = [(_StoredSeries(run, conditions), run.facts["names"]) for run in runs]

    def region(label: int) -> _Region:
        series = Series.joined([own.of(label) for own, present in stored if str(label) in present])
        found = _fit_region(series, label, names[label], np.flatnonzero(labels == label), request)
        advance()
        return found

    present = np.unique(labels[labels > 0]).tolist()
    with progress_bar("Regions", len(present)) as advance:
        regions = each(region, present)
    gram = np.sum([np.einsum("mmkl->kl", run.array("grams")[run.facts["typical_class"]]) for run in runs], axis=0)
    shapes = {r.shape.label: _as_canonical(r.weights, gram, settings) for r in regions if r.shape.reliable}
    peaks = np.full(len(labels), _canonical_peak(settings))
    for label, shape in shapes.items():
        peaks[labels == label] = np.max(basis @ shape)
    parts: dict[str, list[_Part]] = {}
    for run, where in zip(runs, positions, strict=True):
        for name, estimate in _run_estimates(run, shapes).items():
            parts.setdefault(name, []).append(_Part(run, where, estimate))
    result.facts |= {"levels": [], "level_maps": {}}
    for name, own in parts.items():
        _add_levels(result, name, own, peaks, settings)
    result.arrays["prior_band"] = prior_band(basis)
    return [region.shape for region in regions]
