"""A standby takes over, with all that the last leader knew."""

import signal

import pytest

from dagrun import shell
from tests.reliability.cluster import LEASE, outlast
from tests.reliability.stage import outcomes, statuses
from tests.support.waiting import wait_until


def start_standby(site):
    (standby := site.coordinator()).await_output("standing by")
    old, site.roles["coordinator"] = site["coordinator"], standby
    return old, standby


@pytest.mark.slow
def test_a_standby_rebuilds_runs_timers_and_pools(site, new_stage):
    old, standby = start_standby(site)
    stage, rival = new_stage(pools={"one": 1}), new_stage(pools={"one": 1})
    stage.add("holder", "wait", pool="one")
    stage.add("child", after=[stage.add("meanwhile", "wait")])
    stage.add("flaky", "fail", "pass", retries=1, backoff=2 * LEASE)
    rival.add("waiter", pool="one")
    run = site.submit(stage)
    stage.await_start("holder"), stage.await_start("meanwhile")
    wait_until(lambda: outcomes(run.result(), "flaky")[:1] == ["failed"])
    rival_run = site.submit(rival)

    old.kill()
    stage.release("meanwhile")  # it ends while nobody leads
    stage.await_start("child")
    retry = stage.await_start("flaky", 2)
    assert site.leader() is standby
    assert retry.at - stage.starts("flaky")[0].at >= 2 * LEASE
    assert rival.counts() == {}

    stage.release("holder")
    run.wait(60), rival_run.wait(60)
    assert stage.counts() == {"holder": 1, "meanwhile": 1, "child": 1, "flaky": 2}


def test_what_a_resume_asked_for_skips_the_memo_under_the_next_leader_too(site, stage):
    old, standby = start_standby(site)
    gate = stage.add("gate", "pass", "wait", memoize=True)
    stage.dag.add(shell(f"printf x >> {stage.folder}/made", needs=[gate], memoize=True))
    run = site.submit(stage)
    run.wait(60)
    run.resume(from_step="gate")
    stage.await_start("gate", 2)
    old.kill()
    stage.release("gate")
    run.wait(60)
    assert site.leader() is standby
    assert (stage.counts(), (stage.folder / "made").read_text()) == ({"gate": 2}, "xx")


def test_a_deposed_leader_that_wakes_changes_nothing(site, stage):
    old, standby = start_standby(site)
    stage.add("last", after=[stage.add("second", "wait", after=[stage.add("first", "wait")])])
    run = site.submit(stage)
    stage.await_start("first")
    said = len(old.output)
    old.freeze()
    stage.release("first")  # the old leader wakes to this news, and means to send `second`
    stage.await_start("second")
    old.thaw()
    wait_until(lambda: "standing by" in old.output[said:])
    assert site.leader() is standby
    stage.release("second")
    run.wait(60)
    assert stage.counts() == site.commits(run) == {"first": 1, "second": 1, "last": 1}


def test_what_is_asked_while_nobody_leads_is_done_later(site, new_stage):
    running, late, timed = new_stage(), new_stage(), new_stage(timeout=1)
    running.add("step", "wait"), late.add("step"), timed.add("step")
    running_run = site.submit(running)
    running.await_start("step")
    site["coordinator"].signal(signal.SIGTERM)
    assert site["coordinator"].wait() == 0
    assert site.store.members.leader() is None  # it has resigned, so a standby need not wait

    running_run.cancel()
    late_run, timed_run = site.submit(late), site.submit(timed)
    outlast(1, since=timed_run.result().submitted_at.timestamp())
    site.revive("coordinator")
    assert statuses(running_run.wait(60, check=False)) == {"step": "cancelled"}
    assert statuses(late_run.wait(60)) == {"step": "succeeded"}
    assert (timed_run.wait(60, check=False).error.type, timed.counts()) == ("RunTimeout", {})
