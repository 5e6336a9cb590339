"""``--analysis hrf``: each region's response shape, and each voxel's level under it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bidsbayes.analyses.base import Analysis, united
from bidsbayes.analyses.hrf_runs import Pool, canonical_shape, run_statistics, shape_times
from bidsbayes.analyses.plan import Plan
from bidsbayes.analyses.regions import atlas_of
from bidsbayes.analyses.request import Request
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.arrays import FloatArray, IntArray
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.slopes import NO_SLOPE, slope_factor
from bidsbayes.errors import listing
from bidsbayes.models.hrf import fit_regional_hrf
from bidsbayes.models.shapes import from_mean_course, timing
from bidsbayes.notes import note, progress_bar, warn
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.parallel import each
from bidsbayes.settings import Setting, count, number

SETTINGS = (
    Setting("hrf.length", 25.0, number(least=10, below=61), "The seconds after which a response is over."),
    Setting("hrf.step", 1.0, number(least=0.25, below=4), "The seconds between a shape's samples."),
    Setting(
        "hrf.draws",
        600,
        count(50, 100_000),
        "The draws kept from each of four chains; a clear shape with an ESS under 400 gets up to five times as many.",
    ),
)
_RHAT, _ESS, _AGREEMENT = 1.05, 100, 0.95
_REGION_COLUMNS = ("region", "name", "voxels", "time_to_peak", "fwhm", "rhat", "ess", "reliable")
_WANTED_ESS = 400
_TRACES = 6


def _contrasts(request: Request, conditions: Sequence[str]) -> list[Contrast]:
    asked = request.contrasts or [Contrast.of(name) for name in conditions]
    usable = [contrast for contrast in asked if len(contrast.rows) == 1 and set(contrast.terms) <= set(conditions)]
    if others := [contrast.name for contrast in asked if contrast not in usable]:
        note(f"hrf maps single contrasts of conditions, and so skips {listing(others)}.")
    return usable


def response_table(regions: Sequence[int], times: FloatArray, bands: Sequence[FloatArray]) -> dict[str, Any]:
    """One row for each region and time, from each region's (3, times) mean and its interval's ends."""
    columns = dict(zip(("mean", "lower", "upper"), np.hstack(bands), strict=True))
    return {"region": np.repeat(regions, len(times)), "time": np.tile(times, len(regions)), **columns}


def _spread(runs: Sequence[Stored | Result], condition: str) -> float:
    known = [run.facts["spreads"][condition] for run in runs if condition in run.facts.get("spreads", {})]
    return float(np.median(known)) if known else NO_SLOPE


def _sample(result: Result, runs: Sequence[Stored | Result], positions: Sequence[IntArray], request: Request) -> Result:
    pool, settings = Pool(runs, positions), request.settings
    contrasts, times, canonical = _contrasts(request, pool.conditions), shape_times(settings), canonical_shape(settings)
    rows = np.array([[c.rows[0].get(name, 0.0) for name in pool.conditions] for c in contrasts]).reshape(
        -1, len(pool.conditions)
    )
    maps, labels = np.zeros((3, len(rows), len(result.voxels))), np.zeros(len(result.voxels), np.int32)

    levels = [level for run in runs for _, level in run.facts["noise"].values()]
    threshold = Threshold.of_run(settings, float(np.sqrt(np.median(levels))))
    spreads = np.array([_spread(runs, name) for name in pool.conditions])
    factors = np.array([slope_factor(row, spreads) for row in rows])
    rows = rows / factors[:, None]  # so that one threshold serves all contrasts

    def region(label: int) -> dict[str, Any]:
        voxels, statistics = pool.region(label)
        rng = np.random.default_rng([request.seed, label])
        draws = settings["hrf.draws"]
        for _ in range(3):
            fit = fit_regional_hrf(
                statistics, canonical, rng=rng, contrasts=rows, threshold=threshold.value, draws=draws
            )
            converged = fit.rhat < _RHAT and fit.ess > _ESS
            if (converged and fit.ess > _WANTED_ESS) or fit.agreement < _AGREEMENT:
                break
            if draws >= (most := 5 * settings["hrf.draws"]):
                break
            draws = min(most, int(draws * max(1.5, 1.4 * _WANTED_ESS / fit.ess)))
        shapes = np.pad(fit.shapes.reshape(-1, len(canonical)), ((0, 0), (1, 1)))
        band = np.array([shapes.mean(axis=0), *np.percentile(shapes, [2.5, 97.5], axis=0)]) / shapes.mean(axis=0).max()
        reliable = converged and fit.agreement >= _AGREEMENT
        advance()
        return {
            "row": (
                label,
                pool.names[label],
                len(voxels),
                *np.round(timing(times, band[0]), 3),
                round(fit.rhat, 4),
                round(fit.ess),
                reliable,
            ),
            "voxels": voxels,
            "maps": (fit.mean, fit.sd, fit.above),
            "band": band,
            "baseline": np.pad(from_mean_course(statistics, band[0, 1:-1]), 1),
            "trace": None if converged else fit.worst[:, :: 1 + fit.worst.shape[1] // 400],
            "agreement": fit.agreement,
        }

    with progress_bar("Regions", len(pool.names)) as advance:
        found = each(region, sorted(pool.names))
    for entry in found:
        maps[..., entry["voxels"]], labels[entry["voxels"]] = entry["maps"], entry["row"][0]
    maps[:2] *= factors[:, None]
    table = dict(zip(_REGION_COLUMNS, zip(*(entry["row"] for entry in found), strict=True), strict=True))
    response = response_table(table["region"], times, [entry["band"] for entry in found])
    files: dict[str, Any] = {"regions": table, "response": response, "dseg": labels}
    for suffix, content in files.items():
        result.files[Key(suffix=suffix)], result.metadata[Key(suffix=suffix)] = (
            content,
            {"Atlas": runs[0].facts["atlas"]},
        )
    for index, contrast in enumerate(contrasts):
        for stat, values in zip(("postmean", "postsd", "ppm"), maps[:, index], strict=True):
            key = Key(stat, contrast.name)
            result.files[key] = values
            result.metadata[key] = {"Contrast": contrast.name, "Expression": contrast.text} | replace(
                threshold, slope_factor=float(factors[index])
            ).sidecar
    stuck = [entry for entry in found if entry["trace"] is not None]
    if failed := [entry["row"][1] for entry in stuck if entry["agreement"] >= _AGREEMENT]:
        warn(
            f"The chains did not converge in these regions, which are marked unreliable: {listing(failed)}. "
            "Raise hrf.draws."
        )
    stuck = sorted(stuck, key=lambda entry: -entry["row"][5])[:_TRACES]
    result.facts |= {
        "atlas": runs[0].facts["atlas"],
        "levels": [c.name for c in contrasts],
        "stuck": [e["row"][1] for e in stuck],
    }
    result.arrays |= {f"trace_{index}": entry["trace"] for index, entry in enumerate(stuck)}
    result.arrays |= {"baselines": np.array([entry["baseline"] for entry in found]), "canonical": np.pad(canonical, 1)}
    result.arrays["agreement"] = np.array([entry["agreement"] for entry in found])
    return result


def combine_runs(runs: Sequence[Stored], request: Request) -> Result:
    result, positions = united(runs)
    return _sample(result, runs, positions, request)


def finish(result: Result, request: Request) -> Result:
    return _sample(result, [result], [np.arange(len(result.voxels))], request)


def check(plan: Plan, request: Request) -> None:
    atlas_of(plan.run, request)


ANALYSIS = Analysis(
    "hrf",
    run_statistics,
    combine_runs,
    SETTINGS,
    uses=["ppm", "participant", "atlas"],
    checks_timing=True,
    copies=2,
    check=check,
    finish=finish,
)
