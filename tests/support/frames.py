"""pandas values of every common kind, and a comparison that overlooks nothing."""

import warnings
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytz

UNITS = ("s", "ms", "us", "ns")
ZONES = {
    "naive": None,
    "utc": UTC,
    "keyed utc": ZoneInfo("UTC"),
    "paris": ZoneInfo("Europe/Paris"),
    "offset": timezone(timedelta(hours=-3, minutes=-30)),
    "odd offset": timezone(timedelta(seconds=3601)),
    "named offset": timezone(timedelta(hours=1), "CET"),
    "pytz": pytz.timezone("America/New_York"),
    "pytz offset": pytz.FixedOffset(90),
    "dateutil": dateutil.tz.gettz("Europe/London"),
    "dateutil utc": dateutil.tz.tzutc(),
    "dateutil local": dateutil.tz.tzlocal(),
}


def objects(*cells):
    return np.fromiter(cells, object, len(cells))


def times(unit="us", zone=None):
    """The first two are the same wall time in Paris."""
    found = pd.to_datetime(["2026-10-25 00:30", "2026-10-25 01:30", None, "2026-01-01 00:00"])
    found = found.as_unit(unit)
    return (found.tz_localize(UTC).tz_convert(zone) if zone else found).array


# Each has four items, and serves as a column, an index, a level and as categories.
ARRAYS = {
    **{name: np.array([3, 1, 0, 2], name) for name in ("i1", "i8", "u8", "bool", ">i4", "c16")},
    **{name: np.array([1.5, np.nan, -0.0, np.inf], name) for name in ("f2", "f4", "f8", "g")},
    **{f"times in {unit}": times(unit) for unit in UNITS},
    **{f"times in {name}": times("ns", zone) for name, zone in ZONES.items()},
    "zoned seconds": times("s", ZONES["paris"]),
    **{f"spans in {unit}": pd.array(np.array([1, -2, "NaT", 0], f"m8[{unit}]")) for unit in UNITS},
    **{name: pd.array([1, None, 0, 1], name) for name in ("Int8", "UInt64", "Float32", "boolean")},
    "large Int64": pd.array([2**62 + 1, None, 0, 1], "Int64"),
    "NaN beside NA": pd.arrays.FloatingArray(np.array([np.nan, 1, 2, 3]), np.arange(4) == 1),
    **{
        f"text in {storage} with {missing}": pd.array(
            ["b", None, "é", ""], pd.StringDtype(storage, missing)
        )
        for storage in ("python", "pyarrow")
        for missing in (pd.NA, np.nan)
    },
    "no text": pd.array([None] * 4, "str"),
    "surrogates": pd.array(["\udc80", "a", "b", "c"], pd.StringDtype("python", np.nan)),
    **{
        f"arrow {kind}": pd.array(cells, pd.ArrowDtype(kind))
        for kind, cells in [
            (pa.int64(), [2**62 + 1, None, 3, 4]),
            (pa.float64(), [1.5, None, 3, 4]),
            (pa.bool_(), [True, None, False, True]),
            (pa.string(), ["a", None, "c", "d"]),
            (pa.large_string(), ["a", None, "c", "d"]),
            (pa.binary(), [b"a", None, b"c", b"d"]),
            (pa.date32(), [date(2026, 1, 1), None, date(2026, 1, 2), date(2026, 1, 3)]),
            (pa.timestamp("ms", "Asia/Tokyo"), [1, None, 3, 4]),
            (pa.duration("s"), [1, None, 3, 4]),
            (pa.decimal128(5, 2), [Decimal("1.10"), None, Decimal(2), Decimal(3)]),
            (pa.list_(pa.int8()), [[1], None, [], [2, None]]),
            (pa.struct({"a": pa.int8()}), [{"a": 1}, None, {"a": None}, {"a": 2}]),
            (pa.dictionary(pa.int8(), pa.string()), ["a", None, "a", "b"]),
            (pa.null(), [None] * 4),
        ]
    },
    "categories": pd.Categorical(["b", None, "a", "b"]),
    "ordered, one unused": pd.Categorical(["lo", "hi", "hi", "lo"], ["lo", "mid", "hi"], True),
    "number categories": pd.Categorical([3, 1, None, 3]),
    "bool categories": pd.Categorical([True, False, None, True]),
    "mixed categories": pd.Categorical([1, "a", (1, 2), None]),
    "no categories": pd.Categorical([None] * 4),
    "cut": pd.cut([1, 5, 9, 99], [0, 4, 10, 20]),
    "qcut": pd.qcut([1.0, 2, 3, 4], 2),
    "cut times": pd.cut(pd.date_range("2026", periods=4, tz="Asia/Tokyo"), 2),
    "intervals": pd.arrays.IntervalArray.from_breaks([0, 1, 2, 3, 4], "left"),
    "intervals with a gap": pd.arrays.IntervalArray.from_tuples([(0, 1), None, (1, 2), (5, 6)]),
    "intervals of times": pd.interval_range(pd.Timestamp("2026", tz=UTC), periods=4).array,
    **{
        f"periods of {freq}": pd.array(["2026-01-01", None, "2020-05-05", "1900-01-01"], kind)
        for freq in ("M", "Q-MAR", "W-WED", "2h")
        for kind in [pd.PeriodDtype(freq)]
    },
    "sparse": pd.arrays.SparseArray([np.nan, 1.0, np.nan, 2.0]),
    "sparse blocks": pd.arrays.SparseArray([0, 1, 1, 0], kind="block"),
    "sparse text": pd.arrays.SparseArray(["a", "b", "a", None], fill_value="a"),
    "object text": objects("b", "a", "c", "d"),
    "object ints": objects(1, 2, None, 2**70),
    "object gaps": objects(None, np.nan, pd.NA, pd.NaT),
    "object dates": objects(*(date(2026, 1, day) for day in (3, 1, 2, 4))),
    "object datetimes": objects(*(datetime(2026, 1, day) for day in (3, 1, 2, 4))),
    "object tuples": objects((1, 2), (3, 4), (5, 6), (7, 8)),
    "object containers": objects([1, 2], [3, 4], {"a": (1,)}, np.arange(2)),
    "object mixture": objects(Decimal("1.10"), b"x", time(1), pd.Timestamp(1, tz="Asia/Tokyo")),
}


def series_of(array):
    return pd.Series(array, dtype=array.dtype)


def index_of(array):
    return pd.Index(array, dtype=array.dtype, tupleize_cols=False)


def _with_attrs(value, **attrs):
    value.attrs = attrs
    return value


def _frames():
    sales = pd.DataFrame(
        {
            "shop": ["b", "a", "b", None],
            "size": pd.Categorical(["s", "l", "s", "s"], ["s", "m", "l"], ordered=True),
            "day": pd.date_range("2026-01-30", periods=4, tz="Europe/Paris"),
            "n": [1, 2, 3, 4],
            "price": [1.5, 2.5, np.nan, 4.0],
        }
    )
    grid, holidays = pd.DataFrame(np.eye(3)), ["2026-01-02"]
    offsets = pd.offsets
    freqs = [
        *("MS", "2W-TUE", "B", "bh", "QE-FEB", "15min", "SME"),
        offsets.CustomBusinessDay(holidays=holidays, weekmask="Mon Fri"),
        offsets.CustomBusinessDay(calendar=np.busdaycalendar("1010000", holidays)),
        offsets.DateOffset(months=1, days=2),
    ]
    return {
        "plain": sales,
        **{
            f"freq {at}": grid.set_axis(pd.date_range("2026", periods=3, freq=freq))
            for at, freq in enumerate(freqs)
        },
        "freq of spans": grid.set_axis(pd.timedelta_range(0, periods=3, freq="2h")),
        "freq of columns": grid.set_axis(pd.date_range("2026", periods=3), axis=1),
        "numbered columns": grid,
        "stepped ranges": grid.iloc[::-2, 1:].rename_axis("i"),
        "twin columns": grid.set_axis(["a", "a", 1], axis=1),
        "Arrow's own names": grid.set_axis(["__index_level_0__", "", "None"], axis=1).iloc[
            [2, 0, 1]
        ],
        "an index named as a column": sales.set_index("n", drop=False),
        "a range named as a column": sales.rename_axis("n"),
        "named axes": sales.rename_axis(index="row", columns="field"),
        "oddly named axes": sales.rename_axis(index=0).rename_axis(columns=1),
        "twin level names": sales.set_index(["n", "price"]).rename_axis(["a", "a"]),
        "one level": grid.set_axis(pd.MultiIndex.from_arrays([[1, 2, 3]])),
        "one level of columns": grid.set_axis(pd.MultiIndex.from_arrays([list("abc")]), axis=1),
        "unused levels": sales.set_index(["n", "day"]).iloc[:2],
        "nothing": pd.DataFrame(),
        "no rows": sales.iloc[:0],
        "no columns": sales[[]],
        "no columns, an index": sales.set_index("shop")[[]],
        "only names": pd.DataFrame(columns=["a", "b"]),
        "wide": pd.DataFrame(np.ones((2, 120), complex)),
        "JSON attrs": _with_attrs(sales.copy(), source="x", scale=[1, 2.5]),
        "other attrs": _with_attrs(sales.copy(), at=date(2026, 1, 1), shape=(1, 2)),
        "attrs of a series": _with_attrs(sales["n"].copy(), unit="kg"),
        "no duplicates allowed": sales.set_flags(allows_duplicate_labels=False),
        "a series named by a tuple": sales["n"].rename(("a", 1)),
        "a row": sales.iloc[0],
        "a row named by a time": sales.set_index("day").iloc[0],
        "dtypes": sales.assign(m=pd.array([1] * 4), band=pd.cut(sales.n, 2)).dtypes,
        "groupby": sales.groupby(["shop", "size"], observed=False, dropna=False)["n"].sum(),
        "agg": sales.groupby("shop").agg({"price": ["sum", "mean"], "n": list}),
        "groupby a cut": sales.groupby(pd.cut(sales.n, 2), observed=True)[["price"]].mean(),
        "groupby dates": sales.groupby(sales.day.dt.date)["n"].sum(),
        "pivot": sales.pivot(index="day", columns="size", values=["n", "price"]),
        "pivot_table": sales.pivot_table("price", "shop", "n", margins=True),
        "crosstab": pd.crosstab(sales.shop, pd.qcut(sales.n, 2)),
        "resample": sales.resample("ME", on="day")["n"].ohlc(),
        "describe": sales.describe(include="all"),
        "value_counts": sales.value_counts(),
        "value_counts in bins": sales.n.value_counts(bins=2),
        "dummies": pd.get_dummies(sales[["shop", "size"]], sparse=True),
        "transposed": sales.T,
        "levels alone": sales.set_index(["shop", "size"]).index,
        "a range alone": pd.RangeIndex(2, 20, 3, name="i"),
        "a wrapped array": sales["n"].array,
    }


with warnings.catch_warnings(action="ignore"):
    FRAMES = _frames()

SCALARS = [
    *(
        pd.NA,
        pd.NaT,
        pd.Timedelta(1),
        pd.Timedelta(1, "s").as_unit("s"),
        pd.Period("2026Q1", "Q-MAR"),
    ),
    *(pd.Timestamp("2026-01-01 00:00:00.000000001"), pd.Timestamp(np.datetime64("12000-01-01"))),
    *(stamp for zone in ZONES.values() for stamp in times("s", zone)[:2]),
    pd.Timestamp("2026-10-25 02:30").replace(fold=1),
    *(pd.Interval(0, 1.5, "both"), pd.Interval(pd.Timestamp(1), pd.Timestamp(2))),
    *(pd.offsets.MonthEnd(2), pd.DateOffset(years=1), pd.DateOffset(2), pd.offsets.Easter()),
    *(pd.Int8Dtype(), pd.CategoricalDtype(["b", "a"], True), np.dtype("f4")),
]


def facts(value):
    """All that can be seen of a value, as plain data that is equal only if the values are."""
    if isinstance(value, pd.DataFrame):
        parts = [*value.axes, *(column.array for _, column in value.items())]
        return [type(value), repr(value.attrs), repr(value.flags), *map(facts, parts)]
    if isinstance(value, pd.Series):
        parts = [value.name, value.index, value.array]
        return [type(value), repr(value.attrs), repr(value.flags), *map(facts, parts)]
    if isinstance(value, pd.MultiIndex):
        codes = [codes.tolist() for codes in value.codes]
        return [repr(value.names), codes, *map(facts, value.levels)]
    if isinstance(value, pd.Index):
        return [type(value), repr(value.name), getattr(value, "freq", None), facts(value.array)]
    if isinstance(value, pd.Categorical):
        return [value.ordered, value.codes.tolist(), facts(value.categories)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        details = [repr(getattr(value, name, None)) for name in ("tz", "kind")]
        return [type(value), value.dtype, repr(value.dtype), details, *map(facts, value)]
    details = [repr(getattr(value, name, None)) for name in ("unit", "fold", "tzinfo")]
    return [type(value), repr(value), details]
