"""Gates, `sql` steps and conditions."""

import os
from datetime import UTC, datetime, timedelta

import pytest
from deltalake import DeltaTable

from dagrun.execution.context import Context
from dagrun.tables.errors import TableError
from dagrun.tables.extension import row_count, table_empty, table_exists
from dagrun.tables.gates import run_gate
from dagrun.tables.inspection import run_query

ATTEMPT = Context("run", "nonce", "step", 1)


def gate(source, **spec):
    return run_gate({"source": source, **spec}, ATTEMPT)


def test_conditions(step, write):
    step(sql="from range(3)", target="t")
    tables = ("t", write("a.csv", "a,b\n"), [{"a": 1}], [], "nowhere", None)
    assert list(map(table_exists, tables)) == [True, True, True, True, False, False]
    assert list(map(table_empty, tables)) == [False, True, False, True, True, True]
    assert list(map(row_count, tables)) == [3, 0, 1, 0, 0, 0]


def test_a_query_gives_a_value_a_row_or_nothing():
    assert run_query("select sum(range) from range(4)", ATTEMPT) == 6
    assert run_query("select $run_id as a, 2 as b", ATTEMPT) == {"a": "run", "b": 2}
    assert run_query("from range(0)", ATTEMPT) is None
    with pytest.raises(TableError, match="more than one row"):
        run_query("from range(2)", ATTEMPT)


def test_freshness(step, write):
    step([{"at": datetime.now(UTC) - timedelta(hours=2)}], target="t")
    assert gate("t", freshness="1h")["age_seconds"] < 3600
    with pytest.raises(TableError, match=r"gate on t: it is 2:00:\d\d old, and may be 1:00:00"):
        gate("t", freshness={"max_age": "1h", "column": "at"})
    os.utime(write("a.csv", "a,b\n"), (0, 0))
    with pytest.raises(TableError, match=r"0, below the minimum of 1; it is \d+ days"):
        gate("a.csv", freshness="1d", row_count={"min": 1})


def test_a_change_in_the_row_count(step):
    step(sql="from range(10)", target="t")
    assert gate("t", change={"max_drop": "0%"})["previous_row_count"] is None
    step(sql="from range(2)", target={"path": "t", "mode": "append"})
    DeltaTable("t").optimize.compact()
    assert gate("t", change={"max_growth": "20%"})["previous_row_count"] == 10
    with pytest.raises(TableError, match="grew from 10 to 12, by more than 19%"):
        gate("t", change={"max_growth": "19%"})
    with pytest.raises(TableError, match="fell from 100 to 12"):
        gate("t", change={"max_drop": "50%", "since": 100})


def test_an_unknown_table_is_named_with_the_step_s_own(step):
    with pytest.raises(TableError, match=r"no table 'rwa'. Did you mean 'raw'\?"):
        step([{"a": 1}], sql="from rwa")


def test_the_outputs_of_a_mapped_data_step_are_one_table(step, rows, write):
    appended = [step([{"a": a}], target={"path": "t", "mode": "append"}) for a in (1, 2)]
    others = [step([{"b": "x", "a": 3}]), write("more.csv", "a\n4\n")]
    found = step([*appended, *others])
    assert rows(found, "a", "b") == [(1, None), (2, None), (3, "x"), (4, None)]
    assert row_count([others[0]] * 70) == 70


def test_one_assertion_may_hold_several_checks(step):
    checks = [{"row_count": 1, "unique": "a", "not_null": "a"}, "a > 1"]
    with pytest.raises(TableError, match=r"(?s)maximum of 1; a is not unique.*`a > 1` is not"):
        step([{"a": 1}, {"a": 1}], assert_=checks)
