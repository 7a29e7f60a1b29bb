"""Data steps in real runs: the warehouse example, with and without a worker that is killed."""

import os
import shutil
from contextlib import chdir
from decimal import Decimal
from pathlib import Path

import pytest

from dagrun import Dag, LocalCluster, task
from dagrun.tables import gate, lookup, read_table, sql, table

EXAMPLE = Path(__file__).parents[2] / "examples" / "warehouse"

# A worker that imports this dies once at each moment for which the test has left a file.
KILLER = """
import os, pathlib, signal
import pyarrow
import dagrun
from dagrun.tables import session, step

def die_if_asked(moment):
    request = pathlib.Path(f"kill-{dagrun.context().step_id.rpartition('/')[2]}-{moment}")
    if request.exists():
        request.unlink()
        os.kill(os.getpid(), signal.SIGKILL)

def write_delta(*args, write=step.write_delta, **keywords):
    die_if_asked("before")
    write(*args, **keywords)
    die_if_asked("after")

def batches(reader):
    yield from reader
    die_if_asked("during")

def dying(start):
    def stream(*args):
        reader = start(*args)
        return pyarrow.RecordBatchReader.from_batches(reader.schema, batches(reader))
    return stream

if os.getpid() != TESTS_PID:
    step.write_delta = write_delta
    for name in ("stream", "stream_stored"):
        setattr(session.Session, name, dying(getattr(session.Session, name)))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warehouse")
    shutil.copytree(
        EXAMPLE, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("lake", ".*")
    )
    (folder / "killer.py").write_text(KILLER.replace("TESTS_PID", str(os.getpid())))
    return folder


@pytest.fixture(scope="module")
def one_slot(folder):
    with chdir(folder):
        cluster = LocalCluster(1, include=["killer.py"], home=folder / ".dagrun")
    with cluster:
        yield cluster


@pytest.mark.slow
def test_the_warehouse_loads_only_changes_and_survives_kills(one_slot, folder, monkeypatch, rows):
    monkeypatch.chdir(folder)
    first = one_slot.submit("warehouse.yaml").wait(120)
    assert list(first.output.values()) == [3, 3, 0, 3, 1]
    flow = [("orders", "read", 4), ("read", "written", 3), ("read", "quarantined", 1)]
    assert list(first.steps["facts/sales"].flow) == flow

    for moment in ("product-during", "sales-before", "sales-after"):
        Path(f"kill-{moment}").touch()
    second = one_slot.submit("warehouse.yaml", params={"data": "data/day2"}).wait(120)
    assert list(second.output.values()) == [2, 2, 1, 2, 0]
    assert [second.steps[id].attempts for id in ("dimensions/product", "facts/sales")] == [2, 3]

    runs = first.run_id, second.run_id
    assert rows("lake/dim_customer", "customer_id", "postal_code", "country", "_run_id") == [
        ("0001", "01067", "Germany", runs[0]),
        ("0002", "06000", "France", runs[1]),
        ("0003", "10005", "Namibia", runs[0]),
        ("0004", "78462", "Germany", runs[1]),
    ]
    prices = {"FLOUR": Decimal("19.00"), "SALT": Decimal("3.20"), "SUGAR": Decimal("11.75")}
    assert dict(rows("lake/dim_product", "sku", "price")) == prices
    amounts = [(1, 74), (2, 23.5), (3, 120), (5, 38), (6, 16)]
    assert rows("lake/fact_sales", "order_id", "amount") == amounts
    assert rows("lake/fact_sales_quarantine", "order_id", "_rule") == [(4, "known_customer")]
    revenue = "country,orders,revenue\nFrance,2,39.50\nGermany,2,112.00\nNamibia,1,120.00\n"
    assert Path("lake/revenue_by_country.csv").read_text() == revenue


@task
def sales():
    return [{"shop": "a", "amount": 3}, {"shop": "a", "amount": 4}, {"shop": "b", "amount": 1}]


@task
def as_rows(output):
    return read_table(output).to_pylist()


def test_tables_pass_between_python_tasks_and_data_steps(one_slot, tmp_path):
    dag = Dag()
    shops = dag.add(lookup([{"shop": "a", "city": "Lyon"}], key="shop"))
    joined = table(
        sources={"sales": dag.add(sales)},
        lookups={"shops": shops},
        sql="select city, amount from sales join shops using (shop) where amount >= $least",
        params={"least": dag.param("least", int)},
    )
    stored = dag.add(table(sources={"t": dag.add(joined)}, target=tmp_path / "t.parquet"))
    checked = dag.add(gate(stored, row_count=1))
    total = dag.add(sql("select sum(amount) from t", sources={"t": tmp_path / "t.parquet"}))
    back = dag.add(as_rows, stored)
    result = one_slot.submit(dag, params={"least": 4}).wait(120)
    assert result[back] == [{"city": "Lyon", "amount": 4}]
    assert (result[total], result[checked]["row_count"]) == (4, 1)


HOOKS = """
params: {name: string, renames: dict}
variables: {most: int}
column_sets: {given: {map: "${param.renames}"}}
pre_steps:
  - {sql: "select length(${param.name})", set_var: most}
steps:
  parts:
    for_each: [1, 2]
    when: not table_exists('out')
    table:
      sql: select ${item} as a, ${var.most} as most, ${param.name} as name
      naming: {column_set: given}
      target: out/${item}.parquet
  all:
    table: {sources: {parts: out/*.parquet}}
    post_steps:
      - {check: "row_count(${steps.all}) == 2 and not table_empty('out')", on_failure: abort}
"""


@pytest.mark.parametrize("run", ["inline"], indirect=True)
def test_hooks_conditions_maps_and_bound_parameters(run, write, rows):
    name = "'; -- ${x}"
    result = run(write("p.yaml", HOOKS), params={"name": name, "renames": {"a": "item"}})
    assert rows(result.output, "item", "most", "name") == [(1, 10, name), (2, 10, name)]


@pytest.mark.parametrize("run", ["inline"], indirect=True)
def test_only_a_missing_table_is_retried(run, write):
    steps = "{bad: {table: {sql: select nope}}, gone: {table: {sources: {a: gone.csv}}}}"
    text = f"{{defaults: {{retries: 1, backoff: 0, on_failure: continue}}, steps: {steps}}}"
    result = run(write("p.yaml", text), check=False)
    assert [result.steps[id].attempts for id in ("bad", "gone")] == [1, 2]


def test_a_map_runs_over_the_rows_of_a_table(run):
    dag = Dag()
    dag.map(dict, dag.add(table(sql="select range as n from range(2)")))
    assert run(dag).output == [{"n": 0}, {"n": 1}]
