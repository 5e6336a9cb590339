import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix
from scipy.integrate import cumulative_trapezoid

from bidsbayes.design.nuisance import cosine_drift, motion_columns, polynomial_drift
from bidsbayes.design.response import HRF_MODELS, SPM, Bin, Tent, basis_columns, convolve

TIMES = 2.0 * np.arange(100)


@pytest.mark.parametrize("model", HRF_MODELS[:-1])
def test_columns_match_nilearn(model):
    events = np.array([[10.3, 1, 1], [50, 20, 2], [120.7, 4, -1]])
    theirs = compute_regressor(events.T, model.replace("+", " + "), TIMES, oversampling=200)[0]
    ours = list(basis_columns(events, TIMES, model, tr=2).values())
    np.testing.assert_allclose(ours[0], theirs[:, 0], atol=0.02)
    assert all(np.corrcoef(a, b)[0, 1] > 0.98 for a, b in zip(ours, theirs.T, strict=True))


@pytest.mark.parametrize("model", ["spm", "glover", "fir"])
def test_a_long_block_plateaus_at_one(model):
    for column in basis_columns(np.array([[0, 150, 1.0]]), TIMES, model, tr=2).values():
        assert column[60] == pytest.approx(1)


def test_short_and_early_events_count():
    impulse = convolve(np.array([[-3, 0, 1.0]]), TIMES)
    assert impulse[1] > 0.2
    np.testing.assert_allclose(100 * convolve(np.array([[-3.005, 0.01, 1]]), TIMES), impulse, atol=1e-5)


def test_an_impulse_falls_in_one_fir_bin_whatever_the_rounding():
    columns = basis_columns(np.array([[2.4 * 7, 0, 1]]), 2.4 * np.arange(30), "fir", tr=2.4)
    assert [np.flatnonzero(column).tolist() for column in columns.values()] == [[7 + lag] for lag in range(10)]


def test_drift_and_motion():
    cosines = np.array(list(cosine_drift(2.0 * np.arange(300), 2.0).values()))
    np.testing.assert_allclose(cosines @ cosines.T, 150 * np.eye(9), atol=1e-9)
    motion = np.random.default_rng(0).normal(5, 1, (20, 6))
    columns = motion_columns(motion)
    np.testing.assert_allclose(columns["rot_z_lag1_power2"][1:], (motion[:-1, 5] - motion[:, 5].mean()) ** 2)


def test_cosines_match_nilearn():
    theirs = make_first_level_design_matrix(TIMES, high_pass=1 / 60).to_numpy()[:, :-1]
    ours = np.column_stack(list(cosine_drift(TIMES + 7, 2.0, 60).values()))
    np.testing.assert_allclose(ours * np.sqrt(2 / len(TIMES)), theirs, atol=1e-12)


def test_polynomials_are_legendres_at_the_middle_of_each_volume():
    x = np.array([-0.75, -0.25, 0.25, 0.75])
    columns = polynomial_drift(np.array([10, 12, 14, 16]), 2, order=2)
    np.testing.assert_allclose(list(columns.values()), [x, (3 * x**2 - 1) / 2])


def test_the_motion_expansion():
    motion = np.random.default_rng(0).normal(5, 1, (20, 6))
    before = motion[[0, *range(19)]]
    expected = np.hstack([motion, before, (motion - motion.mean(axis=0)) ** 2, (before - motion.mean(axis=0)) ** 2])
    for count in (6, 12, 24):
        np.testing.assert_allclose(np.transpose(list(motion_columns(motion, count).values())), expected[:, :count])


@pytest.mark.parametrize("response", [SPM, Tent(4, 1.5), Bin(2, 3)])
def test_the_step_response_is_the_integral_of_the_impulse_response(response):
    lags = np.arange(-1, 30, 0.002)
    np.testing.assert_allclose(
        response.step(lags), cumulative_trapezoid(response.impulse(lags), lags, initial=0), atol=1e-3
    )


def test_events_that_are_convolved_in_several_pieces_all_count():
    times = np.arange(2.0**19 + 1)
    events = np.array([[10, 5, 1], [12, 0, 2], [500, 3, -1]])
    np.testing.assert_allclose(convolve(events, times)[:600], convolve(events, times[:600]))
