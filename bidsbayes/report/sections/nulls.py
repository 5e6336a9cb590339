"""The report's section on maps in which nothing is to be found, at both levels."""

from dataclasses import dataclass, replace

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Table, in_words
from bidsbayes.report.section import Headline, Section


@dataclass(frozen=True)
class _Row:
    title: str  # names its null maps
    measure: str
    observed: float
    nominal: float
    limit: float
    too_high: bool
    maps: int
    voxels: int


def _title(stored: Stored, cells: dict[str, str]) -> str:
    if stored.is_group:
        return f"{cells['contrast']}: {cells['term']}, {cells['maps']} {cells['method']}"
    return f"{cells['maps']} made-up conditions"


def _rows(stored: Stored) -> list[_Row]:
    table = stored.table(Key(suffix="summary"))
    lines = [dict(zip(table, line, strict=True)) for line in zip(*table.values(), strict=True)]
    return [
        _Row(
            title=_title(stored, cells),
            measure=cells["measure"],
            observed=float(cells["observed"]),
            nominal=float(cells["nominal"]),
            limit=float(cells["limit"]),
            too_high=cells["too_high"] == "true",
            maps=int(cells["maps"]),
            voxels=int(cells["voxels"]),
        )
        for cells in lines
    ]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _finding(rows: list[_Row]) -> str:
    """From the rows of one set of null maps, of which the last counts those with any finding."""
    high = [row.measure for row in rows if row.too_high]
    verdict = f"Too high: {in_words(high)}." if high else "No rate is too high."
    return f"{_percent(rows[-1].observed)} of the maps have any finding. {verdict}"


def _headlines(stored: Stored) -> list[Headline]:
    by_title: dict[str, list[_Row]] = {}
    for row in _rows(stored):
        by_title.setdefault(row.title, []).append(row)
    return [Headline(title, _finding(rows)) for title, rows in by_title.items()]


def _cells(row: _Row) -> list[str]:
    verdict = "too high" if row.too_high else "as expected"
    return [row.title, row.measure, _percent(row.observed), _percent(row.nominal), _percent(row.limit), verdict]


def _results(stored: Stored) -> list[Block]:
    rows = _rows(stored)
    caption = (
        f"Nothing is to be found in these maps of about {rows[0].voxels:,} voxels, so every finding is false. "
        "The limit is the most that chance explains with so few maps."
    )
    return [Table("", caption, ["Maps", "Measure", "Observed", "Nominal", "Limit", "Verdict"], list(map(_cells, rows)))]


def _methods(stored: Stored) -> list[str]:
    maps = _rows(stored)[0].maps
    return [f"The rate of false findings was checked by repeating the analysis with {maps} made-up conditions."]


def _group_methods(stored: Stored) -> list[str]:
    maps = _rows(stored)[0].maps
    return [f"The rate of false findings was checked with {maps} sign flips or permutations of the residuals."]


_OF_A_PARTICIPANT = Section("Null maps", _headlines, _results, _methods)
SECTION = replace(_OF_A_PARTICIPANT, group=replace(_OF_A_PARTICIPANT, methods=_group_methods))
