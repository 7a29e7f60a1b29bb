import enum
import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pytest

from dagrun.authoring.conditions import parse_condition
from dagrun.errors import PermanentError
from dagrun.execution import aggregation
from dagrun.execution.evaluation import EvaluationError, Evaluator, MissingValue, as_text, select
from dagrun.model.expressions import Apply, Ref, Stored
from dagrun.model.pipeline import NOWHERE
from dagrun.values import encode


class Size(enum.Enum):
    BIG = "big"


class Pair(NamedTuple):
    left: int
    right: int


@dataclass
class Hit:
    name: str
    pair: Pair
    size: Size = Size.BIG


HIT = Hit("a", Pair(1, 2))
STEPS = {"n": 3, "day": date(2026, 1, 31), "row": {"tags": ["x"], "none": None}, "hit": HIT}
STEPS |= {"price": Decimal("0.10"), "path": Path("a/b")}


def holds(condition):
    def linked(expr):
        if isinstance(expr, Apply):
            return Apply(expr.op, tuple(map(linked, expr.args)))
        return Stored(expr.name) if isinstance(expr, Ref) else expr

    inputs = {key: encode(value, allow_pickle=True) for key, value in STEPS.items()}
    return Evaluator(inputs, (), True).value(linked(parse_condition(condition, NOWHERE).expr))


@pytest.mark.parametrize(
    "condition",
    [
        "${steps.n} > 2 and ${steps.n} <= 3.0 and ${steps.n} != '3'",
        "not (${steps.n} in [1, 2] or 'y' in ${steps.row.tags})",
        "'tags' in ${steps.row} and 'z' not in 'abc'",
        "len(${steps.row.tags}) == 1 and exists('/') and not exists('/no/such')",
        "${steps.day} >= '2026-01-31' and '2026-02-01' > ${steps.day}",
        "${steps.day} in ['2026-01-31'] and ${steps.day} != '' and not ${steps.day} == 'never'",
        "${steps.row.none ?? 1} == null and ${steps.row.absent.deeper ?? 1} == 1",
        "${steps.gone ?? 0} == 0 and ${steps.row.tags[5] ?? 'y'} == 'y'",
        "${steps.price} == 0.1 and ${steps.path} == 'a/b' and 'b' in ${steps.path}",
        "true or ${steps.gone}",
        "not (false and ${steps.gone})",
        "${steps.hit.pair.left} == 1 and ${steps.hit.pair.1} == 2 and ${steps.hit.pair[-1]} == 2",
        "${steps.hit.size} == 'big' and ${steps.hit.size} in ['big', 'small']",
    ],
)
def test_conditions_that_hold(condition):
    assert holds(condition) is True


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("${steps.n} > '2'", r"cannot evaluate 3 \(int\) > '2' \(str\)"),
        ("${steps.day} > 'soon'", "cannot evaluate"),
        ("1 in ${steps.n}", "cannot evaluate"),
        ("len(${steps.n}) > 0", "3 has no length"),
        ("${steps.row.tgs}", "no key 'tgs'. Did you mean 'tags'?"),
        ("${steps.row.tags[1]}", "in the output of 'row', the list of length 1 has no part 1"),
        ("${steps.gone}", "step 'gone' has no output"),
        ("${env.DAGRUN_NO_SUCH}", "DAGRUN_NO_SUCH is not set on the worker"),
    ],
)
def test_conditions_that_cannot_be_evaluated(condition, message):
    with pytest.raises(EvaluationError, match=message):
        holds(condition)


@pytest.mark.parametrize("key", ["__class__", "--1", "²", "9" * 5000], ids=lambda key: key[:9])
def test_a_selection_reaches_only_data(key):
    for whole in (HIT, [1], {"a": 1}, None):
        with pytest.raises(MissingValue):
            select(whole, key)


def test_a_key_of_digits_is_text_first():
    assert (select({"1": "text", 1: "int"}, "1"), select({1: "int"}, "1")) == ("text", "int")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "null"),
        (True, "true"),
        (1.5, "1.5"),
        (b"caf\xc3\xa9", "café"),
        (date(2026, 1, 2), "2026-01-02"),
        (Size.BIG, "big"),
        ({"é": (1, {3, 2})}, '{"é": [1, [2, 3]]}'),
        ({date(2026, 1, 2): [date(2026, 1, 3)]}, '{"2026-01-02": ["2026-01-03"]}'),
        (HIT, '{"name": "a", "pair": {"left": 1, "right": 2}, "size": "big"}'),
    ],
)
def test_how_values_read_as_text(value, text):
    assert as_text(value) == text


@pytest.mark.parametrize(
    ("value", "path", "found"),
    [
        ({"a": [1, 2]}, "$.a[*]", [1, 2]),
        ({"a": [1]}, "$.a[*]", 1),
        ({"a": [1, 2]}, "$.a[-1]", 2),
        ({"a": [1, 2, 3]}, "$.a[::-2]", [3, 1]),
        ({"a": 1}, "$.b", None),
        ('{"a": 1}', "$.a", None),
        ("text", "$[0]", None),
        (HIT, "$", HIT),
        ({"hits": (HIT,)}, "$.hits[0].pair.right", 2),
        ({"hits": (HIT,)}, "$.hits[?@.size == 'big']", HIT),
        ({1: {"a": 2}}, "$..a", 2),
    ],
)
def test_jsonpath(value, path, found):
    assert aggregation.jsonpath(value, path) == found


def test_sort_is_stable_and_puts_what_has_no_order_last():
    rows = [{"k": k, "at": at} for at, k in enumerate([2, None, "b", math.nan, 1, 2.0, "a"])]
    assert [row["at"] for row in aggregation.sort(rows, "$.k", False)] == [4, 0, 5, 6, 2, 1, 3]
    assert [row["at"] for row in aggregation.sort(rows, "$.k", True)] == [2, 6, 0, 5, 4, 1, 3]


def test_moments_are_sorted_by_time_and_not_by_spelling():
    early = datetime(2026, 1, 1, 12, tzinfo=timezone(timedelta(hours=9)))
    late = datetime(2026, 1, 1, 8, tzinfo=UTC)
    assert aggregation.sort([late, early], "$", False) == [early, late]


def test_dedupe_flatten_limit_and_merge():
    keys = [1, True, 1.0, "1", {"a": 1, "b": 2}, {"b": 2, "a": 1}, None, None]
    kept = aggregation.dedupe([{"k": key} for key in keys], "$.k")
    assert repr([row["k"] for row in kept]) == "[1, True, '1', {'a': 1, 'b': 2}, None, None]"
    assert aggregation.flatten([[1, [2]], 3, (4,), Pair(5, 6)]) == [1, [2], 3, 4, Pair(5, 6)]
    assert aggregation.limit([1, 2, 3], 2) == [1, 2]
    assert aggregation.merge([{"left": 0, "a": 1}, Pair(1, 2)]) == {"a": 1, "left": 1, "right": 2}
    with pytest.raises(PermanentError, match="merge takes objects, and was given a list"):
        aggregation.merge([[1]])
    with pytest.raises(PermanentError, match="limit takes a list, and was given a dict"):
        aggregation.limit({}, 1)
