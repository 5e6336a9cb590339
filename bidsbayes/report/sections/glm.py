"""The report's section on the GLM."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bidsbayes.analyses.about import ContrastFacts, Contrasts
from bidsbayes.analyses.glm.facts import ClassFacts, NoiseFacts
from bidsbayes.analyses.run_facts import RunFacts
from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import contrasts, design, peaks, physiology
from bidsbayes.report.blocks import Block, Picture
from bidsbayes.report.brain import Brain, Layer, continuous
from bidsbayes.report.contrasts import axis_label
from bidsbayes.report.courses import courses_at
from bidsbayes.report.figures import BLUE, COLOURS, GREY, ORANGE, RED, encode, panels, short
from bidsbayes.report.findings import findings
from bidsbayes.report.posterior_methods import posterior_methods
from bidsbayes.report.section import Section
from bidsbayes.report.sections import group_glm

_MOST_POINTS = 6000  # in a scatter plot, roughly
_CLASSES = (("high", ORANGE), ("low", BLUE))  # in the order of `ClassFacts`


def _results(stored: Stored) -> list[Block]:
    listed = stored.facts(Contrasts).contrasts
    courses = courses_at(stored, [place for contrast in listed for place in contrast.main_peaks])
    return findings(stored, listed, lambda brain, contrast: peaks.of_participant(stored, brain, contrast, courses))


def _draw_task(panel: Axes, stored: Stored) -> None:
    run = stored.facts(RunFacts)
    times = run.times
    matrix = design.design_matrix(stored)
    tasks = [index for index, column in enumerate(run.columns) if column.family == "task"]
    for number, index in enumerate(tasks):
        panel.plot(times, matrix[:, index], color=COLOURS[number % len(COLOURS)])
    if 0 < len(tasks) <= len(COLOURS):
        names = [short(run.columns[index].name, 18) for index in tasks]
        panel.legend(panel.lines, names, ncols=len(COLOURS), loc="lower left", bbox_to_anchor=(0, 0.92))
    panel.set_ylabel("Task")


def _draw_variance(panel: Axes, stored: Stored) -> None:
    run = stored.facts(RunFacts)
    times = run.times
    keep = run.keep
    variance = np.array(stored.table(Key(suffix="timeseries"))["volume_variance"], float)
    panel.plot(times, np.where(keep, variance, np.nan), color="#222")
    panel.plot(times[~keep], variance[~keep], "x", color=RED)
    panel.set(ylabel="Noise variance", ylim=(0, max(2, 1.1 * variance.max())))


def _draw_convergence(figure: Figure, trace: FloatArray) -> None:
    height = figure.get_figheight()
    inset = figure.add_axes((0.84, 0.48 / height, 0.14, 1 - 0.8 / height))
    inset.plot(np.arange(1, len(trace) + 1), trace - trace[0], ".-", color=BLUE)
    inset.set(title="Convergence", xlabel="Round", ylabel="Log evidence per voxel")
    low, high = inset.get_ylim()
    inset.set_ylim(min(-0.3, low), max(0.5, high))
    inset.locator_params(axis="x", integer=True, nbins=5)


def _volume_noise(stored: Stored) -> Picture:
    noise = stored.facts(NoiseFacts)
    displacement = noise.displacement
    trace = noise.trace
    iterated = len(trace) > 1
    rows = 2 if displacement is None else 3
    figure, axes = panels(rows, height=0.8 + 0.95 * rows, gap=0.15, right=2.4 if iterated else 0.2, sharex=True)
    _draw_task(axes[0], stored)
    _draw_variance(axes[1], stored)
    if displacement is not None:
        axes[2].plot(stored.facts(RunFacts).times, displacement, color=GREY)
        axes[2].set_ylabel("FD (mm)")
    axes[-1].set_xlabel("Time (s)")
    caption = (
        "Noisy volumes get less weight; peaks that follow the task suggest task-locked motion or a response that "
        "the design misses"
    )
    if iterated:
        _draw_convergence(figure, trace)
        caption += ", and the curve on the right should level off"
    return Picture("Noise in each volume", f"{caption}.", encode(figure))


def _noise_maps(stored: Stored) -> Picture:
    rows = [[continuous(stored.map(Key("noisesd")), axis_label(stored, "Noise sd"), "magma", low=0)]]
    if stored.settings.noise.autocorrelation:
        rows.append([Layer(stored.map(Key("ar1")), "viridis", (-0.1, 0.7), "Lag-one autocorrelation")])
    caption = "Noise is usually highest at the brain's edge and near vessels; stripes or rings point to an artefact."
    return Picture("Noise in each voxel", caption, Brain(stored).draw(*rows))


def _draw_shrinkage(panel: Axes, stored: Stored, contrast: ContrastFacts) -> None:
    effect = stored.map(Key("effect", contrast.name))
    mean = stored.map(Key("postmean", contrast.name))
    probability = np.maximum(stored.map(Key("ppm", contrast.name)), stored.map(Key("ppmneg", contrast.name)))
    found = probability > contrasts.cut_of(stored, contrast)
    step = max(1, len(effect) // _MOST_POINTS)
    for chosen, colour in ((~found, GREY), (found, ORANGE)):
        panel.plot(effect[chosen][::step], mean[chosen][::step], ".", color=colour, markersize=2, alpha=0.5)
    limit = 1.1 * np.percentile(np.abs(effect), 99.9) + 1e-12
    limits = (-limit, limit)
    panel.plot(limits, limits, color="#222", linewidth=0.6)
    panel.locator_params(nbins=4)
    panel.set(title=short(contrast.name, 24), xlabel=axis_label(stored, "Estimate"), xlim=limits, ylim=limits)


def _shrinkage(stored: Stored) -> Picture:
    shown = stored.facts(ClassFacts).classes
    figure, axes = panels(1, max(3, len(shown)), 2.5)
    for panel in axes[len(shown) :]:
        panel.remove()
    for panel, classes in zip(axes, shown, strict=False):
        _draw_shrinkage(panel, stored, stored.facts(Contrasts).named(classes.name))
    axes[0].set_ylabel(axis_label(stored, "Posterior mean"))
    caption = (
        "The prior pulls uncertain estimates toward zero, and leaves the voxels that pass the cut (orange) near "
        "the diagonal."
    )
    return Picture("Effects before and after shrinkage", caption, encode(figure))


def _classes(stored: Stored) -> Picture:
    kept = stored.facts(ClassFacts)
    times = stored.facts(RunFacts).times
    rows = len(kept.classes)
    figure, axes = panels(rows, 2, 0.7 + 1.3 * rows, gap=0.4, sharey="row", sharex=True)
    axes[0].locator_params(axis="x", nbins=4)
    for row, classes, courses in zip(axes.reshape(rows, 2), kept.classes, kept.class_courses, strict=True):
        for side, (level, colour) in enumerate(_CLASSES):
            measured, fitted = courses[side]
            row[side].plot(times, measured, color=GREY)
            row[side].plot(times, fitted, color=colour)
            row[side].set_title(f"{short(classes.name, 24)}: {classes.sizes[side]:,} voxels of {level} probability")
        row[0].locator_params(axis="y", nbins=3)
        row[0].set_ylabel(axis_label(stored, "Signal"))
    for panel in axes[-2:]:
        panel.set_xlabel("Time (s)")
    caption = (
        "K-means splits the PPM in two; each class's mean signal without nuisance (grey) should follow its "
        "fit (colour). The classes are those of the PPM as first computed, whatever prior or threshold was set later."
    )
    return Picture("Measured and fitted time courses", caption, encode(figure))


def _checks(stored: Stored) -> list[Block]:
    if not stored.is_run:
        return []
    if not stored.has(Key("noisesd")):  # it has kept only its estimates
        return [_volume_noise(stored)]
    found = [_volume_noise(stored), _noise_maps(stored), *physiology.explained(stored), *physiology.cardiac(stored)]
    if stored.has_facts(ClassFacts):
        found += [_shrinkage(stored), _classes(stored)]
    return found


def _methods(stored: Stored) -> list[str]:
    if len(stored.runs) > 1:
        return ["Runs were combined by weighting their unshrunk estimates by precision."]
    if not stored.is_run:
        return []
    sentences = [design.task_model(stored), design.noise_model(stored)]
    if any(contrast.about.band_factor is not None for contrast in stored.facts(Contrasts).contrasts):
        sentences.append(
            "Each contrast's variance was raised by any excess power of the whitened residuals in its frequency band."
        )
    return [*sentences, posterior_methods(stored)]


SECTION = Section(
    group_glm.SECTION.title, contrasts.headlines, _results, _methods, _checks, group=group_glm.SECTION, has_viewer=True
)
