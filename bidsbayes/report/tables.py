"""A contrast's cluster table and region table, as the page shows them."""

import scipy

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.clusters import largest_clusters
from bidsbayes.analyses.priors import asked_prior, can_learn_from_regions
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
_OF_A_REGION = {"ppm": "P(above)", "ppmneg": "P(below)", "ppmnull": "P(negligible)"}
_LEARNED = "Their prior is learned from all regions"
_HELD_BACK = (
    "Unless the whole table stands out from chance, no probability passes 0.95, although an interval may exclude 0. "
    "P(negligible) is from each region's own data, without the prior, so the three need not add up to 1."
)


def _rows(table: dict[str, list[str]]) -> list[_Row]:
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def _probability(text: str) -> str:
    return "> 0.999" if float(text) > 0.9995 else f"{float(text):.3f}"


def _size(value: float) -> str:
    return f"{value:z.2f}" if 0.1 <= abs(value) < 1000 else f"{value:z.2g}"


def _with_interval(mean: str, lower: str, upper: str) -> str:
    return f"{_size(float(mean))} [{_size(float(lower))}, {_size(float(upper))}]"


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
            return _with_interval(text, row["peak_lower"], row["peak_upper"])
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


def _with_flat_interval(row: _Row, dof: float) -> _Row:
    """Earlier releases gave regions a flat prior, and wrote no interval."""
    reach = scipy.special.stdtrit(dof, 0.975) * float(row["variance"]) ** 0.5
    effect = float(row["effect"])
    return row | {"postmean": str(effect), "lower": str(effect - reach), "upper": str(effect + reach)}


def _region_cells(row: _Row) -> list[str]:
    cells = [row["name"], row["voxels"], _size(float(row["effect"])), f"{float(row['z']):.1f}"]
    cells.append(_with_interval(row["postmean"], row["lower"], row["upper"]))
    return cells + [_probability(row[name]) for name in _OF_A_REGION if name in row]


def _prior_of_regions(stored: Stored, contrast: ContrastFacts, count: int) -> str:
    if contrast.about.negligible is None or not asked_prior(stored.settings).is_learned:
        return "Their prior is flat, so nothing allows for how many regions were looked at."
    is_learned = can_learn_from_regions(count, contrast.about.degrees_of_freedom or 0)
    prior = _LEARNED if is_learned else "They are too few to learn a prior from, so it is flat"
    return f"{prior}. {_HELD_BACK}"


def region_table(stored: Stored, contrast: ContrastFacts) -> list[Block]:
    key = contrast.key.table("regions")
    if not stored.has(key):
        return []
    regions = sorted(_rows(stored.table(key)), key=lambda row: -abs(float(row["z"])))
    shown = regions[:_REGIONS]
    if "lower" not in shown[0]:
        shown = [_with_flat_interval(row, contrast.about.degrees_of_freedom or 1e9) for row in shown]
    header = [
        "Region",
        stored.domain.nouns[1].capitalize(),
        axis_label(stored, "Estimate"),
        "z",
        _TITLES["peak_postmean"],
        *(title for name, title in _OF_A_REGION.items() if name in shown[0]),
    ]
    caption = (
        f"The {len(shown)} of {len(regions)} regions with the largest z, from {stored.path(key).name}. A region's mean "
        f"is surer than its single {stored.domain.nouns[1]}, so it can show an effect where the map does not. "
        f"{_prior_of_regions(stored, contrast, len(regions))}"
    )
    return [Table("Regions", caption, header, [_region_cells(row) for row in shown])]
