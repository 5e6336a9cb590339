"""The figure of a contrast's main peaks: where each lies, and the data there."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.glm.group_facts import FittedCohort, Peak, TermFacts
from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Picture
from bidsbayes.report.brain import Brain, axes_at, draw_strip
from bidsbayes.report.contrasts import axis_label, figure_name, findings_layers
from bidsbayes.report.courses import Course
from bidsbayes.report.figures import BLUE, GREY, RED, WIDTH, for_print, short
from bidsbayes.report.raster import Box

_ROW = 1.85  # inches
_BRAIN = 4.7
MOST_NAMED = 40  # participants, beyond which figures do not name them

Plotter = Callable[[Axes, Axes, int], None]  # fills a peak's two plots, given its rank


def _picture(stored: Stored, brain: Brain, contrast: ContrastFacts, plot: Plotter | None, caption: str) -> Picture:
    positions = np.searchsorted(stored.domain.ids, contrast.main_peaks)
    figure = Figure((WIDTH, _ROW * len(positions)))
    layers = findings_layers(stored, contrast)
    for rank, position in enumerate(positions):
        bottom = _ROW * (len(positions) - 1 - rank)
        width = _BRAIN if plot else WIDTH
        ground = Rectangle((0, bottom + 0.02), width, _ROW - 0.04, color="black", zorder=-1)
        figure.add_artist(ground).set_transform(figure.dpi_scale_trans)
        if strip := brain.through(int(position)):
            draw_strip(figure, strip, layers, Box(0.2, bottom + 0.06, width - 0.4, _ROW - 0.3))
        if plot:
            left, right = (
                axes_at(figure, _BRAIN + at, bottom + 0.42, size, _ROW - 0.68)
                for at, size in ((0.95, 1.55), (3.15, 2.05))
            )
            x, y, z = stored.domain.positions(np.array([position]))[0]
            left.set_title(f"Peak at ({x:z.0f}, {y:z.0f}, {z:z.0f})")
            plot(left, right, rank)
    return for_print(figure, "", caption, figure_name(stored, contrast, "peaks"))


def _draw_conditions(effects: Axes, responses: Axes, courses: Mapping[str, Course], unit: str) -> None:
    for row, course in enumerate(courses.values()):
        colour = colormaps["tab10"](row % 10)
        interval = course.effect + 1.96 * course.sd * np.array([-1, 0, 1])
        effects.plot(interval, [row] * 3, "o-", markevery=[1], color=colour, markersize=3.5)
        responses.plot(course.seconds, course.fitted, color=colour, linewidth=1)
        responses.plot(course.seconds, course.measured, "o", color=colour, markersize=2.5)
    effects.set_yticks(range(len(courses)), [short(name, 13) for name in courses], size=7 if len(courses) > 6 else 8)
    effects.axvline(0, color=GREY, linewidth=0.8)
    effects.set(ylim=(max(len(courses), 1) - 0.5, -0.5), xlabel=f"Effect {unit}")
    effects.locator_params(axis="x", nbins=4)
    responses.locator_params(axis="y", nbins=4)
    responses.axhline(0, color=GREY, linewidth=0.8)
    responses.set(xlabel="Seconds from onset", ylabel=f"Signal {unit}")


def of_participant(
    stored: Stored, brain: Brain, contrast: ContrastFacts, courses: Mapping[int, Mapping[str, Course]]
) -> Picture:
    def plot(effects: Axes, responses: Axes, rank: int) -> None:
        _draw_conditions(effects, responses, courses.get(contrast.main_peaks[rank], {}), axis_label(stored, "").strip())

    if not courses:
        return _picture(stored, brain, contrast, None, "The main peaks.")
    caption = (
        "At the main peaks: each condition's unshrunk effect with its 95% interval, and its mean response, as measured "
        "(dots) and fitted (lines), without nuisance and the other conditions. Peaks are chosen for being high, so "
        "they overstate effects."
    )
    return _picture(stored, brain, contrast, plot, caption)


def _draw_each(panel: Axes, peak: Peak, cohort: FittedCohort) -> None:
    values = np.array(peak.values, float)
    reach = 1.96 * np.sqrt(values[1]) if cohort.variances else 0
    columns = range(len(cohort.subjects))
    colours = [RED if subject in cohort.outliers else BLUE for subject in cohort.subjects]
    panel.vlines(columns, values[0] - reach, values[0] + reach, colors=colours, linewidth=0.9)
    panel.scatter(columns, values[0], 7, colours)
    panel.axhline(0, color=GREY, linewidth=0.8)
    named = len(columns) <= MOST_NAMED
    labels = [short(subject, 5) for subject in cohort.subjects] * named
    panel.set_xticks(
        list(columns) * named, labels, size=7 if len(columns) < 15 else 4.5, rotation=90 * (len(columns) > 8)
    )
    panel.set_xlabel("Participant", labelpad=1)


def _draw_by_group(panel: Axes, effects: FloatArray, groups: Array) -> None:
    names = np.unique(groups)
    for column, name in enumerate(names):
        own = effects[(groups == name) & np.isfinite(effects)]
        if len(own):
            colour = colormaps["tab10"](column % 10)
            panel.scatter(column + np.linspace(-0.15, 0.15, len(own)), own, 9, color=colour, alpha=0.8)
            panel.hlines(own.mean(), column - 0.28, column + 0.28, color="#222")
    panel.set_xticks(range(len(names)), [short(str(name), 9) for name in names])
    panel.set_xlim(-0.6, len(names) - 0.4)


def _draw_against(panel: Axes, effects: FloatArray, covariate: FloatArray, groups: Array) -> None:
    names = np.unique(groups)
    for index, name in enumerate(names):
        own = (groups == name) & np.isfinite(effects)
        colour = colormaps["tab10"](index % 10)
        panel.scatter(covariate[own], effects[own], 9, color=colour, alpha=0.8, label=short(str(name), 9))
        if len(np.unique(covariate[own])) > 1:
            ends = np.array([covariate[own].min(), covariate[own].max()])
            panel.plot(ends, np.polynomial.Polynomial.fit(covariate[own], effects[own], 1)(ends), color=colour)
    if len(names) > 1:
        panel.legend(fontsize=6, handletextpad=0, borderaxespad=0)


def _is_numeric(values: Sequence[object]) -> bool:
    return not any(isinstance(value, str) for value in values)


def _draw_dots(panel: Axes, peak: Peak, term: TermFacts, cohort: FittedCohort) -> None:
    """Against the covariate that the term weighs, if there is one, and marked by the first factor that it names."""
    effects = np.array(peak.values[0], float)
    weighed = [name for name, weight in zip(cohort.columns, term.weights, strict=True) if weight]
    involved = [name for name in cohort.covariates if any(name in column for column in weighed)]
    factors = [name for name in (*involved, *cohort.covariates) if not _is_numeric(cohort.covariates[name])]
    slopes = [name for name in involved if _is_numeric(cohort.covariates[name])]
    groups = np.array(cohort.covariates[factors[0]] if factors else ["all"] * len(effects))
    if slopes:
        _draw_against(panel, effects, np.array(cohort.covariates[slopes[0]]), groups)
    else:
        _draw_by_group(panel, effects, groups)
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.set_xlabel(short([*slopes, *factors, ""][0], 24), labelpad=1)


def of_group(stored: Stored, brain: Brain, term: TermFacts, cohort: FittedCohort) -> Picture:
    def plot(dots: Axes, each: Axes, rank: int) -> None:
        _draw_dots(dots, term.peaks[rank], term, cohort)
        _draw_each(each, term.peaks[rank], cohort)
        dots.set_ylabel(axis_label(stored, "Effect"))

    caption = (
        "At the main peaks: the participants' own estimates, by group or against the covariate, and one by one with "
        "their 95% intervals if known. A finding should not rest on one or two. Peaks are chosen for being high, so "
        "they overstate effects."
    )
    return _picture(stored, brain, term, plot, caption)
