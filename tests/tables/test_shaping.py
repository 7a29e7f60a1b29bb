"""SQL, rules, names, keys and mapping."""

import hashlib
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from dagrun.tables.errors import TableError
from dagrun.tables.names import styled

ORDERS = [{"id": 1, "amount": 5}, {"id": 2, "amount": -1}, {"id": 3, "amount": None}]
POSITIVE = {"name": "positive", "rule": "amount > 0"}


def test_each_query_reads_the_one_before(step, rows):
    queries = [
        "from raw where id < 3;",
        "select id * 2 as n from previous -- doubled",
        "from previous",
    ]
    assert rows(step(ORDERS, sql=queries)) == [(2,), (4,)]
    assert rows(step(ORDERS[:2], sql="pivot raw on id using sum(amount)")) == [(5, -1)]


def test_values_and_names_stay_text(step, rows):
    text = "x'); drop table raw; -- $run_id ${param.a}"
    name = 'a"; `b`.c'
    spec = {
        "sql": "select *, $text as t from raw",
        "params": {"text": text},
        "validate": {"name": text, "rule": "t = $text"},
        "keys": {"business": name, "change_hash": "h"},
        "target": {"path": "it's", "mode": "merge", "keys": name},
    }
    step([{name: text, "v": 1}], **spec)
    assert rows(step([{name: text, "v": 2}], **spec), name, "v", "t") == [(text, 2, text)]


def test_bad_sql_names_its_query(step):
    with pytest.raises(TableError, match=r'(?s)sql\[1\]: .*"amout".*amount') as caught:
        step(ORDERS, sql=["from raw", "select amout from previous"])
    assert "__dagrun" not in str(caught.value)


def test_a_lookup_is_filtered_narrowed_and_checked(step, rows):
    names = [{"id": 1, "name": "a", "old": False}, {"id": 1, "name": "b", "old": True}]
    lookup = {"source": names, "key": "id", "values": "name"}
    sql = "from raw join names using (id)"
    joined = step(ORDERS, sql=sql, lookups={"names": lookup | {"filter": "not old"}})
    assert rows(joined) == [(1, 5, "a")]
    assert len(step(ORDERS, sql=sql, lookups={"names": lookup | {"unique": False}})) == 2
    with pytest.raises(TableError, match="lookup 'names': 2 rows have id = '1'"):
        step(ORDERS, sql=sql, lookups={"names": lookup})


def test_severities(step, rows, caplog):
    rules = [
        POSITIVE,
        {"name": "known", "rule": "amount is not null"},
        {"name": "even", "rule": "id % 2 = 0", "severity": "warn"},
        {"name": "first", "rule": "id = 1", "severity": "info"},
    ]
    summary = step(ORDERS, validate=rules, target="t")
    assert [summary[f"rows_{n}"] for n in ("read", "written", "quarantined")] == [3, 1, 2]
    assert summary["rules"] == {"positive": 2, "known": 1, "even": 2, "first": 2}
    assert rows("t") == [(1, 5)]
    assert rows("t_quarantine", "id", "_rule") == [(2, "positive"), (3, "positive, known")]
    assert "2 rows break rule 'even'" in caplog.text


def test_a_fatal_rule_fails_before_any_write(step):
    rules = [POSITIVE, {"name": "small", "rule": "id < 3", "severity": "fatal"}]
    with pytest.raises(TableError, match=r"1 row breaks rule 'small'.*id = '3'"):
        step(ORDERS, validate=rules, target="t", exports="t.csv")
    assert list(Path().iterdir()) == []


def test_a_rule_must_be_a_condition(step):
    with pytest.raises(TableError, match="gives BIGINT"):
        step(ORDERS, validate={"name": "r", "rule": "amount"}, target="t")


def test_the_quarantine_follows_the_targets_mode(step, rows):
    append = {"validate": POSITIVE, "target": {"path": "a", "mode": "append"}}
    for batch in (ORDERS, [{"id": 4, "amount": -2.0}], [{"id": 5, "amount": -3.0}], ORDERS[:1]):
        step(batch, **append)
    assert rows("a_quarantine", "id", "amount") == [(2, -1), (3, None), (4, -2), (5, -3)]
    for batch in (ORDERS, ORDERS[:1]):
        step(batch, validate=POSITIVE, target="o")
    assert rows("o_quarantine") == []
    assert len(step(ORDERS, validate=POSITIVE, quarantine="bad.csv")) == 1
    assert rows("bad.csv", "id") == [(2,), (3,)]


@pytest.mark.parametrize(
    ("name", "style", "expected"),
    [
        ("Order ID", "snake_case", "order_id"),
        ("HTTPStatus2xx", "snake_case", "http_status2xx"),
        ("Größe (cm)", "snake_case", "größe_cm"),
        ("_loadedAt", "snake_case", "_loaded_at"),
        ("order_id", "camelCase", "orderId"),
        ("order-id", "PascalCase", "OrderId"),
        ("orderId", "UPPER_SNAKE_CASE", "ORDER_ID"),
        ("orderId", "kebab-case", "order-id"),
    ],
)
def test_styles(name, style, expected):
    assert styled(name, style) == expected


def test_a_table_is_renamed_and_a_collision_refused(step):
    naming = {"columns": "snake_case", "table": "snake_case"}
    assert step(ORDERS, naming=naming, target="Out/My Orders.csv")["path"] == "Out/my_orders.csv"
    with pytest.raises(TableError, match="'Order ID' and 'orderId' would both be 'order_id'"):
        step([{"Order ID": 1, "orderId": 2}], naming="snake_case")


@pytest.mark.parametrize(
    ("reserved", "expected"),
    [
        ("quote", ["order"]),
        ("prefix", ["_order"]),
        ({"strategy": "suffix", "suffix": "_"}, ["order_"]),
        ({"strategy": "rename", "rename": {"order": "rank"}}, ["rank"]),
        ("revert", ["Order!"]),
        ("drop", []),
    ],
)
def test_reserved_words(step, reserved, expected):
    table = step([{"ID": 1, "Order!": 2}], naming={"columns": "snake_case", "reserved": reserved})
    assert table.column_names == ["id", *expected]


def test_a_reserved_word_can_be_an_error(step):
    with pytest.raises(TableError, match="'select' is a reserved word"):
        step([{"select": 1}], naming={"reserved": "error"})


def test_column_sets(step, write):
    def columns(**column_set):
        return step([{"A": 1, "b": 2}], naming={"column_set": column_set}).column_names

    assert columns(map={"a": "b", "b": "a"}) == ["b", "a"]
    assert columns(file=write("m.yaml", "A: x\ngone: y\n"), unmapped="drop") == ["x"]
    assert columns(source=write("m.csv", "old,to\nb,y\n"), **{"from": "old"}) == ["A", "y"]
    with pytest.raises(TableError, match="no name for 'b'"):
        columns(file="m.yaml", unmapped="error")
    with pytest.raises(TableError, match="renames 'gone', which the rows do not have"):
        columns(file="m.yaml", extra="error")
    with pytest.raises(TableError, match="must hold `old: new` pairs"):
        columns(file=write("list.yaml", "[a]"))


def test_keys_follow_the_documented_recipe(step):
    keys = {
        "business": {"columns": ["a", "b"], "name": "bk"},
        "surrogate": ["sk", {"name": "text", "type": "string"}],
        "change_hash": "hash",
    }
    row = {"a": "x|y\\", "b": None, "z": date(2026, 1, 31), "c": 1.5, "d": True}
    [found] = step([row], keys=keys).to_pylist()
    digest = hashlib.sha256(rb"x\|y\\|\N").hexdigest()
    assert (found["bk"], found["text"]) == (r"x\|y\\|\N", digest)
    assert found["sk"] == int(digest[:16], 16) >> 1
    assert found["hash"] == hashlib.sha256(b"1.5|true|2026-01-31").hexdigest()


def test_a_key_does_not_depend_on_its_columns_type(step):
    values = [10, 10.0, Decimal("10.00"), "10", datetime(2026, 1, 2), date(2026, 1, 2), -0.0, None]
    values += [Decimal("0.50"), datetime(2026, 1, 2, 3, 4), datetime(2026, 1, 2, 0, 0, 0, 5)]
    row = {f"c{index}": value for index, value in enumerate(values)}
    keys = {
        "business": {"columns": list(row), "name": "k"},
        "surrogate": {"name": "s", "columns": "c7"},
    }
    [found] = step([row], keys=keys).to_pylist()
    assert found["k"].split("|") == [
        *["10"] * 4,
        *["2026-01-02"] * 2,
        *("0", r"\N", "0.5", "2026-01-02T03:04:00", "2026-01-02T00:00:00.000005"),
    ]
    assert found["s"] is None


def test_mapping_and_audit_columns(step, rows):
    columns = {
        "key": "id",
        "amount": {"type": "decimal(9,2)", "default": 0},
        "twice": {"sql": "id * 2"},
        "origin": {"default": "shop"},
    }
    source = [{"id": 3, "amount": None, "junk": 1}]
    step(source, run="r", target={"path": "t", "columns": columns, "audit": True})
    [(*values, loaded_at)] = rows("t")
    assert values == [3, Decimal("0.00"), 6, "shop", "r"]
    assert loaded_at.tzinfo
    with pytest.raises(TableError, match="nothing takes 'junk'"):
        step(source, target={"path": "t", "columns": columns, "unmapped": "error"})
    step(source, target={"path": "t", "columns": {"key": "id"}, "unmapped": "keep"})
    assert rows("t", "key", "junk") == [(3, 1)]
