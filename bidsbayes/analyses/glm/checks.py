"""What the report shows of a run's fit beside its maps: the noise, the cardiac map and the classes of each PPM."""

from collections.abc import Sequence

import numpy as np
import scipy

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.glm.facts import CardiacFacts, ClassFacts, ClassSizes, NoiseFacts
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note
from bidsbayes.design.contrasts import check_estimable
from bidsbayes.design.matrix import Design
from bidsbayes.models.clusters import two_classes
from bidsbayes.models.estimates import Estimate, JointEstimate
from bidsbayes.models.glm import GlmFit
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result

_SHOWN = 4  # contrasts whose classes go into the report


def families_of(design: Design) -> list[str]:
    return [name for name in dict.fromkeys(column.family for column in design.columns) if name != "constant"]


def add_noise(result: Result, data: RunData, noise: NoiseModel, fit: GlmFit) -> None:
    result.add(Key("noisesd"), fit.noise_sd)
    result.add(Key("ar1"), fit.lag_one)
    variance = data.per_volume(noise.volume_variance, 1.0)
    result.add(Key(suffix="timeseries"), {"volume_variance": variance, "censored": (~data.design.keep).astype(int)})
    percentages = np.rint(100 * fit.shares.clip(0)).astype(np.uint8)
    result.keep(NoiseFacts(families_of(data.design), percentages, noise.trace, data.plan.displacement))


def cardiac_weights(design: Design) -> list[FloatArray]:
    """The cardiac columns together, then the first harmonic's cosine and sine; nothing if there is no such map."""
    rows = np.eye(len(design.columns))[design.in_family("cardiac")]
    if not len(rows):
        return []
    try:
        for matrix in design.fitted:
            check_estimable("cardiac", rows, matrix, design.names)
    except DataError:
        note("The cardiac columns are collinear with others, so there is no cardiac map.")
        return []
    return [rows, rows[:1], rows[1:2]] if len(rows) > 1 else []


def add_cardiac(result: Result, data: RunData, estimates: Sequence[Estimate | JointEstimate]) -> None:
    """From the estimates of `cardiac_weights`."""
    together, cosine, sine = estimates
    assert isinstance(together, JointEstimate) and isinstance(cosine, Estimate) and isinstance(sine, Estimate)
    result.add(Key("F", family="cardiac"), together.f)
    result.add(Key("phase", family="cardiac"), np.arctan2(sine.effect, cosine.effect) % (2 * np.pi))
    found = together.f > scipy.special.fdtri(len(together.scores), together.dof, 0.999)
    counts = []
    if (lattice := data.domain.lattice) is not None:
        slices = lattice[:, data.plan.timing.slice_axis]
        counts = np.bincount(slices[found], minlength=slices.max() + 1).tolist()
    result.keep(CardiacFacts(found, counts))


def _measured_and_fitted(data: RunData, noise: NoiseModel, course: FloatArray, weights: FloatArray) -> FloatArray:
    """A (kept volumes,) time course without its nuisance, above its fit by the task and the contrast's columns."""
    matrix = data.design.matrix[data.design.keep]
    typical = int(np.argmax(noise.weights))
    basis = Basis.of(noise.filters.whiten(typical, matrix))
    white = noise.filters.whiten(typical, course[:, None].astype(np.float64))
    coefficients = basis.inverse @ basis.vectors.T @ white[:, 0]
    of_interest = data.design.in_family("task") | np.any(weights != 0, axis=0)
    fitted = matrix @ (coefficients * of_interest)
    return np.array([course - matrix @ coefficients + fitted, fitted])


def add_classes(result: Result, data: RunData, noise: NoiseModel, contrasts: Sequence[ContrastFacts]) -> None:
    """The paper's check: the mean measured and fitted time course of the two k-means classes of a PPM."""
    shown = sorted((facts for facts in contrasts if not facts.joint), key=lambda facts: -facts.found)[:_SHOWN]
    if not shown:
        return
    weights = {contrast.name: contrast.weights(data.design) for contrast in data.contrasts}
    upper = np.array([two_classes(result.map(Key("ppm", facts.name))) for facts in shown])
    members = np.stack([upper, ~upper], axis=1)  # (contrasts, 2, voxels)
    sizes = members.sum(axis=2)
    sums = members.reshape(2 * len(shown), -1).astype(np.float32) @ data.values.T  # one pass over the data for all
    means = sums.reshape(len(shown), 2, -1) / np.maximum(sizes, 1)[..., None]
    courses = [
        [_measured_and_fitted(data, noise, course, weights[facts.name]) for course in pair]
        for facts, pair in zip(shown, means, strict=True)
    ]
    classes = [ClassSizes(facts.name, pair.tolist()) for facts, pair in zip(shown, sizes, strict=True)]
    result.keep(ClassFacts(classes, data.per_volume(np.array(courses), np.nan)))
