import enum
import json
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import numpy
import pandas
import pyarrow
import pytest

from dagrun.display.documents import jsonable
from dagrun.display.listings import unseen


class Colour(enum.Enum):
    RED = "red"


@dataclass
class Row:
    day: date


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ([float("nan"), float("-inf"), 1.5, True], ["NaN", "-Infinity", 1.5, True]),
        ({1: (2,), (3, 4): {6, 5}, None: b"\xff"}, {"1": [2], "[3, 4]": [5, 6], "null": "/w=="}),
        (Row(date(2026, 1, 31)), {"day": "2026-01-31"}),
        (datetime(2026, 1, 31, tzinfo=UTC), "2026-01-31T00:00:00+00:00"),
        ([Decimal("1.10"), Path("a/b"), Colour.RED], ["1.10", "a/b", "red"]),
        ([2**100, 2**20_000], [2**100, hex(2**20_000)]),
        (numpy.array([[1.0, numpy.nan]]), [[1.0, "NaN"]]),
        (pandas.DataFrame({"a": [1]}), [{"a": 1}]),
        (pyarrow.table({"a": [1]}), [{"a": 1}]),
    ],
    ids=range(9),
)
def test_any_output_becomes_strict_json(value, expected):
    assert json.loads(json.dumps(jsonable(value), allow_nan=False)) == expected


def test_a_followed_log_shows_each_line_once_even_as_its_start_is_cut():
    lines = [f"line {number}\n" for number in range(300)]
    assert unseen("".join(lines), "".join(lines[:100])) == "".join(lines[100:])
    assert unseen("... cut\n" + "".join(lines[50:]), "".join(lines[:100])) == "".join(lines[100:])
    assert unseen("".join(lines[200:]), "".join(lines[:100])) == "".join(lines[200:])
