"""The check for mistimed events."""

from collections.abc import Sequence

from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored
from bidsbayes.outputs.timing import TimingCheck, stored_timings
from bidsbayes.report.blocks import Picture, plural
from bidsbayes.report.figures import BLUE, GREY, RED, encode, panels


def timing_checks(results: Sequence[Stored]) -> dict[Stem, TimingCheck]:
    """One check for each of a participant's tasks: one that found a fault, if any analysis's did."""
    subject = results[0].stem.get("sub")
    if subject is None:
        return {}
    present = {(str(stored.stem), stored.analysis) for stored in results}
    checks = [
        check
        for check in stored_timings(results[0].root, subject)
        if any((run, check.analysis) in present for run in check.runs)
    ]
    return {Stem.parse(check.stem): check for check in sorted(checks, key=lambda check: check.mistimed)}


def picture(check: TimingCheck) -> Picture:
    figure, (axes,) = panels(height=2.0)
    axes.plot(check.delays, check.scores, "o-", color=BLUE, markersize=3)
    axes.axvline(check.used, color=GREY, linestyle="--", label="As analysed")
    if check.mistimed:
        axes.axvline(check.suggested, color=RED, label="Far better")
    axes.set(xlabel="Seconds added to the onsets", ylabel="Evidence per voxel")
    axes.set_ylim(0, max(0.05, 1.15 * max(check.scores)))
    axes.legend(loc="upper right")
    caption = (
        f"The evidence for the task in {plural(len(check.runs), 'run')}, with all onsets shifted. It should peak "
        "within a second or two of the dashed line; a curve near 0 says that the task is too weak to tell."
    )
    return Picture("Timing of the events", caption, encode(figure))
