import json

import numpy as np
import pytest

from bidsbayes.common.errors import DataError
from bidsbayes.design.breathing import amplitude_phase, find_breaths, volume_per_time
from bidsbayes.design.heart import find_beats
from bidsbayes.design.physio import harmonic_columns, heart_rate_column, interaction_columns, rvt_column
from bidsbayes.design.traces import Rhythm, merge
from bidsbayes.simulate.physio import Body


def locking(ours, cosine, sine):
    return abs(np.mean(np.exp(1j * (ours - np.arctan2(sine, cosine)))))


@pytest.mark.parametrize("name", ["pulse-wave", "beat-marks"])
def test_phases_agree_with_physio_toolbox(real_data, name):
    folder = real_data / "physio" / name
    samples = np.loadtxt(next(folder.glob("*.gz")))
    start = json.loads(next(folder.glob("*.json")).read_text())["StartTime"]
    reference = np.loadtxt(folder / "reference_regressors.txt").T
    times = 1.45 * np.arange(reference.shape[1]) + 0.725
    beats, breaths = find_beats(samples[:, 0], 50, start), find_breaths(samples[:, 1], 50, start)
    assert locking(beats.linear_phase(times), *reference[:2] * beats.good(times)) >= 0.98
    assert locking(amplitude_phase(breaths, times), *reference[6:8] * breaths.good(times)) >= 0.91
    assert beats.kind == name.replace("-", " ")


def test_ds210_rates_are_plausible(real_data):
    paths = sorted((real_data / "physio/ds210").rglob("*.gz"))
    assert len(paths) == 10
    for path in paths:
        samples = np.loadtxt(path)
        beats, breaths = find_beats(samples[:, 0], 50), find_breaths(samples[:, 1], 50)
        assert 47 <= np.median(beats.rates()[1]) <= 83 and 8 <= np.median(breaths.rates()[1]) <= 25
        assert beats.good(beats.times).mean() > 0.95 and breaths.good(breaths.times).mean() > 0.95


@pytest.mark.parametrize("heart_rate", [45, 70, 130])
@pytest.mark.parametrize(("shape", "rate"), [("ecg", 1000), ("ecg", 100), ("pulse_wave", 25), ("pulse_wave", 400)])
@pytest.mark.parametrize("sign", [1, -1])
def test_simulated_beats_are_found(shape, rate, sign, heart_rate):
    rng, times = np.random.default_rng(0), np.arange(0, 200, 1 / rate)
    body = Body.draw(200, rng, heart_rate=heart_rate)
    found = find_beats(sign * getattr(body, shape)(times) + rng.normal(0, 0.04, len(times)), rate)
    true = body.beats[(body.beats > 1) & (body.beats < 199)]
    if shape == "ecg":
        assert np.mean(np.abs(found.peaks - true[:, None]).min(axis=1) < 0.02) >= 0.99
    assert abs(np.mean(np.exp(1j * (found.linear_phase(true) * found.good(true))))) > 0.97
    assert abs(np.sum((found.peaks > 1) & (found.peaks < 199)) - len(true)) <= 1 + 0.01 * len(true)
    assert found.good(true).mean() > 0.98


@pytest.mark.parametrize("damage", ["missing", "flat", "noise", "faint"])
@pytest.mark.parametrize(("find", "shape"), [(find_beats, "pulse_wave"), (find_beats, "ecg"), (find_breaths, "belt")])
def test_bad_stretches_are_marked(damage, find, shape):
    rng, times = np.random.default_rng(1), np.arange(0, 300, 0.01)
    values, lost = getattr(Body.draw(300, rng), shape)(times), (times > 100) & (times < 150)
    values[lost] = {
        "missing": np.nan,
        "flat": 9.0,
        "noise": rng.normal(0, 0.5, lost.sum()),
        "faint": rng.normal(0, 0.003, lost.sum()),
    }[damage]
    good = find(values, 100).good(times)
    assert good[(times > 110) & (times < 140)].mean() < 0.1
    assert good[(times < 90) | (times > 160)].all()


def test_a_doubled_beat_is_removed_and_a_missed_one_is_marked():
    marks = np.zeros(5000)
    marks[25::50], marks[1040], marks[3025] = 1, 1, 0
    found = find_beats(marks, 50)
    assert len(found.peaks) == 99 and 20.8 not in found.peaks
    np.testing.assert_allclose(found.bad[1:-1], [[59.5, 61.5]])


@pytest.mark.parametrize("find", [find_beats, find_breaths])
def test_flat_and_quantised_traces_are_refused(find):
    for values in (np.ones(5000), np.rint(2 * np.sin(np.arange(5000) / 9)), np.full(5000, np.nan)):
        with pytest.raises(DataError, match=r"flat|quantised"):
            find(values, 50)


def test_slow_terms_respond_as_published():
    clock, times = np.arange(0, 200, 0.02), np.arange(200.0)
    deeper = np.sin(2 * np.pi * clock / 4) * (1 + (np.abs(clock - 100) < 2))
    rvt = rvt_column(find_breaths(deeper, 50), times)
    assert 100 < rvt.argmax() < 106 and 112 < rvt.argmin() < 120
    marks = np.zeros(len(clock))
    marks[np.cumsum(np.where(np.abs(np.arange(195) - 100) < 2, 35, 50))] = 1
    rate = heart_rate_column(find_beats(marks, 50), times)
    assert 102 < rate.argmax() < 106 and 110 < rate.argmin() < 115


def test_respiratory_phase_is_positive_while_breathing_in():
    """A sine's share of time spent lower grows evenly, so its phase is the angle since the last trough."""
    rng = np.random.default_rng(0)
    clock = np.arange(0, 200, 0.02)
    belt = -np.cos(2 * np.pi * clock / 4) + rng.normal(0, 0.01, len(clock))
    times = rng.uniform(20, 180, 300)
    phase = amplitude_phase(find_breaths(belt, 50), times)
    error = np.angle(np.exp(1j * (phase - 2 * np.pi * times / 4)))
    assert np.abs(error).mean() < 0.05


def test_peaks_keep_their_time_when_a_trace_is_averaged_down():
    clock = np.arange(-7, 93, 0.002)
    breaths = find_breaths(np.cos(2 * np.pi * (clock - 0.013) / 4), 500, start=-7)
    middle = breaths.peaks[(breaths.peaks > 30) & (breaths.peaks < 58)]
    np.testing.assert_allclose(middle, np.arange(32, 58, 4) + 0.013, atol=0.002)


def rhythm_with(peaks, bad=()):
    """Breaths of depth 2 that end at these times."""
    clock = np.arange(peaks[0], peaks[-1] + 0.005, 0.01)
    trace = np.cos(2 * np.pi * np.interp(clock, peaks, np.arange(len(peaks))))
    stretches = np.array([[-np.inf, peaks[0]], *bad, [peaks[-1], np.inf]])
    return Rhythm("belt", np.array(peaks, float), stretches, clock, trace)


def test_measures_of_each_good_cycle():
    rhythm = rhythm_with([0, 2, 6, 9, 14], bad=[[6, 9]])
    np.testing.assert_allclose(volume_per_time(rhythm), [[1, 4, 11.5], [1, 0.5, 0.4]], atol=1e-3)
    np.testing.assert_allclose(rhythm.rates(), [[1, 4, 11.5], [30, 15, 12]])
    np.testing.assert_allclose(rhythm.linear_phase(np.array([0.5, 5, 15])), np.pi * np.array([0.5, 1.5, 0.4]))


def test_overlapping_stretches_are_merged():
    assert merge(np.array([[7, 8], [0, 5], [1, 2], [4, 6]])).tolist() == [[0, 6], [7, 8]]


def birn(lag):
    return 0.6 * lag**2.1 * np.exp(-lag / 1.6) - 0.0023 * lag**3.54 * np.exp(-lag / 4.25)


def chang(lag):
    return 0.6 * lag**2.7 * np.exp(-lag / 1.6) - 16 / np.sqrt(2 * np.pi * 9) * np.exp(-((lag - 12) ** 2) / (2 * 9))


@pytest.mark.parametrize(("column", "kernel"), [(rvt_column, birn), (heart_rate_column, chang)])
def test_slow_terms_equal_a_plain_convolution(column, kernel):
    """At a constant depth, both measures are proportional to the rate."""
    peaks = np.cumsum(np.random.default_rng(0).uniform(2, 6, 80)) - 70
    middles = (peaks[1:] + peaks[:-1]) / 2
    times = np.arange(0, 200.0)
    lags = np.arange(0, 50, 0.05)
    mean = np.interp(np.arange(0, 199.2, 0.05), middles, 1 / np.diff(peaks)).mean()
    expected = (np.interp(times[:, None] - lags, middles, 1 / np.diff(peaks)) - mean) @ kernel(lags)
    np.testing.assert_allclose(column(rhythm_with(peaks), times), expected / expected.std(), atol=0.02)
    assert not column(rhythm_with(peaks, bad=[[99.5, 119.5]]), times)[100:120].any()


def test_harmonics_and_interactions_are_zero_where_the_recording_is_bad():
    cardiac, respiratory = np.random.default_rng(0).uniform(-3, 3, (2, 10))
    good = np.arange(10) < 7
    columns = harmonic_columns("heart", cardiac, good, 2) | interaction_columns(cardiac, respiratory, good)
    angles = {
        "heart_{}_1": cardiac,
        "heart_{}_2": 2 * cardiac,
        "interaction_{}_sum": cardiac + respiratory,
        "interaction_{}_difference": cardiac - respiratory,
    }
    assert list(columns) == [name.format(wave) for name in angles for wave in ("cos", "sin")]
    for name, angle in angles.items():
        both = columns[name.format("cos")] + 1j * columns[name.format("sin")]
        np.testing.assert_allclose(both, np.where(good, np.exp(1j * angle), 0))
