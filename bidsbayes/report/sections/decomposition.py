"""The report's section on any decomposition."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Folded, Picture, Table, in_words, plural
from bidsbayes.report.brain import DIVERGING, Brain, Layer
from bidsbayes.report.figures import BLUE, GREY, encode, panels, short

METHODS = {
    "sparse": (
        "Sparse components",
        "Prewhitened, variance-normalised data were decomposed by variational Bayes into at most {Offered} "
        "maps that are "
        "sparse in a sym4 wavelet basis (Roussos et al., 2012), with a {sparse_posterior} posterior.",
    ),
    "smoothsparse": (
        "Sparse and smooth components",
        "Variance-normalised data were factorised into {Offered} components with penalties for sparsity and smoothness "
        "in {smoothsparse_penalise} (Madsen, 2009).",
    ),
    "shiftnmf": (
        "Shifted components",
        "Variance-normalised data were factorised into {Offered} components with a non-negative loading and a delay of "
        "up to {shiftnmf_max_delay:g} s in each voxel (Madsen, 2009), keeping the best of {shiftnmf_restarts} starts.",
    ),
    "convsparse": (
        "Convolutive components",
        "Variance-normalised data were modelled as {Offered} sparse sources, each reaching each voxel through a filter "
        "of {convsparse_filter_length:g} s (Madsen, 2009).",
    ),
    "shiftcp": (
        "Shifted cycles",
        "The cycles of {Condition} ({Period:g} s) were decomposed by shifted CP (Madsen, 2009), each weighted by its "
        "residual precision.",
    ),
}
_DRAWN = 20


def _entries(stored: Stored) -> list[dict[str, Any]]:
    return stored.facts["decomposition"]["Components"]


def _strongest(correlations: dict[str, float]) -> str:
    name = max(correlations, key=lambda key: abs(correlations[key]), default=None)
    return f"{correlations[name]:.2f} ({short(name, 20)})" if name else "none"


def _link(entry: dict[str, Any]) -> str:
    """How a component follows its conditions, with the sign."""
    parts = [
        f"{'rises' if entry['Conditions'][name] > 0 else 'falls'} with {name} (r = {entry['Conditions'][name]:.2f})"
        for name in entry["TaskRelated"]
    ]
    return in_words(parts)


def headlines(stored: Stored) -> list[tuple[str, str]]:
    entries = _entries(stored)
    net = " beyond what noise would give" if stored.facts["decomposition"].get("NetOfNoise") else ""
    text = f"Explained: {sum(entry['VarianceExplained'] for entry in entries):.1%} of the variance{net}."
    for number, entry in enumerate(entries, 1):
        if entry["TaskRelated"]:
            text += f" Component {number} {_link(entry)}."
    return [(plural(len(entries), "component"), text)]


def _course(figure: Figure, course: FloatArray, step: float) -> None:
    """The time course and its spectrum, in the strip below the slices."""
    height = figure.get_figheight()
    left, right = (
        figure.add_axes((x, 0.25 / height, width, 0.7 / height), facecolor="black")
        for x, width in ((0.03, 0.62), (0.7, 0.27))
    )
    left.plot(step * np.arange(len(course)), course, color="#8ecbff", linewidth=0.8)
    right.plot(
        np.fft.rfftfreq(len(course), step)[1:], np.abs(np.fft.rfft(course)[1:]) ** 2, color="#ffb55c", linewidth=0.8
    )
    for axes, unit in ((left, "s"), (right, "Hz")):
        axes.set(yticks=[], xticks=np.linspace(0, axes.dataLim.x1, 3))
        axes.xaxis.set_major_formatter(f"{{x:.3g}} {unit}")
        axes.tick_params(colors="#c8c8c8", labelsize=7.5)


def _loading(values: FloatArray) -> Layer:
    limit = np.percentile(np.abs(values), 99.8) or np.abs(values).max() or 1
    opacity = np.clip(2.5 * np.abs(values) / limit - 0.5, 0, 1)
    return Layer(values, DIVERGING, (-limit, limit), "Loading (voxel sds)", opacity)


def _strength(filters: FloatArray) -> Layer:
    """The size of (lags, voxels) filters. One that oscillates has no sign to show."""
    size = np.linalg.norm(filters, axis=0)
    low, high = np.percentile(size, [70, 99.8])
    high = max(high, low + 1e-6)
    return Layer(
        size, "inferno", (0, high), "Filter's size (voxel sds)", np.clip(2 * (size - low) / (high - low), 0, 1)
    )


def _component(
    stored: Stored, brain: Brain, index: int, values: FloatArray, course: FloatArray, delays: FloatArray | None
) -> Picture:
    entry, step = _entries(stored)[index], stored.facts["decomposition"]["SamplingInterval"]
    filters = Key("filter", component=str(index + 1))
    loading = (
        _strength(stored.map(filters) / stored.array("scale"))
        if stored.has(filters)
        else _loading(values / stored.array("scale"))
    )
    rows, opacity = [[loading]], np.asarray(loading.opacity)
    if delays is not None:
        rows.append([Layer(delays, "hsv", tuple(stored.facts["decomposition"]["DelayRange"]), "Delay (s)", opacity)])
    title = f"Component {index + 1}: {entry['VarianceExplained']:.2%} of the variance"
    title += f", {_link(entry)}" if entry["TaskRelated"] else ""
    caption = (
        "Its map, time course and spectrum; a network is compact and slow, and an artefact lies at edges or is spiky."
    )
    caption += " The delays fade where the loading is too weak to tell." if delays is not None else ""
    return Picture(
        title,
        caption,
        brain.draw(*rows, interest=opacity**2, count=10, below=lambda figure: _course(figure, course, step)),
    )


def results(stored: Stored) -> list[Block]:
    entries, brain, maps = _entries(stored), Brain(stored), stored.map(Key(suffix="components"))
    courses = np.array(list(stored.table(Key(suffix="mixing")).values()), float)
    delays = stored.map(Key("delay")) if stored.has(Key("delay")) else [None] * len(entries)
    conditions = list(entries[0].get("Conditions", ()))[:8]
    others = [kind for kind in ("Motion", "Physiology") if entries[0].get(kind)]
    rows = [
        [
            number,
            f"{e['VarianceExplained']:.2%}",
            *(f"{e['Conditions'][c]:.2f}" for c in conditions),
            *(_strongest(e[kind]) for kind in others),
        ]
        for number, e in enumerate(entries, 1)
    ]
    caption = (
        "Each time course's correlation with each condition, and its strongest with any nuisance column; columns "
        "that were removed first give about 0."
    )
    table = Table(
        "", caption if conditions or others else "", ["Component", "Variance", *map(short, conditions), *others], rows
    )
    pictures = [
        _component(stored, brain, index, maps[index], courses[index], delays[index])
        for index in range(min(_DRAWN, len(entries)))
    ]
    shown = [picture for index, picture in enumerate(pictures) if index < 2 or entries[index]["TaskRelated"]]
    rest = [picture for picture in pictures if picture not in shown]
    return [table, *shown, *([Folded(f"{plural(len(rest), 'more component')}", rest)] if rest else [])]


def checks(stored: Stored) -> list[Block]:
    content = stored.facts["decomposition"]
    figure, (left, right) = panels(1, 2, 1.9, left=0.9)
    objective = np.array(content["Objective"])
    left.plot(np.arange(1, len(objective) + 1), objective - objective[-1], color=BLUE)
    left.set(xlabel="Sweep", ylabel="Objective minus its last")
    caption = "The objective should level off."
    if "CycleWeights" in content:
        right.bar(np.arange(1, len(content["CycleWeights"]) + 1), content["CycleWeights"], color=GREY)
        right.set(xlabel="Cycle", ylabel="Weight")
        caption += " Noisy cycles get less weight."
    else:
        right.remove()
    return [Picture("Convergence", caption, encode(figure))]


def methods(stored: Stored) -> list[str]:
    settings = {key.replace(".", "_"): value for key, value in stored.settings.items()}
    content = stored.facts["decomposition"]
    sentences = [METHODS[stored.analysis][1].format_map(settings | content)]
    if stored.analysis == "shiftnmf" and settings["shiftnmf_baseline"] == "free":
        sentences.append("Each voxel had a free baseline, so the time courses were not constrained.")
    if content.get("NetOfNoise") and stored.analysis != "sparse":
        sentences.append("The variance explained is net of what the same fit explains in noise that no voxels share.")
    if content.get("NetOfNoise") and _entries(stored)[0].get("Conditions"):
        sentences.append("A component was linked to a condition only if it beat time-shifted designs (p < 0.01).")
    return sentences
