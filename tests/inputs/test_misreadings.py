"""Datasets that could be misread without a word: each gives its true effect, a warning or a refusal."""

import gzip
import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsbayes.common.errors import DataError, MissingInputError, UsageError
from bidsbayes.common.notes import collect
from bidsbayes.design.formula import Formula
from bidsbayes.inputs.atlas import atlas_on, read_atlas
from bidsbayes.inputs.gifti import read_gifti_header
from bidsbayes.inputs.images import read_header, read_volume
from bidsbayes.inputs.masks import read_mask
from bidsbayes.inputs.participants import read_covariates
from bidsbayes.inputs.text import read_text
from bidsbayes.outputs.names import label, with_own_label
from tests.support import ACTIVE, VOXELS, contents, edit_table, one, small_study, values

POINTER = "/annex/objects/SHA256E-s99--abc\n"


@pytest.fixture
def study(tmp_path):
    return small_study(tmp_path / "bids", ["sub-01_task-t"])


def image_of(study):
    return one(study.root, "*preproc_bold.nii.gz")


def change_volumes(path, change):
    image = nib.load(path)
    nib.Nifti1Image(change(image.get_fdata(dtype=np.float32)), image.affine, image.header).to_filename(path)


def effect(out):
    return values(out, "*contrast-a_stat-effect")[ACTIVE].mean()


def saved(path, volume, affine=VOXELS.grid.affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(volume.astype(np.float32), affine).to_filename(path)
    return path


@pytest.mark.parametrize("folder", ["func/old", "func_backup", "anat"])
def test_events_in_another_folder_do_not_apply(app, out, study, folder):
    events = one(study.root, "*events.tsv")
    stray = study.root / "sub-01" / folder / events.name
    stray.parent.mkdir(exist_ok=True)
    stray.write_text(events.read_text())
    edit_table(stray, lambda frame: frame.assign(trial_type=frame.trial_type.map({"a": "b", "b": "a"})))
    app(study)
    assert effect(out) == pytest.approx(3, abs=0.2)


def test_a_raw_datasets_bidsignore_hides_files_and_a_pipelines_does_not(app, study):
    (image_of(study).parents[2] / ".bidsignore").write_text("*_timeseries.tsv\n*_bold.nii.gz\n")
    app(study)
    (study.root / ".bidsignore").write_text("!\n*_events.tsv\n")
    assert "events" in app(study, code=18).err


@pytest.fixture
def whole_source(study):
    """The raw image, with as many volumes as the preprocessed one starts with."""
    raw = one(study.root, "*events.tsv").with_name("sub-01_task-t_bold.nii.gz")
    raw.write_bytes(image_of(study).read_bytes())


@pytest.mark.usefixtures("whole_source")
def test_censored_volumes_keep_their_times_if_a_table_lists_them(app, out, study):
    censored = np.isin(np.arange(120), [10, 11, 12, 13, 40, 41, 42, 70])
    change_volumes(image_of(study), lambda data: data[..., ~censored])
    assert "112 volumes, and its source" in app(study, code=65).err
    rows = "\n".join(map(str, censored.astype(int)))
    image_of(study).with_name("sub-01_task-t_outliers.tsv").write_text(f"framewise_displacement\n{rows}\n")
    app(study)
    assert effect(out) == pytest.approx(3, abs=0.2)


@pytest.mark.usefixtures("whole_source")
@pytest.mark.parametrize(("cut", "kept"), [("first", slice(5, None)), ("last", slice(-5))])
def test_the_user_may_say_which_end_was_cut(app, out, study, cut, kept):
    change_volumes(image_of(study), lambda data: data[..., kept])
    app(study, f"--set=design.cut_volumes={cut}")
    assert effect(out) == pytest.approx(3, abs=0.2)


def test_runs_that_were_concatenated_count_once(app, out, tmp_path):
    study = small_study(tmp_path / "bids")
    first = min(study.root.rglob("*preproc_bold.nii.gz"))
    joined = first.with_name(first.name.replace("_run-1", ""))
    joined.write_bytes(first.read_bytes())
    change_volumes(joined, lambda data: np.tile(data, 2))
    assert "hold other runs again" in app(study).err
    assert len(list(out.rglob("*glm_design.tsv"))) == 2


@pytest.mark.parametrize("blank", [0, np.nan])
def test_blank_volumes_are_refused(app, study, blank):
    change_volumes(image_of(study), lambda data: np.where(np.arange(120) < 100, data, np.float32(blank)))
    assert "20 blank volumes" in app(study, code=65).err


@pytest.mark.parametrize("pattern", ["*events.tsv", "*preproc_bold.nii.gz", "*brain_mask.nii.gz"])
@pytest.mark.parametrize("as_link", [False, True])
def test_a_file_that_is_away_is_named_and_costs_no_result(app, out, study, pattern, as_link):
    app(study)
    before = contents(out / "sub-01" / "func")
    path = one(study.root, pattern)
    path.unlink()
    if as_link:
        path.symlink_to("../../.git/annex/objects/abc")
    else:
        path.write_text(POINTER)
    assert "datalad get" in app(study, "--overwrite", code=66).err
    assert contents(out / "sub-01" / "func") == before


def test_a_table_of_participants_that_is_away_is_not_absent(tmp_path):
    (tmp_path / "participants.tsv").symlink_to("nowhere")
    with pytest.raises(MissingInputError, match="datalad get"):
        read_covariates(tmp_path / "participants.tsv", ["age"], (), ["01"])


@pytest.mark.parametrize(("top", "lowest"), [(1.2, -0.1), (1, 0), (100, 0)])
def test_a_graded_mask_is_cut_at_half_its_height(tmp_path, top, lowest):
    graded = np.linspace(lowest, top, VOXELS.grid.size).reshape(VOXELS.grid.shape)
    mask = read_mask(saved(tmp_path / "mask.nii", graded), VOXELS.grid)
    np.testing.assert_array_equal(mask, graded > (50 if top == 100 else 0.5))


def test_an_atlas_of_100_labels_serves_as_a_mask_whole(tmp_path):
    labels = np.broadcast_to(np.linspace(1, 100, VOXELS.grid.shape[2]).round(), VOXELS.grid.shape)
    assert read_mask(saved(tmp_path / "mask.nii", labels), VOXELS.grid).all()


@pytest.mark.parametrize("option", ["--mask", "--atlas"])
def test_an_image_of_another_space_is_warned_of(app, study, tmp_path, option):
    path = saved(tmp_path / "sub-01_space-T1w_dseg.nii", np.ones(VOXELS.grid.shape))
    assert "is in the space T1w" in app(study, option, path).err


def test_labels_survive_a_scale_factor_and_inherit_their_names(tmp_path):
    image = nib.Nifti1Image(np.resize([0.0, 17, 2035], VOXELS.grid.shape), VOXELS.grid.affine, dtype=np.int16)
    (tmp_path / "anat").mkdir()
    image.to_filename(tmp_path / "anat/tpl-X_atlas-A_seg-b_dseg.nii")
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "atlas-A_dseg.tsv").write_text("index\tname\n17\tone\n2035\tother\n")
    atlas = read_atlas(tmp_path / "anat/tpl-X_atlas-A_seg-b_dseg.nii")
    assert [atlas.names[value] for value in np.unique(atlas.labels)[1:]] == ["one", "other"]


def test_regions_outside_the_data_are_named(tmp_path):
    path = saved(tmp_path / "dseg.nii", VOXELS.scatter(np.where(ACTIVE, 1, 2)))
    with collect() as notes:
        atlas_on(path, VOXELS.subset(ACTIVE))
    assert notes[0].text.endswith("no result: 2.")


@pytest.mark.parametrize(("unit", "edge"), [("meter", 0.003), ("micron", 3000), ("mm", 3), ("meter", 3)])
def test_lengths_are_read_in_mm(tmp_path, unit, edge):
    image = nib.Nifti1Image(np.ones((2, 2, 2), np.float32), np.diag([edge, edge, edge, 1]))
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "image.nii")
    np.testing.assert_allclose(read_header(tmp_path / "image.nii").grid.zooms, 3, rtol=1e-5)


def with_header(path, **fields):
    content = saved(path, np.ones((2, 2, 2)), np.diag([3, 3, 3, 1])).read_bytes()
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + content[348:])
    return read_header(path)


@pytest.mark.parametrize("fields", [{"quatern_b": 1.1}, {"pixdim": [1, -3, 0, 3, 0, 0, 0, 0]}, {"qform_code": 9}])
def test_a_good_sform_needs_no_qform(tmp_path, fields):
    header = with_header(tmp_path / "image.nii", **{"qform_code": 1} | fields)
    assert header.doubt is None and header.grid.affine[0, 0] == 3


@pytest.mark.parametrize("fields", [{"sform_code": 0}, {"qform_code": 1, "pixdim": [-1, 3, 3, 3, 0, 0, 0, 0]}])
def test_sides_that_the_header_leaves_open_are_doubted(tmp_path, fields):
    assert "left and right" in with_header(tmp_path / "image.nii", **fields).doubt


@given(st.binary(min_size=1, max_size=40).filter(lambda tail: b"\x1f" not in tail))
def test_bytes_after_a_gzip_stream_are_passed_over(tmp_path_factory, tail):
    path = tmp_path_factory.getbasetemp() / "with_tail.gz"
    path.write_bytes(gzip.compress(b"some ") + gzip.compress(b"text") + tail)
    assert read_text(path) == "some text"
    path.write_bytes(gzip.compress(nib.Nifti1Image(np.ones((9, 9, 9), np.float32), np.eye(4)).to_bytes()) + tail)
    assert read_volume(path)[1].sum() == 729


def test_a_gzip_stream_without_its_checksum_is_still_refused(tmp_path):
    path = saved(tmp_path / "image.nii.gz", np.random.default_rng(0).random((20, 20, 20)))
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(DataError, match="truncated"):
        read_volume(path)


def test_a_giftis_index_array_orders_its_vertices(tmp_path):
    arrays = [nib.gifti.GiftiDataArray(np.int32([2, 0, 1]), "node index")]
    arrays += [nib.gifti.GiftiDataArray(np.float32([20, 0, 10]) + volume) for volume in range(2)]
    nib.save(nib.GiftiImage(darrays=arrays), tmp_path / "hemi-L.func.gii")
    header = read_gifti_header(tmp_path / "hemi-L.func.gii")
    read = np.empty((header.volumes, 3))
    header.fill(read, np.ones(2, bool), np.arange(3))
    np.testing.assert_array_equal(read, [[0, 10, 20], [1, 11, 21]])


def test_cohorts_may_be_joined_to_the_space(app, out, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"], space="MNIInfant+2")
    for space in ("MNIInfant", "MNIInfant+2", "MNIInfant:cohort-2"):
        app(study, "--space", space)
    app(study, "--space=MNIInfant+1", code=18)
    assert effect(out) == pytest.approx(3, abs=0.2)


def test_repeated_events_are_warned_of(app, study):
    edit_table(one(study.root, "*events.tsv"), lambda frame: frame.iloc[[0, *range(len(frame))]])
    assert "1 rows repeat another" in app(study).err


def test_numbers_with_declared_levels_are_a_category(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tsite\nsub-a\t1\nsub-b\t2\nsub-c\t3\n")
    (tmp_path / "participants.json").write_text(json.dumps({"site": {"Levels": dict.fromkeys("123", "a town")}}))
    covariates, _ = read_covariates(tmp_path / "participants.tsv", ["site"], (), list("abc"))
    assert list(covariates["site"]) == ["1", "2", "3"]


@pytest.mark.parametrize("formula", ["age + age:age", "age*sex*age", "`a b`:`a b`"])
def test_a_square_in_a_formula_is_refused(formula):
    with pytest.raises(UsageError, match="by itself"):
        Formula.parse(formula)


@pytest.mark.parametrize("levels", [["<12", "12", ">12"], ["北", "南", "東"], ["1.5", "15", "≥15"]])
def test_levels_in_any_script_get_labels_of_their_own(levels):
    names = ["x", *(f"x[{level}]" for level in levels)]
    assert len({label(with_own_label(name, names)) for name in names}) == 4
