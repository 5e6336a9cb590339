"""The public functions refuse what they cannot use, and say why."""

import numpy as np
import pytest

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.design.breathing import amplitude_phase, find_breaths
from bidsbayes.design.heart import find_beats
from bidsbayes.design.nuisance import cosine_drift, motion_columns, polynomial_drift
from bidsbayes.design.physio import harmonic_columns, heart_rate_column, interaction_columns, rvt_column
from bidsbayes.design.response import basis_columns, convolve
from bidsbayes.parallel import threads

TIMES = 2.0 * np.arange(20)
GAPPED = np.where(TIMES == 4, np.nan, TIMES)
GOOD = np.ones(20, bool)
EVENTS = np.array([[4.0, 2, 1]])
BELT = np.sin(np.arange(600) / 7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: convolve(EVENTS[0], TIMES), r"shape \(events, 3\), not \(3,\)"),
        (lambda: convolve(EVENTS[:, :2], TIMES), r"shape \(events, 3\), not \(1, 2\)"),
        (lambda: convolve([[1, 2, 1], [3]], TIMES), "rows of one length"),
        (lambda: convolve([[1, 2, "face"]], TIMES), "real numbers"),
        (lambda: convolve([[np.nan, 2, 1]], TIMES), "`events` holds NaN"),
        (lambda: convolve([[4, -2, 1]], TIMES), "negative duration"),
        (lambda: convolve(EVENTS, GAPPED), "`times` holds NaN"),
        (lambda: basis_columns(EVENTS, [], "spm", tr=2), "`times` is empty"),
        (lambda: cosine_drift(TIMES[::-1], 2), "must rise"),
        (lambda: cosine_drift(20, 2), r"shape \(volumes,\)"),
        (lambda: polynomial_drift(GAPPED, 2), "`starts` holds NaN"),
        (lambda: motion_columns(np.ones((6, 20))), r"shape \(volumes, 6\)"),
        (lambda: motion_columns(np.full((20, 6), np.nan)), "`parameters` holds NaN"),
        (lambda: find_beats(np.ones((600, 2)), 10), r"shape \(samples,\)"),
        (lambda: find_breaths(np.append(BELT, np.inf), 10), "infinity"),
        (lambda: amplitude_phase(BELT, TIMES), "what `find_breaths` returns"),
        (lambda: amplitude_phase(find_breaths(BELT, 10), GAPPED), "`times` holds NaN"),
        (lambda: heart_rate_column(BELT, TIMES), "what `find_beats` returns"),
        (lambda: rvt_column(find_breaths(BELT, 10), TIMES + 1000), "no rhythm between 1000 and 1038 s"),
        (lambda: harmonic_columns("x", GAPPED, GOOD, 2), "`phase` holds NaN"),
        (lambda: harmonic_columns("x", TIMES, GOOD[1:], 2), "the phase's shape"),
        (lambda: harmonic_columns("x", TIMES, TIMES, 2), "True and False"),
        (lambda: interaction_columns(TIMES, TIMES[1:], GOOD), "one shape"),
    ],
)
def test_bad_arrays(call, words):
    with pytest.raises(DataError, match=words):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: convolve(EVENTS, TIMES, "spm"), "such as SPM or GLOVER"),
        (lambda: basis_columns(EVENTS, TIMES, "spm+derivatve", tr=2), r"Did you mean 'spm\+derivative'"),
        (lambda: basis_columns(EVENTS, TIMES, "fir", tr=0), "`tr` must be a positive"),
        (lambda: basis_columns(EVENTS, TIMES, "fir", tr=2, fir_length=-1), "`fir_length`"),
        (lambda: cosine_drift(TIMES, np.nan), "`tr`"),
        (lambda: cosine_drift(TIMES, 2, cutoff=0), "`cutoff`"),
        (lambda: polynomial_drift(TIMES, 2, order=1.5), "`order`"),
        (lambda: motion_columns(np.ones((20, 6)), 36), "6, 12 or 24"),
        (lambda: find_beats(BELT, 0), "`rate`"),
        (lambda: find_breaths(BELT, 10, start=np.nan), "`start`"),
        (lambda: harmonic_columns("x", TIMES, GOOD, -1), "`order`"),
        (lambda: threads(-1).__enter__(), "number of threads"),
    ],
)
def test_bad_settings(call, words):
    with pytest.raises(UsageError, match=words):
        call()


def test_lists_no_events_and_no_cutoff_are_accepted():
    np.testing.assert_array_equal(convolve(EVENTS.tolist(), TIMES.tolist()), convolve(EVENTS, TIMES))
    assert not convolve([], TIMES).any()
    assert cosine_drift(TIMES, 2, cutoff=np.inf) == {}
