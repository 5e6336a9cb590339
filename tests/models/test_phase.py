import numpy as np
import pytest

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.phase import cycle_peak, position_and_lag


def test_the_peak_and_the_range_match_a_fine_grid():
    coefficients = np.random.default_rng(0).standard_normal((4, 30)) * [[1], [1], [0.2], [0.2]]
    times = np.arange(0, 24, 0.002)
    angles = 2 * np.pi * times / 24
    cycles = np.column_stack([np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)]) @ coefficients
    delay, amplitude = cycle_peak(coefficients, 24)
    np.testing.assert_allclose(delay, times[cycles.argmax(axis=0)], atol=0.003)
    np.testing.assert_allclose(amplitude, np.ptp(cycles, axis=0) / 2, rtol=0.003)


def test_opposite_sweeps_give_position_and_lag_and_a_missing_delay_gives_neither():
    turns = np.array([0.05, 0.4, 0.6, 0.95, np.nan])
    lags = np.array([3, 9, 5, 1, np.nan])
    position, lag = position_and_lag((lags + 30 * turns) % 30, (lags - 30 * turns) % 30, 30)
    np.testing.assert_allclose(position, 2 * np.pi * turns)
    np.testing.assert_allclose(lag, lags)


@pytest.mark.parametrize(
    ("function", "arguments", "error", "words"),
    [
        (cycle_peak, (np.ones((3, 5)), 30), UsageError, "has 3 rows"),
        (cycle_peak, (np.ones(2), 30), UsageError, "must have the shape"),
        (cycle_peak, (np.full((2, 5), np.nan), 30), DataError, "NaN"),
        (cycle_peak, (np.ones((2, 5)), 0), UsageError, "`period`"),
        (position_and_lag, (np.ones(3), np.ones((3, 1)), 30), UsageError, "one shape"),
        (position_and_lag, (np.ones(3), np.full(3, np.inf), 30), DataError, "infinite"),
        (position_and_lag, (np.ones(3), np.ones(3), -30), UsageError, "`period`"),
    ],
)
def test_bad_arguments_are_refused(function, arguments, error, words):
    with pytest.raises(error, match=words):
        function(*arguments)
