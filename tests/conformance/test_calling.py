"""One event loop, one attempt for any exception, and no silent deadlock."""

import json
import re
import sys

import pytest

INCLUDE = ["tests.conformance.calling_tasks"]


def call(task, *args, **options):
    return {"task": task, "with": list(args), **options}


def errors(outcome):
    return {id: step.error for id, step in outcome.steps.items() if step.error}


def test_a_clients_task_outlasts_the_failed_step_that_started_it(place):
    outcome = place.chain(call("leave_work", "gather"), "events")
    assert outcome.steps["s0"].error.message == "declined"
    assert outcome.output == ["it ended", "later"]


def test_clients_last_whatever_plain_tasks_do_with_the_loop(place):
    port = place.chain("use_clients").output
    outcome = place.chain("run_own_loop", "borrow_and_close_the_loop", "use_django", "use_clients")
    assert (errors(outcome), outcome.output) == ({}, port)
    assert place.chain("stream").output == [0, 2, 4]


def test_each_step_has_its_own_context_and_variables(place):
    outcome = place.chain("log_in", "log_in_async", "log_in", "log_in_async", "events")
    assert outcome.output == [*([f"s{i}", "nobody"] for i in range(4)), "later"]


@pytest.mark.parametrize("how", ["caught", "forgotten"])
def test_a_steps_own_tasks_end_with_it(place, how):
    outcome = place.chain(call("leave_work", how), "events")
    assert (outcome.status, outcome.output) == ("succeeded", ["it ended", "later"])


@pytest.mark.parametrize("how", ["waiting", "group", "blocking", "thread"])
def test_a_step_that_times_out_is_over_before_the_next(place, how):
    outcome = place.chain(call("leave_work", how, timeout="0.3s"), "events")
    assert outcome.steps["s0"].error.type == "StepTimeout"
    # The stop finds the step waiting, or else in the moment that its subtask is running.
    assert re.search("in (leave_work|_tick)", outcome.steps["s0"].error.traceback)
    assert outcome.output == ["it ended", "later"]


@pytest.mark.parametrize("task", ["raise_plain", "raise_async"])
def test_an_odd_exception_gives_one_attempt_with_its_cause(place, task):
    kinds = ["Falsy", "Frozen", "Hostile", "MemoryError", "GeneratorExit", "CancelledError"]
    kinds += ["PanicException"]
    outcome = place.chain(*(call(task, kind, env={"A": "1"}) for kind in kinds))
    found = [(s.attempts, s.error.type, s.error.message) for s in outcome.steps.values()]
    assert found == [(1, kind, "declined") for kind in kinds]
    assert all(f"in {task}" in step.error.traceback for step in outcome.steps.values())


def test_exceptions_that_mean_something_to_python_only_fail_their_step(place):
    steps = [call("raise_plain", "Stop"), "exit_in_a_subtask", "raise_unprintable"]
    expected = [
        "StopIteration: declined",
        "SystemExit: the task called sys.exit(3)",
        "ValueError: a\0b\\ud800",
    ]
    if place.name != "inline":  # where it is Ctrl-C
        steps.append(call("raise_plain", "Ctrl-C"))
        expected.append("KeyboardInterrupt: declined")
    outcome = place.chain(*steps, "use_clients")
    assert [f"{error.type}: {error.message}" for error in errors(outcome).values()] == expected


def test_a_permanent_error_in_groups_is_shown_and_not_retried(place):
    step = place.chain(call("fail_in_groups", retries=2, backoff=0)).steps["s0"]
    assert (step.attempts, step.error.type) == (1, "PermanentError")
    assert step.error.message == "no such card"
    assert "in _fail" in step.error.traceback


def test_an_async_step_can_run_async_steps_inline(place):
    assert place.chain("run_inline").output == "slept"


@pytest.mark.parametrize("how", ["dag", "shell"])
@pytest.mark.slow
def test_a_step_in_the_only_slot_waits_for_a_run(place, how):
    step = call("wait_for_a_run", "client" if place.name == "celery" else how)
    if how == "shell":
        child = {"include": INCLUDE, "steps": {"it": call("negate", 1)}, "output": "${steps.it}"}
        (place.folder / "child.json").write_text(json.dumps(child))
        step = {"shell": f"{sys.executable} -m dagrun submit child.json -j 1"}
    outcome = place.chain(step)
    if not place.is_cluster:
        assert str(outcome.output) == "-1", outcome.error
        return
    pattern = r"waits for run (\S+), which cannot go on: it needs a slot.* `inline=True`"
    child_id = re.search(pattern, outcome.error.message)[1]
    child = json.loads(place.cli("wait", child_id, "--json", status=1).stdout)
    assert child["status"] == "cancelled"


def test_at_exit_hooks_can_use_the_loop_and_then_its_tasks_are_ended(place):
    place.chain("use_clients")
    place.stop()
    assert (place.folder / "exit.txt").read_text().splitlines() == [
        "the hook got 8",
        "the worker ended, with Doubler still there",
    ]
