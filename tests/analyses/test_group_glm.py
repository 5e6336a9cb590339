"""What enters the group's model, on maps of another tool whose values are known."""

import json

import nibabel as nib
import numpy as np
import pytest

from bidsbayes.analyses.glm.group_facts import GroupFacts
from bidsbayes.analyses.glm.group_maps import read_member
from bidsbayes.analyses.groups.cohort import Member
from bidsbayes.inputs.index import File
from bidsbayes.outputs.atomic import write_file
from bidsbayes.outputs.formats import image_bytes
from bidsbayes.outputs.names import sidecar_of
from bidsbayes.outputs.stored import stored_results
from bidsbayes.simulate.files import Study
from tests.support import ACTIVE, VOXELS, add_run, one, values

PEOPLE = 6
SIZE = len(VOXELS)
PAIRED = '--set=group.paired=["post", "pre"]'


def write_maps(study, person, entities, effect, variance, contrast="c"):
    for stat, content in (("effect", effect), ("variance", variance)):
        name = f"sub-{person}/sub-{person}_{entities}_space-MNI_contrast-{contrast}_stat-{stat}_statmap.nii.gz"
        volume = VOXELS.scatter(content.astype(np.float32))
        write_file(study.root / "maps" / name, image_bytes(volume, VOXELS.grid))


def draw(seed):
    """(people, voxels) effects and variances."""
    rng = np.random.default_rng(seed)
    variances = rng.uniform(0.1, 1, (PEOPLE, SIZE))
    return rng.normal(1, np.sqrt(variances)), variances


def study_of(root, maps):
    """From the effects and variances by the entities of their files."""
    study = Study.create(root)
    for entities, (effects, variances) in maps.items():
        for person, (effect, variance) in enumerate(zip(effects, variances, strict=True)):
            write_maps(study, person, entities, effect, variance)
    return study


@pytest.fixture
def group(app, tmp_path):
    """Runs the group level on some maps, and gives its output folder."""

    def call(name, maps, *options):
        study = study_of(tmp_path / name / "bids", maps)
        app(study, "-d", study.root / "maps", *options, level="group", to=tmp_path / name / "out")
        return tmp_path / name / "out"

    return call


def assert_same_fit(got, expected):
    for pattern in ("*mean_stat-effect", "*mean_stat-variance", "*stat-tau", "*stat-n_"):
        np.testing.assert_allclose(values(got, pattern), values(expected, pattern), rtol=1e-3, atol=1e-5)


def test_a_pair_enters_as_its_difference_with_the_variances_added(group):
    post, post_variances = draw(0)
    pre, pre_variances = draw(1)
    sessions = {"ses-post_task-t": (post, post_variances), "ses-pre_task-t": (pre, pre_variances)}
    difference = {"task-t": (post - pre, post_variances + pre_variances)}
    assert_same_fit(group("paired", sessions, PAIRED), group("plain", difference))


def test_a_pair_needs_data_in_both_sessions(group):
    pre, pre_variances = draw(1)
    pre_variances[0, :10] = 0
    out = group("paired", {"ses-post_task-t": draw(0), "ses-pre_task-t": (pre, pre_variances)}, PAIRED)
    assert values(out, "*stat-n_")[[9, 10]].tolist() == [PEOPLE - 1, PEOPLE]


def test_runs_enter_weighed_by_precision(group):
    first, first_variances = draw(0)
    second, second_variances = draw(1)
    runs = {"task-t_run-1": (first, first_variances), "task-t_run-2": (second, second_variances)}
    variances = 1 / (1 / first_variances + 1 / second_variances)
    effects = variances * (first / first_variances + second / second_variances)
    assert_same_fit(group("runs", runs), group("plain", {"task-t": (effects, variances)}))


@pytest.mark.parametrize(("share", "counts"), [(0.7, [0, 0, 0, 0, 5, 6]), (0, [0, 2, 3, 4, 5, 6])])
def test_a_voxel_needs_the_share_of_participants_and_at_least_two(group, share, counts):
    effects, variances = draw(0)
    for voxel in range(PEOPLE):
        variances[voxel + 1 :, voxel] = 0
    out = group("few", {"task-t": (effects, variances)}, f"--set=group.min_coverage={share}")
    assert values(out, "*stat-n_")[:PEOPLE].tolist() == counts


def test_each_contrast_keeps_its_own_voxels(app, out, tmp_path):
    study = study_of(tmp_path / "bids", {"task-t": draw(0)})
    effects, variances = draw(1)
    variances[:, :10] = 0
    for person in range(PEOPLE):
        write_maps(study, person, "task-t", effects[person], variances[person], contrast="d")
    app(study, "-d", study.root / "maps", level="group")
    np.testing.assert_array_equal(values(out, "*contrast-c_stat-n_"), PEOPLE)
    np.testing.assert_array_equal(values(out, "*contrast-d_stat-n_"), PEOPLE * (np.arange(SIZE) >= 10))


def test_the_threshold_of_a_slope_is_that_of_the_median_participant(app, out, tmp_path):
    study = study_of(tmp_path / "bids", {"task-t": draw(0)})
    for path, factor in zip(sorted(study.root.rglob("*stat-effect*.gz")), [1, 2, 3, 5, 6, 50], strict=True):
        sidecar = {"OutputFormatVersion": 1, "Threshold": 0.1 * factor, "SlopeFactor": factor}
        sidecar_of(path).write_text(json.dumps(sidecar))
    app(study, "-d", study.root / "maps", "--set=ppm.effect=0.1", level="group")
    assert json.loads(one(out, "*stat-ppm_*.json").read_text())["Threshold"] == pytest.approx(0.4)


def test_the_report_gets_each_participants_values_at_the_peak(group):
    effects, variances = draw(0)
    effects[:, 100] += 10
    (stored,) = stored_results(group("peak", {"task-t": (effects, variances)}, "--set=glm.prior=flat"), None)
    peak = stored.facts(GroupFacts).contrasts[0].peaks[0]
    np.testing.assert_allclose(peak.values, [effects[:, 100], variances[:, 100]], rtol=1e-6)


@pytest.fixture
def longitudinal(app, tmp_path):
    """Participant p has an effect of p + s in session s, and moves by 0.1 p mm a volume."""
    study = Study.create(tmp_path / "study")
    for person in (1, 2, 3, 4):
        for session in (1, 2, 3):
            motion = {"framewise_displacement": np.append(np.nan, np.full(59, 0.1 * person))}
            name = f"sub-{person}_ses-{session}_task-t_run-1"
            add_run(study, name, 3 * person + session, volumes=60, effect=person + session, confounds=motion)
        rows = "".join(f"ses-{session}\t{10 * person * session}\n" for session in (1, 2, 3))
        (study.root / f"sub-{person}/sub-{person}_sessions.tsv").write_text(f"session_id\tdose\n{rows}")
    app(study, "--contrast=a=a")
    return study


def test_session_weights_and_covariates_from_beyond_participants_tsv(app, out, longitudinal):
    def effect(pattern, *options, report=False):
        app(longitudinal, *options, level="group", report=report)
        return values(out / "group", f"{pattern}_stat-effect")[ACTIVE].mean()

    trend = "--set=group.sessions={1 = -0.5, 2 = 0, 3 = 0.5}"
    assert effect("task-t*-mean", trend, report=True) == pytest.approx(1, abs=0.1)
    assert "1 by -0.5 and 3 by 0.5" in one(out, "group.html").read_text()
    assert effect("ses-2*-meanfd", "--group-formula=mean_fd") == pytest.approx(10, rel=0.1)
    assert effect("ses-2*-dose", "--group-formula=dose") == pytest.approx(1 / 20, rel=0.1)
    assert values(out / "group", "ses-1*-dose_stat-effect")[ACTIVE].mean() == pytest.approx(1 / 10, rel=0.1)
    together = ("--group-formula=dose", "--set=participant.combine=sessions")
    assert "several rows that differ" in app(longitudinal, *together, level="group", code=65).err
    (longitudinal.root / "phenotype").mkdir()
    for step in (2, 4):  # a changed table redoes the result
        rows = "".join(f"sub-{person}\t{step * person}\n" for person in (4, 2, 1))
        (longitudinal.root / "phenotype/mood.tsv").write_text(f"participant_id\tmood\n{rows}")
        assert effect("ses-3*-mood", "--group-formula=mood", "--session-label=3") == pytest.approx(1 / step, rel=0.1)


def test_the_variances_of_sessions_go_by_their_squared_weights(tmp_path):
    sessions = []
    for session, (effect, variance) in enumerate([(1, 1), (2, 3), (4, 5)]):
        for stat, value in (("variance", variance), ("effect", effect)):
            path = tmp_path / f"sub-1_ses-{session}_stat-{stat}_statmap.nii.gz"
            nib.Nifti1Image(np.full((2, 2, 2), value, np.float32), np.eye(4)).to_filename(path)
        sessions.append((File.named(path),))
    _, layers = read_member(Member("1", tuple(sessions), (-1, 2, 0.5)), with_variances=True)
    assert layers[0].tolist() == [-1 + 4 + 2, 1 + 12 + 1.25]


@pytest.mark.parametrize(
    "settings", [["sessions={a = 0}"], ["sessions={a = 1}", 'paired=["a", "b"]'], ["sessions.a=nan"]]
)
def test_session_weights_that_mean_nothing_are_refused(app, study, settings):
    assert "group.sessions" in app(study, *(f"--set=group.{text}" for text in settings), level="group", code=64).err
