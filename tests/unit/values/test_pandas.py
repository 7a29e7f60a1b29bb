import pickle
import random
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from dagrun.errors import EncodingError
from dagrun.values import decode, encode
from tests.support.frames import ARRAYS, FRAMES, SCALARS, facts, index_of, series_of

pytestmark = pytest.mark.filterwarnings("error")


def assert_arrives(value):
    arrived = decode(encode(value))
    assert facts(arrived) == facts(value)
    return arrived


def uses_of(array):
    """An array in each role that pandas lets it have."""
    column = series_of(array)
    roles = [
        lambda: column,
        lambda: column.array,
        lambda: pd.DataFrame({"a": column, "b": 1}),
        lambda: pd.DataFrame({"a": column}).iloc[:0],
        lambda: column.astype("category"),
        lambda: index_of(array),
        lambda: pd.Series(1, index_of(array).rename("key")),
        lambda: pd.Series(1, index_of(array)).iloc[:0],
        lambda: pd.DataFrame([[1, 2, 3, 4]], columns=index_of(array)),
        lambda: pd.Series(1, pd.MultiIndex.from_arrays([column, [1, 1, 2, 2]])),
        lambda: pd.Series(1, pd.MultiIndex.from_arrays([column.dropna()] * 2)),
        lambda: pd.DataFrame([[1, 2, 3, 4]], columns=pd.MultiIndex.from_arrays([column] * 2)),
    ]
    found = []
    for role in roles:
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(NotImplementedError, TypeError, ValueError),
        ):
            found.append(role())
    return found


@pytest.mark.parametrize("name", ARRAYS)
def test_each_dtype_arrives_in_each_role(name):
    uses = uses_of(ARRAYS[name])
    assert len(uses) >= 4
    for value in uses:
        assert_arrives(value)


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_arrives_as_it_was_sent(name):
    value, before = FRAMES[name], facts(FRAMES[name])
    arrived = assert_arrives(value)
    assert facts(decode(encode({"in": (value,)}))["in"][0]) == before == facts(value)
    assert encode(arrived) == encode(decode(encode(arrived)))
    if isinstance(value, pd.DataFrame):
        pd.testing.assert_frame_equal(
            arrived, value, check_exact=True, check_index_type=True, check_column_type=True
        )


@pytest.mark.parametrize("value", SCALARS, ids=lambda value: type(value).__name__)
def test_scalars(value):
    arrived = assert_arrives(value)
    assert arrived is value or arrived == value


def test_random_frames():
    rng = random.Random(12)
    arrays = [array for name, array in ARRAYS.items() if name != ">i4"]  # pandas cannot `take` it
    plain = [ARRAYS[name] for name in ("i8", "f8", "categories", "times in paris", "object ints")]

    def some(count):
        return series_of(rng.choice(rng.choice([arrays, plain, plain]))).take(
            rng.choices(range(4), k=count)
        )

    def axis(count):
        names = [None, "a", "b", 0]
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(NotImplementedError, TypeError, ValueError),
        ):
            match rng.randrange(4):
                case 0:
                    return index_of(some(count).array).rename(rng.choice(names))
                case 1:
                    levels = [some(count), some(count)]
                    return pd.MultiIndex.from_arrays(levels, names=rng.choices(names, k=2))
                case 2:
                    return pd.Index(rng.sample("abcdef", count), name=rng.choice(names))
        return pd.RangeIndex(count)

    for _ in range(200):
        height, width = rng.randrange(5), rng.randrange(4)
        columns = {at: some(height).reset_index(drop=True) for at in range(width)}
        frame = pd.DataFrame(columns, pd.RangeIndex(height))
        frame.index, frame.columns = axis(height), axis(width)
        assert_arrives(frame.iloc[:: rng.choice([1, 1, -1, 2])])


@pytest.mark.parametrize("beside", [0.5, 1j], ids=["in an Arrow table", "in parts"])
def test_a_frame_can_be_written_to(beside):
    names = [name for name in ARRAYS if "sparse" not in name and "dictionary" not in name]
    for name in names:
        frame = decode(encode(pd.DataFrame({"a": series_of(ARRAYS[name]), "b": beside})))
        frame.iloc[[0], 0] = frame["a"].array[[1]]
        assert facts(frame.iloc[0, 0]) == facts(frame.iloc[1, 0]), name


def test_a_wide_frame_is_not_fragmented():
    frame = decode(encode(FRAMES["wide"]))
    frame["more"] = 1  # this would warn
    assert frame.shape == (2, 121)


READER = """
import pickle, sys
from dagrun.values import decode, encode
stored = pickle.load(sys.stdin.buffer)
arrived = [decode(data) for data in stored]
from tests.support.frames import FRAMES
pickle.dump([arrived, [encode(frame) for frame in FRAMES.values()]], sys.stdout.buffer)
"""


def test_another_process_reads_the_same_values_and_writes_the_same_bytes():
    values = [pd.Series(1, index_of(ARRAYS[name])) for name in ("periods of M", "intervals")]
    stored = pickle.dumps([encode(value) for value in values])
    printed = subprocess.check_output([sys.executable, "-c", READER], input=stored)
    arrived, written = pickle.loads(printed)
    assert list(map(facts, arrived)) == list(map(facts, values))
    assert written == [encode(frame) for frame in FRAMES.values()]


def test_what_lies_under_a_mask_does_not_change_the_bytes():
    mask = np.array([True, False])
    one, other = (pd.arrays.IntegerArray(np.array([n, 1]), mask) for n in (5, 6))
    assert encode(one) == encode(other)


def test_frames_need_no_pyarrow(monkeypatch):
    frame = pd.DataFrame({"n": [1, 2]}).set_axis([7], axis="columns")
    in_arrow = encode(frame)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert facts(decode(encode(frame))) == facts(frame)
    with pytest.raises(EncodingError, match=r"needs pyarrow\. Install it"):
        decode(in_arrow)


class Ledger(pd.DataFrame):
    pass


class Opaque:
    pass


def test_a_subclass_is_pickled_or_refused():
    ledger = Ledger({"n": [1]})
    assert type(decode(encode(ledger, allow_pickle=True), allow_pickle=True)).__name__ == "Ledger"
    with pytest.raises(EncodingError, match=r"Ledger' at value\[0\]. Convert it to a plain pandas"):
        encode([ledger])


@pytest.mark.parametrize(
    ("value", "place"),
    [
        (pd.DataFrame({"n": 1, "o": [None, Opaque()]}), "['o'].iloc[1]"),
        (pd.DataFrame({"n": 1j, "o": [None, Opaque()]}), "['o'].iloc[1]"),
        (pd.Series(1, [Opaque()]), ".index[0]"),
        (pd.Series([1], name=Opaque()), ".name"),
    ],
)
def test_a_cell_that_needs_pickle_is_named_by_its_place(value, place):
    with pytest.raises(EncodingError) as refusal:
        encode({"table": value})
    assert f"Opaque' at value['table']{place}. Return plain data" in str(refusal.value)
    arrived = decode(encode(value, allow_pickle=True), allow_pickle=True)
    assert arrived.shape == value.shape and "Opaque" in repr(facts(arrived))
