"""The errors that a user can remedy, each with its exit code from the BIDS execution draft."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class BidsBayesError(Exception):
    """An error whose message names the file, the cause and the remedy."""

    exit_code = 1


class NotBidsError(BidsBayesError, ValueError):
    exit_code = 16


class UnknownLevelError(BidsBayesError, ValueError):
    exit_code = 17


class NothingSelectedError(BidsBayesError, LookupError):
    exit_code = 18


class UsageError(BidsBayesError, ValueError):
    exit_code = 64


class DataError(BidsBayesError, ValueError):
    exit_code = 65


class EventsError(DataError):
    """A fault in a run's events, raised by code that does not know their file."""


class MissingInputError(BidsBayesError, FileNotFoundError):
    exit_code = 66


class WriteError(BidsBayesError, OSError):
    exit_code = 73


@contextmanager
def blaming(file: object, events_file: object = None) -> Iterator[None]:
    """Name the file in the errors of code that works on arrays, and so knows none."""
    try:
        yield
    except EventsError as error:
        raise DataError(f"{events_file or file}: {error}") from None
    except (DataError, UsageError) as error:
        raise DataError(f"{file}: {error}") from None


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more if texts else "none"


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    names = list(dict.fromkeys(known))
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    return f"Did you mean '{folded[nearest[0]]}'?" if nearest else f"Choose from: {listing(names)}."
