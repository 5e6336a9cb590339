"""The report's section on the GLM."""

from typing import Any

import numpy as np

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import contrasts, design, physiology
from bidsbayes.report.blocks import Block, Picture
from bidsbayes.report.brain import Brain, Layer, continuous
from bidsbayes.report.figures import BLUE, COLOURS, GREY, ORANGE, RED, encode, panels, short

TITLE = "Posterior probability maps"
_PRIORS = {
    "adaptive": "an adaptive shrinkage prior fitted to each whole map (Stephens, 2017)",
    "ard": "a prior with automatic relevance determination in each voxel (Oikonomou et al., 2009)",
    "flat": "a flat prior",
}


def headlines(stored: Stored) -> list[tuple[str, str]]:
    return [contrasts.headline(stored, fact) for fact in stored.facts["contrasts"]]


def results(stored: Stored) -> list[Block]:
    brain = Brain(stored)
    return [block for fact in stored.facts["contrasts"] for block in contrasts.blocks(stored, brain, fact)]


def checks(stored: Stored) -> list[Block]:
    if not stored.is_run:
        return []
    found: list[Block] = [
        _volume_noise(stored),
        _noise_maps(stored),
        *physiology.explained(stored),
        *physiology.cardiac(stored),
    ]
    if "classes" in stored.facts:
        found += [_shrinkage(stored), _classes(stored)]
    return found


def _volume_noise(stored: Stored) -> Picture:
    names, families, matrix = design.design_matrix(stored)
    times, keep, displacement, trace = (stored.array(name) for name in ("times", "keep", "displacement", "trace"))
    variance = np.array(stored.table(Key(suffix="timeseries"))["volume_variance"], float)
    rows = 2 if displacement is None else 3
    figure, axes = panels(rows, height=0.8 + 0.95 * rows, gap=0.15, right=2.4 if len(trace) > 1 else 0.2, sharex=True)
    for colour, index in enumerate(index for index, family in enumerate(families) if family == "task"):
        axes[0].plot(times, matrix[:, index], color=COLOURS[colour % 6], label=short(names[index], 18))
    if 0 < families.count("task") <= 6:
        axes[0].legend(
            axes[0].lines,
            [line.get_label() for line in axes[0].lines],
            ncols=6,
            loc="lower left",
            bbox_to_anchor=(0, 0.92),
        )
    axes[0].set_ylabel("Task")
    axes[1].plot(times, np.where(keep, variance, np.nan), color="#222")
    axes[1].plot(times[~keep], variance[~keep], "x", color=RED)
    axes[1].set(ylabel="Noise variance", ylim=(0, max(2, 1.1 * variance.max())))
    if displacement is not None:
        axes[2].plot(times, displacement, color=GREY)
        axes[2].set_ylabel("FD (mm)")
    axes[-1].set_xlabel("Time (s)")
    if len(trace) > 1:
        inset = figure.add_axes((0.84, 0.48 / figure.get_figheight(), 0.14, 1 - 0.8 / figure.get_figheight()))
        inset.plot(np.arange(1, len(trace) + 1), trace - trace[0], ".-", color=BLUE)
        inset.set(title="Convergence", xlabel="Round", ylabel="Log evidence per voxel")
        inset.set_ylim(min(-0.3, inset.get_ylim()[0]), max(0.5, inset.get_ylim()[1]))
        inset.locator_params(axis="x", integer=True, nbins=5)
    caption = (
        "Noisy volumes get less weight; peaks that follow the task suggest task-locked motion or a response that "
        "the design misses"
    )
    return Picture(
        "Noise in each volume",
        caption + (", and the curve on the right should level off." if len(trace) > 1 else "."),
        encode(figure),
    )


def _noise_maps(stored: Stored) -> Picture:
    sd = continuous(stored.map(Key("noisesd")), f"Noise sd ({contrasts.unit_of(stored).strip()})", "magma", low=0)
    rows = [[sd], [Layer(stored.map(Key("ar1")), "viridis", (-0.1, 0.7), "Lag-one autocorrelation")]]
    caption = "Noise is usually highest at the brain's edge and near vessels; stripes or rings point to an artefact."
    return Picture(
        "Noise in each voxel", caption, Brain(stored).draw(*rows[: 1 + stored.settings.noise.autocorrelation])
    )


def _shrinkage(stored: Stored) -> Picture:
    shown, unit = stored.facts["classes"], contrasts.unit_of(stored).strip()
    figure, axes = panels(1, max(3, len(shown)), 2.5)
    for panel in axes[len(shown) :]:
        panel.remove()
    for panel, entry in zip(axes, shown, strict=False):
        effect, mean, above, below = (
            stored.map(Key(stat, entry["name"])) for stat in ("effect", "postmean", "ppm", "ppmneg")
        )
        fact = next(fact for fact in stored.facts["contrasts"] if fact["name"] == entry["name"])
        found = np.maximum(above, below) > contrasts.cut_of(stored, fact)
        step = max(1, len(effect) // 6000)
        for chosen, colour in ((~found, GREY), (found, ORANGE)):
            panel.plot(effect[chosen][::step], mean[chosen][::step], ".", color=colour, markersize=2, alpha=0.5)
        limit = 1.1 * np.percentile(np.abs(effect), 99.9) + 1e-12
        panel.plot([-limit, limit], [-limit, limit], color="#222", linewidth=0.6)
        panel.set(
            title=short(entry["name"], 24), xlabel=f"Estimate ({unit})", xlim=(-limit, limit), ylim=(-limit, limit)
        )
    axes[0].set_ylabel(f"Posterior mean ({unit})")
    caption = (
        "The prior pulls uncertain estimates toward zero, and leaves the voxels that pass the cut (orange) near "
        "the diagonal."
    )
    return Picture("Effects before and after shrinkage", caption, encode(figure))


def _classes(stored: Stored) -> Picture:
    shown, courses, times = stored.facts["classes"], stored.array("class_courses"), stored.array("times")
    figure, axes = panels(len(shown), 2, 0.7 + 1.3 * len(shown), gap=0.4, sharey="row", sharex=True)
    for index, panel in enumerate(axes):
        entry, (measured, fitted) = shown[index // 2], courses[index // 2, index % 2]
        panel.plot(times, measured, color=GREY)
        panel.plot(times, fitted, color=BLUE if index % 2 else ORANGE)
        panel.set_title(
            f"{short(entry['name'], 24)}: {entry['sizes'][index % 2]:,} voxels of "
            f"{'low' if index % 2 else 'high'} probability"
        )
        panel.set_ylabel("" if index % 2 else f"Signal ({contrasts.unit_of(stored).strip()})")
        panel.set_xlabel("Time (s)" if index >= len(axes) - 2 else "")
    caption = (
        "K-means splits the PPM in two; each class's mean signal without nuisance (grey) should follow its "
        "fit (colour)."
    )
    return Picture("Measured and fitted time courses", caption, encode(figure))


def _threshold_words(stored: Stored, abouts: list[dict[str, Any]]) -> str:
    effect = stored.settings.ppm.effect
    text = abouts[0]["ThresholdBasis"] if effect == "auto" else f"{effect:g}{contrasts.unit_of(stored)}"
    if any(about.get("SlopeFactor", 1) != 1 for about in abouts):
        text += " (for a slope, per sd of its covariate or modulator)"
    return text


def posterior_methods(stored: Stored) -> str:
    settings = stored.settings
    abouts = [fact["about"] for fact in stored.facts["contrasts"] if not fact["joint"]]
    if not abouts:
        return ""
    used = sorted({about["Prior"] for about in abouts})
    cut = contrasts.rate_of(stored) or f"{settings['ppm.probability']:g}"
    clusters = f" in clusters of at least {settings['ppm.min_cluster']:g} mm³" if settings.ppm.min_cluster else ""
    text = (
        f"Posterior probabilities that an effect exceeds {_threshold_words(stored, abouts)} were computed under "
        f"{' or '.join(_PRIORS[prior] for prior in used)}, and thresholded at {cut}{clusters}."
    )
    if "adaptive" in used and "Threshold" in abouts[0]:  # release 0.1.0 learned it from the map as it was
        text += " The prior was learned after the leading spatial patterns of the residuals were removed from the map."
    return text


def _band_methods(stored: Stored) -> str:
    if not any("BandFactor" in fact["about"] for fact in stored.facts["contrasts"]):
        return ""
    return "Each contrast's variance was raised by any excess power of the whitened residuals in its frequency band."


def methods(stored: Stored) -> list[str]:
    if not stored.is_run:
        return ["Runs were combined by weighting their unshrunk estimates by precision."] * (len(stored.runs) > 1)
    return [design.task_model(stored), design.noise_model(stored), _band_methods(stored), posterior_methods(stored)]
