"""Targets, assertions and exports."""

import os
from datetime import datetime
from pathlib import Path

import pytest
from deltalake import DeltaTable

from dagrun.tables import read_table
from dagrun.tables.errors import TableError
from dagrun.tables.scratch import scratch_folder

TWO = [{"id": 1, "v": "a"}, {"id": 2, "v": None}]
MERGE = {"path": "t", "mode": "merge", "keys": "id"}
FAILS_LATE = (
    "select case when range < 300000 then range else error('boom') end as id from range(300001)"
)


@pytest.mark.parametrize("path", ["t", "a/t.parquet", "t.csv", "t.tsv", "t.csv.gz", "t.jsonl"])
def test_an_overwrite_is_whole_or_not_at_all(step, rows, path):
    step([{"other": 0}], target=path)
    assert step(TWO, target=path)["rows_written"] == 2
    with pytest.raises(TableError, match="boom"):
        step(sql=FAILS_LATE, target=path)
    assert rows(path) == [(1, "a"), (2, None)]
    assert list(Path().rglob(".dagrun*")) == []


def test_a_merge_writes_only_what_differs(step, rows):
    target = MERGE | {"audit": {"run": "$run_id"}}
    step(TWO, run="first", target=target)
    assert step(TWO, target=target)["rows_written"] == 0
    assert DeltaTable("t").version() == 0
    later = [{"ID": 1, "v": "a"}, {"ID": 2, "v": "b"}, {"ID": 3, "v": "c"}]
    assert step(later, run="later", target=target)["rows_written"] == 2
    assert rows("t") == [(1, "a", "first"), (2, "b", "later"), (3, "c", "later")]


def test_a_change_hash_says_what_counts_as_a_change(step):
    spec = {"keys": {"change_hash": {"name": "h", "columns": "v"}}, "target": MERGE}
    batches = ([{"id": 1, "v": v, "seen": seen}] for v, seen in ((1, 1), (1, 2), (2, 2)))
    assert [step(batch, **spec)["rows_written"] for batch in batches] == [1, 0, 1]


def test_repeated_keys_need_an_order(step, rows):
    repeats = [{"id": 1, "n": 2}, {"id": 1, "n": 1}]
    with pytest.raises(TableError, match=r"2 rows have id = '1'.*`target\.order_by`"):
        step(repeats, target=MERGE)
    with pytest.raises(TableError, match="id = null"):
        step([{"id": None, "n": 1}], target=MERGE)
    assert rows(step(repeats * 2, target=MERGE | {"order_by": "n"})) == [(1, 2)]


@pytest.mark.parametrize("target", [MERGE, {"path": "t", "mode": "append"}])
def test_a_table_keeps_its_columns_and_types(step, rows, target):
    step(TWO[:1], target=target)
    with pytest.raises(TableError, match=r"'2\.5', which BIGINT cannot hold"):
        step([{"id": 2.5}], target=target)
    with pytest.raises(TableError, match=r"no column 'w'.*`target\.new_columns`"):
        step([{"id": 2, "w": 1}], target=target)
    step([{"id": 2.0, "w": 1}], target=target | {"new_columns": "drop"})
    step([{"id": 3, "v": 7, "w": 1}], target=target | {"new_columns": "add"})
    assert rows("t") == [(1, "a", None), (2, None, None), (3, "7", 1)]


def test_a_merge_can_add_a_column_to_rows_that_it_updates(step, rows):
    step(TWO, target=MERGE)
    step(
        [{"id": 1, "w": (noon := datetime(2026, 1, 1, 12))}], target=MERGE | {"new_columns": "add"}
    )
    assert rows("t") == [(1, "a", noon), (2, None, None)]


def test_a_nested_value_is_never_altered(step, rows):
    step([{"id": 1, "s": {"a": 1, "b": []}}], target=MERGE)
    for misfit in ({"a": 2.5, "b": []}, {"a": 2, "b": [], "c": 1}):
        with pytest.raises(TableError, match="cannot hold"):
            step([{"id": 1, "s": misfit}], target=MERGE)
    step([{"id": 1, "s": {"b": ["x"], "a": 2.0}}], target=MERGE)
    assert rows("t") == [(1, {"a": 2, "b": ["x"]})]


def test_partitions(step, rows):
    target = MERGE | {"partition_by": "v"}
    step([{"id": 1, "v": "a/b c"}, {"id": 2, "v": "007"}], target=target)
    step([{"id": 1, "v": None}, {"id": 3, "v": "a/b c"}], target=target)
    assert rows(read_table("t"), "id", "v") == [(1, None), (2, "007"), (3, "a/b c")]
    with pytest.raises(TableError, match="partitioned by v"):
        step(TWO, target=MERGE | {"partition_by": "id"})
    assert rows(step([{"other": 1}], target="t")) == [(1,)]


def test_types_that_delta_lacks(step):
    sql = "select sum(1) as a, 200::utinyint as b, time '10:00' as c, null as d"
    for _ in range(2):
        step(sql=sql, target={"path": "t", "mode": "append"})
    assert read_table("t").to_pylist() == [{"a": 1, "b": 200, "c": "10:00:00", "d": None}] * 2


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("folder", "exists and is no Delta table"),
        ({"path": "tasks.py", "format": "csv"}, "must end in"),
        ("t[1]", "cannot use a path with"),
    ],
)
def test_a_target_spares_what_is_not_a_table(step, write, target, message):
    write("folder/notes.md", "mine")
    with pytest.raises(TableError, match=message):
        step(TWO, target=target)
    assert os.listdir() == ["folder"]


def test_assertions_and_exports_see_the_whole_target(step, rows, caplog):
    append = {"path": "t", "mode": "append"}
    holding = [{"row_count": 2}, {"unique": "id"}, {"not_null": "id"}, {"expression": "id > 0"}]
    step(TWO[:1], target=append)
    step(TWO[1:], target=append, assert_=holding, exports=["t.csv", "out/t.parquet"])
    assert rows("t.csv") == rows("out/t.parquet") == rows("t")
    failing = [
        {"row_count": {"max": 2}},
        {"unique": "id"},
        {"not_null": ["id", "v"]},
        {"expression": "id = 1"},
        {"expression": "sum(id) = 0", "severity": "warn"},
    ]
    with pytest.raises(TableError) as caught:
        step(TWO[:1], target=append, assert_=failing, exports="never.csv")
    assert str(caught.value).splitlines() == [
        "assert[0]: in t, the row count is 3, above the maximum of 2.",
        "assert[1]: in t, id is not unique: 2 rows have id = '1'.",
        "assert[2]: in t, 'v' is null in 1 of the rows.",
        "assert[3]: in t, `id = 1` is not true for 1 of 3 rows.",
    ]
    assert "`sum(id) = 0` is not true" in caplog.text
    assert not Path("never.csv").exists()


def test_a_step_works_on_more_data_than_its_memory(step):
    summary = step(
        sql="select range as id, repeat('x', 400) || range as text from range(500_000)",
        validate={"name": "r", "rule": "id > 0"},
        memory_limit="150MB",
        target="t",
    )
    assert (summary["rows_written"], summary["rows_quarantined"]) == (499_999, 1)


def test_changes_that_deltalake_cannot_hold_are_merged_by_a_rewrite(step, rows, monkeypatch):
    step([{"id": id, "v": "old", "kept": id} for id in (1, 2, 3)], target=MERGE)
    merge = DeltaTable.merge
    monkeypatch.setattr(
        DeltaTable, "merge", lambda *given, **more: merge(*given, **more | {"max_spill_size": 1})
    )
    changes = [{"op": op, "id": id, "v": "new"} for op, id in (("u", 1), ("d", 2))]
    inserts = "from raw union all by name select 'i' as op, range as id from range(4, 200_000)"
    summary = step(changes, load={"mode": "cdc", "operation": "op"}, sql=inserts, target=MERGE)
    assert (summary["rows_written"], summary["rows_deleted"]) == (199_997, 1)
    first = read_table("t", filter="id <= 4")
    assert rows(first) == [(1, "new", 1), (3, "old", 3), (4, None, None)]
    assert next(DeltaTable("t").history())["operation"] == "WRITE"


def test_only_an_abandoned_scratch_folder_is_swept():
    (abandoned := Path(".dagrun-table-left")).mkdir()
    with scratch_folder(Path()) as in_use:
        for folder in (abandoned, in_use):
            os.utime(folder, (0, 0))
        with scratch_folder(Path()):
            assert (abandoned.exists(), in_use.exists()) == (False, True)
