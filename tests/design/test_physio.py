import json

import numpy as np
import pytest

from bidsbayes.common.errors import DataError
from bidsbayes.design.breathing import amplitude_phase, find_breaths
from bidsbayes.design.heart import find_beats
from bidsbayes.design.physio import heart_rate_column, rvt_column
from bidsbayes.simulate.physio import Body


def locking(ours, cosine, sine):
    return abs(np.mean(np.exp(1j * (ours - np.arctan2(sine, cosine)))))


@pytest.mark.parametrize("name", ["pulse-wave", "beat-marks"])
def test_phases_agree_with_physio_toolbox(real_data, name):
    folder = real_data / "physio" / name
    samples, start = (
        np.loadtxt(next(folder.glob("*.gz"))),
        json.loads(next(folder.glob("*.json")).read_text())["StartTime"],
    )
    reference = np.loadtxt(folder / "reference_regressors.txt").T
    times = 1.45 * np.arange(reference.shape[1]) + 0.725
    beats, breaths = find_beats(samples[:, 0], 50, start), find_breaths(samples[:, 1], 50, start)
    found = (
        locking(beats.linear_phase(times), *reference[:2] * beats.good(times)),
        locking(amplitude_phase(breaths, times), *reference[6:8] * breaths.good(times)),
    )
    assert found[0] >= 0.98 and found[1] >= 0.85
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
