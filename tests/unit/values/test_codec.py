import enum
import math
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagrun import limits
from dagrun.errors import EncodingError
from dagrun.values import decode, encode, join_encoded

SAMPLES = [
    *(None, True, 0, -(2**63), 2**64, -(10**400), -0.0, math.nan, math.inf, 2 + 3j),
    *("", "é\0\udc80", "${param.x}", b"\xc9\0\0\0\0A", bytearray(b"ab")),
    *(date.min, time(1, 2, 3, 4, UTC), timedelta(-1, 2, 3), datetime.max),
    datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    datetime(2026, 1, 1, tzinfo=timezone(timedelta(hours=5, minutes=30))),
    *(Decimal("1.10"), Decimal("NaN"), Fraction(1, 3), UUID(int=7), range(1, 9, 2)),
    *(Path("a/b"), PureWindowsPath("C:/x"), (), (1, [2, (3,)]), {1}, frozenset({(1, 2)})),
    {1: "a", (2, 3): "b", None: "c", date(2026, 1, 1): "d", b"e": 2**70},
    *(Counter("aab"), OrderedDict(b=1, a=2), deque([1], maxlen=3)),
]

hashables = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text() | st.binary() | st.dates() | st.uuids(),
    lambda inner: st.tuples(inner, inner),
    max_leaves=3,
)
values = st.recursive(
    hashables | st.floats() | st.decimals() | st.datetimes() | st.times() | st.timedeltas(),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(hashables, inner),
    max_leaves=10,
)


def round_trip(value):
    return decode(encode(value))


@pytest.mark.parametrize("value", SAMPLES, ids=lambda value: type(value).__name__)
def test_a_value_arrives_as_it_was_sent(value):
    arrived = bytes(value) if isinstance(value, bytearray) else value
    assert repr(round_trip(value)) == repr(arrived)
    assert repr(round_trip({"in": [(value,)]})) == repr({"in": [(arrived,)]})


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(st.lists(values, max_size=4))
def test_encodings_join_into_the_encoding_of_their_list(items):
    assert repr(decode(join_encoded([encode(item) for item in items]))) == repr(items)


def test_equal_sets_encode_alike():
    assert encode({0, 8, 16}) == encode({16, 8, 0})


@pytest.mark.parametrize("wrap", [lambda v: (v,), lambda v: [v], lambda v: OrderedDict(k=v)])
def test_deep_nesting_is_kept_or_refused_and_never_crashes(wrap):
    value = 1
    for depth in range(1, 3001):
        value = wrap(value)
        if depth == 250:
            assert round_trip(value) == value
    with pytest.raises(EncodingError, match="nested too deeply"):
        encode(value)


def test_a_value_that_holds_itself_is_refused():
    loop = []
    loop.append(loop)
    with pytest.raises(EncodingError, match="holds itself"):
        encode(loop)


class Opaque:
    pass


def test_a_refusal_names_the_type_in_the_way():
    with pytest.raises(EncodingError, match=r"type '.*test_codec.Opaque'.*--allow-pickle"):
        encode({"a": [Opaque()]})
    with pytest.raises(EncodingError, match=r"type '_thread.lock'"):
        encode([threading.Lock()], allow_pickle=True)
    with pytest.raises(EncodingError, match="Return a list"):
        encode((n for n in ()), allow_pickle=True)


def test_a_pickle_is_read_only_where_it_is_allowed():
    data = encode([Opaque()], allow_pickle=True)
    assert type(decode(data, allow_pickle=True)[0]).__name__ == "Opaque"
    with pytest.raises(EncodingError, match="unpickling can run any code"):
        decode(data)


@pytest.mark.parametrize("factory", [list, int, set, Counter, None])
def test_a_defaultdict_keeps_a_plain_factory_without_pickle(factory):
    value = defaultdict(factory, {(1, 2): defaultdict(factory)})
    assert repr(round_trip(value)) == repr(value)


def test_without_pickle_another_defaultdict_is_a_dict_and_an_unknown_enum_its_value():
    assert repr(round_trip(defaultdict(lambda: [0], a=[1]))) == "{'a': [1]}"
    assert round_trip(enum.Enum("Unheard", {"A": "a"}).A) == "a"


def test_a_value_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "VALUE_BYTES", limits.MIB)
    for value in (bytes(2 * limits.MIB), np.zeros(limits.MIB)):
        with pytest.raises(EncodingError, match="over the limit of 1 MiB"):
            encode(value)


@pytest.mark.parametrize("data", [b"", b"\x92\x01", b"\xc1", b"\xd4\x7f\x00", b"\xd4\x05\x01"])
def test_damaged_data_is_an_encoding_error(data):
    with pytest.raises(EncodingError):
        decode(data)


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12.0).reshape(3, 4).T,
        np.arange(10)[::3],
        np.zeros((0, 3), ">i2"),
        np.array(5),
        np.array(["a", "bcd"]),
        np.array(["2026-01-01"], "datetime64[D]"),
        np.array([(1, [2.0, 3.0])], [("n", "u1"), ("xy", "f4", 2)]),
    ],
)
def test_arrays_need_no_pickle_and_can_be_written_to(array):
    for arrived in (round_trip(array), round_trip({"a": array})["a"]):
        np.testing.assert_array_equal(arrived, array, strict=True)
        assert arrived.flags.writeable


@pytest.mark.parametrize("scalar", [np.float32(1.5), np.int64(3), np.bool_(True), np.str_("")])
def test_numpy_scalars_keep_their_type(scalar):
    assert repr(round_trip([scalar])) == repr([scalar])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"a": [1, 2], "b": ["x", None]}, index=pd.Index([5, 7], name="id")),
        pd.DataFrame([[1, 2, 3]], columns=[0, "a", "a"]),
        pd.DataFrame([[1, 2]], columns=pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])),
        pd.DataFrame({"t": pd.to_datetime(["2026-01-01"], utc=True), "c": pd.Categorical(["x"])}),
    ],
)
def test_frames_and_their_columns(frame):
    pd.testing.assert_frame_equal(round_trip(frame), frame)
    pd.testing.assert_series_equal(round_trip([frame.iloc[:, 0]])[0], frame.iloc[:, 0])


@pytest.mark.parametrize("cell", [[1, 2], (1, 2), {"a": 1}, {1}, 2**70, 1])
def test_a_frame_of_python_objects_is_not_changed_on_the_way(cell):
    frame = pd.DataFrame({"cells": pd.Series([cell, None], [7, 7], dtype=object), "n": 1})
    pd.testing.assert_frame_equal(round_trip(frame), frame)
    assert repr(round_trip(frame["cells"]).tolist()) == repr([cell, None])


def test_arrow_tables():
    table = pa.table({"a": [1, None], "b": [["x"], []]})
    assert round_trip(table).equals(table)


@pytest.mark.parametrize(
    ("value", "data"),
    [
        (
            datetime(2026, 1, 1, tzinfo=UTC),
            b"\xc7\x1f\x06\x93\xb32026-01-01T00:00:00\xc7\x06\t\xd6\x08\x93\x00\x00\x00\x00",
        ),
        (
            datetime(2026, 1, 1, fold=1, tzinfo=ZoneInfo("Asia/Tokyo")),
            b"\xc7$\x06\x93\xb32026-01-01T00:00:00\xc7\x0b\n\xaaAsia/Tokyo\x01",
        ),
        (time(1), b"\xc7\x0c\x07\x93\xa801:00:00\xc0\x00"),
        ({10, 9, "a"}, b"\xc7\x05\x02\x93\xa1a\n\t"),
        (
            np.arange(2, dtype="i1"),
            b"\xc9\x00\x00\x00\x17A\x00\x00\x00\x11\x93\xa7ndarray\xa3|i1\xd5\x01\x91\x02\x00\x01",
        ),
    ],
)
def test_the_bytes_of_release_1_0_are_kept(value, data):
    assert encode(value) == data


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"n": [1], "t": pd.to_datetime([0], utc=True), "c": pd.Categorical(["x"])}),
        pd.DataFrame({"s": ["x"], "m": pd.array([1]), "f": 0.5}).set_index(["s", "f"]),
    ],
)
def test_a_plain_frame_is_the_arrow_stream_that_release_1_0_wrote(frame):
    table, sink = pa.Table.from_pandas(frame), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    assert encode(frame)[10:] == encode(["frame", {}, None, None]) + sink.getvalue().to_pybytes()


def test_sets_of_sets_encode_alike():
    assert encode({frozenset([0, 8]), frozenset([1])}) == encode(
        {frozenset([8, 0]), frozenset([1])}
    )


@pytest.mark.parametrize(
    "value",
    [
        np.ma.array([1, 2], mask=[0, 1]),
        np.rec.array([(1, 2.0)]),
        np.array([1, None]),
        np.array(["a"], "T"),
        np.zeros(1, np.dtype("f8", metadata={"unit": "m"})),
        np.zeros(1, [("a", "u1"), ("b", "f4")])[["b", "a"]],
        type("Own", (str,), {})("a"),
        type("Own", (list,), {})([1]),
        pa.array([1]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_would_arrive_changed_is_pickled_or_refused(value):
    arrived = decode(encode(value, allow_pickle=True), allow_pickle=True)
    assert (type(arrived), str(arrived)) == (type(value), str(value))
    with pytest.raises(EncodingError, match=r"at value\['a'\]\[1\]\. .*--allow-pickle"):
        encode({"a": (0, value)})


def test_a_subclass_of_a_numpy_scalar_is_refused():
    with pytest.raises(EncodingError, match="Convert it to a plain float"):
        encode(type("Own", (np.float64,), {})(1))


def test_a_frozen_dict_can_be_a_key():
    frozen = type("Frozen", (dict,), {"__hash__": lambda self: 1})
    assert list(round_trip({frozen(a=[1]): 2}).items()) == [({"a": [1]}, 2)]


class Demanding(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")


def test_an_exception_that_cannot_be_unpickled_is_refused():
    with pytest.raises(EncodingError, match=r"Demanding' at value\[0\]. Pickle fails on it"):
        encode([Demanding(4, "no")], allow_pickle=True)


@dataclass
class Unannotated:
    content: object


@pytest.mark.parametrize(
    ("value", "heard"),
    [
        ([1, pd.Timestamp(0), defaultdict(list), Unannotated(1)], []),
        ([Unannotated(Opaque())], ["Opaque"]),
        (pd.Series([None, Opaque()]), ["Opaque"]),
    ],
)
def test_a_listener_hears_only_of_pickles_that_were_needed(value, heard):
    names = []
    encode(value, allow_pickle=True, on_pickle=lambda name: names.append(name.split(".")[-1]))
    assert names == heard
