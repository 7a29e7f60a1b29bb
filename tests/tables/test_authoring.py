"""Data steps in files and in Python, as far as the plan."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from dagrun import tables
from dagrun.authoring.dag import Dag
from dagrun.authoring.files import json_schema, read_data
from dagrun.authoring.loading import load
from dagrun.errors import PipelineError
from dagrun.tables import sql, table, tasks
from dagrun.tables.authoring.compiling import SPECS
from dagrun.tables.extension import EXTENSION, task_name

WAREHOUSE = Path(__file__).parents[2] / "examples" / "warehouse" / "warehouse.yaml"


@pytest.fixture
def plan(write):
    return lambda text: load(write("p.yaml", text)).plan()


def edges(plan):
    return {(edge.source, edge.target) for edge in plan.edges}


def test_each_kind_of_data_step_has_a_spec_a_task_and_a_function():
    assert set(SPECS) == set(tables.__all__) - {"read_table"}
    assert set(EXTENSION.tasks) == set(map(task_name, SPECS))
    assert [kind for kind in SPECS if not hasattr(tasks, kind)] == []


@pytest.mark.parametrize("kind", SPECS)
def test_a_data_step_documents_each_of_its_keywords(kind):
    keys = {field.alias or name for name, field in SPECS[kind].model_fields.items()}
    keys -= {"query", "read"}  # the first is positional, and only files use the second
    documented = re.findall(r"(\w+?)_?[:`]", getattr(tables, kind).__doc__)
    assert keys - set(documented) == set()


def test_edges_come_from_paths_and_references(plan):
    found = plan("""
        params: {day: {default: mon}}
        steps:
          bad: {table: {sources: {q: "lake/my_orders_quarantine"}}}
          all: {table: {sources: {a: "out/*.csv", b: "${steps.bad}"}}}
          load:
            table:
              sources: {raw: raw.csv}
              validate: {name: r, rule: "day = ${param.day}"}
              naming: {table: snake_case}
              target: lake/My Orders
              exports: out/${param.day}.csv
          anywhere: {table: {sources: {a: {path: "${steps.bad.path}"}}}}
          check: {gate: {source: ./lake/my_orders, row_count: 1}}
    """)
    assert edges(found) == {
        *(("load", "bad"), ("load", "all"), ("load", "check")),
        *(("bad", "all"), ("bad", "anywhere")),
    }


def test_a_lookup_is_read_after_its_producer_or_the_pre_steps(plan):
    found = plan("""
        lookups:
          made: {source: lake/dim, key: id}
          given: {source: codes.csv, key: id}
          lazy: {source: "${steps.dim}", key: id, read: on_demand}
          spare: {source: spare.csv, key: id}
        pre_steps:
          - {sql: {query: from given, lookups: given, sources: {d: lake/dim}}}
        steps:
          fact: {table: {sql: from made, lookups: [made, given, lazy]}}
          dim: {table: {sql: select 1 as id, target: lake/dim}}
    """)
    assert {("dim", "lookup-made"), ("pre-1", "lookup-given"), ("dim", "fact")} <= edges(found)
    assert set(found.order) == {"pre-1", "lookup-made", "lookup-given", "fact", "dim"}
    assert found.notes == (
        "lookup made: produced by dim; read once; used by fact",
        "lookup given: produced by no step; read once; used by pre-1, fact",
        "lookup lazy: produced by dim; read on demand; used by fact",
        "lookup spare: produced by no step; read once; used by no step",
    )


@pytest.mark.parametrize(("when", "readers"), [("null", ["a"]), ("1 > 2", ["a", "b"])])
def test_stages_share_a_lookup_unless_the_first_may_be_skipped(plan, when, readers):
    steps = "steps: {s: {table: {sql: from x, lookups: x}}}"
    lookups = "lookups: {x: {source: x.csv, key: id}}"
    found = plan(f"{lookups}\nstages: {{a: {{when: {when}, {steps}}}, b: {{{steps}}}}}")
    assert [id for id in found.order if "lookup" in id] == [f"{s}/lookup-x" for s in readers]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("targt: t", "unknown key 'targt'. Did you mean 'target'?"),
        ("target: {path: t, mode: merge}", "mode merge needs `keys`"),
        ("target: {path: t.csv, mode: append}", "needs format delta"),
        ("target: {path: t, mode: '${input}'}", "a reference cannot stand here"),
        ("exports: [t.csv, ./t.csv]", "writes 't.csv' twice"),
        ("target: s3://bucket/t", "is a URL"),
        ("load: {mode: delta_cdf, column: n}", "takes no watermark column"),
        ("load: {mode: watermark, column: n}", "needs a target with format delta"),
        ("validate: {name: r, rule: a > 0}", "Set `quarantine`, or a `target`"),
        ("sql: from raw where a = '${input}'", "cannot stand inside quotes"),
        ("sql: selec 1", 'syntax error at or near "selec"'),
        ("sql: from raw; from raw", "several statements"),
        ("sql: drop table raw", "must be a query"),
        ("sql: select $day", "uses $day, which has no value"),
        ("lookups: [nope]", "'nope' is not among the `lookups`"),
        ("naming: {column_set: nope}", "'nope' is not among the `column_sets`"),
    ],
)
def test_a_fault_is_one_problem_on_its_line(plan, line, message):
    with pytest.raises(PipelineError) as caught:
        plan(f"steps:\n  a:\n    table:\n      sources: {{raw: a.csv}}\n      {line}\n")
    [problem] = caught.value.problems
    assert message in problem.message
    assert problem.line == 5


def test_a_faulty_lookup_is_reported_where_it_is_declared(plan):
    with pytest.raises(PipelineError) as caught:
        plan("lookups: {x: {source: x.csv}}\nsteps: {a: {table: {sql: from x, lookups: x}}}")
    assert str(caught.value) == "p.yaml:1: lookup 'x': key: this is required."


def test_the_schema_knows_data_steps():
    validator = Draft202012Validator(json_schema())
    assert validator.is_valid(read_data(WAREHOUSE))
    assert not validator.is_valid({"steps": {"a": {"table": {"sorces": {}}}}})


def test_python_steps_have_edges_and_are_checked_at_once():
    dag = Dag()
    out = dag.param("out", str, "lake/t")
    dag.add(table(sql="select 1 as a", target=out, id="first"))
    dag.add(sql("select count(*) from t", sources={"t": "lake/t"}))
    assert edges(dag.plan()) == {("first", "sql")}
    with pytest.raises(PipelineError, match="Did you mean 'target'"):
        table(sql="select 1", targt="t")
    with pytest.raises(PipelineError, match="Pass a handle"):
        table(sql="select 1", target="lake/${param.out}")


def test_without_the_extra_a_step_says_how_to_install_it():
    script = f"""
import sys
sys.modules.update(duckdb=None, pyarrow=None, deltalake=None)
from dagrun import extensions
extensions.installed()
assert "pydantic" not in sys.modules
from dagrun.authoring.files import json_schema, read_leniently
from pathlib import Path
json_schema()
print(*read_leniently(Path({str(WAREHOUSE)!r}))[1], sep="\\n")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr == ""
    assert done.stdout.count("pip install '.[tables]'") == 1


def test_sql_that_names_a_lookup_uses_it(plan):
    found = plan("""
        lookups: {shops: {source: shops.csv, key: id}}
        steps:
          joins: {table: {sources: {raw: a.csv}, sql: from raw join SHOPS using (id)}}
          counts: {sql: select count(*) from shops}
          checks:
            table:
              sources: {raw: a.csv}
              validate: {name: known, rule: id in (select id from shops), severity: warn}
          column: {sql: select 1 as shops}
          defines: {sql: with shops as (select 1) from shops}
          hides: {table: {sources: {shops: a.csv}, sql: from shops}}
    """)
    assert edges(found) == {("lookup-shops", user) for user in ("joins", "counts", "checks")}


def test_a_wrong_format_is_one_problem(plan):
    with pytest.raises(PipelineError, match=r"^[^\n]*raw.format: give .* 'jsonl'\?$"):
        plan("steps: {a: {table: {sources: {raw: {path: a, format: json}}}}}")
