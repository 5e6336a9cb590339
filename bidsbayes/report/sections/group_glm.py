"""The group report's section on the hierarchical model."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bidsbayes.analyses.glm.group_facts import FittedCohort, GroupFacts
from bidsbayes.analyses.groups.cohort import CohortFacts
from bidsbayes.outputs.names import Key, report_of
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import contrasts, peaks
from bidsbayes.report.blocks import Block, Link, Picture, Table, in_words
from bidsbayes.report.brain import Brain, Layer, continuous
from bidsbayes.report.contrasts import axis_label
from bidsbayes.report.figures import encode, panels, short
from bidsbayes.report.findings import findings
from bidsbayes.report.posterior_methods import posterior_methods
from bidsbayes.report.section import Section


def _results(stored: Stored) -> list[Block]:
    group = stored.facts(GroupFacts)
    return findings(
        stored, group.contrasts, lambda brain, term: peaks.of_group(stored, brain, term, group.cohort_of(term))
    )


def _design(cohort: FittedCohort) -> Picture:
    columns = cohort.design.T
    scaled = columns / np.abs(columns).max(axis=1, keepdims=True)
    figure, (axes,) = panels(height=1.1 + 0.22 * len(columns), left=1.4, bottom=0.7)
    axes.imshow(scaled, cmap="RdBu_r", vmin=-1.2, vmax=1.2, aspect="auto", interpolation="nearest")
    axes.set_yticks(range(len(columns)), [short(name, 20) for name in cohort.columns])
    if len(cohort.subjects) <= peaks.MOST_NAMED:
        axes.set_xticks(range(len(cohort.subjects)), [short(subject, 8) for subject in cohort.subjects], rotation=90)
    caption = "One row for each column and one cell for each participant, red above zero and blue below."
    return Picture("Group design", caption, encode(figure))


def participants(
    stored: Stored,
    cohort: CohortFacts,
    columns: Mapping[str, Sequence[str]],
    caption: str,
    outliers: Collection[str] = (),
) -> Table:
    """Who was analysed, with links to their reports, and who was not."""

    def name(subject: str) -> Link | str:
        page = report_of(subject)
        return Link(f"sub-{subject}", page.name) if (stored.root / page).exists() else f"sub-{subject}"

    rows = []
    for index, subject in enumerate(cohort.subjects):
        cells = [values[index] for values in columns.values()]
        rows.append([name(subject), *cells, "outlying" if subject in outliers else "analysed"])
    blanks = [""] * len(columns)
    rows += [[name(subject), *blanks, f"left out: {why}"] for subject, why in cohort.left_out.items()]
    return Table("", caption, ["Participant", *columns, "Status"], rows)


def _variation(stored: Stored, brain: Brain, cohort: FittedCohort) -> Picture:
    tau = stored.map(Key("tau", cohort.name))
    count = stored.map(Key("n", cohort.name))
    total = len(cohort.subjects)
    least = min(count[count > 0].min(), total - 1)
    rows = [
        [continuous(tau, axis_label(stored, "tau"), "magma", low=0)],
        [Layer(count, "viridis", (least, total), "Participants", count > 0)],
    ]
    caption = "Tau is the sd of true effects between participants; below it, how many have data in each voxel."
    return Picture(f"{cohort.name}: variation and coverage", caption, brain.draw(*rows))


def _misfits(stored: Stored, cohort: FittedCohort) -> Table:
    columns = {
        "Coverage": [f"{value:.0%}" for value in cohort.coverage],
        "Misfit": [f"{value:.2f}" for value in cohort.misfit],
    }
    if stored.settings.group.errors == "student":
        columns["Mean weight"] = [f"{value:.2f}" for value in cohort.weight]
    caption = (
        "Misfit is the root mean square of a participant's residuals in sds: about 1 is usual, and twice the "
        "median is outlying."
    )
    return participants(stored, cohort, columns, caption, cohort.outliers)


def _checks(stored: Stored) -> list[Block]:
    brain = Brain(stored)
    cohorts = stored.facts(GroupFacts).cohorts
    by_design = {(cohort.design.shape, cohort.design.tobytes()): cohort for cohort in cohorts}
    found: list[Block] = [_design(cohort) for cohort in by_design.values()]
    for cohort in cohorts:
        found += [_variation(stored, brain, cohort), _misfits(stored, cohort)]
    return found


def _weights_in_words(stored: Stored) -> str:
    return in_words([f"{name} by {weight:g}" for name, weight in stored.settings.group.session_weights.items()])


def _what_is_analysed(stored: Stored) -> str:
    group = stored.settings.group
    if group.paired:
        return f"difference between sessions {in_words(group.paired)}"
    return f"weighted sums of sessions ({_weights_in_words(stored)})" if group.sessions else "effects"


def _model_words(stored: Stored) -> str:
    cohorts = stored.facts(GroupFacts).cohorts
    sizes = in_words([str(size) for size in sorted({len(cohort.subjects) for cohort in cohorts})])
    what = _what_is_analysed(stored)
    if cohorts[0].variances:
        model = (
            "a hierarchical model that weighed them by their variances, with the sd between participants integrated "
            "out under a half-Cauchy prior"
        )
    else:
        model = "a linear model with one variance for all, as their own were unknown"
    return f"The unshrunk {what} of {sizes} participants entered {model}."


def _methods(stored: Stored) -> list[str]:
    group = stored.settings.group
    options = stored.settings.group_options
    sentences = [_model_words(stored)]
    if group.errors == "student":
        sentences.append("The random effect had a t distribution with 4 degrees of freedom.")
    if options.formula != "mean":
        coding = "" if options.node else ", with covariates centred and categories summing to zero"
        sentences.append(f"The design was {options.formula}{coding}.")
    sentences.append(f"Voxels were analysed where at least {group.min_coverage:.0%} of the participants had data.")
    return [*sentences, posterior_methods(stored)]


def _sessions(stored: Stored) -> str:
    if stored.settings.group.sessions:
        return f"sessions weighted: {_weights_in_words(stored)}"
    if not stored.settings.group.paired:
        return ""
    first, second = stored.settings.group.paired
    return f"session {first} minus {second}"


SECTION = Section(
    "Posterior probability maps", contrasts.headlines, _results, _methods, _checks, detail=_sessions, has_viewer=True
)
