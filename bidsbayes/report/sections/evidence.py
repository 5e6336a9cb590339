"""The report's section on Bayes factors and model orders."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import contrasts, design
from bidsbayes.report.blocks import Block, Picture, Text, in_words, plural
from bidsbayes.report.brain import DIVERGING, Brain, Layer
from bidsbayes.report.figures import BLUE, encode, panels

TITLE = "Bayes factors"
STRONG = 3.0  # a Bayes factor of 20
_OVER_RUNS = {
    "auto": "Over runs, the Bayes factor was the mean of those for shared effects and for effects of each run's own.",
    "shared": "Runs were taken to share their effects.",
    "independent": "Log Bayes factors were summed over runs.",
}
_UNITS = {
    "drift": "drift column",
    "motion": "motion column",
    "cardiac": "cardiac harmonic",
    "respiratory": "respiratory harmonic",
}


def _factors(stored: Stored) -> dict[str, FloatArray]:
    maps = {
        contrasts.title_of(fact): stored.map(Key("logbf", fact["name"])) for fact in stored.facts.get("contrasts", [])
    }
    return {"Task against no task": stored.map(Key("logbf"))} | maps


def _orders(stored: Stored) -> dict[str, FloatArray]:
    return {name: stored.map(Key("order", family=name)) for name in stored.facts.get("orders", {})}


def _verdict(values: FloatArray) -> str:
    favour, against = plural(int(np.sum(values > STRONG)), "voxel"), np.sum(values < -STRONG)
    if not against:
        return f"Strong evidence for an effect in {favour}. Strong evidence against one takes more data."
    return f"Strong evidence for an effect in {favour}, and against one in {against:,}."


def headlines(stored: Stored) -> list[tuple[str, str]]:
    return [(title, _verdict(values)) for title, values in _factors(stored).items()]


def factor_picture(brain: Brain, title: str, values: FloatArray, remark: str = "") -> Picture:
    caption = (
        "Warm voxels favour an effect and cool ones its absence; in grey ones the data do not decide. "
        f"A log Bayes factor of ±3 is odds of 20 to 1. {remark}"
    )
    ticks = [(-10, "-10"), (-3, "-3"), (3, "3"), (10, "10")]
    layer = Layer(values, DIVERGING, (-10, 10), "Log Bayes factor", np.clip(np.abs(values) / 2, 0, 1), ticks)
    return Picture(title, caption.strip(), brain.draw([layer], interest=values > STRONG))


def results(stored: Stored) -> list[Block]:
    brain = Brain(stored)
    return [factor_picture(brain, title, values) for title, values in _factors(stored).items()]


def _supported(orders: dict[str, FloatArray]) -> list[Block]:
    parts = [
        (
            f"{plural(int(np.percentile(winners, 90, method='higher')), _UNITS[name])} ({np.mean(winners > 0):.0%} "
            "of voxels want any)"
        )
        for name, winners in orders.items()
        if name != "task"
    ]
    return (
        [Text(f"Nine in ten voxels need no more than {in_words(parts)}.", "The nuisance model that these data support")]
        if parts
        else []
    )


def checks(stored: Stored) -> list[Block]:
    if not stored.is_run:
        return []
    brain, orders, offered, snr = Brain(stored), _orders(stored), stored.facts["orders"], stored.map(Key("snr"))
    figure, axes = panels(1, len(orders), 1.9)
    for panel, (name, winners) in zip(axes, orders.items(), strict=True):
        panel.bar(range(len(offered[name])), [100 * np.mean(winners == order) for order in offered[name]], color=BLUE)
        step = 1 + len(offered[name]) // 7
        panel.set_xticks(range(0, len(offered[name]), step), offered[name][::step])
        panel.set(title=name.capitalize(), xlabel="Order", ylim=(0, 100))
    axes[0].set_ylabel("Voxels (%)")
    rows = [[Layer(winners, "viridis", (0, offered[name][-1]), f"Order: {name}")] for name, winners in orders.items()]
    layer = Layer(snr, "plasma", (0, max(np.percentile(snr, 99.8), 0.1)), "Posterior SNR", snr > 0)
    return [
        *_supported(orders),
        Picture(
            "Model orders", "How many columns of each family the evidence supports; order 0 means none.", encode(figure)
        ),
        Picture("", "The winning order in each voxel.", brain.draw(*rows, count=10)),
        Picture(
            "Posterior SNR",
            "The task's power over the noise's, where the task model wins; high values are understated.",
            brain.draw([layer], interest=snr),
        ),
    ]


def methods(stored: Stored) -> list[str]:
    if not stored.is_run:
        return [_OVER_RUNS[stored.settings["evidence.runs"]]] if len(stored.runs) > 1 else []
    joint = stored.settings["evidence.scoring"] == "joint"
    how = (
        "searching whole models family by family"
        if joint
        else "scoring each family of columns with the others projected out"
    )
    model = (
        f"Bayes factors and model orders came from a GLM with a conjugate prior (Madsen, 2009) on whitened data, {how}."
    )
    return [design.task_model(stored), design.noise_model(stored), model]
