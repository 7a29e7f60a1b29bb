"""Steps that wait for runs, on a cluster of two slots."""

from contextlib import closing
from uuid import uuid4

import pytest

from tests.support.deployment import Deployment
from tests.support.gates import write_pipeline
from tests.support.waiting import wait_until

TASKS = """
import os
from dagrun import Client, context, task
from dagrun.client import deadlocks

deadlocks._LOOK_SECONDS, deadlocks._PATIENCE_SECONDS = 0.1, 0.5

@task
def wait_for(file=None):
    with Client(os.environ["DAGRUN_REDIS_URL"]) as client:
        return (client.submit(file) if file else client.get(context().run_id)).wait().output
"""

pytestmark = pytest.mark.slow  # a deadlock takes seconds to be sure of


@pytest.fixture(scope="module")
def site(tmp_path_factory, shared_redis):
    folder = tmp_path_factory.mktemp("sub-runs")
    (folder / "waiting.py").write_text(TASKS)
    write_pipeline(folder, "steps: {it: {task: echo, with: [7]}}\noutput: ${steps.it}", "child")
    with closing(Deployment(folder, shared_redis.url, folder.name)) as site:
        site.coordinator()
        site.await_workers(site.worker("-j", "2", "-I", "waiting.py", "-I", "gates.py"))
        yield site


def submit(site, text):
    return site.client.submit(site.folder / write_pipeline(site.folder, text, uuid4().hex))


def parent_of(child, options=""):
    step = f"{{task: wait_for, with: [{child}.yaml], {options}}}"
    return f"steps: {{it: {step}}}\noutput: ${{steps.it}}\n"


def test_with_a_free_slot_it_works(site):
    assert submit(site, parent_of("child")).wait(60).output == 7


def test_a_slot_at_real_work_is_no_deadlock(site):
    busy = submit(site, "steps: {it: {task: gate, with: [busy]}}")
    wait_until((site.folder / "busy.at").exists)
    parent = submit(site, parent_of("child"))
    store, renewals = site.client._store, set()

    def has_looked_thrice():
        renewals.update(store.link.call("ZRANGE", store.keys.waits, 0, -1, "WITHSCORES")[1:])
        return len(renewals) >= 3

    wait_until(has_looked_thrice)
    (site.folder / "busy.open").touch()
    assert (busy.wait(60).status, parent.wait(60).output) == ("succeeded", 7)


def test_in_a_chain_of_waits_the_last_gives_up(site):
    write_pipeline(site.folder, parent_of("child"), "middle")
    error = submit(site, parent_of("middle")).wait(60, check=False).error
    assert error.type == "RunFailed"
    assert "Deadlock" in error.message
    assert "it needs a slot" in error.message


def test_a_parent_that_holds_the_pool_of_its_child(site):
    write_pipeline(site.folder, "pools: {db: 5}\nsteps: {it: {task: echo, pool: db}}", "pooled")
    parent = submit(site, parent_of("pooled", "pool: db") + "pools: {db: 1}")
    assert "it needs a place in the pool 'db'" in parent.wait(60, check=False).error.message


def test_a_step_that_waits_for_its_own_run_fails_and_cancels_nothing(site):
    result = submit(site, "steps: {it: {task: wait_for}}").wait(60, check=False)
    assert (result.status, result.error.type) == ("failed", "Deadlock")
    assert "cancelled" not in result.error.message


def test_parents_that_fill_every_slot_leave_no_run_behind(site):
    parent = submit(site, "steps: {it: {task: wait_for, for_each: [1, 2, 3], with: [child.yaml]}}")
    assert parent.wait(60, check=False).error.type == "Deadlock"
    wait_until(lambda: not site.client._store.runs.live_ids("main"))


def test_a_step_in_a_shared_slot_may_not_wait(site):
    never = write_pipeline(site.folder, "steps: {it: {task: gate, with: [never]}}", "endless")
    run = submit(site, parent_of(never.removesuffix(".yaml"), "concurrency: 2"))
    error = run.wait(60, check=False).error
    assert "a step with `concurrency` cannot wait for a run on its own cluster" in error.message
