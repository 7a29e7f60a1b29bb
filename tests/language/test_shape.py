"""Steps, fan-out, nesting, stages and inferred edges."""

import math
from datetime import date
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pytest

from dagrun import Dag, command, shell
from tests.language import tasks as t


def test_each_kind_of_step_with_typed_parameters(twins):
    dag = Dag()
    day, count = dag.param("day", date), dag.param("count", int, 2)
    sum = dag.add(t.add, count, b=5)
    said = dag.add(command(["echo", day, sum]))
    script = dag.add(shell('echo "<$SAID>"', env={"SAID": said}))
    dag.value({"all": [day, script], "input": dag.input()["who"]})
    text = """
        params: {day: date, count: {type: int, default: 2}}
        steps:
          add: {task: add, with: {a: "${param.count}", b: 5}}
          command: {command: [echo, "${param.day}", "${steps.add}"]}
          shell: {shell: 'echo "<$SAID>"', env: {SAID: "${steps.command}"}}
          value: {value: {all: ["${param.day}", "${steps.shell}"], input: "${input.who}"}}
    """
    result = twins(dag, text, params={"day": "2026-01-31"}, input={"who": "${param.day} $(id)"})
    assert result.output == {
        "all": [date(2026, 1, 31), "<2026-01-31 7>"],
        "input": "${param.day} $(id)",
    }


def test_values_arrive_as_they_were_sent(run):
    sent = [b"\0", 2**80, math.nan, date.min, Decimal("1.10"), UUID(int=1), Path("a"), (1,), {2}]
    dag = Dag()
    dag.add(t.echo, dag.add(t.echo, {(1, 2): sent}))
    assert repr(run(dag).output) == repr({(1, 2): sent})


def test_records_are_built_from_annotations(twins):
    dag = Dag()
    invoice = dag.add(t.bill, t.Line(Decimal("1.10"), date(2026, 1, 2)))
    dag.value([dag.add(t.due, invoice), invoice["lines"][0]])
    text = """
        steps:
          bill: {task: bill, with: [{price: "1.10", day: 2026-01-02}]}
          due: {task: due, with: ["${steps.bill}"]}
          value: {value: ["${steps.due}", "${steps.bill.lines[0]}"]}
    """
    assert twins(dag, text).output == [Decimal("2.20"), t.Line(Decimal("1.10"), date(2026, 1, 2))]


def test_each_consumer_gets_its_own_copy(run):
    dag = Dag()
    shared = dag.add(t.upto, 1)
    dag.value([dag.add(t.append, shared, n) for n in range(1, 4)])
    assert run(dag).output == [[0, 1], [0, 2], [0, 3]]


@pytest.mark.parametrize("count", [0, 1, 30])
def test_a_map_over_a_list_made_at_run_time(twins, count):
    dag = Dag()
    dag.map(t.add, dag.add(t.upto, dag.input()), 10)
    text = """
        steps:
          upto: {task: upto, with: ["${input}"]}
          add: {task: add, for_each: "${steps.upto}", with: ["${item}", 10]}
    """
    result = twins(dag, text, input=count)
    assert result.output == list(range(10, 10 + count))
    assert list(result.steps) == ["upto", *(f"add[{n}]" for n in range(count)), "add"]


def test_a_map_keeps_its_order_whichever_instance_ends_first(run):
    dag = Dag()
    dag.map(shell('sleep "$ITEM"; echo "$ITEM"'), [0.1, 0, 0.02])
    assert run(dag).output == ["0.1", "0", "0.02"]


def test_a_map_over_something_that_is_no_list_fails_its_step(run):
    result = run("steps: {each: {for_each: '${input}', value: 1}}", input="abc")
    assert str(result.error).startswith(
        "step 'each' failed: EvaluationError: for_each takes a list"
    )
    assert result.steps["each"].status == "failed"


def test_a_map_inside_a_map_with_parameters_and_outer_steps(twins):
    row, dag = Dag("row"), Dag()
    row.add(t.total, row.map(t.add, row.input(), row.param("step", int)))
    dag.map(row, [[1, 2], [], [3]], step=dag.add(t.echo, "10"))
    text = """
        steps:
          echo: {task: echo, with: ["10"]}
          row:
            for_each: [[1, 2], [], [3]]
            params: {step: int}
            with: {step: "${steps.echo}"}
            steps:
              add: {task: add, for_each: "${input}", with: ["${item}", "${param.step}"]}
              total: {task: total, with: ["${steps.add}"]}
    """
    result = twins(dag, text)
    assert result.output == [23, 0, 13]
    assert result.steps["row[0]/add[1]"].status == "succeeded"


def test_a_used_file_has_its_own_parameters_input_and_output(run, write):
    inner = """
        params: {by: {type: int, default: 1}}
        steps:
          sum: {task: add, with: ["${input}", "${param.by}"]}
          last: {value: not the output}
        output: ${steps.sum}
    """
    write(inner, "inner.yaml")
    outer = """
        steps:
          a: {uses: inner.yaml}
          b: {uses: inner.yaml, input: "${steps.a}", with: {by: 10}}
        output: ["${steps.b}", "${steps.a/last}"]
    """
    assert run(outer, input=100).output == [111, "not the output"]


def test_any_depth_of_nesting_runs_on_one_slot(run):
    dag = Dag("level")
    dag.add(t.add, dag.input())
    for _ in range(20):
        inner, dag = dag, Dag("level")
        dag.add(inner, dag.add(t.add, dag.input()))
    assert run(dag, input=0, max_concurrent=1).output == 21


def test_stages_run_in_order_and_a_failed_one_skips_the_rest(twins):
    dag = Dag(on_failure="continue")
    with dag.stage("one"):
        dag.add(t.nap, 0.02)
    with dag.stage("two", when="1 > 2"):
        dag.add(t.echo)
    with dag.stage("three"):
        dag.add(t.fail)
    with dag.stage("four"):
        dag.add(t.echo)
    text = """
        on_failure: continue
        stages:
          one: {steps: {nap: {task: nap, with: [0.02]}}}
          two: {when: 1 > 2, steps: {echo: {task: echo}}}
          three: {steps: {fail: {task: fail}}}
          four: {steps: {echo: {task: echo}}}
    """
    steps = twins(dag, text).steps
    assert steps["one/nap"].ended_at <= steps["three/fail"].started_at
    assert steps["two/echo"].reason == "the condition is false: 1 > 2"
    assert steps["four/echo"].reason == "step 'three/fail' failed"


def test_defaults_cascade_from_pipeline_to_stage_to_step(twins):
    dag = Dag(defaults={"retries": 1, "backoff": 0}, on_failure="continue")
    with dag.stage("one"):
        dag.add(t.flaky, 1)
    with dag.stage("two", defaults={"retries": 2}):
        dag.add(t.flaky, 9)
        dag.add(t.flaky.options(retries=0), 9)
    text = """
        defaults: {retries: 1, backoff: 0, on_failure: continue}
        stages:
          one: {steps: {flaky: {task: flaky, with: [1]}}}
          two:
            defaults: {retries: 2}
            steps:
              flaky: {task: flaky, with: [9]}
              flaky-2: {task: flaky, with: [9], retries: 0}
    """
    steps = twins(dag, text).steps
    assert [steps[id].attempts for id in ("one/flaky", "two/flaky", "two/flaky-2")] == [2, 3, 1]


def test_a_reader_follows_the_writer_of_its_path(twins, tmp_path):
    dag, file = Dag(), str(tmp_path / "x")
    path = dag.param("file", str)
    reader = dag.add(shell('cat "$F"; rm "$F"', env={"F": path}, reads=tmp_path, id="read"))
    dag.add(t.note.options(writes=path), path, "hello")
    dag.output(reader)
    text = f"""
        params: {{file: string}}
        steps:
          read: {{shell: 'cat "$F"; rm "$F"', env: {{F: "${{param.file}}"}}, reads: "{tmp_path}"}}
          note: {{task: note, with: ["${{param.file}}", hello], writes: "${{param.file}}"}}
        output: ${{steps.read}}
    """
    result = twins(dag, text, params={"file": file})
    assert result.output == "hello"
    assert [edge.reasons for edge in result.plan.edges] == [(f"reads {tmp_path}",)]


def test_env_cascades_and_its_references_keep_their_scope(twins):
    script = 'echo "$A $B $C $D"'
    inner = Dag("inner", defaults={"env": {"C": "inner"}})
    inner.value("hidden", id="name")
    inner.add(shell(script, env={"D": "step"}))
    dag = Dag(defaults={"env": dict.fromkeys("ABCD", "top")})
    name = dag.value("outer", id="name")
    dag.output([dag.map(inner.options(env={"B": name, "C": name}), [1]), dag.add(shell(script))])
    text = f"""
        defaults: {{env: {{A: top, B: top, C: top, D: top}}}}
        steps:
          name: {{value: outer}}
          inner:
            for_each: [1]
            env: {{B: "${{steps.name}}", C: "${{steps.name}}"}}
            defaults: {{env: {{C: inner}}}}
            steps:
              name: {{value: hidden}}
              shell: {{shell: '{script}', env: {{D: step}}}}
          shell: {{shell: '{script}'}}
        output: ["${{steps.inner}}", "${{steps.shell}}"]
    """
    assert twins(dag, text).output == [["top outer inner step"], "top top top top"]
