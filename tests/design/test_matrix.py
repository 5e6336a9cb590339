"""A run's design: its columns, the weights of contrasts on them, and which of them are slopes."""

import numpy as np
import pytest

from bidsbayes.common.errors import DataError
from bidsbayes.design.contrasts import Contrast, check_estimable
from bidsbayes.design.matrix import Column, Design, task_columns
from bidsbayes.design.periodic import check_harmonics, periodic_columns
from bidsbayes.design.slopes import condition_spreads, covariate_spread, slope_factor

TIMES = 2.0 * np.arange(40)
ALL = np.ones(40, bool)
CONDITIONS = {"a": np.array([[4.0, 6, 1]]), "b": np.array([[30.0, 6, 1]])}


def test_slices_get_their_own_rows_and_the_table_gets_the_reference():
    sliced = np.arange(12.0).reshape(3, 4)
    keep = np.array([True, False, True, True])
    design = Design((Column("x", "task", sliced), Column("one", "constant", np.ones(4))), keep)
    assert design.fitted[..., 0].tolist() == [[4, 6, 7], [8, 10, 11]]
    assert design.at_reference().fitted.tolist() == [[[0, 1], [2, 1], [3, 1]]]
    assert {name: values.tolist() for name, values in design.table().items()} == {
        "x": [0, 1, 2, 3],
        "one": [1, 1, 1, 1],
        "censored_001": [0, 1, 0, 0],
    }


def test_columns_that_say_nothing_are_dropped():
    nuisance = {
        "one": np.ones(40),
        "two": np.full(40, 2.0),
        "zero_where_kept": np.eye(40)[0],
        "a": TIMES,
        "copy": TIMES.copy(),
    }
    columns = task_columns(CONDITIONS | {"late": np.array([[900.0, 1, 1]])}, TIMES, tr=2)
    columns += [Column(name, "confound", values) for name, values in nuisance.items()]
    assert Design.assemble(columns, keep=TIMES > 0).names == ["a", "b", "one", "a_confound"]


@pytest.mark.parametrize(
    ("model", "text", "weights"),
    [
        ("spm+derivative", "a - 2*b", [[1, 0, -2, 0]]),
        ("spm+derivative", "a; b_derivative; a + b_derivative", [[1, 0, 0, 0], [0, 0, 0, 1]]),
        ("fir", "b - a", [[-1, -1, 1, 1]]),
    ],
)
def test_weights_fall_on_the_canonical_column_or_on_every_bin(model, text, weights):
    design = Design.assemble(task_columns(CONDITIONS, TIMES, model, tr=2, fir_length=4), ALL)
    assert Contrast.parse(f"x={text}").weights(design).tolist() == weights


def test_only_contrasts_that_the_design_leaves_open_are_refused():
    a, b, c = np.random.default_rng(0).standard_normal((3, 20))
    matrix = np.column_stack([a, b, c, 1000 * (a + b)])
    check_estimable("x", np.array([[1, -1, 1, 0]]), matrix, "abcd")
    with pytest.raises(DataError, match="a, b, d are collinear"):
        check_estimable("x", np.array([[1, 0, 0, 0]]), matrix, "abcd")


def test_harmonics_start_at_each_onset_and_stop_with_the_event():
    events = np.array([[50.0, 0, 3], [6, 30, 1]])
    columns = periodic_columns("w", events, TIMES, period=20, harmonics=2)
    assert [column.name for column in columns] == ["w_cos_1", "w_sin_1", "w_cos_2", "w_sin_2"]
    expected = np.zeros(40, complex)
    expected[3:18] = np.exp(4j * np.pi * (TIMES[3:18] - 6) / 20)
    expected[25:35] = 3 * np.exp(4j * np.pi * (TIMES[25:35] - 50) / 20)
    np.testing.assert_allclose(columns[2].values + 1j * columns[3].values, expected, atol=1e-12)
    assert Contrast.of("w").weights(Design.assemble(columns, ALL)).tolist() == np.eye(4).tolist()


@pytest.mark.parametrize(("period", "most", "onto"), [(8, 1, "itself"), (10, 2, "harmonic 2")])
def test_harmonics_that_alias_are_refused(period, most, onto):
    check_harmonics("w", period, most, tr=2, volumes=100)
    with pytest.raises(DataError, match=f"onto {onto}.* {most} or fewer"):
        check_harmonics("w", period, most + 1, tr=2, volumes=100)


def test_a_modulator_has_its_sd_about_its_mean_only_beside_a_main_effect():
    def events(onsets, amplitudes):
        return np.column_stack([onsets, np.ones(3), amplitudes])

    conditions = {
        "main": events([0, 10, 20], [1, 1, 1]),
        "beside": events([0, 10, 20], [2, 4, 6]),
        "alone": events([5, 15, 25], [2, 4, 6]),
    }
    np.testing.assert_allclose(list(condition_spreads(conditions).values()), [np.nan, 2, np.sqrt(56 / 2)])


@pytest.mark.parametrize(("values", "spread"), [([2, 4, 6], 2), ([0, 5, 5], 5), ([0, 1, 1], np.nan), ([3, 3], np.nan)])
def test_the_spread_of_a_covariate(values, spread):
    np.testing.assert_allclose(covariate_spread(np.array(values, float)), spread)


@pytest.mark.parametrize(("weights", "factor"), [([0, 1, 0], 0.25), ([0, 1, -1], 0.5), ([1, 1, 0], 1)])
def test_thresholds_of_slopes_apply_per_sd(weights, factor):
    assert slope_factor(np.array(weights, float), np.array([np.nan, 4, 2])) == factor
