import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsbayes.common.errors import UsageError
from bidsbayes.design.contrasts import Contrast


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("(a + b)/2 - c", [{"a": 0.5, "b": 0.5, "c": -1}]),
        ("2back - 0back; -2*größe;", [{"2back": 1, "0back": -1}, {"größe": -2}]),
        ("`a b;` * 1e-1 - `1`", [{"a b;": 0.1, "1": -1}]),
    ],
)
def test_expressions(text, rows):
    assert list(Contrast.parse(f"x={text}").rows) == rows


@pytest.mark.parametrize(
    "text", ["a", "x=", "x=a*b", "x=a/0", "x=1 - 2", "x=a - a", "x=(a", "x=a b", "x=__import__('os')", "x=" + "(" * 999]
)
def test_refusals(text):
    with pytest.raises(UsageError):
        Contrast.parse(text)


@given(st.text("ab12e.+-*/();` é", max_size=14))
def test_any_text_parses_back_from_its_own_spelling_or_is_refused(text):
    try:
        contrast = Contrast.parse(f"x={text}")
    except UsageError:
        return
    for again, row in zip(Contrast.parse(f"x={contrast.text}").rows, contrast.rows, strict=True):
        assert again == pytest.approx(row, rel=1e-5)
