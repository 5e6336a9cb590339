"""The report's section on the residuals."""

import numpy as np

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import design
from bidsbayes.report.blocks import Block, Picture, in_words
from bidsbayes.report.brain import WARM, Brain, Layer
from bidsbayes.report.figures import COLOURS, GREY, encode, panels

TITLE = "Residual diagnostics"
_TESTS = {"dependence": "cumulative periodogram", "correlation": "Durbin-Watson", "normality": "Shapiro-Wilk"}


def _ladder(stored: Stored) -> tuple[list[str], np.ndarray]:
    table = stored.table(Key(suffix="summary"))
    return table["model"][::3], np.array(table["ratio"], float).reshape(-1, 3)


def headlines(stored: Stored) -> list[tuple[str, str]]:
    changes = [
        f"{test} from {first:.3g} to {last:.3g}"
        for test, first, last in zip(_TESTS, *_ladder(stored)[1][[0, -1]], strict=True)
    ]
    return [("Rejections over expected", f"From the task alone to the full model: {in_words(changes)}. 1 is ideal.")]


def results(stored: Stored) -> list[Block]:
    models, ratios = _ladder(stored)
    figure, (axes,) = panels(right=2.8)
    for (test, name), column, colour in zip(_TESTS.items(), ratios.T, COLOURS, strict=False):
        axes.plot(column, "o-", color=colour, label=f"{test} ({name})")
    axes.axhline(1, color=GREY, linestyle="--")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks([0, 1, 10, 100, 1000], ["0", "1", "10", "100", "1000"])
    axes.set_xticks(range(len(models)), [models[0], *(f"+ {name}" for name in models[1:-1]), models[-1]])
    axes.set(ylabel="Rejections over expected", ylim=(-0.1, 1500))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    caption = (
        "Voxels whose residuals fail each test at p < 0.001, over the number expected by chance; the lines should "
        "fall toward 1."
    )
    return [Picture("The ladder of models", caption, encode(figure))]


def checks(stored: Stored) -> list[Block]:
    maps = {test: stored.map(Key(test)) for test in _TESTS}
    rows = [[Layer(values, WARM, (3, 8), f"{test} (-log10 p)", values > 3)] for test, values in maps.items()]
    caption = (
        "Where the full model's residuals still fail; scattered voxels are chance, and clusters are "
        "something unmodelled."
    )
    return [Picture("Residuals that fail", caption, Brain(stored).draw(*rows, count=10))]


def methods(stored: Stored) -> list[str]:
    tests = in_words(list(_TESTS.values()))
    return [design.noise_model(stored), f"BLUS residuals were checked with the {tests} tests (Luo and Nichols, 2003)."]
