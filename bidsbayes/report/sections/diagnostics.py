"""The report's section on the residuals."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import design
from bidsbayes.report.blocks import Block, Picture, in_words
from bidsbayes.report.brain import WARM, Brain, Layer
from bidsbayes.report.figures import COLOURS, GREY, encode, panels
from bidsbayes.report.section import Headline, Section

_TESTS = {"dependence": "cumulative periodogram", "correlation": "Durbin-Watson", "normality": "Shapiro-Wilk"}


@dataclass(frozen=True)
class _Ladder:
    models: list[str]
    ratios: FloatArray  # (models, tests): the rejections over the number expected

    @classmethod
    def read(cls, stored: Stored) -> "_Ladder":
        table = stored.table(Key(suffix="summary"))
        return cls(table["model"][:: len(_TESTS)], np.array(table["ratio"], float).reshape(-1, len(_TESTS)))


def headlines(stored: Stored) -> list[Headline]:
    ratios = _Ladder.read(stored).ratios
    changes = [
        f"{test} from {first:.3g} to {last:.3g}"
        for test, first, last in zip(_TESTS, ratios[0], ratios[-1], strict=True)
    ]
    finding = f"From the task alone to the full model: {in_words(changes)}. 1 is ideal."
    return [Headline("Rejections over expected", finding)]


def results(stored: Stored) -> list[Block]:
    ladder = _Ladder.read(stored)
    first, *added, last = ladder.models
    figure, (axes,) = panels(right=2.8)
    for (test, name), column, colour in zip(_TESTS.items(), ladder.ratios.T, COLOURS, strict=False):
        axes.plot(column, "o-", color=colour, label=f"{test} ({name})")
    axes.axhline(1, color=GREY, linestyle="--")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks([0, 1, 10, 100, 1000], ["0", "1", "10", "100", "1000"])
    axes.set_xticks(range(len(ladder.models)), [first, *(f"+ {name}" for name in added), last])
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


SECTION = Section("Residual diagnostics", headlines, results, methods, checks)
