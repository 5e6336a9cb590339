"""A contrast's thresholded maps and its cluster table, at any level."""

from typing import Any

import numpy as np

from bidsbayes.common.arrays import BoolArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Picture, Table, plural
from bidsbayes.report.brain import COOL, WARM, Brain, Layer

_ROWS = 8
_JOINT_Z = 3.09


def key_of(fact: dict[str, Any]) -> Key:
    return Key(contrast=fact["name"], term=fact["term"])


def title_of(fact: dict[str, Any]) -> str:
    expression = fact["about"].get("Expression", fact["name"])
    if fact["term"]:
        meaning = "" if fact["term"] == "mean" else f"{fact['about']['Meaning']}; "
        return f"{fact['name']}: {fact['term']} ({meaning}n = {fact['about']['Participants']})"
    return fact["name"] if expression.strip("`") == fact["name"] else f"{fact['name']} = {expression}"


def unit_of(stored: Stored) -> str:
    return "%" if stored.settings.get("design.scaling") == "percent" else " units"


def threshold_of(stored: Stored, fact: dict[str, Any]) -> str:
    """The effect that a contrast's PPM asks about, with its unit. Release 0.1.0 recorded only the setting."""
    return f"{fact['about'].get('Threshold', stored.settings['ppm.effect']):.3g}{unit_of(stored)}"


def cut_of(stored: Stored, fact: dict[str, Any]) -> float:
    return fact["about"].get("ProbabilityCut", stored.settings.ppm.probability)


def rate_of(stored: Stored) -> str | None:
    """The false discovery rate in words, if one set the cut."""
    rate = stored.settings.get("ppm.fdr", "off")
    return None if rate == "off" else f"a Bayesian false discovery rate of {100 * rate:g}%"


def _origin(stored: Stored, fact: dict[str, Any]) -> str:
    """A sentence on a threshold that is not simply ppm.effect."""
    about = fact["about"]
    basis, factor = about.get("ThresholdBasis", "ppm.effect"), about.get("SlopeFactor", 1.0)
    if factor == 1:
        return "" if basis == "ppm.effect" else f" The threshold is {basis}."
    size = f"{about['Threshold'] / factor:.3g}{unit_of(stored)}" + ("" if basis == "ppm.effect" else f" ({basis})")
    return f" The threshold is per unit of the covariate or modulator, and equals {size} per sd of it."


def _surviving(stored: Stored, key: Key, cut: float) -> BoolArray:
    chosen = stored.map(key) > cut
    if stored.settings.ppm.min_cluster and chosen.any():
        from scipy import ndimage

        labels = stored.domain.gather(ndimage.label(stored.domain.scatter(chosen))[0])
        chosen &= np.bincount(labels)[labels] * stored.domain.grid.voxel_volume >= stored.settings[
            "ppm.min_cluster"
        ] * (1 - 1e-6)
    return chosen


def headline(stored: Stored, fact: dict[str, Any]) -> tuple[str, str]:
    key = key_of(fact)
    if fact["joint"]:
        found = int(np.sum(stored.map(key.with_stat("z")) > _JOINT_Z))
        return title_of(fact), f"Joint test: {plural(found, 'voxel')} with z above {_JOINT_Z} (p < 0.001, uncorrected)."
    table = stored.table(key.table("clusters"))
    sizes = np.array(table["volume_mm3"], float) / stored.domain.grid.voxel_volume
    above, below = (round(sizes[np.array(table["sign"], int) == sign].sum()) for sign in (1, -1))
    effect, cut = threshold_of(stored, fact), f"with probability over {cut_of(stored, fact):.3g}"
    if rate := rate_of(stored):
        cut = f"at {rate} (probability over {cut_of(stored, fact):.3g})"
    if not above + below:
        return title_of(fact), f"No cluster is beyond ±{effect} {cut}.{_origin(stored, fact)}"
    counts = f"{plural(above, 'voxel')} above {effect} and {below:,} below -{effect}"
    return title_of(fact), f"{counts}, {cut}.{_origin(stored, fact)}"


def blocks(stored: Stored, brain: Brain, fact: dict[str, Any]) -> list[Block]:
    key, unit = key_of(fact), unit_of(stored)
    if fact["joint"]:
        z = stored.map(key.with_stat("z"))
        layer = Layer(z, WARM, (_JOINT_Z, max(6, z.max())), "z", z > _JOINT_Z)
        caption = "A joint test has no one effect, so this is its classical z, cut at p < 0.001 without correction."
        return [Picture(title_of(fact), caption, brain.draw([layer], interest=z > _JOINT_Z))]
    cut, effect = cut_of(stored, fact), threshold_of(stored, fact)
    layers, shown = [], np.zeros(len(stored.domain))
    for stat, colours, label in (("ppmneg", COOL, f"P(effect < -{effect})"), ("ppm", WARM, f"P(effect > {effect})")):
        chosen = _surviving(stored, key.with_stat(stat), cut)
        layers.append(Layer(stored.map(key.with_stat(stat)), colours, (cut, 1), label, chosen))
        shown += chosen
    caption = (
        f"Coloured voxels have a posterior probability over {cut:.3g} of an effect above {effect} (warm) or below "
        f"-{effect} (cool)."
    )
    found: list[Block] = [Picture(title_of(fact), caption, brain.draw(layers, interest=shown))]
    table = stored.table(key.table("clusters"))
    if total := len(table["cluster"]):
        largest = sorted(zip(*table.values(), strict=True), key=lambda row: -float(row[5]))[:_ROWS]
        rows = [
            [
                number,
                "+" if sign == "1" else "-",
                *(round(float(v)) for v in where),
                f"{float(volume):,.0f}",
                f"{float(ppm):.4f}",
                f"{float(peak):.2f}",
            ]
            for number, sign, *where, volume, ppm, peak in largest
        ]
        header = ["Cluster", "Sign", "x", "y", "z", "Volume (mm³)", "Peak probability", f"Peak effect ({unit.strip()})"]
        which = f"The {_ROWS} largest of {total:,} clusters" if total > _ROWS else plural(total, "cluster")
        found.append(Table("", f"{which}, from {stored.path(key.table('clusters')).name}.", header, rows))
    return found
