"""Workers that die, freeze, drain, or lack what a step needs."""

import os
import signal

import psutil
import pytest

from dagrun import Dag, command, task
from tests.reliability import tasks
from tests.reliability.stage import await_status, outcomes
from tests.support.processes import is_alive
from tests.support.waiting import wait_until


def test_a_dead_workers_step_runs_elsewhere_and_uses_no_retry(site, stage):
    stage.add("child", after=[stage.add("victim", "wait", "fail", "pass", retries=1, backoff=0)])
    run = site.submit(stage)
    first = stage.await_start("victim")
    site[site.role_of(first)].kill()
    result = run.wait(60)
    assert outcomes(result, "victim") == ["lost", "failed", "succeeded"]
    assert stage.starts("victim")[1].worker != first.worker
    assert result.output["inputs"][0]["attempt"] == 3
    assert not is_alive(first.pid)


def test_killing_the_worker_is_one_of_a_steps_three_deaths(site, stage):
    stage.add("killer", "vanish", "vanish", "kill worker")
    result = site.submit(stage).wait(60, check=False)
    assert (result.error.type, outcomes(result, "killer")) == ("WorkerLost", ["lost"] * 3)
    assert "died 3 times" in result.error.message


def test_a_frozen_worker_that_wakes_cannot_commit_and_goes_back_to_work(site, stage, check_slots):
    stage.add("hold", "wait", after=[stage.add("contested", "wait", "pass", keep=True)])
    run = site.submit(stage)
    sleeper = site[site.role_of(stage.await_start("contested"))]
    sleeper.freeze()
    stage.await_start("hold")
    stage.release("contested")
    sleeper.thaw()
    site.await_workers(sleeper)
    stage.release("hold")
    result = run.wait(60)
    check_slots()  # so the woken slot has had its say

    assert outcomes(run.result(), "contested") == ["lost", "succeeded"]
    assert run.result()["contested"] == result.output["inputs"][0]
    assert result["contested"]["attempt"] == 2
    assert site.commits(run) == {"contested": 1, "hold": 1}


def test_a_woken_worker_stops_the_step_that_was_taken_from_it(site, stage):
    stage.add("contested", "spawn+wait", "pass")
    run = site.submit(stage)
    children = stage.await_children("contested")
    (sleeper := site[site.role_of(stage.await_start("contested"))]).freeze()
    run.wait(60)
    sleeper.thaw()
    wait_until(lambda: not any(map(is_alive, children)))


def test_idle_slots_that_are_killed_are_replaced(check_slots):
    for pid in (killed := check_slots()):
        os.kill(pid, signal.SIGKILL)
    assert check_slots().isdisjoint(killed)


def test_a_worker_whose_slots_died_together_can_still_reconnect(site, check_slots):
    slots, workers = check_slots(), [site["a"], site["b"]]
    for worker in workers:
        worker.signal(signal.SIGSTOP)  # so that it hears of both deaths at once
    for pid in slots:
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, slots)))
    for worker in workers:
        worker.signal(signal.SIGCONT)
    slots = check_slots()
    site.redis.reset_connections()
    assert check_slots() == slots


@pytest.mark.slow
def test_a_slot_that_takes_a_step_during_a_reconnect_still_counts_as_busy(
    site, stage, new_stage, check_slots
):
    worker = site["a"]
    slots = [pid for pid in check_slots() if psutil.Process(pid).ppid() == worker.pid]
    wait_until(lambda: all(psutil.Process(pid).status() == "sleeping" for pid in slots))
    losses = worker.output.count("Connection to broker lost")
    stage.add("long", "wait", queue="a")
    try:
        for pid in slots:
            os.kill(pid, signal.SIGSTOP)  # so that the message is not acknowledged yet
        run = site.submit(stage)
        await_status(run, "long", "queued")
        site.redis.reset_connections()
        wait_until(lambda: worker.output.count("Connection to broker lost") > losses)
    finally:
        for pid in slots:
            os.kill(pid, signal.SIGCONT)
    stage.await_start("long")
    wait_until(site.leader)
    (other := new_stage()).add("short", queue="a")
    misses = site.leader().output.count("was not claimed")
    site.submit(other).wait(60)
    assert site.leader().output.count("was not claimed") == misses
    stage.release("long")
    run.wait(60)


def test_a_slot_that_dies_as_it_starts_does_not_end_its_worker(site, stage, tmp_path):
    (module := tmp_path / "first_slot_dies.py").write_text(
        "import os\n"
        "try:\n"
        "    os.mkdir(__file__ + '.first')\n"
        "    os._exit(1)\n"
        "except FileExistsError:\n"
        "    pass\n"
    )
    site.await_workers(site.worker("-I", module, "-I", tasks.__name__, "-j", "2", "-Q", "new"))
    stage.add("step", queue="new")
    assert outcomes(site.submit(stage).wait(60), "step") == ["succeeded"]


def test_sigterm_finishes_what_has_started_and_leaves_the_rest_to_others(site, stage):
    stage.add("running", "wait", queue="a", priority=1)
    stage.add("stuck", "wait+stick", "pass", queue="a", priority=1, retries=1, backoff=0)
    stage.add("unstarted", queue="a")
    run, old = site.submit(stage), site["a"]
    stage.await_start("running"), (stuck := stage.await_start("stuck"))
    old.signal(signal.SIGTERM)
    old.await_output("draining")
    wait_until(lambda: site.names["a"] not in [worker.name for worker in site.workers()])
    os.kill(stuck.pid, signal.SIGKILL)  # a death is still accounted for
    wait_until(lambda: outcomes(run.result(), "stuck") == ["lost"])
    stage.release("running")
    assert old.wait() == 0
    assert stage.counts() == {"running": 1, "stuck": 1}

    site.revive("a")
    assert outcomes(run.wait(60), "running") == ["succeeded"]
    assert stage.counts() == {"running": 1, "stuck": 2, "unstarted": 1}


def test_sigterm_hands_back_a_message_that_no_slot_has_claimed(site, stage, check_slots):
    slots = [p for p in site["a"].family() if p.pid in check_slots()]
    for slot in slots:
        slot.suspend()
    stage.add("queued", queue="a")
    run, old = site.submit(stage), site["a"]
    wait_until(lambda: site.store.batches.activities(run.id))
    old.signal(signal.SIGTERM)
    wait_until(lambda: site.names["a"] not in [worker.name for worker in site.workers()])
    await_status(run, "queued", "ready")
    for slot in slots:
        slot.resume()
    assert (old.wait(), stage.counts()) == (0, {})
    site.revive("a")
    assert outcomes(run.wait(60), "queued") == ["succeeded"]


def _closure():
    captured = 1
    return task(lambda: captured, name="closure")


@task
def stranger():
    return "no worker was started with this module"


@pytest.mark.parametrize(
    ("step", "flag"),
    [
        (stranger, "-I"),
        (_closure(), "--allow-pickle"),
        (tasks.opaque, "--allow-pickle"),
        (command(["true"]), "--allow-commands"),
    ],
    ids=["unregistered", "shipped code", "pickled value", "command"],
)
def test_a_refusal_fails_the_step_at_once_and_names_the_flag(site, step, flag):
    dag = Dag()
    dag.add(step.options(id="refused", queue="b", retries=3))
    result = site.client.submit(dag).wait(60, check=False)
    assert flag in result.error.message
    assert outcomes(result, "refused") == ["failed"]


def test_in_a_rolling_deploy_each_step_goes_to_a_worker_that_can_run_it(site, tmp_path):
    (release := tmp_path / "release.py").write_text(
        "from dagrun import task\n@task\ndef novel(n):\n    return n\n"
    )
    (pipeline := tmp_path / "both.yaml").write_text(
        """
        steps:
          new: {task: release.novel, for_each: [1, 2, 3, 4, 5, 6], with: ["${item}"]}
          old: {command: ["true"], for_each: [1, 2, 3, 4, 5, 6]}
        """
    )
    [name] = site.await_workers(site.worker("-I", release, "-j", "1"))
    site["coordinator"].await_output(f"worker {name} has joined")
    steps = site.client.submit(pipeline).wait(60).steps
    assert {steps[f"new[{n}]"].worker for n in range(6)} == {name}
    assert {steps[f"old[{n}]"].worker for n in range(6)} == {site.names["a"]}
