import re

import pytest

from tests.support import one, small_study


def test_report_is_self_contained_and_complete(app, out, study):
    app(study, "--smoothing", 4, "--set", "ppm.min_cluster=50")
    app(study, "--smoothing", 4, "--set", "ppm.min_cluster=50", report=True)
    page = one(out, "sub-01.html").read_text()
    assert all(source.startswith(("data:image/png", "#")) for source in re.findall(r'(?:src|href)="([^"]*)', page))
    for words in ("2 runs combined", "Design", "Noise in each volume", "shrinkage", "K-means", "4 mm FWHM", "50 mm³"):
        assert words in page


@pytest.mark.parametrize("name", ["<script>", "../x", "=1+1", "a b", "größe", "$^$", "顔"])
def test_odd_condition_names_stay_text(app, out, tmp_path, name):
    app(small_study(tmp_path / "bids", ["sub-01_task-t"], conditions=[name, "z"]), report=True)
    page = one(out, "sub-01.html").read_text()
    assert "<script" not in page and name.replace("<", "&lt;").replace(">", "&gt;") in page
    assert all(re.fullmatch(r"[A-Za-z0-9_.-]+", path.name) for path in out.rglob("*"))
    header = one(out, "*design.tsv").read_text().splitlines()[0]
    assert name in header and not any(cell.startswith("=") for cell in header.split("\t"))
