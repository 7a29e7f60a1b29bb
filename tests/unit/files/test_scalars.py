"""Types, durations and options."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from dagrun.model.datatypes import coerce
from dagrun.model.durations import format_duration, parse_duration
from dagrun.model.expressions import const
from dagrun.model.options import NO_OPTIONS, OptionError, Options, parse_options
from dagrun.model.pools import Pool, parse_pools

DAY = date(2026, 1, 31)


@pytest.mark.parametrize(
    ("kind", "given", "expected"),
    [
        (None, ["08", (1,), None], None),
        ("string", ["08", 8], None),
        ("bool", ["true", "Yes", " ON\n", "y", "1", 1, True], True),
        ("bool", ["FALSE", "no", "off", "0", False], False),
        ("int", ["1000", "1_000", "1e3", "+1000", "01000", "1000\n", "１０００", 1000.0], 1000),
        ("int", ["-5", "\N{MINUS SIGN}5", Decimal(-5)], -5),
        ("int", ["9007199254740993"], 9007199254740993),
        ("float", ["0.1", ".1", "1e-1", "0.10", 0.1], 0.1),
        ("float", [2, "2"], 2.0),
        ("date", ["2026-01-31", "20260131", "2026/1/31", "31.01.2026", "1/31/2026", DAY], DAY),
        ("date", ["31 Jan 2026", "January 31st, 2026", "31-JAN-2026", datetime(2026, 1, 31)], DAY),
        ("date", ["02/02/2026"], date(2026, 2, 2)),
        ("datetime", ["2026-01-31 15:04", "Jan 31, 2026 3:04 pm"], datetime(2026, 1, 31, 15, 4)),
        (
            "datetime",
            ["2026-01-31T09:00:00Z", "31.1.2026 9:00 UTC", "2026-01-31T10:00+01:00"],
            datetime(2026, 1, 31, 9, tzinfo=UTC),
        ),
        ("list", ['[1, "a"]', (1, "a")], [1, "a"]),
        ("dict", ['{"a": 1}', {"a": 1}], {"a": 1}),
    ],
)
def test_spellings_of_one_value(kind, given, expected):
    for value in given:
        wanted = expected if expected is not None else str(value) if kind else value
        assert (coerce(value, kind), type(coerce(value, kind))) == (wanted, type(wanted))


def test_a_path_or_a_bool_becomes_its_text():
    assert [coerce(value, "string") for value in (Path("a/b"), True)] == ["a/b", "true"]


@pytest.mark.parametrize(
    ("kind", "value", "said"),
    [
        ("int", "1,234", "ambiguous"),
        ("int", "1.000", "ambiguous"),
        ("float", "1.234,5", "ambiguous"),
        ("int", "1.5", "whole number"),
        ("int", True, "not an int"),
        ("int", "1e999999999", "not an int"),
        ("float", "1e999", "too large"),
        ("bool", "maybe", "true or false"),
        ("date", "01/02/2026", "2026-01-02 or 2026-02-01"),
        ("date", "31/01/26", "YYYY-MM-DD"),
        ("date", "2026-02-30", "not a date"),
        ("date", "2026-01-31T10:00", "time of day"),
        ("datetime", "01/02/2026 10:00", "ambiguous"),
        ("list", "a,b", "JSON"),
        ("dict", "[]", "JSON"),
        ("string", None, "null is not a string"),
    ],
)
def test_a_doubtful_value_is_refused(kind, value, said):
    with pytest.raises(ValueError, match=said):
        coerce(value, kind)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("500ms", 0.5), ("0s", 0), ("1.5s", 1.5), ("5m", 300), ("1h30m", 5400), ("7d", 604_800)],
)
def test_durations_both_ways(text, seconds):
    assert parse_duration(text) == parse_duration(str(seconds)) == seconds
    assert parse_duration(timedelta(seconds=seconds)) == seconds
    assert format_duration(seconds) == text


@pytest.mark.parametrize("value", ["", "soon", "5M", "1h30", -1, "nan", "inf", True, None])
def test_a_bad_duration_is_refused(value):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(value)


def test_options():
    given = {
        "retries": 2,
        "timeout": "1m",
        "on_failure": "continue",
        "meta": {"a": 1},
        "version": 2,
    }
    assert parse_options(given) == Options(
        retries=2, timeout=60, on_failure="skip_downstream", meta=const({"a": 1}), version="2"
    )
    assert parse_options({}) is NO_OPTIONS
    assert [parse_options({"memoize": m}).memoize for m in (True, False, "1h")] == [604800, 0, 3600]
    assert parse_options({"on_failure": "warn"}, hook=True).on_failure == "warn"


@pytest.mark.parametrize(
    ("key", "value", "hook", "said"),
    [
        ("retry", 1, False, "Did you mean 'retries'"),
        ("retries", -1, False, "from 0"),
        ("timeout", 0, False, "above zero"),
        ("on_failure", "warn", False, "not one of abort, finish_running"),
        ("on_failure", "continue", True, "not one of abort, warn"),
        ("memoize", "often", False, "true, false or a duration"),
        ("queue", "", False, "not empty"),
    ],
)
def test_a_bad_option_names_its_key(key, value, hook, said):
    with pytest.raises(OptionError, match=said) as caught:
        parse_options({key: value}, hook=hook)
    assert caught.value.key == key


def test_pools():
    pools = parse_pools({"db": 2, "api": {"size": 3, "rate": 0.5}})
    assert pools == (Pool("db", 2), Pool("api", 3, 0.5))
    for bad in (0, {}, {"rate": 0}, {"sise": 1}):
        with pytest.raises(OptionError, match="bad pool 'db'"):
            parse_pools({"db": bad})
