"""What surrounds the fit of any decomposition: its number of components, its progress and its details."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bidsbayes.analyses.components.facts import FitDetails
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.kinds import count, one_of
from bidsbayes.common.notes import progress_bar
from bidsbayes.common.sections import Auto
from bidsbayes.models.components import Components
from bidsbayes.outputs.facts import from_json

Advance = Callable[[], None]

AUTO_OR_COUNT = one_of("auto") | count(1)


def count_help(meaning: str, default: int) -> str:
    """The help text of a decomposition's ``components`` setting."""
    return f"{meaning}; `auto` is {default}, or fewer in small data."


def component_count(asked: int | Auto, default: int, values: FloatArray) -> int:
    """How many components to fit to (samples, channels) values."""
    if asked != "auto":
        return asked
    samples, channels = values.shape
    return max(1, min(default, samples // 3, channels // 10))


@contextmanager
def fitting(analysis: str, steps: int) -> Iterator[Advance]:
    """A progress bar, and the remedy for what a model refuses."""
    try:
        with progress_bar(analysis, steps) as advance:
            yield advance
    except DataError as error:
        raise DataError(f"{error} See {analysis}.components and the other {analysis}.* settings.") from None


def details_of(found: Components) -> FitDetails:
    return from_json(FitDetails, found.details)
