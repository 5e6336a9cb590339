"""The report's section on response shapes."""

from typing import Any

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import contrasts, design
from bidsbayes.report.blocks import Block, Picture, Table, plural
from bidsbayes.report.brain import DIVERGING, Brain, Layer
from bidsbayes.report.figures import BLUE, COLOURS, GREY, ORANGE, encode, panels, short

TITLE = "Response shapes"
_PER_FIGURE = 20


def _regions(stored: Stored) -> tuple[dict[str, Any], FloatArray]:
    table = stored.table(Key(suffix="regions"))
    return table, np.flatnonzero(np.array(table["reliable"]) == "true")


def headlines(stored: Stored) -> list[tuple[str, str]]:
    table, reliable = _regions(stored)
    text = f"{len(reliable)} of {plural(len(table['region']), 'region')} have a reliable response"
    peaks = np.array(table["time_to_peak"], float)[reliable]
    lines = [("Regions", text + (f", peaking from {peaks.min():.1f} to {peaks.max():.1f} s." if len(peaks) else "."))]
    for name, about in stored.facts.get("level_maps", {}).items():
        threshold = f"{about['Threshold']:.2g}{contrasts.unit_of(stored)}"
        found = f"{plural(about['found'], 'voxel')} with a level above {threshold}"
        lines.append((name, f"{found}, with probability over {about['ProbabilityCut']:.3g}."))
    return lines


def responses(stored: Stored, labels: FloatArray, caption: str) -> list[Block]:
    """Every reliable region's shape, and the map of their times to peak."""
    (table, reliable), response = _regions(stored), stored.table(Key(suffix="response"))
    times, mean, lower, upper = (
        np.array(response[k], float).reshape(len(table["region"]), -1) for k in ("time", "mean", "lower", "upper")
    )
    canonical, baselines, found = stored.array("canonical"), stored.array("baselines"), list[Block]()
    prior = stored.array("prior_band")
    for first in range(0, len(reliable), _PER_FIGURE):
        shown = reliable[first : first + _PER_FIGURE]
        rows = -(-len(shown) // 4)
        figure, axes = panels(rows, 4, 0.35 + 1.55 * rows, gap=0.5, left=0.45)
        for panel in axes[len(shown) :]:
            panel.remove()
        for panel, index in zip(axes, shown, strict=False):
            if canonical is not None:
                panel.plot(times[index], canonical, "--", color=GREY)
            if prior is not None:
                panel.fill_between(times[index], prior[1], prior[2], color=GREY, alpha=0.2, linewidth=0)
            if baselines is not None:
                panel.plot(times[index], baselines[index], color=ORANGE, linewidth=0.8)
            panel.fill_between(times[index], lower[index], upper[index], color=BLUE, alpha=0.25, linewidth=0)
            panel.plot(times[index], mean[index], color=BLUE)
            panel.set(
                title=f"{short(table['name'][index], 34)}",
                xlim=times[index, [0, -1]],
                yticks=[0, 1],
                xticks=times[index, ::10],
            )
            panel.title.set_size(8)
            panel.text(
                0.98, 0.9, f"peak {float(table['time_to_peak'][index]):.1f} s", ha="right", transform=panel.transAxes
            )
        figure.supxlabel("Time after the event (s)", size=8.5)
        found.append(Picture("" if first else "Reliable responses", caption, encode(figure)))
    if len(reliable):
        peaks = np.zeros(len(labels))
        for index in reliable:
            peaks[labels == int(table["region"][index])] = float(table["time_to_peak"][index])
        picture = Brain(stored).draw([Layer(peaks, "turbo", (3, 8), "Time to peak (s)", peaks > 0)], interest=peaks > 0)
        found.append(Picture("Time to peak", "Reliable regions only; the canonical response peaks at 5 s.", picture))
    return found


def is_published(stored: Stored) -> bool:
    return stored.settings.get("hrf.model", "published") == "published"


def results(stored: Stored) -> list[Block]:
    caption = "The posterior mean with its 95% band (blue), beside the canonical shape (dashed) and "
    if is_published(stored):
        caption += "a fit to the region's mean time course (orange)."
    else:
        caption += (
            "the prior's band (grey). The prior alone peaks near 5 s, so the data speak only where blue is narrower "
            "than grey or leaves the dashed line."
        )
    found, brain = responses(stored, stored.map(Key(suffix="dseg")), caption), Brain(stored)
    for name in stored.facts["levels"]:
        mean = stored.map(Key("postmean", name))
        limit = np.percentile(np.abs(mean), 99.5) + 1e-9
        layer = Layer(
            mean,
            DIVERGING,
            (-limit, limit),
            f"Level ({contrasts.unit_of(stored).strip()})",
            np.clip(3 * np.abs(mean) / limit, 0, 1),
        )
        caption = (
            "The signal change at the peak of the response to one second of stimulation, under each region's own shape"
        )
        caption += "." if is_published(stored) else " where that is reliable, and under the canonical one elsewhere."
        found.append(Picture(f"Levels: {name}", caption, brain.draw([layer], interest=mean**2)))
    return found


def checks(stored: Stored) -> list[Block]:
    if "levels" not in stored.facts:
        return []
    table, agreement = _regions(stored)[0], stored.array("agreement")
    rows = [
        [
            table["name"][i],
            table["voxels"][i],
            table["p"][i] if "p" in table else "n/a",
            f"{agreement[i]:.3f}",
            f"{float(table['rhat'][i]):.3f}",
            table["ess"][i],
            table["reliable"][i],
        ]
        for i in np.argsort(-agreement, kind="stable")[:15]
    ]
    caption = (
        "The regions with the clearest shapes. A reliable one has an agreement between draws of 0.95, an R-hat "
        "under 1.05 and an ESS over 100"
    )
    caption += "." if is_published(stored) else ", and p < 0.001 in the test for any response."
    found: list[Block] = [
        Table("Sampling", caption, ["Region", "Voxels", "p", "Agreement", "R-hat", "ESS", "Reliable"], rows)
    ]
    if stuck := stored.facts["stuck"]:
        figure, axes = panels(len(stuck), height=0.5 + 1.2 * len(stuck), gap=0.5)
        for index, (panel, name) in enumerate(zip(axes, stuck, strict=True)):
            panel.set_prop_cycle(color=COLOURS)
            panel.set_title(short(name))
            panel.plot(stored.array(f"trace_{index}").T, linewidth=0.6)
        caption = (
            "The least settled quantity in each of the worst regions; the four chains should overlap, and not wander."
        )
        found.append(Picture("Chains that did not converge", caption, encode(figure)))
    return found


def methods(stored: Stored) -> list[str]:
    if "levels" not in stored.facts:
        return []
    settings = stored.settings
    if not is_published(stored):
        return [
            design.noise_model(stored),
            f"One response shape for each region ({stored.facts['atlas']}), sampled every {settings['hrf.step']:g} s "
            f"for {settings['hrf.length']:g} s, was estimated by Gibbs sampling (Makni et al., 2004) from up to 20 "
            "principal time series of each run, under a smooth prior about the canonical shape. A shape counted as "
            "reliable where the region responded (p < 0.001) and the draws agreed. Voxels' levels were fitted under "
            "that shape there, and under the canonical one elsewhere.",
        ]
    return [
        design.noise_model(stored),
        f"One response shape for each region ({stored.facts['atlas']}), sampled every {settings['hrf.step']:g} s for "
        f"{settings['hrf.length']:g} s, and a level for each voxel and condition were estimated by Gibbs "
        "sampling (Makni et al., 2004) "
        f"with four chains of at least {settings['hrf.draws']} draws, a proper prior on the levels' variance, "
        "and all runs pooled.",
    ]
