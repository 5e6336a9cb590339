"""The output folder as a whole: its exact files, its validity, and the stored output of format 1."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from bidsbayes.commands import cli, demo
from bidsbayes.simulate.study import simulate_study
from tests.support import contents, edit_json, one, values

POSTERIOR = [
    f"stat-{stat}" for stat in ("effect", "variance", "z", "postmean", "postsd", "ppm", "ppmneg", "logodds")
] + ["clusters", "peaks", "regions"]
FINAL = [*POSTERIOR, "stat-lower", "stat-upper", "stat-ppmnull", "stat-bound"]
CONTRASTS = ("contrast-faceGtHouse", "contrast-objects")


def each(starts, ends):
    return [f"{start}_{end}" for start in starts for end in ends]


def expected():
    glm, factors = each(CONTRASTS, POSTERIOR), ["stat-logbf", "stat-ppm", *each(CONTRASTS, ["stat-logbf"])]
    orders = each([f"family-{name}" for name in ("task", "drift", "motion", "cardiac", "respiratory")], ["stat-order"])
    parts, cycle = ["design", "components", "mixing", "decomposition"], ["stat-delay", "stat-amplitude", "stat-F"]
    of_a_run = {
        "glm": [
            *glm,
            "design",
            "timeseries",
            "stat-noisesd",
            "stat-ar1",
            *each(["family-cardiac"], ["stat-F", "stat-phase"]),
        ]
    }
    of_a_run |= {"evidence": [*factors, *orders, "design", "stat-snr"], "hrf": ["design"]}
    combined = {
        "glm": each(CONTRASTS, FINAL),
        "evidence": factors,
        "hrf": ["response", "regions", "dseg", *each(CONTRASTS, ["stat-postmean", "stat-postsd", "stat-ppm"])],
    }
    diagnostics = ["design", "summary", "stat-dependence", "stat-correlation", "stat-normality"]
    delays = {
        "shiftcp": [*parts, "stat-delay"],
        "shiftnmf": [*parts, "stat-delay"],
        "convsparse": [*parts, "component-1_stat-filter"],
    }
    group = [*each(each(CONTRASTS, ["term-mean"]), FINAL), *each(CONTRASTS, ["stat-tau", "stat-n"])]
    stems = {
        "sub-01/func/sub-01_task-objects_run-1": of_a_run
        | {"diagnostics": diagnostics, "sparse": [*parts, "stat-postsd"], "smoothsparse": parts}
        | {"nulls": ["design", "summary"]},
        "sub-01/func/sub-01_task-objects": combined | {"nulls": ["summary"]},
        "sub-02/func/sub-02_task-objects_run-1": of_a_run,
        "sub-02/func/sub-02_task-objects": combined,
        "sub-01/func/sub-01_task-wedge_run-1": delays | {"phase": ["design", *each(["contrast-ccw"], cycle)]},
        "sub-01/func/sub-01_task-wedge_run-2": delays | {"phase": ["design", *each(["contrast-cw"], cycle)]},
        "sub-01/func/sub-01_task-wedge": {
            "phase": [
                *each(["contrast-ccw", "contrast-cw"], cycle),
                *each(["contrast-polar"], ["stat-position", "stat-lag"]),
            ]
        },
        "group/task-objects": {"glm": group, "evidence": ["stat-logbf", "stat-share"], "hrf": ["response", "regions"]},
    }
    names = {"dataset_description.json", ".bidsignore"}
    for stem, analyses in stems.items():
        for end in [f"desc-{name}_{end}" for name, ends in analyses.items() for end in ends] + [
            "mask"
        ] * stem.startswith("sub"):
            name = f"{stem}_space-MNI152NLin2009cAsym_{end}" + "_statmap" * ("stat-" in end)
            image = name.endswith(("statmap", "mask", "dseg", "components"))
            names |= {
                f"{name}.json",
                name + (".nii.gz" if image else ".json" if end.endswith("decomposition") else ".tsv"),
            }
    return names | {name.replace(".nii.gz", ".tsv") for name in names if "_dseg." in name}


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    folder = tmp_path_factory.mktemp("everything")
    study = simulate_study(folder / "bids", participants=2, runs=1, voxel_size=11, surfaces=True).root
    for step in demo.steps(study):
        assert cli.main([str(study), str(folder / "out"), *step, "--no-report"]) == 0
    return folder / "out"


def test_the_exact_list_of_files(everything):
    paths = [path.relative_to(everything) for path in everything.rglob("*") if path.is_file()]
    names = {path.as_posix() for path in paths if "log" not in path.parts}
    on_surface = {name for name in names if "fsaverage5" in name}
    assert names - on_surface == expected()
    of_glm = [name for name in expected() if "sub-01_task-objects" in name and ("desc-glm" in name or "_mask" in name)]
    of_glm = [name for name in of_glm if "_regions" not in name]  # that step has no atlas
    in_gifti = [name.replace("mask.nii.gz", "mask.shape.gii").replace(".nii.gz", ".func.gii") for name in of_glm]
    spaces = [f"hemi-{side}_space-fsaverage5" for side in "LR"]
    assert on_surface == {name.replace("space-MNI152NLin2009cAsym", own) for name in in_gifti for own in spaces}


def test_the_bids_validator_finds_no_error(everything):
    done = subprocess.run(
        [Path(sys.executable).with_name("bids-validator-deno"), everything, "--json"], capture_output=True, text=True
    )
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert report["summary"]["totalFiles"] >= 18  # the masks and the labels, with their sidecars


@pytest.fixture
def stored(tmp_path):
    """Inputs in bids/, and in out/ what the first release wrote for them. Never make this file again."""
    zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-1.zip").extractall(tmp_path)
    return tmp_path / "bids"


def test_format_1_is_grouped_and_reported(app, out, stored):
    before, z = contents(out / "sub-1"), values(out / "group", "*term-mean_stat-z")
    assert "glm took" in app(stored, level="group", report=True).err
    np.testing.assert_allclose(values(out / "group", "*term-mean_stat-z"), z, atol=1e-3)
    assert contents(out / "sub-1") == before
    app(stored, "--analysis=diagnostics", report=True)
    page = one(out, "sub-1.html").read_text()
    assert "above 0.1%" in page and "Response shapes" in page
    assert contents(out / "sub-1").items() >= before.items()


def test_format_1_is_redone_with_the_same_effects_and_variances(app, out, stored):
    patterns = [f"sub-1_task-t_space*stat-{stat}" for stat in ("effect", "variance")]
    before = [values(out, pattern) for pattern in patterns]
    err = app(stored, "--analysis", "glm", "evidence", "--contrast=a=a", "--participant-label=1").err
    assert err.count("glm of") == err.count("evidence of") == 2
    np.testing.assert_allclose([values(out, pattern) for pattern in patterns], before, rtol=1e-3, atol=1e-4)
    assert "evidence.runs=independent" in app(stored, level="group").err  # one participant is redone, and one not


def test_format_2_is_restated_combined_grouped_and_reported_without_an_image(app, out, tmp_path, monkeypatch):
    """The fixture holds what the first code with this format wrote. Never make it again."""
    zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-2.zip").extractall(tmp_path)
    monkeypatch.setattr("bidsbayes.workflow.loading.read_bold", None)
    z = values(out / "group", "*term-mean_stat-z")
    options = ("--analysis", "glm", "evidence", "hrf", "--contrast=a=a", "--set=hrf.draws=50", "--set=ppm.effect=0.3")
    app(tmp_path / "bids", *options, "--participant-label=1", report=True)
    assert "above 0.3%" in one(out, "sub-1.html").read_text()
    app(tmp_path / "bids", level="group", report=True)
    np.testing.assert_allclose(values(out / "group", "*term-mean_stat-z"), z, atol=1e-3)


def test_a_newer_format_is_refused(app, out, stored):
    edit_json(one(out / "sub-1", "*t_space*stat-effect*.json"), OutputFormatVersion=99)
    assert "Upgrade bidsbayes" in app(stored, level="group", code=65).err
    edit_json(out / "dataset_description.json", OutputFormatVersion=99)
    assert "Upgrade bidsbayes" in app(stored, code=65).err
