"""A cancel hits what it names, and nothing else."""

import pytest

from tests.reliability.stage import await_status, outcomes, statuses
from tests.support.processes import is_alive
from tests.support.waiting import wait_until


def test_cancelling_a_run_stops_its_steps_and_their_subprocesses(site, stage):
    stage.add("next", after=[stage.add("running", "spawn+wait")])
    run = site.submit(stage)
    children = stage.await_children("running")
    assert run.cancel()
    result = run.wait(60, check=False)
    assert result.status == "cancelled"
    assert statuses(result) == {"running": "cancelled", "next": "skipped"}
    wait_until(lambda: not any(map(is_alive, children)))
    assert not run.cancel()


def test_cancelling_one_step_leaves_the_others(site, stage):
    stage.add("child", after=[stage.add("running", "wait", retries=3)])
    stage.add("pending", after=[stage.add("bystander", "wait")])
    run = site.submit(stage)
    stage.await_start("running"), stage.await_start("bystander")
    run.cancel("pending"), run.cancel("running")
    await_status(run, "running", "cancelled")
    stage.release("bystander")
    result = run.wait(60, check=False)
    assert (result.status, stage.counts()) == ("partial", {"running": 1, "bystander": 1})
    cancelled = dict.fromkeys(["running", "pending"], "cancelled")
    assert statuses(result) == cancelled | {"child": "skipped", "bystander": "succeeded"}


def test_cancelling_works_while_the_workers_are_offline(site, new_stage, check_slots):
    running, whole, part = new_stage(), new_stage(), new_stage()
    running.add("step", "wait"), whole.add("step"), part.add("dropped"), part.add("kept")
    running_run = site.submit(running)
    running.await_start("step")
    for role in "ab":
        site[role].freeze()
    whole_run, part_run = site.submit(whole), site.submit(part)
    running_run.cancel(), whole_run.cancel(), part_run.cancel("dropped")
    for run in (running_run, whole_run):
        assert run.wait(60, check=False).status == "cancelled"

    for role in "ab":
        site[role].thaw()
    assert statuses(part_run.wait(60, check=False)) == {"dropped": "cancelled", "kept": "succeeded"}
    check_slots()
    assert (running.counts(), whole.counts(), part.counts()) == ({"step": 1}, {}, {"kept": 1})


@pytest.mark.slow
def test_50_cancels_in_a_row_hit_no_other_run(site, new_stage, check_slots):
    slots = check_slots()
    others = []
    for number in range(50):
        doomed, other = new_stage(), new_stage()
        doomed.add("step", "wait" if number % 2 else "nap", queue="a")
        other.add("first", "nap", queue="a"), other.add("second", "nap", queue="a")
        run = site.submit(doomed)
        others.append(site.submit(other))  # it takes the slot just as the signal is on its way
        if number % 5:
            doomed.await_start("step")
        run.cancel()
        assert run.wait(60, check=False).status in ("cancelled", "succeeded")
    for run in others:
        result = run.wait(60)
        assert outcomes(result, "first") == outcomes(result, "second") == ["succeeded"]
    assert check_slots() == slots
