import json

import nibabel as nib
import numpy as np
import pytest
from scipy.stats import zscore

from bidsbayes.design.nuisance import cosine_drift
from bidsbayes.design.response import convolve
from bidsbayes.models import convsparse, shiftnmf
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.signals import jittered_events
from bidsbayes.simulate.waves import travelling_wave
from tests.models.test_shifted import circular_rms
from tests.support import VOXELS, one, table, values, volume

PEAKS = np.random.default_rng(0).uniform(0, 40, 280)


def wave_study(root, tr=2.0, loud=1, length=400, slice_times=None):
    rng = np.random.default_rng(1)
    study = Study.create(root)
    starts = np.arange(0, 410, tr)
    late = np.array(slice_times or [tr / 2] * 5)[VOXELS.indices[:, 2]]
    percent = travelling_wave(starts, 7 + PEAKS - late, 40)
    percent += np.where((starts > 47) & (starts < 167), loud, 1)[:, None] * rng.standard_normal(percent.shape)
    study.add_run(
        "sub-01_task-t",
        100 + percent,
        VOXELS,
        tr,
        {"wedge": np.array([[7, length, 1]])},
        space=None,
        sidecar={"SliceTiming": slice_times},
    )
    return study, -np.angle(np.exp(-2j * np.pi * starts / 40) @ percent) * 40 / (2 * np.pi) + late


@pytest.mark.parametrize(("tr", "loud", "slice_times"), [(2, 1, None), (2, 5, None), (2.37, 3, [0, 1.4, 0.5, 1.9, 1])])
def test_delays_from_a_run_are_times_to_peak(app, out, tmp_path, tr, loud, slice_times):
    study, fourier = wave_study(tmp_path / "bids", tr, loud, slice_times=slice_times)
    app(study, "--analysis", "shiftcp", "phase", "--set=design.periods.wedge=40", report=loud == 5)
    cp, phase = (
        circular_rms(values(out, f"*{name}*stat-delay") - PEAKS, 40, centre=False) for name in ("shiftcp", "phase")
    )
    assert cp < 1 and phase < 1 and cp <= circular_rms(fourier - PEAKS, 40) / 2
    assert loud == 1 or phase < circular_rms(fourier - PEAKS, 40)
    weights = json.loads(one(out, "*decomposition.json").read_text())["CycleWeights"]
    assert len(weights) == 10 and (loud == 1 or max(weights[1:4]) < 0.3 * min(weights[5:]))
    assert table(out, "*mixing").component_01.idxmax() == 0


@pytest.mark.parametrize("runs", [1, 2])
def test_position_and_lag_of_wedges_and_rings(app, out, tmp_path, runs):
    rng = np.random.default_rng(0)
    study = Study.create(tmp_path / "bids")
    times = 2.0 * np.arange(150) + 1
    positions = rng.uniform(0, 2 * np.pi, (2, 280))
    lags = rng.uniform(3.5, 7, 280)
    halves = []
    for sign in (1, -1):
        waves = (
            travelling_wave(times, lags + sign * p * period / (2 * np.pi), period)
            for p, period in zip(positions, (25, 30), strict=True)
        )
        halves.append(100 + sum(waves) + rng.standard_normal((150, 280)))
    forward = dict.fromkeys(("ccw", "out"), np.array([[0, 300, 1]]))
    backward = dict.fromkeys(("cw", "in"), np.array([[300 if runs == 1 else 0, 300, 1]]))
    if runs == 1:
        study.add_run("sub-01_task-t_run-0", np.vstack(halves), VOXELS, 2.0, forward | backward)
    else:
        study.add_run("sub-01_task-t_run-0", halves[0], VOXELS, 2.0, forward)
        study.add_run("sub-01_task-t_run-1", halves[1], VOXELS, 2.0, backward)
    pairs = '--set=phase.pairs={polar = ["ccw", "cw"], eccentricity = ["out", "in"]}'
    app(
        study,
        "--analysis",
        "phase",
        "--set=design.periods={ccw = 25, cw = 25, out = 30, in = 30}",
        pairs,
        report=runs == 2,
    )
    for pair, truth in zip(("polar", "eccentricity"), positions, strict=True):
        assert circular_rms(values(out, f"*t_space*{pair}_stat-position") - truth, 2 * np.pi, centre=False) < 0.15
        assert np.sqrt(np.mean((values(out, f"*t_space*{pair}_stat-lag") - lags) ** 2)) < 0.5
    assert values(out, "*t_space*-cw_stat-F").min() > 5


@pytest.mark.parametrize("baseline", ["free", "minimum"])
def test_one_component_holds_a_travelling_wave(app, out, tmp_path, baseline):
    study, _ = wave_study(tmp_path / "bids")
    options = (
        "--set=shiftnmf.components=1",
        "--set=shiftnmf.max_delay=21",
        f"--set=shiftnmf.baseline={baseline}",
        "--set=design.dummy_scans=1",
    )
    app(
        study,
        "--analysis",
        "shiftnmf",
        "convsparse",
        *options,
        "--set=convsparse.components=1",
        report=baseline == "free",
    )
    error = values(out, "*shiftnmf_stat-delay") - PEAKS
    assert circular_rms(error, 40) < 1
    assert volume(out, "*shiftnmf_components").min() >= 0
    assert table(out, "*shiftnmf_mixing").min().min() >= 0
    assert volume(out, "*component-1_stat-filter").shape == (8, 7, 5, 10)


def test_held_out_voxels_of_studyforrest_are_explained_better_than_without_delays(real_data):
    image = np.asarray(nib.load(one(real_data / "studyforrest", "*bold.nii.gz")).dataobj)
    drift = Basis.of(np.column_stack([np.ones(156), *cosine_drift(2.0 * np.arange(156), 2.0).values()]))
    data = zscore(drift.remove(image[image.mean(axis=3) > 8000][::12].T * 1.0))
    rng = np.random.default_rng(0)
    train, test = data[:, ::2], data[:, 1::2]
    leading = np.linalg.svd(train, full_matrices=False)[0][:, :3]
    principal = np.sum((leading.T @ test) ** 2) / test.size  # no plain model does better
    courses = shiftnmf.fit_shifted_nmf(train, 3, rng=rng, bound=7.5, pad=16, baseline=True).courses
    shifted = 1 - shiftnmf.project(test, courses, bound=7.5, baseline=True)[2].sum() / test.size
    design = convsparse.lagged(convsparse.fit_convolutive(train, 3, 10, rng=rng, pad=True).courses.T, range(10))[:156]
    convolutive = 1 - np.mean(Basis.of(design).remove(test) ** 2)
    assert shifted > principal and convolutive > principal


@pytest.mark.parametrize("analysis", ["shiftcp", "phase"])
def test_refusals(app, tmp_path, analysis):
    study, _ = wave_study(tmp_path / "bids", length=60)
    assert "design.periods" in app(study, "--analysis", analysis, code=64).err
    too_short = app(study, "--analysis", analysis, "--set=design.periods.wedge=40", code=65).err
    assert "two cycles" in too_short and "_events.tsv: " in too_short
    unequal = ("--set=design.periods={a=25,b=30}", '--set=phase.pairs.p=["a","b"]')
    assert "different periods" in app(study, "--analysis", "phase", *unequal, code=64).err


def test_synchronous_voxels_have_no_delay_whatever_their_slice(app, out, tmp_path):
    rng = np.random.default_rng(0)
    study = Study.create(tmp_path / "bids")
    slice_times = [0, 1.2, 0.4, 1.6, 0.8]
    slices = VOXELS.indices[:, 2]
    events = jittered_events("a", 400, rng, gaps=(8, 24))["a"]
    response = convolve(events, 2.0 * np.arange(200)[:, None] + slice_times)[:, slices]
    percent = 2 * zscore(response) + rng.standard_normal(response.shape)
    study.add_run("sub-01_task-rest", 100 + percent, VOXELS, 2.0, space=None, sidecar={"SliceTiming": slice_times})
    app(study, "--analysis", "shiftnmf", "--set=shiftnmf.components=1")
    delays = values(out, "*stat-delay")
    assert values(out, "*components").min() > 0
    np.testing.assert_allclose([delays[slices == index].mean() for index in range(5)], 0, atol=0.15)
    assert "1.6 s of slice timing" in app(study, "--analysis", "shiftnmf", "--set=design.slicewise=false").err
