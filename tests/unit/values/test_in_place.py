"""Large values are written from their own memory, and read where they lie in a mapped file."""

import gc
import os
import tracemalloc
from collections import OrderedDict, namedtuple
from itertools import count

import msgpack
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

from dagrun import limits
from dagrun.errors import EncodingError
from dagrun.values import buffers, classes, decode, encode, encode_output, join_outputs
from dagrun.values.comparing import members_of
from dagrun.values.layout import buffers_of
from dagrun.values.mapping import MappedFile
from tests.support.frames import ARRAYS, FRAMES, facts, series_of
from tests.unit.values.test_codec import SAMPLES
from tests.unit.values.test_polars import COLUMNS

pytestmark = pytest.mark.filterwarnings("error")

NUMBERS = np.arange(200_000.0)
STAMP = msgpack.Timestamp(1, 5)
Pair = namedtuple("Pair", "name part")
classes.introduce([Pair])

# How to make each kind of value from an array, and how to get at its memory again.
KINDS = {
    "numpy": (lambda a: a, lambda v: v),
    "matrix": (lambda a: a.reshape(400, -1), lambda v: v.reshape(-1)),
    "arrow": (lambda a: pa.table({"a": a}), lambda v: v["a"].chunk(0).to_numpy()),
    "pandas": (lambda a: pd.DataFrame({"a": a}, copy=False), lambda v: v["a"].to_numpy()),
    "series": (lambda a: pd.Series(a, copy=False), lambda v: v.to_numpy()),
    "polars": (lambda a: pl.DataFrame({"a": a}), lambda v: v["a"].to_numpy()),
}
HOLDERS = {
    "alone": (lambda v: v, lambda h: h),
    "list": (lambda v: ["odd", v, v], lambda h: h[2]),
    "dict": (lambda v: {"n": 1, "v": {"w": v}}, lambda h: h["v"]["w"]),
    "tuple": (lambda v: (1, (v, "x")), lambda h: h[1][0]),
    "record": (lambda v: [Pair("abc", OrderedDict(v=v))], lambda h: h[0].part["v"]),
}


@pytest.fixture
def stored(tmp_path):
    names = count()

    def stored(output):
        with (path := tmp_path / str(next(names))).open("wb") as file:
            file.writelines(buffers_of(output))
        assert path.stat().st_size == len(output)
        return MappedFile.open(str(path))

    return stored


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(buffers, "LARGE_BYTES", 0)


@pytest.fixture
def views(monkeypatch):
    """Each private view that a decoding has been given, as an array."""
    made, make = [], MappedFile.private_view

    def noted(self):
        made.append(np.frombuffer(view := make(self), "u1"))
        return view

    monkeypatch.setattr(MappedFile, "private_view", noted)
    return made


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_neither_writing_nor_reading_copies(stored, views, kind, holder):
    (make, memory_of), (wrap, unwrap) = KINDS[kind], HOLDERS[holder]
    output = encode_output(wrap(value := make(NUMBERS)))
    parts = [np.frombuffer(part, "u1") for part in buffers_of(output)]
    assert any(np.may_share_memory(part, memory_of(value)) for part in parts)

    arrived = memory_of(unwrap(decode(stored(output))))
    assert np.array_equal(arrived, NUMBERS)
    assert np.may_share_memory(arrived, views[0])
    assert np.array_equal(memory_of(unwrap(decode(bytes(output)))), NUMBERS)


def test_bytes_are_not_copied_on_their_way_out(stored):
    output = encode_output(value := b"x" * 100_000)
    assert any(part is value for part in buffers_of(output))
    assert (bytes(output), decode(stored(output))) == (encode(value), value)


def test_bytes_in_a_container_are_copied_once_each_way(stored):
    value = {"a": [b"x" * 4_000_000]}
    data = stored(encode_output(value))
    tracemalloc.start()
    try:
        assert decode(data) == value
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def test_a_gather_keeps_its_arrays_aligned(stored, views):
    values = ["a", NUMBERS, np.ones(70_001, "u1"), b"b" * 70_000, NUMBERS + 1, {"k": NUMBERS}]
    output = join_outputs([stored(encode_output(value)) for value in values])
    arrived = decode(data := stored(output))
    np.testing.assert_equal(arrived, values)
    assert all(np.may_share_memory(arrived[at], views[0]) for at in (1, 2, 4))
    assert arrived[5]["k"].flags.aligned
    np.testing.assert_equal([decode(member) for member in members_of(data)], values)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_each_reader_may_change_its_copy_unseen(stored, tmp_path, is_deleted):
    data = stored(encode_output([NUMBERS, NUMBERS, pd.DataFrame({"a": NUMBERS, "b": "x"})]))
    if is_deleted:
        (tmp_path / "0").unlink()
    for _ in range(2):
        first, second, frame = decode(data)
        assert first[5] == frame.loc[5, "a"] == 5
        first[:] = frame.loc[:, "a"] = -1.0
        frame.loc[5, "b"] = "y"
        assert (first[5], second[5], frame.loc[5].tolist()) == (-1, 5, [-1, "y"])


def test_an_array_outlives_its_file_and_holds_no_descriptor(stored, tmp_path):
    data, before = stored(encode_output(NUMBERS)), psutil.Process().num_fds()
    arrays = [decode(data) for _ in range(20)]
    assert psutil.Process().num_fds() <= before
    (tmp_path / "0").unlink()
    del data
    gc.collect()
    assert np.array_equal(arrays[-1], NUMBERS)


@pytest.mark.parametrize("size", [0, 8192])
@pytest.mark.parametrize("value", [NUMBERS, [NUMBERS], bytes(100_000)], ids=type)
def test_a_file_that_was_cut_short_after_it_was_mapped_is_an_error(stored, value, size):
    data = stored(encode_output(value))
    os.truncate(data.path, size)
    with pytest.raises(EncodingError, match="cut short"):
        decode(data)


def test_an_array_that_an_earlier_release_left_unaligned_is_copied(stored):
    arrived = decode(stored(encode(NUMBERS)))
    assert arrived.flags.aligned and arrived.flags.writeable and np.array_equal(arrived, NUMBERS)


def test_small_values_encode_as_ever_and_arrive_beside_a_large_one(stored):
    for value in SAMPLES:
        assert encode_output(value) == encode(value)
        arrived, _ = decode(stored(encode_output([value, NUMBERS])))
        assert repr(arrived) == repr(decode(encode(value)))


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    "small", [STAMP, {STAMP: 1}, {(1,): [STAMP], (2,): 2}, msgpack.Timestamp(2**62)], ids=repr
)
def test_a_timestamp_arrives_as_itself_beside_a_large_array(stored, holder, small):
    wrap, unwrap = HOLDERS[holder]
    arrived, numbers = unwrap(decode(stored(encode_output(wrap([small, NUMBERS])))))
    assert arrived == small and np.array_equal(numbers, NUMBERS)


def test_every_frame_arrives_in_place_and_can_be_changed(stored, all_is_large):
    columns = [series_of(array) for array in ARRAYS.values()]
    for value in [*FRAMES.values(), *columns]:
        arrived = decode(stored(encode_output(value)))
        assert facts(arrived) == facts(value)
        if isinstance(arrived, pd.Series) and not isinstance(value.dtype, pd.SparseDtype):
            arrived.array[:1] = arrived.array[-1:]


def test_every_polars_dtype_arrives_in_place(stored, all_is_large):
    for dtype, cell in COLUMNS:
        series = pl.Series("", [cell, None, cell], dtype)
        assert_series_equal(decode(stored(encode_output(series))), series, check_exact=True)
        whole = pl.DataFrame({"a": series, "n": [1, 2, 3]})
        for frame in (whole, whole.clear(), whole[1:]):
            assert_frame_equal(decode(stored(encode_output(frame))), frame, check_exact=True)


@pytest.mark.parametrize("value", [NUMBERS, [NUMBERS], (NUMBERS,), bytes(2_000_000)], ids=type)
def test_the_limit_on_size_holds(monkeypatch, value):
    monkeypatch.setattr(limits, "VALUE_BYTES", limits.MIB)
    with pytest.raises(EncodingError, match=r"over the limit|too large"):
        encode_output(value)
