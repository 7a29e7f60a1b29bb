"""Incremental loads: watermarks, change data and change feeds."""

import json
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from deltalake import DeltaTable

from dagrun.tables.errors import TableError

APPEND = {"path": "t", "mode": "append"}
MERGE = {"path": "t", "mode": "merge", "keys": "id"}
BY_N = {"mode": "watermark", "column": "n"}
CDC = {"mode": "cdc", "operation": "op"}


def numbered(*numbers):
    return [{"n": n} for n in numbers]


def changes(*given):
    return [dict(zip(("op", "id", "v", "n"), change, strict=False)) for change in given]


def test_a_watermark_takes_only_new_rows_and_an_empty_window_keeps_it(step, rows):
    def load(*numbers):
        summary = step(numbered(*numbers), load=BY_N, target=APPEND)
        return summary["rows_read"], summary["watermark"]

    assert [load(8, 9), load(8, 9, 10), load(8), load(10, 11)] == [
        *((2, "9"), (1, "10"), (0, "10"), (1, "11"))
    ]
    assert sorted(rows("t")) == [(8,), (9,), (10,), (11,)]
    assert DeltaTable("t").version() == 2


def test_the_mark_is_in_the_commit_that_has_the_data(step):
    step(numbered(1), load=BY_N, target=APPEND)
    [commit] = Path("t/_delta_log").glob("*.json")
    actions = {
        k: v for line in commit.read_text().splitlines() for k, v in json.loads(line).items()
    }
    assert json.loads(actions["commitInfo"]["dagrun"])["mark"]["value"] == "1"
    assert "add" in actions


@pytest.mark.parametrize("target", [APPEND, MERGE | {"keys": "n"}])
def test_the_mark_is_taken_before_transforms(step, target):
    spec = {"load": BY_N, "sql": "from raw where n < 2", "target": target}
    assert step(numbered(1, 2), **spec)["watermark"] == "2"
    assert step(numbered(1, 2, 3), **spec)["watermark"] == "3"
    assert step(numbered(1, 2, 3), **spec)["rows_read"] == 0


def test_a_format_parses_a_text_column(step, write):
    load = {"mode": "watermark", "column": "day", "format": "%d/%m/%Y"}
    write("a.csv", "id,day\n1,02/01/2026\n")
    assert step("a.csv", load=load, target=APPEND)["watermark"] == "2026-01-02 00:00:00"
    write("a.csv", "id,day\n1,02/01/2026\n2,01/02/2026\n")
    assert step("a.csv", load=load, target=APPEND)["rows_written"] == 1


def test_iso_text_is_ordered_by_time(step):
    step(numbered("2026-01-01T12:00:00+02:00"), load=BY_N, target=APPEND)
    summary = step(numbered("2026-01-01T11:00:00Z"), load=BY_N, target=APPEND)
    assert (summary["rows_written"], summary["watermark"]) == (1, "2026-01-01 11:00:00+00")


@pytest.mark.parametrize(
    ("source", "load", "message"),
    [
        (numbered(2, None), BY_N, "no value in 1 of the rows"),
        (numbered(2.0, float("nan")), BY_N, "no value in 1 of the rows"),
        (numbered("9", "10"), BY_N, "which is text. Set `load.format`"),
        (numbered("x"), BY_N | {"format": "%Y"}, "does not fit the format %Y"),
        ([{"m": 5}], BY_N | {"column": "m"}, "watermark is 1, of column 'n'"),
        (changes(("x", 1)), CDC, "op = 'x', which is none of"),
    ],
)
def test_a_load_that_could_lose_rows_is_refused(step, source, load, message):
    step(numbered(1), load=BY_N, target=APPEND)
    with pytest.raises(TableError, match=message):
        step(source, load=load, target=APPEND)


def test_each_load_has_its_own_mark_which_outlasts_upkeep(step):
    step(numbered(5), load=BY_N, target=APPEND)
    assert step(numbered(1), id="other", load=BY_N, target=APPEND)["rows_written"] == 1
    table = DeltaTable("t")
    table.optimize.compact()
    table.create_checkpoint()
    renamed = {"id": "renamed", "load": BY_N | {"name": "load"}, "target": APPEND}
    assert step(numbered(5, 6), **renamed)["rows_written"] == 1
    Path("t/_delta_log", f"{1:020}.json").unlink()
    with pytest.raises(TableError, match="cleaned from the log"):
        step(numbered(1), id="other", load=BY_N, target=APPEND)


def test_a_first_load_with_no_rows_does_not_fix_the_types(step, write, rows):
    for text in ("n,v\n", "n,v\n", "n,v\n1,2.5\n", "n,v\n"):
        step(write("a.csv", text), load=BY_N, target=APPEND)
    assert rows("t") == [(1, 2.5)]


@pytest.mark.parametrize("load", ["full", BY_N])
@pytest.mark.parametrize("target", [APPEND, MERGE | {"keys": "n"}])
def test_a_second_attempt_repeats_no_row_and_reports_the_same(step, rows, load, target):
    spec = {"load": load, "target": target, "validate": {"name": "r", "rule": "n <> 3"}}
    step(numbered(1), **spec)
    first, second = (step(numbered(2, 3), run="same", **spec) for _ in range(2))
    assert first == second
    assert (first["rows_written"], rows("t"), rows("t_quarantine", "n")) == (
        1,
        [(1,), (2,)],
        [(3,)],
    )


def test_runs_side_by_side_load_each_row_once(step, rows):
    for numbers in ([1, 2], [1, 2, 3]):
        with ThreadPoolExecutor() as pool:
            runs = [pool.submit(step, numbered(*numbers), load=BY_N, target=APPEND) for _ in "abc"]
        assert [run.result()["rows_written"] for run in runs].count(0) == 2
        assert rows("t") == [(n,) for n in numbers]


def test_a_delete_advances_the_mark_and_needs_no_values(step, rows):
    spec = {
        "load": CDC | {"column": "n"},
        "target": MERGE,
        "validate": {"name": "has_v", "rule": "v is not null"},
    }
    first = changes(("U", 1, "late", 3), ("I", 1, "early", 1), ("I", 2, "b", 2), ("D", 9, None, 2))
    step(first, **spec)
    assert rows("t") == [(1, "late", 3), (2, "b", 2)]
    summary = step(first + changes(("delete", 2, None, 4)), **spec)
    assert [summary[key] for key in ("rows_read", "rows_deleted", "watermark")] == [1, 1, "4"]
    assert rows("t") == [(1, "late", 3)]


def test_changes_in_batches_match_a_dict(step, rows):
    chance, expected = random.Random(7), {}
    for _ in range(5):
        batch = [
            (chance.choice("iud"), chance.randrange(8), chance.randrange(3)) for _ in range(12)
        ]
        for op, id, v in batch:
            expected[id] = None if op == "d" else v
        step(changes(*batch), load=CDC, sql="select id, v, op from raw", target=MERGE)
        assert rows("t") == sorted(pair for pair in expected.items() if pair[1] is not None)


def test_the_later_row_wins_a_tie(step, rows):
    source = [{"id": 1, "n": 5, "rowid": rowid} for rowid in (9, 1)]
    assert rows(step(source, load=BY_N, target=MERGE)) == [(1, 5, 1)]


def test_sql_must_keep_what_a_merge_needs(step, rows):
    source = changes(("i", 1, "a"), ("u", 1, "b"))
    spec = {"load": CDC, "target": MERGE, "sources": {"ids": [{"id": 1}]}}
    with pytest.raises(TableError, match="needs column 'op'"):
        step(source, sql="select id, v from raw", **spec)
    with pytest.raises(TableError, match="nothing says which is the latest"):
        step(source, sql="select id, v, op from ids join raw using (id)", **spec)
    step(source, sql="select raw.* from ids join raw using (id)", **spec)
    assert rows("t") == [(1, "b")]


def test_a_change_feed_is_followed_by_version(step, rows):
    upstream = {"load": CDC, "target": MERGE | {"path": "up", "change_feed": True}}

    def follow():
        summary = step("up", load="delta_cdf", sql="from raw where v <> 'hidden'", target=MERGE)
        assert rows("t") == [row for row in rows("up") if row[1] != "hidden"]
        return summary["rows_read"], summary["watermark"]

    step(changes(("i", 1, "a"), ("i", 2, "b"), ("i", 3, "c")), **upstream)
    assert [follow(), follow()] == [(3, "0"), (0, "0")]
    step(changes(("u", 1, "x"), ("d", 2, "b"), ("u", 3, "hidden")), **upstream)
    step(changes(("u", 1, "y"), ("i", 2, "back")), **upstream)
    assert follow() == (5, "2")
    step([{"id": 1, "v": "y"}, {"id": 4, "v": "d"}], target="up")
    follow()
    shutil.rmtree("up")
    step(changes(("i", 1, "a")), **upstream)
    with pytest.raises(TableError, match="not the table that the last load read"):
        follow()


def test_a_change_feed_must_be_on(step):
    step(numbered(1), target="up")
    with pytest.raises(TableError, match="`change_feed: true`"):
        step("up", load="delta_cdf", target=APPEND)
    step(numbered(2), target={"path": "up", "mode": "append", "change_feed": True})
    assert step("up", load="delta_cdf", target=APPEND)["rows_written"] == 2
