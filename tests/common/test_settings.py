from pathlib import Path

import pytest

from bidsbayes.common.assignments import Assignment, parse_assignment, resolve
from bidsbayes.common.errors import UsageError
from bidsbayes.common.kinds import Setting, number, table_of
from docs.make_settings import page

DECLARED = [Setting("a.size", 1.0, number(above=0), ""), Setting("a.table", {}, table_of(number(above=0)), "")]


def test_the_manual_lists_the_settings_of_the_code():
    assert (Path(__file__).parents[2] / "docs/settings.md").read_text() == page()


def test_nested_dotted_and_later_values():
    given = [Assignment("file", "a", {"size": 2, "table": {"x": 1}}), parse_assignment("a.table.y = 2")]
    assert resolve(DECLARED, given) == {"a.size": 2.0, "a.table": {"x": 1, "y": 2}}


@pytest.mark.parametrize(
    "text", ["a.size=nan", "a.size=inf", "a.size=true", "a.size=big", "a.table=3", "a=1", "a.size"]
)
def test_bad_values_are_refused(text):
    with pytest.raises(UsageError):
        resolve(DECLARED, [parse_assignment(text)])
