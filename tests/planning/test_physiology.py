import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest

from benchmarks import physio_accuracy as truth
from bidsbayes.simulate.physio import Body
from tests.support import edit_json, one, small_study, table, values

NAME, CLOCK = "sub-01_task-t", np.arange(-4.25, 250, 0.02)
BODY = Body.draw(250, np.random.default_rng(0))
TRACES = {"cardiac": BODY.pulse_wave(CLOCK), "respiratory": BODY.belt(CLOCK)}
TIMES = 2.0 * np.arange(120) + 1


@pytest.fixture(scope="module")
def pulsing(tmp_path_factory):
    return truth.simulate(tmp_path_factory.mktemp("pulsing"))


def test_slice_wise_retroicor_removes_cardiac_noise(pulsing, out, tmp_path):
    single = truth.measure(pulsing, tmp_path / "single", "--set", "design.slicewise=false")
    found = truth.measure(pulsing, out)
    assert found["noise"] <= 1.1 and found["noise"] < single["noise"] and 0.04 < found["null"] < 0.06
    phase = values(out, "*family-cardiac_stat-phase")[truth.PULSING]
    assert np.angle(np.mean(np.exp(1j * phase))) == pytest.approx(2, abs=0.15)
    assert np.median(values(out, "*family-cardiac_stat-F")[truth.PULSING]) > 100
    ladder = table(out, "*diagnostics_summary").pivot(index="model", columns="test", values="ratio")
    assert ladder.loc["drift", "normality"] > 50 and ladder.loc[["physiology", "whitened"]].max().max() < 3


@pytest.mark.parametrize(
    "settings", [[], ["--set=glm.prior=ard", "--set=noise.autocorrelation=false"], ["--smoothing=6"]]
)
def test_slice_wise_variants_stay_calibrated(pulsing, out, settings):
    found = truth.measure(pulsing, out, *settings)
    null = values(out, "*stat-z_")[truth.VOXELS.indices[:, 1] > 6]
    assert found["noise"] < 1.1 and null.std() == pytest.approx(1, abs=0.08)


def test_unvr_needs_no_recording(out, tmp_path):
    study = truth.simulate(tmp_path / "bids", recording=False)
    before = truth.measure(study, tmp_path / "plain")
    assert truth.measure(study, out, "--nuisance", "unvr")["noise"] <= 0.7 * before["noise"]
    assert "unvr_01" in table(out, "*glm_design")


@pytest.mark.parametrize("region", ["wm", "csf", "gm"])
def test_unvr_from_a_tissue(app, out, study, region):
    options = ("--nuisance", "unvr", "--set", f"unvr.region={region}", "--set", "unvr.components=3")
    assert "probseg" in app(study, *options, code=66).err
    (study.derivatives / "sub-01/anat").mkdir()
    probability = np.zeros((16, 14, 10), np.float32)
    probability[:, :, 6:] = 1
    path = study.derivatives / f"sub-01/anat/sub-01_space-MNI152NLin2009cAsym_label-{region.upper()}_probseg.nii.gz"
    nib.Nifti1Image(probability, np.diag([1.5, 1.5, 1.5, 1])).to_filename(path)
    assert "3 components from 112 voxels" in app(study, *options).err


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ({}, True),
        ({"SliceTimingCorrected": True, "StartTime": 1}, False),
        ({"SliceTiming": [0, 1]}, False),
        ("T1w", False),
    ],
)
def test_slice_wise_designs_are_used_exactly_when_valid(app, tmp_path, change, valid):
    study = small_study(
        tmp_path / "bids",
        [NAME],
        space="T1w" if change == "T1w" else None,
        sidecar={"SliceTiming": [0, 1.2, 0.4, 1.6, 0.8]},
    )
    edit_json(one(study.root, "*preproc_bold.json"), **({} if change == "T1w" else change))
    assert ("slice-wise" in app(study, "--dry-run").err) == valid
    app(study, "--dry-run", "--set", "design.slicewise=true", code=0 if valid else 65)


@pytest.fixture
def plain(tmp_path):
    return small_study(tmp_path / "bids", [NAME], confounds=None)


def cardiac_error(out):
    return np.abs(table(out, "*glm_design").cardiac_sin_1 - np.sin(BODY.cardiac_phase(TIMES))).to_numpy()


def rewrite(path, change):
    path.write_bytes(gzip.compress(change(gzip.decompress(path.read_bytes()).decode()).encode()))


def test_all_terms_and_their_report(app, out, plain):
    plain.add_recording(NAME, TRACES, 50, CLOCK[0])
    app(
        plain,
        "--nuisance",
        "retroicor",
        "interaction",
        "rvt",
        "hrv",
        "--set",
        "physio.respiratory_phase=linear",
        "--analysis",
        "glm",
        "diagnostics",
        report=True,
    )
    design = table(out, "*glm_design")
    assert {"cardiac_cos_5", "respiratory_sin_3", "interaction_cos_sum", "rvt", "hrv"} <= set(design)
    assert cardiac_error(out).max() < 0.1 and np.corrcoef(design.respiratory_cos_1, BODY.belt(TIMES))[0, 1] > 0.97
    page = one(out, "sub-01.html").read_text()
    assert all(
        words in page for words in ("Recordings", "Cardiac phase", "Variance explained", "ladder", "5 cardiac and 3")
    )


def test_auto_lowers_its_orders_for_a_short_run(app, out, tmp_path):
    study = small_study(tmp_path / "bids", [NAME], volumes=60)
    study.add_recording(NAME, TRACES, 50, CLOCK[0])
    assert "orders are lowered" in app(study).err
    assert table(out, "*glm_design").shape[1] <= 20


def test_split_recordings_have_their_own_clocks_and_eye_tracking_is_ignored(app, out, plain):
    fast, slow = np.arange(-1.234, 250, 1 / 500), np.arange(-9, 250, 1 / 10)
    plain.add_recording(f"{NAME}_recording-heart", {"ECG": -BODY.ecg(fast)}, 500, fast[0])
    plain.add_recording(f"{NAME}_recording-belt", {"resp": BODY.belt(slow)}, 10, slow[0])
    plain.add_recording(f"{NAME}_recording-eye1", {"timestamp": slow, "pupil_size": slow}, 10, 0)
    plain.add_recording(f"{NAME}_recording-eye2", {"pulse": slow}, 10, 0)
    edit_json(one(plain.root, "*eye2*.json"), PhysioType="eyetrack")
    assert "warning" not in app(plain).err
    assert cardiac_error(out).max() < 0.05
    assert np.corrcoef(table(out, "*glm_design").respiratory_cos_1, BODY.belt(TIMES))[0, 1] < -0.95


def test_sidecars_are_inherited_and_recordings_are_not(app, out, plain):
    path = plain.add_recording(NAME, {"ppg": TRACES["cardiac"]}, 50, CLOCK[0])
    one(plain.root, "*physio.json").rename(plain.root / "task-t_physio.json")
    app(plain, "--nuisance", "retroicor")
    assert cardiac_error(out).max() < 0.1 and "respiratory_cos_1" not in table(out, "*glm_design")
    assert "respiratory recording" in app(plain, "--nuisance", "rvt", code=66).err
    shutil.move(path, plain.root / "task-t_physio.tsv.gz")
    app(plain, "--nuisance", "retroicor", code=66)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "cardiac\trespiratory\n" + text,
        lambda text: text.replace("\t", "  "),
        lambda text: "\ufeffRun 1\r\n\r\n" + text.replace("\t", ";").replace(".", ",").replace("\n", "\r\n"),
        lambda text: text.replace("\t", ",").replace("\n", "\n,\n", 1),
        lambda text: "\n".join("n/a\tn/a" if index % 97 < 3 else line for index, line in enumerate(text.split("\n"))),
    ],
)
def test_recordings_as_people_save_them(app, out, plain, change):
    rewrite(plain.add_recording(NAME, TRACES, 50, CLOCK[0]), change)
    assert "warning" not in app(plain).err
    assert cardiac_error(out).max() < 0.15 and cardiac_error(out).mean() < 0.025


def test_a_trimmed_recording_covers_the_edges_and_a_short_one_is_zeroed(app, out, plain):
    for end in (240, 160):
        during = (CLOCK >= 0) & (end > CLOCK)
        plain.add_recording(NAME, {kind: trace[during] for kind, trace in TRACES.items()}, 50, CLOCK[during][0])
        assert ("does not cover" in app(plain).err) == (end == 160)
        design = table(out, "*glm_design")
        for kind in TRACES:
            np.testing.assert_allclose(
                np.hypot(design[f"{kind}_cos_1"], design[f"{kind}_sin_1"]), end > TIMES, atol=1e-6
            )


@pytest.mark.parametrize("fault", ["flat", "quantised", "noise", "text", "elsewhere"])
def test_a_useless_recording_warns_under_auto_and_fails_by_name(app, out, plain, fault):
    noise = np.random.default_rng(0).standard_normal(len(CLOCK))
    cardiac = {"flat": 0 * CLOCK, "quantised": np.rint(3 * TRACES["cardiac"]), "noise": noise}.get(
        fault, TRACES["cardiac"]
    )
    path = plain.add_recording(NAME, TRACES | {"cardiac": cardiac}, 50, 900 if fault == "elsewhere" else CLOCK[0])
    if fault == "text":
        rewrite(path, lambda text: text + "oops\t1\n")
    assert "warning: " in app(plain, report=True).err and "not used" in one(out, "sub-01.html").read_text()
    assert "cardiac_cos_1" not in table(out, "*glm_design")
    assert str(path) in app(plain, "--nuisance", "retroicor", code=65).err


@pytest.mark.parametrize("error", [0.7, -2.0])
def test_triggers_that_disagree_with_the_sidecar(app, out, plain, error):
    trigger = (CLOCK >= 0) & (CLOCK < 240) & (CLOCK % 2 < 0.05)
    plain.add_recording(NAME, TRACES | {"trigger": trigger}, 50, CLOCK[0])
    assert "warning" not in app(plain).err
    edit_json(one(plain.root, "*physio.json"), StartTime=CLOCK[0] + error)
    err = app(plain).err
    assert f"{4.25 - error:.3f} s" in err and "4.260 s" in err and cardiac_error(out).mean() > 0.2
    app(plain, "--set", "physio.align=trigger")
    assert cardiac_error(out).max() < 0.15
