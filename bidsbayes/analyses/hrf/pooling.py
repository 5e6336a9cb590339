"""``--analysis hrf``: each region's response shape, and each voxel's level under it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsbayes.analyses.base import Analysis, united
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf import published as hrf_published
from bidsbayes.analyses.hrf import series as hrf_series
from bidsbayes.analyses.hrf.runs import RegionShape, canonical_shape, shape_times
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import listing
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Setting, count, number, one_of
from bidsbayes.models.shapes import timing
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.regions import atlas_of
from bidsbayes.planning.request import Request

_MODELS = {"series": hrf_series, "published": hrf_published}
SETTINGS = (
    Setting(
        "hrf.model",
        "series",
        one_of(*_MODELS),
        "Fit each shape to the region's principal series, or to its voxels as published, which real noise misleads.",
    ),
    Setting("hrf.length", 25.0, number(least=10, below=61), "The seconds after which a response is over."),
    Setting("hrf.step", 1.0, number(least=0.25, below=4), "The seconds between a shape's samples."),
    Setting(
        "hrf.draws",
        600,
        count(50, 100_000),
        "The draws kept from each of four chains; a clear shape that has not settled gets up to five times as many.",
    ),
)
_TRACES = 6


def response_table(regions: Sequence[int], times: FloatArray, bands: Sequence[FloatArray]) -> dict[str, Any]:
    """One row for each region and time, from each region's (3, times) mean and its interval's ends."""
    columns = dict(zip(("mean", "lower", "upper"), np.hstack(bands), strict=True))
    return {"region": np.repeat(regions, len(times)), "time": np.tile(times, len(regions)), **columns}


def _regions_table(regions: Sequence[RegionShape], times: FloatArray) -> dict[str, Any]:
    peaks, widths = np.round([timing(times, region.band[0]) for region in regions], 3).T
    return {
        "region": [region.label for region in regions],
        "name": [region.name for region in regions],
        "voxels": [len(region.voxels) for region in regions],
        "time_to_peak": peaks,
        "fwhm": widths,
        "rhat": [round(region.rhat, 4) for region in regions],
        "ess": [round(region.ess) for region in regions],
        "reliable": [region.reliable for region in regions],
        "p": [float(f"{region.p:.3g}") for region in regions],
    }


def _add_convergence(result: Result, regions: Sequence[RegionShape]) -> None:
    stuck = [region for region in regions if region.clear and not region.converged]
    if stuck:
        names = listing(region.name for region in stuck)
        warn(f"The chains did not converge in these regions, which are marked unreliable: {names}. Raise hrf.draws.")
    shown = sorted(stuck, key=lambda region: -region.rhat)[:_TRACES]
    result.facts["stuck"] = [region.name for region in shown]
    for index, region in enumerate(shown):
        result.arrays[f"trace_{index}"] = region.trace[:, :: 1 + region.trace.shape[1] // 400]
    result.arrays["agreement"] = np.array([region.agreement for region in regions])


def _pool(result: Result, runs: Sequence[Stored | Result], positions: Sequence[IntArray], request: Request) -> Result:
    regions = _MODELS[request.settings["hrf.model"]].fit_regions(result, runs, positions, request)
    times, atlas = shape_times(request.settings), runs[0].facts["atlas"]
    labels = np.zeros(len(result.domain), np.int32)
    for region in regions:
        labels[region.voxels] = region.label
    files: dict[str, Any] = {
        "regions": _regions_table(regions, times),
        "response": response_table([region.label for region in regions], times, [region.band for region in regions]),
        "dseg": labels,
    }
    for suffix, content in files.items():
        result.files[Key(suffix=suffix)] = content
        result.metadata[Key(suffix=suffix)] = {"Atlas": atlas}
    result.facts["atlas"] = atlas
    result.arrays["canonical"] = np.pad(canonical_shape(request.settings), 1)
    _add_convergence(result, regions)
    return result


def analyse(data: RunData) -> Result:
    return _MODELS[data.settings["hrf.model"]].run_statistics(data)


def combine_runs(runs: Sequence[Stored], request: Request) -> Result:
    result, positions = united(runs)
    return _pool(result, runs, positions, request)


def finish(result: Result, request: Request) -> Result:
    return _pool(result, [result], [np.arange(len(result.domain))], request)


def check(plan: Plan, request: Request) -> None:
    atlas_of(plan.run, request)


ANALYSIS = Analysis(
    "hrf",
    analyse,
    combine_runs,
    SETTINGS,
    uses=["ppm", "glm", "participant", "atlas"],
    checks_timing=True,
    copies=2,
    check=check,
    finish=finish,
    revision=2,
)
