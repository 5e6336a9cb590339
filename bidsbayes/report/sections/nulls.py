"""The report's section on maps in which nothing is to be found."""

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Table, in_words

TITLE = "Null maps"


def _rows(stored: Stored) -> list[dict[str, str]]:
    table = stored.table(Key(suffix="summary"))
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def _percent(text: str) -> str:
    return f"{100 * float(text):.3g}%"


def _title(row: dict[str, str]) -> str:
    if "term" in row:
        return f"{row['contrast']}: {row['term']}, {row['maps']} {row['method']}"
    return f"{row['maps']} made-up conditions"


def headlines(stored: Stored) -> list[tuple[str, str]]:
    by_title: dict[str, list[dict[str, str]]] = {}
    for row in _rows(stored):
        by_title.setdefault(_title(row), []).append(row)
    lines = []
    for title, rows in by_title.items():
        high = [row["measure"] for row in rows if row["too_high"] == "true"]
        verdict = f"Too high: {in_words(high)}." if high else "No rate is too high."
        lines.append((title, f"{_percent(rows[-1]['observed'])} of the maps have any finding. {verdict}"))
    return lines


def results(stored: Stored) -> list[Block]:
    rows = _rows(stored)
    cells = [
        [
            _title(row),
            row["measure"],
            *(_percent(row[name]) for name in ("observed", "nominal", "limit")),
            "too high" if row["too_high"] == "true" else "as expected",
        ]
        for row in rows
    ]
    caption = (
        f"Nothing is to be found in these maps of about {int(rows[0]['voxels']):,} voxels, so every finding is false. "
        "The limit is the most that chance explains with so few maps."
    )
    return [Table("", caption, ["Maps", "Measure", "Observed", "Nominal", "Limit", "Verdict"], cells)]


def checks(stored: Stored) -> list[Block]:
    return []


def methods(stored: Stored) -> list[str]:
    maps = _rows(stored)[0]["maps"]
    if stored.stem.get("sub"):
        return [f"The rate of false findings was checked by repeating the analysis with {maps} made-up conditions."]
    return [f"The rate of false findings was checked with {maps} sign flips or permutations of the residuals."]
