import subprocess
import sys

import pytest

from bidsbayes.analyses.catalogue import ANALYSES
from tests.support import edit_table, one


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bidsbayes", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "--participant-label" in done.stdout
    assert "numpy" not in done.stderr
    assert all(name in done.stdout for name in ANALYSES)


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--participant-label", "07"], 18, "no participant 07"),
        (["--task", "other"], 18, "no BOLD run"),
        (["--space", "T1w"], 18, "MNI152NLin2009cAsym"),
        (["--contrast", "x=a - bb"], 64, "Did you mean 'b'"),
        (["--contrast", "a b=a", "--contrast", "ab=b"], 64, "share the label"),
        (["--set", "glm.prio=flat"], 64, "Did you mean 'glm.prior'"),
        (["--set", "ppm.probability=95"], 64, "below 1"),
        (["--shard", "2/2"], 64, "K/N"),
        (["--nuisance", "trans_w"], 65, "no column 'trans_w'"),
        (["--mask", "absent.nii"], 66, "absent.nii"),
        (["--config", "absent.toml"], 66, "absent.toml"),
    ],
)
def test_refusals_write_nothing(app, out, study, options, code, words):
    assert words in app(study, *options, code=code).err
    assert not out.exists()


def test_bad_folders_and_levels(app, study, tmp_path):
    assert "dataset_description.json" in app(tmp_path, code=16).err
    assert "participant" in app(study, level="run", code=17).err
    assert "input folder" in app(study, to=study.root, code=64).err
    (tmp_path / "file").touch()
    assert "cannot be written" in app(study, to=tmp_path / "file" / "out", code=73).err


@pytest.mark.parametrize("fault", ["collinear", "truncated", "confounds"])
def test_one_bad_run_is_named_and_the_other_finishes(app, out, study, fault):
    if fault == "collinear":
        path, words = one(study.root, "*run-1_events.tsv"), "a, b are collinear"
        path.write_text("onset\tduration\ttrial_type\n10\t9\ta\n10\t9\tb\n")
    elif fault == "truncated":
        path, words = one(study.root, "*run-1*bold.nii.gz"), "truncated"
        path.write_bytes(path.read_bytes()[:30_000])
    else:
        path, words = one(study.root, "*run-1*timeseries.tsv"), "119 rows, but the image has 120"
        edit_table(path, lambda frame: frame[1:])
    err = app(study, "--contrast", "x=a - b", code=65, report=True).err
    assert err.count("error:") == 1 and str(path) in err and words in err
    assert not list(out.rglob("*run-1*")) and one(out, "*run-2*stat-ppm_*.gz")
    assert "Not finished" in one(out, "sub-01.html").read_text()


def test_set_wins_over_the_config_file(app, study, tmp_path):
    (tmp_path / "c.toml").write_text('[design]\ndrift = "polynomial"\ndrift_order = 1\n')
    listed = app(study, "--config", tmp_path / "c.toml", "--set", "design.drift_order=2", "--dry-run").out
    assert "polynomial_02" in listed and "polynomial_03" not in listed
