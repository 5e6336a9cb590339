"""A contrast's cluster table and region table, as the page shows them."""

import scipy

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.clusters import largest_clusters
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Table, plural
from bidsbayes.report.contrasts import axis_label

_CLUSTERS = 8
_REGIONS = 12
_Row = dict[str, str]
_TITLES = {
    "cluster": "Cluster",
    "sign": "Sign",
    "area_mm2": "Area (mm²)",
    "volume_mm3": "Volume (mm³)",
    "name": "Region",
    "structure": "Structure",
    "vertex": "Vertex",
    "x": "x",
    "y": "y",
    "z": "z",
    "peak_ppm": "Probability",
    "peak_logodds": "Log odds",
    "peak_postmean": "Posterior mean [95% interval]",
    "peak_effect": "Estimate",
}
_OF_A_CLUSTER = ("cluster", "sign", "area_mm2", "volume_mm3")


def _rows(table: dict[str, list[str]]) -> list[_Row]:
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def _probability(text: str) -> str:
    return "> 0.999" if float(text) > 0.9995 else f"{float(text):.3f}"


def _size(value: float) -> str:
    return f"{value:z.2f}" if 0.1 <= abs(value) < 1000 else f"{value:z.2g}"


def _cell(name: str, row: _Row) -> str:
    text = row.get(name, "n/a")
    if text == "n/a":
        return ""
    match name:
        case "sign":
            return "+" if int(text) > 0 else "-"
        case "x" | "y" | "z":
            return f"{float(text):z.0f}"
        case "area_mm2" | "volume_mm3":
            return f"{float(text):,.0f}"
        case "peak_ppm":
            return _probability(text)
        case "peak_logodds":
            return f"{float(text):,.1f}"
        case "peak_effect":
            return _size(float(text))
        case "peak_postmean":
            return f"{_size(float(text))} [{_size(float(row['peak_lower']))}, {_size(float(row['peak_upper']))}]"
    return text


def listed_peaks(stored: Stored, contrast: ContrastFacts) -> list[_Row]:
    """The rows of the largest clusters, each followed by its further peaks."""
    table = stored.table(contrast.key.table("clusters"))
    clusters = _rows(table)
    key = contrast.key.table("peaks")
    further = [row for row in _rows(stored.table(key)) if row["peak"] != "1"] if stored.has(key) else []
    listed = []
    for index in largest_clusters(table)[:_CLUSTERS]:
        own = [row for row in further if row["cluster"] == clusters[index]["cluster"]]
        listed.append(clusters[index])
        listed += [{name: cell for name, cell in row.items() if name not in _OF_A_CLUSTER} for row in own]
    return listed


def cluster_table(stored: Stored, contrast: ContrastFacts) -> list[Block]:
    key = contrast.key.table("clusters")
    total = len(stored.table(key)["cluster"])
    listed = listed_peaks(stored, contrast)
    if not listed:
        return []
    names = [name for name in _TITLES if any(_cell(name, row) for row in listed)]
    header = [axis_label(stored, _TITLES[name]) if name == "peak_effect" else _TITLES[name] for name in names]
    which = f"The {_CLUSTERS} largest of {total:,} clusters" if total > _CLUSTERS else plural(total, "cluster")
    caption = (
        f"{which}, each with its peak and any further peaks, from {stored.path(key).name}. Log odds of 3 are a "
        "probability of 0.95, and 7 of 0.999."
    )
    return [Table("", caption, header, [[_cell(name, row) for name in names] for row in listed])]


def region_table(stored: Stored, contrast: ContrastFacts) -> list[Block]:
    key = contrast.key.table("regions")
    if not stored.has(key):
        return []
    regions = sorted(_rows(stored.table(key)), key=lambda row: -abs(float(row["z"])))
    quantile = scipy.special.stdtrit(contrast.about.degrees_of_freedom or 1e9, 0.975)
    rows = []
    for row in regions[:_REGIONS]:
        effect = float(row["effect"])
        reach = quantile * float(row["variance"]) ** 0.5
        interval = f"{_size(effect)} [{_size(effect - reach)}, {_size(effect + reach)}]"
        rows.append(
            [
                row["name"],
                row["voxels"],
                interval,
                f"{float(row['z']):.1f}",
                _probability(row["ppm"]),
                _probability(row["ppmneg"]),
            ]
        )
    header = [
        "Region",
        stored.domain.nouns[1].capitalize(),
        axis_label(stored, "Effect") + " [95% interval]",
        "z",
        "P(above)",
        "P(below)",
    ]
    caption = (
        f"The {len(rows)} of {len(regions)} regions with the largest z, from {stored.path(key).name}. Their prior is "
        "flat, so nothing allows for how many regions were looked at."
    )
    return [Table("Regions", caption, header, rows)]
