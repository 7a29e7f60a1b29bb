import sys
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import polars as pl
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

from dagrun.errors import EncodingError
from dagrun.values import decode, encode

SIZES = pl.Enum(["s", "m", "l"])
COLUMNS = [
    (pl.Boolean, True),
    *((dtype, 1) for dtype in (pl.Int8, pl.UInt64, pl.Float16, pl.Float32)),
    *((pl.Int128, -(2**100)), (pl.UInt128, 2**100), (pl.Float64, float("nan"))),
    *((pl.String, "é" * 20), (pl.Binary, b"\0\xff"), (pl.Null, None)),
    *((pl.Decimal(9, 2), Decimal("1.10")), (SIZES, "l"), (pl.Categorical(), "x")),
    (pl.Categorical(pl.Categories("own", physical=pl.UInt8)), "x"),
    *((pl.Date, date(2026, 1, 1)), (pl.Time, time(1)), (pl.Duration("ns"), timedelta(1))),
    *((pl.Datetime(unit, "Europe/Paris"), datetime(2026, 1, 1)) for unit in ("ms", "us", "ns")),
    *((pl.List(SIZES), ["m", None]), (pl.Array(pl.Int8, (1, 2)), [[1, 2]])),
    (pl.Struct({"a": pl.List(pl.String), "b": SIZES}), {"a": ["x"], "b": None}),
]


@pytest.fixture(autouse=True)
def no_pyarrow(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)


@pytest.mark.parametrize(("dtype", "cell"), COLUMNS, ids=str)
def test_each_dtype_arrives(dtype, cell):
    series = pl.Series("", [cell, None, cell], dtype)
    assert_series_equal(decode(encode(series)), series, check_exact=True)
    whole = pl.DataFrame({"a": series, "n": [1, 2, 3]})
    for frame in (whole, whole.clear(), whole[1:], pl.concat([whole, whole], rechunk=False)):
        assert_frame_equal(decode(encode([frame]))[0], frame, check_exact=True)


def test_frames_with_no_columns():
    for frame in (pl.DataFrame(), pl.DataFrame({"a": [1, 2]}).drop("a")):
        assert decode(encode(frame)).shape == frame.shape


def test_equal_frames_encode_alike():
    def frame(*words):
        return pl.DataFrame({"text": words}).with_columns(kind=pl.col("text").cast(pl.Categorical))

    expected = encode(frame("b" * 20, "c"))
    longer = frame("a" * 20, "c", "b" * 20, "c")  # its categories are numbered in another order
    assert encode(longer[2:]) == expected
    assert encode(pl.concat([frame("b" * 20), frame("c")], rechunk=False)) == expected


@pytest.mark.parametrize("allow_pickle", [False, True])
@pytest.mark.parametrize(
    "column",
    [pl.Series([object()]), pl.Series([[]], dtype=pl.Array(pl.Int8, 0))],
    ids=["Object", "Array"],
)
def test_what_polars_cannot_read_back_is_refused(column, allow_pickle):
    with pytest.raises(EncodingError, match=r"at value\['odd'\]. polars cannot store the dtype"):
        encode(pl.DataFrame({"n": [1], "odd": column}), allow_pickle=allow_pickle)


def test_a_lazy_frame_is_pickled_or_refused():
    lazy = pl.LazyFrame({"a": [1]})
    arrived = decode(encode(lazy, allow_pickle=True), allow_pickle=True)
    assert_frame_equal(arrived.collect(), lazy.collect())
    with pytest.raises(EncodingError, match=r"LazyFrame'. Call collect\(\) on it"):
        encode(lazy)


def test_a_subclass_is_refused():
    with pytest.raises(EncodingError, match=r"Convert it to a plain polars\.DataFrame"):
        encode(type("Own", (pl.DataFrame,), {})({"a": [1]}))


def test_a_reader_without_polars_is_told(monkeypatch):
    data = encode(pl.Series([1]))
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(EncodingError, match=r"needs polars\. Install it here"):
        decode(data)
