"""``hrf`` over a participant's runs, or a lone one: shapes and levels from the runs' statistics."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.analyses.about import About
from bidsbayes.analyses.combining import united
from bidsbayes.analyses.hrf import published_pooling, series_pooling
from bidsbayes.analyses.hrf.canonical import canonical_shape
from bidsbayes.analyses.hrf.facts import RunLayout, ShapeFacts
from bidsbayes.analyses.hrf.pool import Pool, PooledFit, PooledRun, RegionShape
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.analyses.hrf.tables import regions_table, response_table
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Settings
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored

_FIT_POOL = {"series": series_pooling.fit_pool, "published": published_pooling.fit_pool}
_MOST_TRACES = 6
_MOST_DRAWS_SHOWN = 400


def _add_regions(result: Result, regions: Sequence[RegionShape], times: FloatArray, about: About) -> None:
    dseg = np.zeros(len(result.domain), np.int32)
    for region in regions:
        dseg[region.voxels] = region.label
    labels = [region.label for region in regions]
    bands = [region.band for region in regions]
    result.add(Key(suffix="regions"), regions_table(regions, times), about)
    result.add(Key(suffix="response"), response_table(labels, times, bands), about)
    result.add(Key(suffix="dseg"), dseg, about)


def _thinned(trace: FloatArray) -> FloatArray:
    return trace[:, :: 1 + trace.shape[1] // _MOST_DRAWS_SHOWN]


def _shape_facts(fit: PooledFit, stuck: Sequence[RegionShape], atlas: str, hrf: HrfSettings) -> ShapeFacts:
    worst = sorted(stuck, key=lambda region: -region.rhat)[:_MOST_TRACES]
    return ShapeFacts(
        atlas=atlas,
        levels=fit.levels,
        canonical=np.pad(canonical_shape(hrf), 1),
        agreement=np.array([region.agreement for region in fit.regions]),
        stuck=[region.name for region in worst],
        traces={index: _thinned(region.trace) for index, region in enumerate(worst)},
        level_maps=fit.level_maps,
        prior_band=fit.prior_band,
        baselines=fit.baselines,
    )


def _add_pooled(result: Result, pool: Pool, settings: Settings) -> None:
    hrf = settings.of(HrfSettings)
    atlas = pool.runs[0].layout.atlas
    fit = _FIT_POOL[hrf.model](result, pool, settings)
    stuck = [region for region in fit.regions if region.clear and not region.converged]
    if stuck:
        names = listing(region.name for region in stuck)
        warn(f"The chains did not converge in these regions, which are marked unreliable: {names}. Raise hrf.draws.")
    _add_regions(result, fit.regions, hrf.times, About(atlas=atlas))
    result.keep(_shape_facts(fit, stuck, atlas, hrf))


def _atlas_name(run: Stored) -> str:
    return run.facts(RunLayout).atlas


def _have_one_atlas(first: Stored, second: Stored) -> bool:
    if first.recipe.atlas != second.recipe.atlas:
        return False
    # An atlas that was asked for is known by its content, whatever its file's name. The default one gives way to
    # parcels in a run that it does not cover, which only the name tells.
    return first.settings.options.atlas is not None or _atlas_name(first) == _atlas_name(second)


def _require_one_atlas(runs: Sequence[Stored]) -> None:
    """A label would otherwise stand for one place in one run and for another in the next."""
    first = runs[0]
    for run in runs:
        if not _have_one_atlas(first, run):
            raise DataError(
                f"The regions of {first.stem} ({_atlas_name(first)}) and of {run.stem} ({_atlas_name(run)}) come from "
                "different atlases, so their shapes cannot be pooled. Analyse all runs with one --atlas, or --set "
                "participant.combine=none."
            )


def combine_runs(runs: Sequence[Stored], settings: Settings) -> Result:
    result, positions = united(runs)
    _require_one_atlas(runs)
    _add_pooled(result, Pool(list(map(PooledRun, runs, positions))), settings)
    return result


def finish(result: Result, settings: Settings) -> None:
    alone = PooledRun(result, np.arange(len(result.domain)))
    _add_pooled(result, Pool([alone]), settings)
