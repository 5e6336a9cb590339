"""``--analysis glm``: posterior probability maps from the GLM with a noise level per voxel and per volume."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import fdtri

from bidsbayes.analyses.base import Analysis, contrast_facts, united
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.posterior import add_contrast, contrast_keys
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note
from bidsbayes.common.settings import Setting, one_of
from bidsbayes.design.contrasts import check_estimable
from bidsbayes.design.slopes import run_spreads, slope_factor
from bidsbayes.models import noise as noise_models
from bidsbayes.models.clusters import two_classes
from bidsbayes.models.estimates import Estimate, JointEstimate, combine, combine_joint
from bidsbayes.models.glm import GlmFit, fit_glm
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import as_groups, sample_blocks
from bidsbayes.models.priors import PRIORS, flat
from bidsbayes.models.shared_noise import RunNoise, combine_shared_noise
from bidsbayes.models.variational import ard_posterior, fit_variational_glm
from bidsbayes.outputs.names import Key, label
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.parallel import each
from bidsbayes.planning.request import Request

SETTINGS = (
    Setting(
        "glm.prior",
        "adaptive",
        one_of(*PRIORS),
        "The prior on effects: learned from the whole map, learned by each voxel as in the paper, or flat.",
    ),
)
_SHOWN = 4  # contrasts whose k-means classes go into the report


def _noise(data: RunData) -> NoiseModel:
    """The run's noise. In the published model each volume's precision is learned together with the ARD prior."""
    settings, values = data.request.settings, data.bold.values
    chosen = (settings["glm.prior"], settings["noise.autocorrelation"], settings["noise.volumes"])
    if chosen != ("ard", False, "vb") or values.shape[1] < noise_models.MIN_VOXELS:
        return data.noise
    blocks = sample_blocks(
        as_groups(values, data.design.fitted, data.groups)[1], noise_models.SAMPLE, data.request.seed
    )
    parts = [block.of(values) for block in blocks]
    sample, groups = np.hstack(parts), np.repeat([block.group for block in blocks], [part.shape[1] for part in parts])
    fit = fit_variational_glm(sample, data.design.fitted, groups=groups)
    return NoiseModel.white(1 / fit.volume_precision, fit.free_energy / sample.shape[1])


def _thresholds(data: RunData, fit: GlmFit) -> list[Threshold]:
    """One for each contrast."""
    spreads = run_spreads(data.design, data.plan.conditions)
    noise_sd = float(np.median(fit.noise_sd))
    factors = [slope_factor(weights[0], spreads) for _, weights in data.contrasts]
    return [Threshold.of_run(data.request.settings, noise_sd, factor) for factor in factors]


def _with_ard(data: RunData, noise: NoiseModel, fit: GlmFit) -> tuple[GlmFit, list[Estimate]]:
    """The flat prior's estimates at the noise level of the fit with the ARD prior, and that fit's own."""
    rows = np.array([weights[0] for _, weights in data.contrasts]).reshape(-1, len(data.design.columns))
    # The vague prior is for coefficients in percent, so the columns are brought to such units.
    spreads = np.where(data.design.in_family("task"), run_spreads(data.design, data.plan.conditions), np.nan)
    unit = Threshold.of_run(data.request.settings, float(np.median(fit.noise_sd))).data_unit
    scales = unit / np.nan_to_num(spreads, nan=1.0)
    ard = ard_posterior(data.bold.values, data.design.fitted * scales, rows * scales, noise, groups=data.groups)
    estimates = [estimate.widened(ard.noise_ratio) for estimate in fit.estimates]
    shrunk = [
        Estimate(mean, variance * float(factor))
        for mean, variance, factor in zip(ard.mean, ard.variance, fit.band_factors, strict=False)
    ]
    return replace(fit, estimates=estimates, noise_sd=fit.noise_sd * np.sqrt(ard.noise_ratio)), shrunk


def _add_classes(result: Result, data: RunData, noise: NoiseModel) -> None:
    """The paper's check: the mean measured and fitted time course of the two k-means classes of a PPM."""
    facts = result.facts["contrasts"]
    shown = sorted((i for i, fact in enumerate(facts) if not fact["joint"]), key=lambda i: -facts[i]["found"])[:_SHOWN]
    if not shown:
        return
    upper = np.array([two_classes(np.asarray(result.files[Key("ppm", facts[i]["name"])])) for i in shown])
    members = np.stack([upper, ~upper], axis=1).reshape(2 * len(shown), -1)
    means = data.bold.values @ members.T.astype(np.float32) / np.maximum(members.sum(axis=1), 1)
    matrix, typical = data.design.matrix[data.design.keep], int(np.argmax(noise.weights))
    basis = Basis.of(noise.filters.whiten(typical, matrix))
    coefficients = basis.inverse @ basis.vectors.T @ noise.filters.whiten(typical, means.astype(np.float64))
    courses = []
    for column, index in enumerate(np.repeat(shown, 2)):
        of_interest = data.design.in_family("task") | np.any(data.contrasts[index][1] != 0, axis=0)
        fitted = matrix @ (coefficients[:, column] * of_interest)
        courses.append([means[:, column] - matrix @ coefficients[:, column] + fitted, fitted])
    result.arrays["class_courses"] = data.per_volume(np.reshape(courses, (len(shown), 2, 2, -1)), np.nan)
    result.facts["classes"] = [
        {"name": facts[index]["name"], "sizes": [int(row.sum()), int(np.sum(~row))]}
        for index, row in zip(shown, upper, strict=True)
    ]


def _cardiac_weights(data: RunData) -> list[FloatArray]:
    """The cardiac columns together, then the first harmonic's cosine and sine."""
    design = data.design
    rows = np.eye(len(design.columns))[design.in_family("cardiac")]
    if not len(rows):
        return []
    try:
        check_estimable("cardiac", rows, design.matrix[design.keep], design.names)
    except DataError:
        note("The cardiac columns are collinear with others, so there is no cardiac map.")
        return []
    return [rows, rows[:1], rows[1:2]] if len(rows) > 1 else []


def _add_cardiac(result: Result, data: RunData, *estimates: Any) -> None:
    together, cosine, sine = estimates
    result.files[Key("F", family="cardiac")] = together.f
    result.files[Key("phase", family="cardiac")] = np.arctan2(sine.effect, cosine.effect) % (2 * np.pi)
    rows, axis = len(together.scores), data.plan.run.timing.slice_axis
    found = result.arrays["cardiac_found"] = together.f > fdtri(rows, together.dof, 0.999)
    result.facts["cardiac_counts"] = np.bincount(
        result.voxels.indices[found, axis], minlength=result.voxels.grid.shape[axis]
    )


def analyse(data: RunData) -> Result:
    settings, result, noise = data.request.settings, data.new_result(), _noise(data)
    design, asked = data.design, [weights for _, weights in data.contrasts]
    families = [name for name in dict.fromkeys(column.family for column in design.columns) if name != "constant"]
    members, cardiac = [design.in_family(name) for name in families], _cardiac_weights(data)
    fit = fit_glm(data.bold.values, design.fitted, asked + cardiac, noise, groups=data.groups, families=members)
    result.facts["families"], result.arrays["shares"] = families, np.rint(100 * fit.shares.clip(0)).astype(np.uint8)
    if cardiac:
        _add_cardiac(result, data, *fit.estimates[len(asked) :])
        fit = replace(fit, estimates=fit.estimates[: len(asked)])
    shrunk = None
    if settings["glm.prior"] == "ard":
        fit, shrunk = _with_ard(data, noise, fit)
    thresholds, shared = _thresholds(data, fit), data.shared
    result.arrays["patterns"] = shared.patterns.astype(np.float16)

    def add(index: int) -> dict[str, Any]:
        contrast, estimate = data.contrasts[index][0], fit.estimates[index]
        if isinstance(estimate, JointEstimate):
            result.arrays[f"joint_{label(contrast.name)}"] = np.vstack([estimate.scores, estimate.precision])
        about: dict[str, Any] = {"Contrast": contrast.name, "Expression": contrast.text}
        if noise.short_tr:
            about["BandFactor"] = float(fit.band_factors[index])
        key, threshold = Key(contrast=contrast.name), thresholds[index]
        posterior = flat(shrunk[index], threshold.value) if shrunk else None
        return add_contrast(
            result, key, estimate, settings, about, threshold=threshold, shared=shared, posterior=posterior
        )

    result.facts |= {"dof": fit.dof, "contrasts": each(add, range(len(data.contrasts)))}
    result.files[Key("noisesd")], result.files[Key("ar1")] = fit.noise_sd, fit.lag_one
    variance = data.per_volume(noise.volume_variance, 1.0)
    result.files[Key(suffix="timeseries")] = {"volume_variance": variance, "censored": (~data.design.keep) * 1}
    result.arrays["trace"] = noise.trace
    confounds = data.plan.run.confounds
    with suppress(DataError):  # it is only drawn
        if confounds and (displacement := confounds.displacement()) is not None:
            result.arrays["displacement"] = displacement
    _add_classes(result, data, noise)
    return result


def _stored_estimate(run: Stored, name: str, joint: bool) -> Any:
    if joint:
        rows: FloatArray = run.array(f"joint_{label(name)}")
        return JointEstimate(rows[:-1], rows[-1], run.facts["dof"])
    return Estimate(run.map(Key("effect", name)), run.map(Key("variance", name)), run.facts["dof"])


def _stored_noise(run: Stored, name: str, positions: IntArray) -> RunNoise:
    return RunNoise(positions, lambda: run.array("patterns"), lambda: run.map(Key("variance", name)))


def _about(run: Stored, name: str) -> dict[str, Any]:
    return next(fact["about"] for fact in run.facts["contrasts"] if fact["name"] == name)


def combine_runs(runs: Sequence[Stored], request: Request) -> Result:
    """Weigh the unshrunk estimates by their precision, wherever a run has data, and apply the prior anew."""
    result, positions = united(runs)
    facts = contrast_facts(runs)

    def add(name: str) -> dict[str, Any]:
        fact, key = facts[name], Key(contrast=name)
        if len(runs) == 1:
            for file in contrast_keys(key, fact["joint"]):
                result.files[file], result.metadata[file] = runs[0].path(file), fact["about"]
            return fact
        having = [index for index, run in enumerate(runs) if run.has(key.with_stat("z"))]
        covered = np.zeros(len(result.voxels), bool)
        for index in having:
            covered[positions[index]] = True
        place = np.cumsum(covered) - 1
        placed = [(runs[index], place[positions[index]]) for index in having]
        parts = ((where, _stored_estimate(run, name, fact["joint"])) for run, where in placed)
        estimate = (combine_joint if fact["joint"] else combine)(parts, int(covered.sum()))
        threshold, shared = None, None
        if isinstance(estimate, Estimate):
            threshold = Threshold.of_runs([_about(run, name) for run, _ in placed])
            shared = combine_shared_noise([_stored_noise(run, name, where) for run, where in placed], estimate)
        about = {"Contrast": name, "Expression": fact["about"]["Expression"], "Runs": len(having)}
        return add_contrast(
            result, key, estimate, request.settings, about, threshold=threshold, shared=shared, covered=covered
        )

    result.facts["contrasts"] = each(add, facts)
    return result


ANALYSIS = Analysis("glm", analyse, combine_runs, SETTINGS, uses=["ppm"], checks_timing=True, revision=2)
