"""The group report's section on the hierarchical model."""

from typing import Any

import numpy as np

from bidsbayes.outputs.names import Key, report_of
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import contrasts
from bidsbayes.report.blocks import Block, Link, Picture, Table, in_words
from bidsbayes.report.brain import Brain, Layer, continuous
from bidsbayes.report.figures import BLUE, GREY, RED, encode, panels, short
from bidsbayes.report.sections.glm import headlines, posterior_methods

__all__ = ["TITLE", "checks", "headlines", "methods", "results"]
TITLE = "Posterior probability maps"
_NAMED = 40  # participants, beyond which figures do not name them


def _cohort(stored: Stored, name: str) -> dict[str, Any]:
    return next(cohort for cohort in stored.facts["cohorts"] if cohort["name"] == name)


def _forest(stored: Stored, fact: dict[str, Any]) -> Picture:
    cohort = _cohort(stored, fact["name"])
    subjects = cohort["subjects"]
    figure, axes = panels(1, 3, float(np.clip(1 + 0.13 * len(subjects), 1.9, 5.5)), sharey=True, left=0.9)
    for panel in axes[len(fact["peaks"]) :]:
        panel.remove()
    for panel, peak in zip(axes, fact["peaks"], strict=False):
        effect, *variance = np.array(peak["values"], float)
        colours = [RED if subject in cohort["outliers"] else BLUE for subject in subjects]
        reach = 1.96 * np.sqrt(variance[0]) if variance else 0
        panel.hlines(range(len(subjects)), effect - reach, effect + reach, colors=colours, linewidth=0.9)
        panel.scatter(effect, range(len(subjects)), 9, colours)
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.set(
            title="Peak at ({:.0f}, {:.0f}, {:.0f})".format(*peak["position"]),
            xlabel=f"Effect ({contrasts.unit_of(stored).strip()})",
        )
    axes[0].set_ylim(len(subjects) - 0.5, -0.5)
    if len(subjects) <= _NAMED:
        axes[0].set_yticks(range(len(subjects)), [short(f"sub-{subject}", 13) for subject in subjects], size=7)
    caption = (
        "Each participant's own estimate at the main peaks, with its 95% interval if known; a finding should not "
        "rest on one or two."
    )
    return Picture("", caption, encode(figure))


def results(stored: Stored) -> list[Block]:
    brain, found = Brain(stored), []
    for fact in stored.facts["contrasts"]:
        found += contrasts.blocks(stored, brain, fact) + ([_forest(stored, fact)] if fact["peaks"] else [])
    return found


def _design(cohort: dict[str, Any]) -> Picture:
    matrix = np.array(cohort["design"]).T
    figure, (axes,) = panels(height=1.1 + 0.22 * len(matrix), left=1.4, bottom=0.7)
    axes.imshow(
        matrix / np.abs(matrix).max(axis=1, keepdims=True),
        cmap="RdBu_r",
        vmin=-1.2,
        vmax=1.2,
        aspect="auto",
        interpolation="nearest",
    )
    axes.set_yticks(range(len(matrix)), [short(name, 20) for name in cohort["columns"]])
    if len(cohort["subjects"]) <= _NAMED:
        axes.set_xticks(range(matrix.shape[1]), [short(subject, 8) for subject in cohort["subjects"]], rotation=90)
    return Picture(
        "Group design",
        "One row for each column and one cell for each participant, red above zero and blue below.",
        encode(figure),
    )


def participants(stored: Stored, cohort: dict[str, Any], columns: dict[str, list[str]], caption: str) -> Table:
    """Who was analysed, with links to their reports, and who was not."""

    def name(subject: str) -> Link | str:
        page = report_of(subject)
        return Link(f"sub-{subject}", page.name) if (stored.root / page).exists() else f"sub-{subject}"

    outliers = cohort.get("outliers", ())
    rows = [
        [
            name(subject),
            *(values[index] for values in columns.values()),
            "outlying" if subject in outliers else "analysed",
        ]
        for index, subject in enumerate(cohort["subjects"])
    ]
    rows += [[name(subject), *[""] * len(columns), f"left out: {why}"] for subject, why in cohort["left_out"].items()]
    return Table("", caption, ["Participant", *columns, "Status"], rows)


def checks(stored: Stored) -> list[Block]:
    brain, cohorts = Brain(stored), stored.facts["cohorts"]
    found: list[Block] = list(map(_design, {repr(cohort["design"]): cohort for cohort in cohorts}.values()))
    for cohort in cohorts:
        tau, count = (stored.map(Key(stat, cohort["name"])) for stat in ("tau", "n"))
        total = len(cohort["subjects"])
        least = min(count[count > 0].min(), total - 1)
        rows = [
            [continuous(tau, f"tau ({contrasts.unit_of(stored).strip()})", "magma", 0)],
            [Layer(count, "viridis", (least, total), "Participants", count > 0)],
        ]
        caption = "Tau is the sd of true effects between participants; below it, how many have data in each voxel."
        found.append(Picture(f"{cohort['name']}: variation and coverage", caption, brain.draw(*rows)))
        columns = {
            "Coverage": [f"{value:.0%}" for value in cohort["coverage"]],
            "Misfit": [f"{value:.2f}" for value in cohort["misfit"]],
        }
        if stored.settings.group.errors == "student":
            columns["Mean weight"] = [f"{value:.2f}" for value in cohort["weight"]]
        caption = (
            "Misfit is the root mean square of a participant's residuals in sds: about 1 is usual, and twice the "
            "median is outlying."
        )
        found.append(participants(stored, cohort, columns, caption))
    return found


def methods(stored: Stored) -> list[str]:
    settings, cohorts = stored.settings, stored.facts["cohorts"]
    sizes = in_words([str(size) for size in sorted({len(cohort["subjects"]) for cohort in cohorts})])
    what = (
        "difference between sessions {} and {}".format(*settings.group.paired) if settings.group.paired else "effects"
    )
    model = (
        "a hierarchical model that weighed them by their variances, with the sd between participants integrated "
        "out under a half-Cauchy prior"
    )
    model = model if cohorts[0]["variances"] else "a linear model with one variance for all, as their own were unknown"
    coding = "" if "group_node" in settings else ", with covariates centred and categories summing to zero"
    return [
        f"The unshrunk {what} of {sizes} participants entered {model}.",
        "The random effect had a t distribution with 4 degrees of freedom." * (settings.group.errors == "student"),
        f"The design was {settings['group_formula']}{coding}." * (settings["group_formula"] != "mean"),
        f"Voxels were analysed where at least {settings['group.min_coverage']:.0%} of the participants had data.",
        posterior_methods(stored),
    ]
