"""What both levels of ``nulls`` share: counting the findings in a null map, and the table of rates."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from bidsbayes.analyses.posterior import findings
from bidsbayes.analyses.priors import Prior, Question, asked_prior
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Settings
from bidsbayes.models.nulls import NullMap, Rate, null_rates
from bidsbayes.outputs.formats import Columns
from bidsbayes.outputs.names import Key
from bidsbayes.space.domain import Domain

SAMPLE = 10_000  # voxels
SUMMARY = Key(suffix="summary")


@dataclass(frozen=True)
class SummaryRow:
    measure: str
    observed: float
    nominal: float
    limit: float
    too_high: bool
    maps: int
    voxels: int


def needs_patch(domain: Domain, settings: Settings) -> bool:
    """Whether the sample must be compact, because the prior looks at each voxel's neighbours."""
    return asked_prior(settings).uses_neighbours and domain.has_geometry


def count_null(question: Question, prior: Prior) -> NullMap:
    found = findings(prior.posterior(question), question)
    return NullMap.of(question.estimate.z, found.count)


def _in_words(rate: Rate) -> str:
    return f"the rate of {rate.measure} is {100 * rate.observed:.3g}% where {100 * rate.nominal:.1g}% is nominal"


def summary_rows(maps: list[NullMap], voxels: int, what: str, remedy: str) -> list[SummaryRow]:
    """The rates of some null maps, with a warning if one is too high."""
    rates = null_rates(maps)
    if high := [_in_words(rate) for rate in rates if rate.too_high]:
        text = f"With {what}, {' and '.join(high)}. The real maps are then too confident too. {remedy}"
        warn(text, of_posterior=True)
    return [
        SummaryRow(rate.measure, rate.observed, rate.nominal, rate.limit, rate.too_high, len(maps), voxels)
        for rate in rates
    ]


def as_columns(rows: Sequence[SummaryRow]) -> Columns:
    return {entry.name: [getattr(row, entry.name) for row in rows] for entry in fields(SummaryRow)}
