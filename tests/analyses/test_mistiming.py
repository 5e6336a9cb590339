import json

import numpy as np
import pytest

from benchmarks.real_noise import load_runs
from bidsbayes.design.response import convolve
from bidsbayes.models.mistiming import DELAYS, RunEvidence, delay_evidence, judge_timing
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.nulls import made_up_events
from tests.support import edit_table, one, small_study, values


def shift_onsets(root, seconds):
    for path in root.rglob("*_events.tsv"):
        edit_table(path, lambda frame: frame.assign(onset=frame.onset + seconds))


def test_the_evidence_is_zellners():
    rng = np.random.default_rng(0)
    tasks, nuisance, bold = rng.standard_normal((15, 40, 2)), rng.standard_normal((40, 3)), rng.standard_normal((40, 5))
    without = np.linalg.lstsq(nuisance, bold)[1]
    left = np.array([np.linalg.lstsq(np.hstack([task, nuisance]), bold)[1] / without for task in tasks])
    g = np.array([4, 16, 64, 256])[:, None]
    expected = (37 - 2) / 2 * np.log1p(g) - 37 / 2 * np.log1p(g * left[:, None])
    np.testing.assert_allclose(
        delay_evidence(bold, tasks, nuisance, NoiseModel.white(np.ones(40))), expected, atol=1e-3
    )


@pytest.mark.parametrize("combine", ["runs", "none"])
def test_late_onsets_are_named_until_the_delay_mends_them(app, out, tmp_path, combine):
    study = small_study(tmp_path / "bids", [f"sub-{who}_task-t_run-{run}" for who in "12" for run in "12"])
    options = (f"--set=participant.combine={combine}", "--contrast=a=a")
    assert "mistimed" not in app(study, *options).err
    right = values(out, "sub-1*run-1*stat-effect")
    shift_onsets(study.root, 4)
    for _ in ("fresh", "resumed"):
        assert app(study, *options).err.count("about 4 s earlier") == 2
    app(study, *options, "--participant-label=1", report=True)
    assert "design.delay=-4" in one(out, "sub-1.html").read_text()
    assert "mistimed, as their reports explain: sub-1, sub-2" in app(study, level="group").err
    assert "design.delay=-4" in app(study, *options, "--set=design.delay=1").err
    assert "mistimed" not in app(study, *options, "--set=design.delay=-4", "--participant-label=1", report=True).err
    page = one(out, "sub-1.html").read_text()
    assert "mistimed" not in page and "moved 4 s earlier" in page
    np.testing.assert_allclose(values(out, "sub-1*run-1*stat-effect"), right, atol=1e-3)
    assert "different amounts" in app(study, level="group").err


def test_the_delay_reaches_a_stats_model(app, out, study, tmp_path):
    steps = [{"Name": "Factor", "Input": ["trial_type"]}, {"Name": "Convolve", "Input": ["trial_type.*"]}]
    node = {"Level": "Run", "Name": "run", "GroupBy": ["run", "subject"], "DummyContrasts": {"Test": "t"}}
    node["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": steps}
    node["Model"] = {"Type": "glm", "X": ["trial_type.a", 1]}
    (tmp_path / "m.json").write_text(json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [node]}))
    shift_onsets(study.root, -3)
    assert "about 3 s later" in app(study, "-m", tmp_path / "m.json").err
    app(study, "-m", tmp_path / "m.json", "--set=design.delay=3")
    assert values(out, "*run-1*typea_stat-effect")[:56].mean() == pytest.approx(3, rel=0.06)


def test_haxby_is_five_seconds_off(app, out, real_data):
    assert "design.delay=-5" in app(real_data / "haxby", "--contrast=x=house - face").err
    assert "mistimed" not in app(real_data / "haxby", "--contrast=x=house - face", "--set=design.delay=-5").err
    assert values(out, "*objects_desc*stat-z").max() > 12


@pytest.mark.parametrize("name", ["studyforrest", "pyhrf", "haxby"])
def test_made_up_designs_move_no_delay(real_data, name):
    runs, rng = load_runs(real_data / name), np.random.default_rng(0)
    for index in range(4):
        evidence = []
        for run in runs:
            timing, bold = run.plan.timing, run.values[:, run.domain.sample(3000)]
            tasks = convolve(made_up_events(timing.length, rng, blocks=index % 2), timing.times - DELAYS[:, None])
            nuisance = run.design.matrix[:, ~run.design.in_family("task")]
            noise = run.learn_noise(bold, np.column_stack([tasks[DELAYS == 0][0], nuisance]))
            evidence.append(
                RunEvidence(np.arange(bold.shape[1]), delay_evidence(bold, tasks[..., None], nuisance, noise))
            )
        assert judge_timing(evidence).delay == 0


def test_mending_one_session_keeps_the_warning_for_the_other(app, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-1_ses-1_task-t", "sub-1_ses-2_task-t"])
    shift_onsets(study.root, 4)
    app(study)
    assert "mistimed" in app(study, "--session-label=1", "--set=design.delay=-4").err
    assert "mistimed" not in app(study, "--session-label=2", "--set=design.delay=-4").err
    assert "design.delay (-300 s)" in app(study, "--set=design.delay=-300", code=65).err
