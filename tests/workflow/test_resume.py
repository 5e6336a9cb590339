"""No result outlives what it came from, and none is lost or redone without need."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bidsbayes.analyses.catalogue import DEFAULTS
from bidsbayes.common.settings import Settings
from tests.support import VOXELS, add_run, contents, edit_table, one, small_study, values

TWO_RUNS_EACH = [f"sub-{subject}_task-t_run-{run}" for subject in "abc" for run in "12"]


@pytest.fixture
def group(tmp_path):
    return small_study(tmp_path / "bids", TWO_RUNS_EACH, volumes=60)


def delete(study, pattern):
    paths = list(study.root.rglob(pattern))
    assert paths
    for path in paths:
        path.unlink()


def contrasts(folder, stem):
    return {path.name.split("contrast-")[1].split("_")[0] for path in folder.rglob(f"{stem}*contrast-*")}


def participants(out):
    return values(out / "group", "*-a_stat-n_").max()


@pytest.mark.parametrize("deleted", ["sub-a_task-t_run-2*", "sub-a_task-t_run-2_events.tsv"])
def test_a_deleted_run_leaves_the_participant_and_the_group(app, out, group, tmp_path, deleted):
    app(group)
    app(group, level="group")
    delete(group, deleted)
    assert "sub-a (came from sub-a_task-t_run-2" in app(group, level="group").err
    assert participants(out) == 2
    assert "which is gone, and are removed" in app(group).err
    app(group, level="group")
    app(group, to=tmp_path / "clean")
    app(group, level="group", to=tmp_path / "clean")
    assert contents(out) == contents(tmp_path / "clean")


def test_a_deleted_run_is_not_used_where_runs_are_not_combined(app, out, group):
    app(group, "--set=participant.combine=none")
    app(group, level="group")
    delete(group, "sub-[ab]_task-t_run-2*")
    assert "at least two participants" in app(group, level="group", code=65).err
    assert not list((out / "group").glob("*.gz"))


def test_a_participant_without_any_run_left_is_not_in_the_group(app, out, group):
    app(group)
    delete(group, "sub-a_task*")
    app(group)
    app(group, level="group")
    assert participants(out) == 2


def test_inputs_that_are_only_away_cost_nothing(app, out, group, tmp_path):
    app(group)
    before = contents(out)
    image = one(group.root, "sub-a_task-t_run-2*bold.nii.gz")
    image.unlink()
    image.symlink_to(tmp_path / "annex" / "absent")  # as DataLad leaves it
    app(group, level="group")
    assert participants(out) == 3
    delete(group, "sub-b*bold.nii.gz")  # cleared to save room
    app(group, level="group")
    assert participants(out) == 3
    moved = shutil.move(group.root, tmp_path / "elsewhere")
    for path in moved.rglob("*bold.nii.gz"):
        path.unlink()
    app(moved, "--overwrite", level="group")
    assert participants(out) == 3
    app(moved, code=18)
    assert contents(out).items() >= before.items()


def test_group_maps_go_when_the_participants_are_redone_otherwise(app, out, tmp_path):
    names = [f"sub-{subject}_ses-{session}_task-t" for subject in "ab" for session in "12"]
    study = small_study(tmp_path / "bids", names, volumes=60)
    app(study, "--analysis", "glm", "evidence")
    app(study, level="group")
    app(study, "--analysis", "glm", "evidence", "--set=participant.combine=sessions")
    assert "have changed since, and are removed" in app(study, level="group").err
    assert {path.name.split("_")[0] for path in (out / "group").glob("*.gz")} == {"task-t"}
    app(study, "--analysis", "glm", "evidence", "--set=participant.combine=sessions", "--smoothing=5")
    app(study, "--analysis", "glm", level="group")
    assert not list((out / "group").rglob("*evidence*"))


def test_other_group_maps_stay_when_the_folder_is_copied(app, out, group, tmp_path):
    app(group, "--analysis", "glm", "evidence")
    app(group, level="group")
    copy = shutil.copytree(out, tmp_path / "copy", copy_function=shutil.copyfile)
    app(group, "--analysis", "glm", level="group", to=copy)
    assert contents(copy) == contents(out)


def test_runs_made_with_another_default_atlas_are_redone_and_never_pooled(app, out, study, tmp_path, monkeypatch):
    options = ("--analysis", "hrf", "--set=hrf.draws=50")
    monkeypatch.setattr("bidsbayes.planning.regions._standard", lambda *_: None)
    app(study, *options)
    atlas = tmp_path / "atlas.nii.gz"
    nib.Nifti1Image(VOXELS.scatter(1.0 + VOXELS.indices[:, 2]), VOXELS.grid.affine).to_filename(atlas)
    monkeypatch.setattr("bidsbayes.planning.regions._standard", lambda *_: atlas)
    (tmp_path / "f.json").write_text('{"bold": {"run": 1}}')
    assert "lack runs" in app(study, *options, "--bids-filter-file", tmp_path / "f.json").err
    assert app(study, *options).err.count("reading") == 1
    np.testing.assert_array_equal(values(out, "*dseg"), 1 + VOXELS.indices[:, 2])


def test_a_changed_default_redoes_the_work(app, study, monkeypatch):
    app(study)
    changed = Settings({**DEFAULTS.values, "design.high_pass": 100.0})
    monkeypatch.setattr("bidsbayes.commands.arguments.DEFAULTS", changed)
    monkeypatch.setattr("bidsbayes.workflow.resume.DEFAULTS", changed)
    assert app(study).err.count("reading") == 2


def test_the_group_refuses_options_that_the_participants_did_not_have(app, group):
    app(group, "--smoothing=4", "--nuisance", "motion6", "outliers")
    assert "nuisance = motion6 outliers, not none" in app(group, "--nuisance", "none", level="group", code=64).err
    assert "smoothing = 4.0, not 0.0" in app(group, "--smoothing=0", level="group", code=64).err
    app(group, "--nuisance", "outliers", "motion6", level="group")


@pytest.mark.parametrize("analysis", ["glm", "evidence"])
def test_earlier_contrasts_stay_beside_a_new_one(app, out, study, analysis):
    app(study, "--analysis", analysis)
    app(study, "--analysis", analysis, "--contrast=third=a/3 - b/7")
    before = contents(out)
    assert "are not made again" not in app(study, "--analysis", analysis, "--contrast=d=a - b").err
    for stem in ("sub-01_task-t_run-1", "sub-01_task-t_space"):
        assert contrasts(out, stem) == {"a", "b", "third", "d"}
    assert contents(out).items() >= before.items()
    assert "reading" not in app(study, "--analysis", analysis, "--contrast=third=a/3 - b/7").err
    add_run(study, "sub-01_task-t_run-3", 3)
    assert app(study, "--analysis", analysis).err.count("reading") == 1
    assert contrasts(out, "sub-01_task-t_run-3") == {"a", "b", "third", "d"}


@pytest.mark.parametrize("option", ["--overwrite", "--smoothing=4"])
def test_they_go_with_a_word_when_overwritten_or_when_the_model_changes(app, out, study, option):
    app(study, "--contrast=x=a")
    assert "are removed: the contrast x" in app(study, "--contrast=y=b", option).err
    assert contrasts(out, "sub-01") == {"y"}


def test_a_name_that_is_given_anew_takes_its_new_meaning(app, out, study):
    app(study, "--contrast=x=a - b")
    before = values(out, "*t_space*-x_stat-effect")
    app(study, "--contrast=x=b - a")
    np.testing.assert_allclose(values(out, "*t_space*-x_stat-effect"), -before, atol=1e-5)


def test_the_groups_earlier_contrasts_and_terms_stay_too(app, out, group):
    app(group)
    app(group, "--contrast=a=a", "--group-contrast=twice=2*mean", level="group")
    app(group, "--contrast=b=b", level="group")
    assert contrasts(out / "group", "") == {"a", "b"}
    assert one(out / "group", "*contrast-a_term-twice_stat-ppm_*.gz")
    assert "the contrast a" in app(group, "--contrast=b=b", "--overwrite", level="group").err
    assert contrasts(out / "group", "") == {"b"}


def test_runs_in_which_a_name_means_different_things_are_not_combined(app, out, study, tmp_path):
    (tmp_path / "f.json").write_text('{"bold": {"run": 2}}')
    app(study, "--contrast=x=a - b")
    app(study, "--contrast=x=b - a", "--bids-filter-file", tmp_path / "f.json")
    assert "means one thing" in app(study, "--contrast=y=a", code=65).err
    assert not contrasts(out, "sub-01_task-t_space")
    app(study, "--contrast=x=a - b")
    assert contrasts(out, "sub-01_task-t_space") == {"x", "y"}


def test_a_run_whose_events_were_emptied_loses_its_results(app, out, group):
    app(group)
    for path in group.root.rglob("sub-a*events.tsv"):
        edit_table(path, lambda frame: frame[:0])
    app(group)
    assert not list((out / "sub-a").rglob("*.gz"))


def test_a_renamed_participant_does_not_count_twice(app, out, group):
    app(group)
    for root in (group.root, group.derivatives):
        shutil.rmtree(root / "sub-c")
    for run in (1, 2):
        add_run(group, f"sub-d_task-t_run-{run}", 3 + run, volumes=60)
    app(group)
    assert "was renamed" in app(group, level="group", code=65).err


def test_an_earlier_group_contrast_goes_with_the_levels_that_it_names(app, group):
    def run(levels, *options):
        rows = "".join(f"sub-{subject}\t{level}\n" for subject, level in zip("abc", levels, strict=True))
        (group.root / "participants.tsv").write_text(f"participant_id\tg\n{rows}")
        return app(group, "--group-formula=g", *options, level="group").err

    app(group)
    run("ppq", "--group-contrast=pq=p - q")
    assert "the term pq" in run("rrs")


def test_the_group_refuses_a_model_whose_first_level_has_changed(app, group, tmp_path):
    def model(weights, columns=("trial_type.a", "trial_type.b", 1)):
        steps = [{"Name": "Factor", "Input": ["trial_type"]}, {"Name": "Convolve", "Input": ["trial_type.*"]}]
        contrast = {"Name": "d", "ConditionList": ["trial_type.a", "trial_type.b"], "Weights": weights, "Test": "t"}
        run = {"Level": "Run", "Name": "run", "GroupBy": ["run", "subject"], "Contrasts": [contrast]}
        run["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": steps}
        run["Model"] = {"Type": "glm", "X": columns}
        everyone = {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], "Model": {"Type": "glm", "X": [1]}}
        everyone["DummyContrasts"] = {"Test": "t"}
        path = tmp_path / "model.json"
        path.write_text(json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [run, everyone]}))
        return f"--model={path}"

    app(group, model([1, -1]))
    app(group, model([1, -1]), level="group")
    assert "holds the contrast" in app(group, model([-1, 1]), level="group", code=64).err
    with_motion = model([1, -1], ("trial_type.a", "trial_type.b", "trans_x", 1))
    assert "other lower nodes" in app(group, with_motion, level="group", code=64).err


def sidecars(root):
    return {path.name: json.loads(path.read_text()) for path in (root / "sub-01/func").glob("*statmap.json")}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([], ["ppm.effect=1.5", "ppm.fdr=0.1", "ppm.min_cluster=60"]),
        (["ppm.effect=0"], ["glm.prior=flat", "ppm.effect=auto"]),
        (["glm.prior=flat"], []),
        (["glm.prior=ard"], ["glm.prior=ard", "ppm.effect=2"]),
    ],
)
def test_another_threshold_or_prior_reads_no_image(app, out, study, tmp_path, monkeypatch, first, second):
    def run(settings, to):
        return app(study, "--contrast=a=a", "--contrast=j=a;b", *(f"--set={text}" for text in settings), to=to)

    run(second, tmp_path / "clean")
    run(first, out)
    monkeypatch.setattr("bidsbayes.workflow.loading.read_bold", None)
    run(second, out)
    assert contents(out) == contents(tmp_path / "clean")
    assert sidecars(out) == sidecars(tmp_path / "clean")
    assert "almost 0" not in one(out, "*run-1*record.json").read_text()


def test_the_ard_prior_takes_part_in_the_fit(app, study):
    app(study)
    assert app(study, "--set=glm.prior=ard").err.count("reading") == 2
