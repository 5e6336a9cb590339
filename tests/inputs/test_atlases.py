"""Atlases from a TemplateFlow folder and a stand-in for its server, and the names of their regions."""

import json
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import nibabel as nib
import numpy as np
import pytest
import requests

from bidsbayes.common.errors import MissingInputError, UsageError
from bidsbayes.common.notes import collect
from bidsbayes.inputs.atlas import fetch_atlas, read_atlas
from bidsbayes.outputs.formats import image_bytes
from tests.support import VOXELS, edit_json, one, small_study, table

SPACE = "MNI152NLin6Asym"
IMAGE = "tpl-S/tpl-S_res-02_atlas-A_dseg.nii.gz"
TABLE = "tpl-S/tpl-S_atlas-A_dseg.tsv"
HRF = ("--analysis=hrf", "--set=hrf.draws=50")
fetch = fetch_atlas.__wrapped__  # without its memory, as each job calls it


def labels(first=1):
    """An image with one region in each of five slices."""
    return image_bytes(VOXELS.scatter((first + VOXELS.indices[:, 2]).astype(np.int16)), VOXELS.grid)


def names(*regions, first=1):
    return ("index\tname\n" + "".join(f"{index}\t{name}\n" for index, name in enumerate(regions, first))).encode()


def fill(home, files):
    for name, content in files.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_bytes(content)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Marked as DataLad's, so that the list of all templates is not unpacked into it."""
    (tmp_path / "home/.git").mkdir(parents=True)
    monkeypatch.delenv("BIDSBAYES_OFFLINE")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("BIDSBAYES_ATLASES", raising=False)
    return tmp_path / "home"


@pytest.fixture(autouse=True)
def served(monkeypatch):
    """The server's files by their paths, or functions that give them. Any other cannot be reached."""
    files = {}

    def get(url, **_):
        content = files.get(url[url.index("tpl-") :])
        if content is None:
            raise requests.ConnectionError
        response = requests.Response()
        response.status_code = 200
        response._content = content() if callable(content) else content
        response._content_consumed = True
        return response

    monkeypatch.setattr(requests, "get", get)
    return files


@pytest.mark.parametrize("cut", [IMAGE, TABLE])
def test_a_download_that_was_cut_off_is_fetched_again(home, served, cut):
    served.update({IMAGE: labels(), TABLE: names(*"abcde")})
    fill(home, served | {cut: served[cut][:-6]})
    assert read_atlas(fetch("A", "S", home)).names[5] == "e"
    assert (home / cut).read_bytes() == served[cut]


def test_half_a_download_gets_no_name(home, served):
    fill(home, {IMAGE: b""})
    served[IMAGE] = labels()[:-6]
    with pytest.raises(MissingInputError, match="templateflow get S"):
        fetch("A", "S", home)
    assert (home / IMAGE).read_bytes() == b"" and not list(home.glob("*.part"))


def test_jobs_may_fetch_at_once(home, served):
    both = Barrier(2, timeout=30)

    def when_both_ask():
        both.wait()
        return labels()

    fill(home, {IMAGE: b"", TABLE: names(*"abcde")})
    served[IMAGE] = when_both_ask
    with (home / IMAGE).open("rb") as opened_earlier, ThreadPoolExecutor(2) as jobs:
        atlases = list(jobs.map(lambda _: read_atlas(fetch("A", "S", home)), range(2)))
        assert opened_earlier.read() == b""  # the file was replaced, and never written in place
    assert [atlas.labels.max() for atlas in atlases] == [5, 5]


@pytest.mark.parametrize("bound", [{}, {IMAGE: b""}, {IMAGE: labels()[:-6]}, {IMAGE: labels(), TABLE: b""}])
def test_what_a_bound_folder_lacks_is_found_in_the_container(home, tmp_path, monkeypatch, bound):
    fill(home, bound)
    fill(tmp_path / "baked", {IMAGE: labels(), TABLE: names(*"abcde")})
    monkeypatch.setenv("BIDSBAYES_ATLASES", str(tmp_path / "baked"))
    assert fetch("A", "S", home) == tmp_path / "baked" / IMAGE


def test_an_atlas_is_that_of_the_data_s_cohort(app, out, home, served, tmp_path):
    images = {cohort: f"tpl-S/cohort-{cohort}/tpl-S_cohort-{cohort}_atlas-A_dseg.nii.gz" for cohort in (1, 2)}
    fill(home, {images[1]: labels(), images[2]: b"", TABLE: names(*"abcdefghij")})
    served[images[2]] = labels(first=6)
    app(small_study(tmp_path / "bids", ["sub-01_task-t"], space="S_cohort-2"), *HRF, "--atlas=A")
    assert table(out, "*dseg").to_dict("list") == {"index": [6, 7, 8, 9, 10], "name": list("fghij")}
    for cohort in ("3", None):
        with pytest.raises(UsageError, match="cohorts 1, 2 of S"):
            fetch("A", "S", home, cohort)


@pytest.mark.parametrize(
    ("space", "atlas", "last", "named"),
    [
        (SPACE, "HOCPA", 48, {1: "Frontal Pole", 48: "Occipital Pole"}),
        ("MNI152NLin2009cAsym", "HOSPA", 21, {1: "Left Cerebral White Matter", 21: "Right Accumbens"}),
        ("MNI152NLin2009cAsym", "HOCPAL", 96, {1: "Left Frontal Pole", 96: "Right Occipital Pole"}),
    ],
)
def test_harvard_oxford_with_the_tables_that_come_with_the_client(
    tmp_path_factory, monkeypatch, served, space, atlas, last, named
):
    home = tmp_path_factory.getbasetemp() / "templateflow"
    monkeypatch.delenv("BIDSBAYES_OFFLINE")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home))
    image = nib.Nifti1Image(np.arange(last + 1, dtype=np.int16).reshape(-1, 1, 1), np.eye(4))
    served[f"tpl-{space}/tpl-{space}_res-02_atlas-{atlas}_desc-th25_dseg.nii.gz"] = image.to_bytes()
    assert read_atlas(fetch(atlas, space, home)).names.items() >= named.items()


@pytest.mark.parametrize(
    ("rows", "first", "words"),
    [
        (names("Background", *"abcde", first=0), "a", ""),
        (names(*"abcde", first=0), "a", "raised by 1"),
        (names(*"abcdef", first=0), "b", "off by one"),
        (names("???", *"abcd", first=0), "a", "no name for 1 of the image's 5 regions: 5"),
    ],
)
def test_indices_are_checked_against_the_image(tmp_path, rows, first, words):
    fill(tmp_path, {IMAGE: labels(), TABLE: rows})
    with collect() as notes:
        assert read_atlas(tmp_path / IMAGE).names[1] == first
    assert [words in note.text for note in notes] == [True] * bool(words)


def test_stored_results_get_their_table_and_wrong_names_are_redone(app, out, tmp_path, monkeypatch):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"])
    fill(tmp_path, {IMAGE: labels(), TABLE: names(*"abcde", first=0)})
    options = (*HRF, "--atlas", tmp_path / IMAGE)
    with monkeypatch.context() as before:  # as when the indices were not checked
        for module in ("inputs.atlas_names", "planning.regions"):
            before.setattr(f"bidsbayes.{module}.has_region_at_zero", lambda _: False)
        app(study, *options)
    assert table(out, "*regions").name[0] == "b"
    app(study, *options)
    one(out, "*dseg.tsv").unlink()
    record = one(out, "*hrf_record.json")
    sizes = json.loads(record.read_text())["Files"]
    edit_json(record, Files={name: size for name, size in sizes.items() if "dseg.tsv" not in name})
    assert "finished already" in app(study, *options).err
    assert table(out, "*dseg").name.tolist() == list("abcde")
