"""Conditions, failure policies, hooks and variables."""

import pytest

from dagrun import Dag, check, hook, log, set_var
from tests.language import tasks as t
from tests.support.waiting import wait_until


def states(result):
    return {id: step.status for id, step in result.steps.items()}


def test_what_a_false_condition_skips(twins):
    dag = Dag()
    off = dag.add(t.echo.options(id="off", when=dag.input()["go"]), 1)
    reader = dag.add(t.add.options(id="reader"), off)
    lenient = dag.add(t.add.options(id="lenient"), reader.default(10))
    dag.add(t.echo.options(id="after", needs=off), lenient)
    text = """
        steps:
          off: {task: echo, with: [1], when: "${input.go}"}
          reader: {task: add, with: ["${steps.off}"]}
          lenient: {task: add, with: ["${steps.reader ?? 10}"]}
          after: {task: echo, with: ["${steps.lenient}"], needs: [off]}
    """
    assert twins(dag, text, input={"go": True}).output == 3
    result = twins(dag, text, input={"go": False})
    assert (result.status, result.output) == ("succeeded", 11)
    assert result.steps["off"].reason == "the condition is false: ${input.go}"
    assert result.steps["reader"].reason == "step 'off' was skipped"


def test_a_condition_on_the_item_leaves_items_out(twins, tmp_path):
    when = "${item} not in [2, 3] and (len(${input}) == 0 or exists(${input}))"
    dag = Dag()
    dag.map(t.echo.options(when=when), [1, 2, 4])
    text = (
        f"steps: {{echo: {{task: echo, for_each: [1, 2, 4], with: ['${{item}}'], when: '{when}'}}}}"
    )
    assert twins(dag, text, input=str(tmp_path)).output == [1, 4]
    assert twins(dag, text, input=str(tmp_path / "absent")).output == []


def test_a_condition_that_cannot_be_evaluated_fails_once(run):
    result = run("steps: {a: {value: 1, when: '${input} > 1', retries: 3}}", input="2")
    assert result.error.message == "cannot evaluate '2' (str) > 1 (int)"
    assert result.steps["a"].attempts == 1


@pytest.mark.parametrize(
    ("policy", "status", "unrelated"),
    [
        ("abort", "failed", "skipped"),
        ("finish_running", "failed", "skipped"),
        ("skip_downstream", "partial", "succeeded"),
        ("continue", "partial", "succeeded"),
    ],
)
def test_failure_policies(twins, policy, status, unrelated):
    dag = Dag(on_failure=policy, max_concurrent=1)
    broken = dag.add(t.fail.options(priority=1))
    far = dag.add(t.echo.options(id="far", needs=dag.add(t.echo.options(id="near"), broken)))
    dag.add(t.echo.options(id="unrelated"))
    dag.add(t.echo.options(id="tidy", always=True, needs=far), broken.default("nothing"))
    text = f"""
        on_failure: {policy}
        max_concurrent: 1
        steps:
          fail: {{task: fail, priority: 1}}
          near: {{task: echo, with: ["${{steps.fail}}"]}}
          far: {{task: echo, needs: [near]}}
          unrelated: {{task: echo}}
          tidy: {{task: echo, always: true, needs: [far], with: ["${{steps.fail ?? 'nothing'}}"]}}
    """
    result = twins(dag, text)
    assert (result.status, result.steps["unrelated"].status) == (status, unrelated)
    assert (result.error.step, result.error.type) == ("fail", "ValueError")
    assert 'raise ValueError("it broke")' in result.error.traceback
    assert {s.reason for s in result.steps.values() if s.status == "skipped"} == {
        "step 'fail' failed"
    }
    assert result["tidy"] == "nothing"


@pytest.mark.parametrize(
    ("policy", "running"), [("abort", "cancelled"), ("finish_running", "succeeded")]
)
def test_what_becomes_of_a_step_that_is_running(submit, tmp_path, policy, running):
    began, released, spare = (str(tmp_path / name) for name in ("began", "released", "spare"))
    dag = Dag()
    dag.add(t.echo.options(id="later"), dag.add(t.meet.options(id="slow"), began, released))
    broken = dag.add(t.meet.options(on_failure=policy), spare, began, then_fail=True)
    # Only once the failure has been dealt with is the slow step let go.
    if policy == "finish_running":
        dag.add(t.note.options(always=True, needs=broken), released)
    result = submit(dag).wait(check=False)
    assert (states(result)["slow"], states(result)["later"]) == (running, "skipped")


def test_teardown_runs_after_a_cancel(submit, tmp_path):
    dag, began = Dag(), tmp_path / "began"
    stuck = dag.add(t.meet, str(began), str(tmp_path / "never"))
    dag.add(t.echo.options(always=True, needs=stuck))
    run = submit(dag)
    wait_until(began.exists)
    run.cancel()
    result = run.wait(check=False)
    assert (result.status, states(result)) == (
        "cancelled",
        {"meet": "cancelled", "echo": "succeeded"},
    )


def test_a_failed_instance_skips_its_map_but_not_its_siblings(run):
    dag = Dag(on_failure="continue")
    dag.add(t.total, dag.map(t.invert, [1, 0, 2]))
    result = run(dag)
    assert (result.status, result.error.step, result["invert[2]"]) == ("partial", "invert[1]", 0.5)
    assert result.steps["total"].reason == "step 'invert[1]' failed"


def test_hooks_run_in_order_at_every_level(run, tmp_path):
    def mark(text):
        return hook(t.note, str(tmp_path / "order"), text)

    def marks(level):
        pre, post = (f"[{{task: note, with: [{tmp_path}/order, {x}{level}]}}]" for x in "AZ")
        return f"pre_steps: {pre}, post_steps: {post}"

    dag = Dag(pre_steps=[mark("A1")], post_steps=[mark("Z1")])
    with dag.stage("s", pre_steps=[mark("A2")], post_steps=[mark("Z2")]):
        hooked = t.note.options(pre_steps=[mark("A3")], post_steps=[mark("Z3")])
        dag.add(hooked, str(tmp_path / "order"), "body")
    step = f"note: {{task: note, with: [{tmp_path}/order, body], {marks(3)}}}"
    run(dag)
    run(f"{{{marks(1)}, stages: {{s: {{{marks(2)}, steps: {{{step}}}}}}}}}")
    order = ["A1", "A2", "A3", "body", "Z3", "Z2", "Z1"]
    assert (tmp_path / "order").read_text().split() == order * 2


@pytest.mark.parametrize(
    ("side", "on_failure", "status", "step", "reader"),
    [
        ("pre", None, "failed", "skipped", "skipped"),
        ("pre", "warn", "succeeded", "succeeded", "succeeded"),
        ("post", None, "succeeded", "succeeded", "succeeded"),
        ("post", "abort", "failed", "succeeded", "skipped"),
    ],
)
def test_a_failed_check_aborts_before_and_warns_after(
    twins, side, on_failure, status, step, reader
):
    gate = check("${input} > 5", "only ${input} rows", on_failure=on_failure)
    dag = Dag()
    dag.add(t.add, dag.add(t.echo.options(**{f"{side}_steps": [gate]}), 1))
    text = f"""
        steps:
          echo:
            task: echo
            with: [1]
            {side}_steps:
              - check: ${{input}} > 5
                message: only ${{input}} rows
                {f"on_failure: {on_failure}" if on_failure else ""}
          add: {{task: add, with: ["${{steps.echo}}"]}}
    """
    result = twins(dag, text, input=3)
    assert (result.status, states(result)["echo"], states(result)["add"]) == (status, step, reader)
    assert result.steps[f"echo/{side}-1"].error.message == "only 3 rows"


def test_each_step_reads_the_last_write_of_a_typed_variable_before_it(twins):
    dag = Dag(pre_steps=[hook(t.echo.options(set_var="n"), "1")], post_steps=[log("n=${var.n}")])
    n = dag.var("n", int, 0)
    early = dag.add(t.echo.options(id="early"), [n, dag.add(t.nap, 0.05)])
    dag.value(0, post_steps=[set_var("n", 2), set_var("n", 3, when="false")])
    dag.output([early[0], dag.add(t.echo.options(id="late"), n)])
    text = """
        variables: {n: {type: int, default: 0}}
        pre_steps: [{task: echo, with: ["1"], set_var: n}]
        post_steps: [{log: "n=${var.n}"}]
        steps:
          nap: {task: nap, with: [0.05]}
          early: {task: echo, with: [["${var.n}", "${steps.nap}"]]}
          value:
            value: 0
            post_steps: [{set_var: {n: 2}}, {set_var: {n: 3}, when: "false"}]
          late: {task: echo, with: ["${var.n}"]}
        output: ["${steps.early[0]}", "${steps.late}"]
    """
    result = twins(dag, text)
    assert (result.output, result["post-1"]) == ([1, 2], "n=2")


def test_a_value_of_the_wrong_type_fails_the_hook_that_sets_it(run):
    dag = Dag(pre_steps=[hook(t.echo.options(set_var="n"), "many")])
    dag.value(dag.var("n", int))
    assert run(dag).error.message.startswith("variable 'n': 'many' is not an int")


def test_a_variable_passed_to_a_nested_pipeline_is_read_as_it_starts(run):
    text = """
        variables: {n: {type: int, default: 1}}
        steps:
          inner:
            params: {given: int}
            with: {given: "${var.n}"}
            pre_steps: [{set_var: {n: 2}}]
            steps: {both: {value: ["${param.given}", "${var.n}"]}}
    """
    assert run(text).output == [1, 2]


def test_hooks_take_handles_and_may_be_dags(twins):
    double = Dag("double")
    double.add(t.add, double.input(), double.input())
    dag = Dag()
    size, twice = dag.param("size", int), dag.var("twice", int)
    dag.hooks(pre_steps=[hook(double, size).options(set_var="twice")])
    with dag.stage("only"):
        made = dag.add(t.add, twice, -4)
        dag.hooks(post_steps=[check(made, "nothing is left", on_failure="abort")])
    text = """
        params: {size: int}
        variables: {twice: int}
        pre_steps:
          steps: {add: {task: add, with: ["${input}", "${input}"]}}
          input: ${param.size}
          set_var: twice
        stages:
          only:
            steps: {add: {task: add, with: ["${var.twice}", -4]}}
            post_steps:
              - check: {condition: "${steps.add}", message: nothing is left}
                on_failure: abort
    """
    assert twins(dag, text, params={"size": 3}).output == 2
    assert twins(dag, text, params={"size": 2}).error.message == "nothing is left"


def test_checks_and_logs_are_steps_too(twins):
    dag = Dag()
    dag.add(log("got ${input}", needs=dag.add(check("${input} > 1"))))
    text = """
        steps:
          check: {check: "${input} > 1"}
          log: {log: {message: "got ${input}"}, needs: check}
    """
    assert twins(dag, text, input=2).output == "got 2"
    assert twins(dag, text, input=1).error.message == "check failed: ${input} > 1"


@pytest.mark.parametrize("key", ["steps", "stages"])
def test_a_post_hook_reads_the_output_of_its_own_pipeline(run, key):
    text = f"""
        {key}:
          outer:
            steps: {{inner: {{value: {{n: "${{input}}"}}}}}}
            post_steps: {{check: "${{steps.outer.n}} > 1", on_failure: abort}}
    """
    assert run(text, input=2).output == {"n": 2}
    assert run(text, input=1).error.step == "outer/post-1"


def test_a_map_whose_filter_reads_a_skipped_step_is_skipped(run):
    result = run("""
        steps:
          least: {value: 1, when: false}
          large: {for_each: [1, 2], value: "${item}", when: "${item} > ${steps.least}"}
    """)
    assert states(result) == {"least": "skipped", "large": "skipped"}
