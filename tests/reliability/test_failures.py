"""Retries, timeouts, and steps that take their process with them."""

import pytest

from tests.reliability.cluster import LEASE, outlast
from tests.reliability.stage import outcomes, statuses
from tests.support.processes import is_alive
from tests.support.waiting import wait_until


def test_four_steps_meet_in_four_processes(check_slots):
    assert len(check_slots()) == 4


def test_the_delay_between_retries_doubles(site, stage):
    stage.add("flaky", "fail", "fail", "fail", "pass", retries=3, backoff=0.1)
    history = site.submit(stage).wait(60).steps["flaky"].history
    assert [attempt.outcome for attempt in history] == ["failed"] * 3 + ["succeeded"]
    for number, least in enumerate([0.1, 0.2, 0.4]):
        assert history[number + 1].started_at - history[number].ended_at >= least


@pytest.mark.parametrize(("deed", "attempts"), [("fail", 3), ("give up", 1)])
def test_retries_end_when_they_run_out_or_the_task_gives_up(site, stage, deed, attempts):
    stage.add("doomed", deed, retries=2, backoff=0)
    result = site.submit(stage).wait(60, check=False)
    assert (result.status, stage.counts()) == ("failed", {"doomed": attempts})
    assert "tasks.py" in result.error.traceback


def test_a_step_that_awaits_its_retry_holds_no_slot(site, stage, check_slots):
    stage.add("flaky", "fail", retries=1, backoff="1h")
    run = site.submit(stage)
    wait_until(lambda: outcomes(run.result(), "flaky") == ["failed"])
    check_slots()
    run.cancel()
    assert statuses(run.wait(60, check=False)) == {"flaky": "cancelled"}


def test_steps_and_delays_that_outlast_the_lease_and_the_visibility_timeout_run_once(site, stage):
    stage.add("long", "wait", queue="b")
    stage.add("gil", "gil", queue="b")
    stage.add("late", "fail", "pass", retries=1, backoff=2 * LEASE, queue="b", priority=1)
    run = site.submit(stage)
    outlast(2.5 * LEASE, since=max(stage.await_start(id).at for id in ("long", "gil")))
    stage.release("long", "gil")
    run.wait(60)
    assert stage.counts() == {"long": 1, "gil": 1, "late": 2}


@pytest.mark.parametrize("deed", ["wait", "stick"])
def test_a_timeout_stops_a_step_and_counts_as_a_failure(site, stage, deed):
    stage.add("slow", deed, "pass", timeout=0.5, retries=1, backoff=0)
    first, *_, last = site.submit(stage).wait(60).steps["slow"].history
    assert (first.outcome, first.error.type, last.outcome) == ("failed", "StepTimeout", "succeeded")
    assert is_alive(stage.starts("slow")[0].pid) == (deed == "wait")


def test_a_runs_timeout_stops_a_step_that_is_stuck_in_c(site, new_stage):
    stage = new_stage(timeout=2)
    stage.add("next", after=[stage.add("stuck", "stick")])
    result = site.submit(stage).wait(60, check=False)
    assert (result.status, result.error.type) == ("failed", "RunTimeout")
    assert statuses(result) == {"stuck": "cancelled", "next": "skipped"}
    assert not is_alive(stage.starts("stuck")[0].pid)


def test_the_first_failure_stops_its_siblings_with_their_subprocesses(site, stage, check_slots):
    stage.add("polite", "spawn+wait", priority=1)
    stage.add("stubborn", "spawn+ignore", priority=1)
    stage.add("later", after=[stage.add("first", "wait+fail", priority=1)])
    stage.add("waiting", queue="unserved")
    run = site.submit(stage)
    children = stage.await_children("polite") + stage.await_children("stubborn")
    wait_until((stage.folder / "stubborn.deaf").exists)
    stage.release("first")
    result = run.wait(60, check=False)

    assert (result.error.step, result.error.type) == ("first", "ValueError")
    stopped = dict.fromkeys(["polite", "stubborn"], "cancelled")
    assert statuses(result) == stopped | {
        "first": "failed",
        "later": "skipped",
        "waiting": "skipped",
    }
    wait_until(lambda: not any(map(is_alive, children)))
    assert is_alive(stage.starts("polite")[0].pid)
    assert not is_alive(stage.starts("stubborn")[0].pid)
    check_slots()


def test_sys_exit_is_a_failure_like_any_other(site, stage):
    stage.add("quitter", "exit")
    result = site.submit(stage).wait(60, check=False)
    assert (result.error.message, outcomes(result, "quitter")) == (
        "the task called sys.exit(3)",
        ["failed"],
    )


def test_sys_exit_in_a_forked_child_ends_only_that_child(site, stage):
    stage.add("parent", "fork")
    assert site.submit(stage).wait(60).output["pid"] == stage.starts("parent")[0].pid


@pytest.mark.parametrize(
    ("deed", "cause"), [("segfault", "killed by SIGSEGV"), ("vanish", "exited with status 0")]
)
def test_a_step_that_keeps_killing_its_process_fails_after_three_deaths(
    site, stage, check_slots, deed, cause
):
    stage.add("killer", deed, retries=10)
    result = (run := site.submit(stage)).wait(60, check=False)
    assert outcomes(result, "killer") == ["lost"] * 3
    assert "died 3 times" in result.error.message and cause in result.error.message
    assert run.logs("killer")["killer", 3] == "killer says hello\n"
    check_slots()


@pytest.mark.parametrize("deed", ["terminate", "close files"])
def test_a_slot_that_is_terminated_or_broken_costs_no_retry(site, stage, check_slots, deed):
    stage.add("unlucky", deed, "pass")
    assert outcomes(site.submit(stage).wait(60), "unlucky") == ["lost", "succeeded"]
    check_slots()
