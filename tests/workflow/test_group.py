import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats
from sklearn.metrics import roc_auc_score

from bidsbayes.design.response import convolve
from bidsbayes.outputs.atomic import write_file
from bidsbayes.outputs.formats import image_bytes
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.phantom import box
from bidsbayes.simulate.signals import block_events, correlated_noise
from tests.support import ACTIVE, VOXELS, add_run, contents, edit_table, one, small_study, values, volume


def test_unequal_participants_from_their_images_beat_the_t_test(app, out, tmp_path):
    rng, voxels, study = np.random.default_rng(0), box((16, 16, 10)), Study.create(tmp_path / "bids")
    events, active = block_events("a", 240), np.arange(2560) < 400
    for index, sd in enumerate(np.geomspace(0.6, 4, 12)):
        signal = np.outer(convolve(events["a"], 2.0 * np.arange(120) + 1), rng.normal(0.2 * active, 0.1))
        study.add_run(f"sub-{index}_task-t", 100 + signal + sd * correlated_noise(120, 2560, rng), voxels, 2.0, events)
    app(study)
    app(study, level="group")
    t = stats.ttest_1samp([values(out, f"sub-{index}_*stat-effect") for index in range(12)], 0).statistic
    assert roc_auc_score(active, values(out, "task-t_*term-mean_stat-z")) >= roc_auc_score(active, t) + 0.03


@pytest.mark.filterwarnings("ignore:::nilearn", "ignore::UserWarning")
def test_wager_matches_nilearn(app, out, real_data, tmp_path):
    root = shutil.copytree(real_data / "wager", tmp_path / "wager", copy_function=shutil.copyfile)
    maps, success = sorted(root.rglob("*.nii.gz")), pd.read_csv(root / "participants.tsv", sep="\t").success
    for options, design in [
        ([], {"mean": [1] * 30}),
        (["--group-formula", "success"], {"mean": 1, "success": success - success.mean()}),
    ]:
        app(root, "-d", root, *options, level="group", report=True)
        whole, affine = volume(out, "*stat-n_") == 30, nib.load(maps[0]).affine
        peer = SecondLevelModel(mask_img=nib.Nifti1Image(whole.astype(np.uint8), affine)).fit(
            maps, design_matrix=pd.DataFrame(design)
        )
        for term in design:
            z = volume(out, f"*term-{term}_stat-z")
            np.testing.assert_allclose(z[whole], peer.compute_contrast(term).get_fdata()[whole], atol=1e-3)
            if not options:
                assert z.max() == pytest.approx(5.4, abs=0.1)
                assert np.linalg.norm(affine @ [*np.unravel_index(z.argmax(), z.shape), 1] - [7, 24, 54, 1]) < 4
    before = contents(out)
    edit_table(root / "participants.tsv", lambda frame: frame.sample(frac=1, random_state=0))
    app(root, "-d", root, "--group-formula", "success", "--mem-mb", 340, level="group")
    assert contents(out) == before


PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{i:02d}" for i in range(18)],
        "age": np.arange(18) * 7 % 18 + 20.0,
        "group": ["control", "patient"] * 9,
        "site": list("abc") * 6,
        "same": 1,
    }
)


@pytest.fixture
def foreign(tmp_path):
    """Effects of 1 in controls and 3 in patients, 0.1 a year, 0.5 more at site c, and 2 more in session post."""
    rng, study = np.random.default_rng(0), Study.create(tmp_path / "bids", PEOPLE.to_dict("list"))
    for person in PEOPLE.itertuples():
        truth = 1 + 2 * (person.group == "patient") + 0.1 * (person.age - 28.5) + 0.5 * (person.site == "c")
        for session, shift in (("pre", 0), ("post", 2)):
            effect, variance = rng.normal(truth + shift, 0.1, 280), np.full(280, 0.01)
            variance[: 10 * (person.Index < 2)], effect[10 : 20 * (person.Index < 6)] = 0, np.nan
            for stat, data in (("effect", effect), ("variance", variance)):
                who = person.participant_id
                name = f"{who}/{who}_ses-{session}_task-t_space-MNI_contrast-c_stat-{stat}_statmap.nii.gz"
                write_file(
                    study.root / "maps" / name, image_bytes(VOXELS.scatter(data.astype(np.float32)), VOXELS.grid)
                )
    return study


def test_covariates_categories_and_coverage(app, out, foreign):
    edit_table(foreign.root / "participants.tsv", lambda frame: frame.assign(age=frame.age.where(frame.index != 17)))
    options = (
        "--group-formula",
        "age * group + site",
        "--group-contrast",
        "d=control - group[patient]",
        "--group-contrast",
        "c=site_c - a",
    )
    err = app(foreign, "-d", foreign.root / "maps", "--session-label", "pre", *options, level="group", report=True).err
    assert "sub-17 (has no age" in err and "left out: has no age" in one(out, "group.html").read_text()
    for term, expected in {"age": 0.1, "group": 2, "agegroup": 0, "d": -2, "c": 0.5, "sitec": 1 / 3}.items():
        assert values(out, f"ses-pre_task-t_space-MNI_desc-glm_contrast-c_term-{term}_stat-effect")[
            20:
        ].mean() == pytest.approx(expected, abs=0.02)
    assert values(out, "*term-site_stat-z")[20:].min() > 2
    assert values(out, "*stat-n_")[[0, 10, 20]].tolist() == [15, 0, 17]
    assert "patient minus control" in one(out, "*term-group_stat-z*.json").read_text()


def test_sessions_apart_together_and_paired(app, out, foreign):
    def mean(stem, *options):
        app(foreign, "-d", foreign.root / "maps", *options, level="group")
        assert values(out, f"{stem}_*stat-n_").max() == 18
        return values(out, f"{stem}_*mean_stat-effect")[20:].mean()

    assert mean("ses-post") - mean("ses-pre") == pytest.approx(2, abs=0.02)
    assert mean("task-t", "--set=participant.combine=sessions") == pytest.approx(2 + 1 / 6 + 1, abs=0.02)
    assert mean("task-t", '--set=group.paired=["post", "pre"]') == pytest.approx(2, abs=0.02)
    assert np.median(values(out, "task-t_*stat-tau")) < 0.1


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--participant-label", "03"], 65, "at least two participants"),
        (["--group-formula", "agee"], 65, "Did you mean 'age'"),
        (["--group-formula", "same"], 65, "for every participant"),
        (["--group-formula", "age + C(age)"], 65, "too few"),
        (["--group-formula", "group + twin"], 65, "collinear"),
        (["--group-contrast", "x=age"], 64, "group design lacks"),
        (["--group-formula", "{open('ran', 'w')}"], 64, "plain formula"),
        (["--group-formula", "I(age)"], 64, "plain formula"),
        (["--group-formula", "0 + group"], 64, "drops the mean"),
        (['--set=group.paired=["post", "mid"]'], 64, "'mid'"),
    ],
)
def test_refusals(app, out, foreign, options, code, words):
    edit_table(foreign.root / "participants.tsv", lambda frame: frame.assign(twin=frame.group == "patient"))
    assert words in app(foreign, "-d", foreign.root / "maps", *options, level="group", code=code).err
    assert not list(out.rglob("*.gz"))


@pytest.mark.parametrize("odd", ["grid", "T1w", "Other"])
def test_the_odd_file_is_named(app, foreign, odd):
    for path in list(foreign.root.rglob("sub-00*.gz")):
        if odd == "grid":
            nib.Nifti1Image(nib.load(path).get_fdata(), np.diag([2, 2, 2, 1])).to_filename(path)
        else:
            path.rename(path.with_name(path.name.replace("MNI", odd)))
    assert (
        "maps/sub-00/sub-00_ses-"
        in app(foreign, "-d", foreign.root / "maps", level="group", code=65).err.split("error: ")[1].split(" is ")[0]
    )


def test_own_results_with_their_settings(app, out, tmp_path):
    study = small_study(tmp_path / "bids", [f"sub-{s}_task-t_run-{r}" for s in "abc" for r in "12"])
    assert "participant level first" in app(study, level="group", code=66).err
    options = ("--analysis", "glm", "evidence", "--set=ppm.effect=0.5")
    app(study, *options)
    (out / "sub-a.html").touch()
    add_run(study, "sub-d_task-t")
    assert "sub-d (has no such result)" in app(study, "-d", study.derivatives, level="group", report=True).err
    assert 'href="sub-a.html"' in one(out, "group.html").read_text()
    assert values(out / "group", "*-a_stat-n_").max() == 3
    assert json.loads(one(out / "group", "*-a_term-mean_stat-ppm_*.json").read_text())["Settings"]["ppm.effect"] == 0.5
    total = sum(values(out, f"sub-{s}_task-t_space*evidence_stat-logbf") for s in "abc")
    np.testing.assert_allclose(values(out / "group", "*stat-logbf"), total, atol=1e-3)
    assert np.mean((values(out / "group", "*stat-share") > 0.5) == ACTIVE) > 0.98
    assert app(study, level="group").err.count("finished already") == 2

    before = values(out / "group", "*-a_term-mean_stat-z")
    app(study, *options, "--set=participant.combine=none", "--participant-label", "c")
    assert "sub-c (is unfinished" in app(study, level="group").err
    app(study, *options, "--set=participant.combine=none", "--participant-label", "a", "b")
    app(study, level="group")
    np.testing.assert_allclose(values(out / "group", "*-a_term-mean_stat-z"), before, atol=1e-3)
    app(study, *options, "--smoothing=4", "--participant-label", "b")
    app(study, *options, "--participant-label", "a", "c")
    assert "smoothing is 4.0 for sub-b" in app(study, level="group", code=65).err


def test_options_that_the_results_were_not_made_with(app, out, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-a_task-t_run-1", "sub-a_task-t_run-2", "sub-b_task-t"])
    (tmp_path / "f.json").write_text('{"bold": {"run": 1}}')
    app(study, "--contrast=d=a - b")
    for option in (
        "--contrast=d=b - a",
        "--smoothing=8",
        "--set=design.hrf=glover",
        f"--bids-filter-file={tmp_path / 'f.json'}",
    ):
        assert "as they are" in app(study, option, level="group", code=64).err
    app(study, "--contrast=d=a - b", "--set=participant.combine=none")
    app(study, "--mask", study.add_truth("mask", ACTIVE.astype(np.uint8), VOXELS), level="group")
    np.testing.assert_array_equal(values(out, "*stat-n_"), 2 * ACTIVE)


def test_a_task_of_one_participant_is_skipped_unless_it_is_all_there_is(app, out, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-a_task-t", "sub-a_task-pilot", "sub-b_task-t"])
    app(study)
    assert "fewer than two participants have them: task-pilot" in app(study, level="group").err
    assert {path.name.split("_")[0] for path in (out / "group").glob("*.gz")} == {"task-t"}
    assert "at least two participants" in app(study, "--task=pilot", level="group", code=65).err
