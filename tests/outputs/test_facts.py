import json
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.facts import Capitalised, Encoded, decode, is_stored, stored_as
from bidsbayes.outputs.formats import json_bytes
from bidsbayes.outputs.names import Key


class Pair(NamedTuple):
    name: str
    size: int


@dataclass(frozen=True)
class Inner(Capitalised):
    slope_factor: float
    term: str | None = None


@dataclass(frozen=True)
class Outer:
    pairs: list[Pair]
    by_label: dict[int, Inner]
    values: FloatArray
    spare: FloatArray | None = None
    traces: dict[int, FloatArray] = stored_as("{}_trace", default_factory=dict)
    added_later: list[str] = field(default_factory=list)


INNER = st.builds(Inner, st.floats(allow_nan=False, allow_infinity=False), st.none() | st.text())


@given(
    st.lists(st.builds(Pair, st.text(), st.integers())), st.dictionaries(st.integers(), INNER), st.sets(st.integers())
)
def test_facts_come_back_as_they_were(pairs, by_label, numbers):
    encoded = Encoded()
    encoded.add(Outer(pairs, by_label, np.arange(3.0), traces={number: np.full(2, number) for number in numbers}))
    loaded = decode(Outer, json.loads(json_bytes(encoded.record)), encoded.arrays, encoded.arrays.get)
    assert isinstance(loaded, Outer)
    assert (loaded.pairs, loaded.by_label, loaded.spare) == (pairs, by_label, None)
    assert all(isinstance(pair, Pair) for pair in loaded.pairs)
    assert loaded.values.tolist() == [0, 1, 2]
    assert {number: trace[0] for number, trace in loaded.traces.items()} == {number: number for number in numbers}


def test_arrays_are_read_when_used_and_new_fields_take_their_defaults():
    reads = []
    record = {"pairs": [], "by_label": {"3": {"SlopeFactor": 2.0, "Unknown": 1}}}
    loaded = decode(Outer, record, ["values"], lambda name: reads.append(name) or np.ones(1))
    assert (loaded.by_label, loaded.added_later, reads) == ({3: Inner(2.0)}, [], [])
    assert loaded.values.sum() == 1 and reads == ["values"]
    assert is_stored(Outer, record, ["values"]) and not is_stored(Outer, record, [])


@given(st.text(min_size=1), st.none() | st.text(min_size=1))
def test_a_key_is_read_back_from_its_file_name(contrast, term):
    key = Key("ppm", contrast, term)
    assert Key.parse(key.tail) == key != key.with_stat("z")
