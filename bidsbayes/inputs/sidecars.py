"""Metadata from JSON sidecars, with typed access that names the file at fault."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.numerals import is_number
from bidsbayes.inputs.text import read_json


class _Field(NamedTuple):
    value: Any
    source: Path


def _to_number(text: str) -> float:
    """NaN for what is no number, and for 1,234, whose comma may group thousands."""
    _, _, after_comma = text.partition(",")
    may_be_thousands = len(after_comma) == 3 and not text.startswith("0")
    if may_be_thousands or not is_number(text):
        return math.nan
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


class Metadata:
    """The merged fields of some sidecars, of which the later win. Field names match in any letter case."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._fields: dict[str, _Field] = {}
        for path in paths:
            for key, value in read_json(path).items():
                if value is not None and value != "n/a":
                    self._fields[key.strip().casefold()] = _Field(value, path)

    def get(self, key: str, default: Any = None) -> Any:
        field = self._fields.get(key.casefold())
        return default if field is None else field.value

    def error(self, key: str, problem: str) -> DataError:
        return DataError(f"{self._fields[key.casefold()].source}: {key} {problem}.")

    def number(self, key: str) -> float | None:
        value = self.get(key)
        return None if value is None else self._as_number(key, value)

    def numbers(self, key: str) -> FloatArray | None:
        values = self.get(key)
        if values is None or values == []:
            return None
        if not isinstance(values, list):
            values = [values]
        return np.array([self._as_number(key, value) for value in values])

    def flag(self, key: str) -> bool | None:
        value = self.get(key)
        if value is None:
            return None
        text = str(value).lower()
        if text not in ("true", "false", "1", "0"):
            raise self.error(key, f"is {value!r}. Write true or false")
        return text in ("true", "1")

    def _as_number(self, key: str, value: Any) -> float:
        number = _to_number(str(value).strip())
        if not math.isfinite(number):
            raise self.error(key, f"holds {value!r}. Write a plain number, with a decimal point")
        return number
