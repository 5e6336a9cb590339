"""Metadata from JSON sidecars, with typed access that names the file at fault."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.tables import is_number
from bidsbayes.inputs.text import read_json


class Metadata:
    """The merged fields of some sidecars, of which the later win. Field names match in any letter case."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._fields: dict[str, tuple[Any, Path]] = {}
        for path in paths:
            for key, value in read_json(path).items():
                if value is not None and value != "n/a":
                    self._fields[key.strip().casefold()] = (value, path)

    def get(self, key: str, default: Any = None) -> Any:
        return self._fields.get(key.casefold(), (default,))[0]

    def error(self, key: str, problem: str) -> DataError:
        return DataError(f"{self._fields[key.casefold()][1]}: {key} {problem}.")

    def number(self, key: str) -> float | None:
        value = self.get(key)
        return None if value is None else self._as_number(key, value)

    def numbers(self, key: str) -> FloatArray | None:
        values = self.get(key)
        if values is None or values == []:
            return None
        return np.array([self._as_number(key, value) for value in (values if isinstance(values, list) else [values])])

    def flag(self, key: str) -> bool | None:
        value = self.get(key)
        if value is not None and str(value).lower() not in ("true", "false", "1", "0"):
            raise self.error(key, f"is {value!r}. Write true or false")
        return None if value is None else str(value).lower() in ("true", "1")

    def _as_number(self, key: str, value: Any) -> float:
        text = str(value).strip()
        thousands = "," in text and len(text.partition(",")[2]) == 3 and not text.startswith("0")
        try:
            number = float(text.replace(",", ".")) if is_number(text) and not thousands else math.nan
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.error(key, f"holds {value!r}. Write a plain number, with a decimal point")
        return number
