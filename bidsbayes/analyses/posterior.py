"""From an estimate to its posterior maps and cluster table, the same way at every level."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Settings
from bidsbayes.models.clusters import find_clusters
from bidsbayes.models.estimates import Estimate, JointEstimate
from bidsbayes.models.priors import MIN_VOXELS, Posterior, adaptive, ard, fdr_cut, flat
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.space.volume import Voxels

_CLUSTER_COLUMNS = ("cluster", "sign", "x", "y", "z", "volume_mm3", "peak_ppm", "peak_effect")


def choose_prior(settings: Settings, voxels: int) -> str:
    prior = settings["glm.prior"]
    if prior == "adaptive" and voxels < MIN_VOXELS:
        warn(f"{voxels} voxels are too few to learn the adaptive prior from, so the flat prior is used.")
        return "flat"
    if prior == "adaptive" and settings["ppm.effect"] == 0:
        warn("The adaptive prior cannot tell 0 from almost 0, so the PPM is unreliable at ppm.effect=0. Raise it.")
    return prior


def posterior_of(prior: str, estimate: Estimate, threshold: Threshold, shared: SharedNoise | None) -> Posterior:
    if prior == "adaptive":
        return adaptive(estimate, threshold.value, shared)
    if prior == "ard":
        return ard(estimate, threshold.value, unit=threshold.data_unit * threshold.slope_factor)
    return flat(estimate, threshold.value)


@dataclass(frozen=True)
class Findings:
    cut: float  # the probability to exceed, in either direction
    count: int


def findings(posterior: Posterior, settings: Settings) -> Findings:
    """The voxels past the cut, judged at the precision in which the maps are written."""
    probability = np.maximum(posterior.above, posterior.below).astype(np.float32)
    rate = settings["ppm.fdr"]
    cut = settings["ppm.probability"] if rate == "off" else fdr_cut(probability, rate)
    return Findings(cut, int(np.sum(probability > cut)))


def _clusters(
    voxels: Voxels, estimate: Estimate, posterior: Posterior, threshold: Threshold, cut: float, settings: Settings
) -> dict[str, Any]:
    rows = []
    for sign, probability in ((1, posterior.above), (-1, posterior.below)):
        # Many voxels have a probability of 1 to rounding; the distance from the threshold still ranks them.
        height = posterior.log_odds if sign > 0 else (-posterior.mean - threshold.value) / posterior.sd
        for cluster in find_clusters(voxels, probability.astype(np.float32) > cut, height):
            volume, peak = cluster.size * voxels.grid.voxel_volume, cluster.peak
            if volume >= settings["ppm.min_cluster"] * (1 - 1e-6):
                values = (round(volume, 2), round(float(probability[peak]), 7), round(float(estimate.effect[peak]), 6))
                rows.append((sign, peak, *values))
    rows.sort(key=lambda row: (-row[0], -row[2], -row[3]))
    signs, peaks, *rest = zip(*rows, strict=True) if rows else ((),) * 5
    positions = voxels.grid.position(voxels.indices[list(peaks)]).round(2).T
    return dict(zip(_CLUSTER_COLUMNS, [range(1, len(rows) + 1), signs, *positions, *rest], strict=True))


def _everywhere(values: FloatArray, covered: BoolArray | None) -> FloatArray:
    if covered is None:
        return values.astype(np.float32)
    full = np.zeros((*values.shape[:-1], len(covered)), np.float32)
    full[..., covered] = values
    return full


def add_contrast(
    result: Result,
    key: Key,
    estimate: Estimate | JointEstimate,
    settings: Settings,
    about: dict[str, Any],
    *,
    threshold: Threshold | None,
    shared: SharedNoise | None,
    posterior: Posterior | None = None,
    covered: BoolArray | None = None,
) -> dict[str, Any]:
    """Add a contrast's files to a result, and give its facts for the report.

    `about` goes into its sidecars. `covered` marks the result's voxels that the estimate has, if it lacks some.
    A joint test needs neither `threshold` nor `shared`.
    """
    about = about | {"DegreesOfFreedom": float(np.max(estimate.dof))}
    facts: dict[str, Any] = {"name": key.contrast, "term": key.term, "joint": isinstance(estimate, JointEstimate)}
    if isinstance(estimate, JointEstimate):
        maps = {"F": estimate.f, "z": estimate.z}
        about["Rows"] = len(estimate.scores)
    else:
        voxels = result.voxels if covered is None else result.voxels.subset(covered)
        about["Prior"] = choose_prior(settings, len(voxels))
        assert threshold is not None
        posterior = posterior or posterior_of(about["Prior"], estimate, threshold, shared)
        found = findings(posterior, settings)
        about |= threshold.sidecar | {"ProbabilityCut": found.cut}
        maps = {
            "effect": estimate.effect,
            "variance": estimate.variance,
            "z": estimate.z,
            "postmean": posterior.mean,
            "postsd": posterior.sd,
            "ppm": posterior.above,
            "ppmneg": posterior.below,
            "logodds": posterior.log_odds,
        }
        result.files[key.table("clusters")] = _clusters(voxels, estimate, posterior, threshold, found.cut, settings)
        result.metadata[key.table("clusters")] = about
        facts["found"] = found.count
    for stat, values in maps.items():
        result.files[key.with_stat(stat)] = _everywhere(values, covered)
        result.metadata[key.with_stat(stat)] = about
    return facts | {"about": about}


def contrast_keys(key: Key, joint: bool) -> list[Key]:
    """The files that `add_contrast` makes."""
    if joint:
        return [key.with_stat("F"), key.with_stat("z")]
    stats = ("effect", "variance", "z", "postmean", "postsd", "ppm", "ppmneg", "logodds")
    return [*map(key.with_stat, stats), key.table("clusters")]
