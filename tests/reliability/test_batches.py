"""Batching shows only as speed."""

import pytest

from tests.reliability import tasks
from tests.reliability.stage import await_status, outcomes, statuses
from tests.support.waiting import wait_until

BEFORE, AFTER = ["before-0", "before-1"], ["after-0", "after-1"]
MATES = BEFORE + AFTER


@pytest.fixture
def teach(site, new_stage):
    """Run quick steps until the cluster expects the task to be quick."""

    def is_learned():
        stage = new_stage()
        for number in range(30):
            stage.add(f"step-{number}", task=tasks.mate)
        site.submit(stage).wait(60)
        return float(site.redis.call("HGET", site.store.keys.durations, tasks.mate.name)) < 0.002

    return lambda: wait_until(is_learned)


@pytest.fixture
def batched(site, new_stage, teach):
    """Start a run in which `odd` is in the middle of a batch on worker `a`, with a slot to spare.

    One slot's share is the first five steps. A busy machine can still split a batch, and then the
    run is made again.
    """

    def attempt(deeds, options):
        teach()
        stage = new_stage(on_failure="continue")
        ids = [*BEFORE, "odd", *AFTER, *(f"spare-{n}" for n in range(5))]
        for place, id in enumerate(ids):
            own = (deeds, options) if id == "odd" else ((), {})
            stage.add(id, *own[0], task=tasks.mate, queue="a", priority=-place, **own[1])
        run = site.submit(stage)
        if stage.await_start("odd").message == stage.await_start(BEFORE[0]).message:
            return stage, run
        run.cancel()
        site.put_right()
        return None

    return lambda *deeds, **options: wait_until(lambda: attempt(deeds, options))


def assert_mates_are_untouched(stage, run):
    result, logs = run.result(), run.logs()
    for id in MATES:
        assert (outcomes(result, id), len(stage.starts(id))) == (["succeeded"], 1)
        assert logs[id, 1] == f"{id} says hello\n"


@pytest.mark.parametrize("deed", ["wait", "gil"])
def test_a_slow_steps_mates_are_committed_or_handed_back(batched, deed):
    stage, run = batched(deed)
    for id in MATES:
        await_status(run, id, "succeeded")
    assert statuses(run.result())["odd"] == "running"
    wait_until(lambda: run.logs("odd") == {("odd", 1): "odd says hello\n"})
    stage.release("odd")
    assert outcomes(run.wait(60), "odd") == ["succeeded"]
    assert_mates_are_untouched(stage, run)


def test_a_crash_is_charged_only_to_its_step(batched):
    stage, run = batched("segfault")
    assert outcomes(run.wait(60, check=False), "odd") == ["lost"] * 3
    assert_mates_are_untouched(stage, run)


def test_a_step_keeps_its_own_retries_and_logs(batched):
    stage, run = batched("fail", "pass", retries=1, backoff=0)
    assert outcomes(run.wait(60), "odd") == ["failed", "succeeded"]
    assert run.logs("odd") == {("odd", n): "odd says hello\n" for n in (1, 2)}
    assert_mates_are_untouched(stage, run)


def test_a_step_keeps_its_own_timeout(batched):
    stage, run = batched("stick", timeout=0.3)
    assert run.wait(60, check=False).steps["odd"].error.type == "StepTimeout"
    assert_mates_are_untouched(stage, run)


def test_a_step_is_cancelled_alone(batched):
    stage, run = batched("wait")
    run.cancel("odd")
    assert outcomes(run.wait(60, check=False), "odd") == ["cancelled"]
    assert_mates_are_untouched(stage, run)


def test_a_worker_that_is_lost_with_a_batch_charges_none_of_the_mates(site, batched):
    stage, run = batched("kill worker")
    site["a"].wait()
    site.revive("a")
    result = run.wait(60)
    assert [outcomes(result, id) for id in MATES] == [["succeeded"]] * 4
    assert len(stage.starts("odd")) == 2


def test_a_chain_in_one_batch_tells_of_its_links_while_a_later_one_is_slow(site, stage, teach):
    teach()
    first = stage.add("first", task=tasks.mate, priority=1)
    second = stage.add("second", after=[first], task=tasks.mate, priority=1)
    stage.add("slow", "gil", after=[second], task=tasks.mate, priority=1)
    stage.add("branch", after=[first])
    run = site.submit(stage)
    await_status(run, "branch", "succeeded")
    stage.release("slow")
    run.wait(60)
    assert list(stage.counts().values()) == list(site.commits(run).values()) == [1] * 4


def test_unbatched_and_slow_steps_get_a_celery_task_each(site, new_stage, teach):
    def messages(deed, **options):
        stage = new_stage()
        for number in range(12):
            stage.add(f"step-{number}", deed, task=tasks.mate, **options)
        site.submit(stage).wait(60)
        return len({stage.starts(id)[0].message for id in stage.counts()})

    teach()
    assert messages("pass", batch=False) == 12
    wait_until(lambda: messages("pass") < 12)
    messages("nap")  # now the cluster has seen that they are slow
    assert messages("nap") == 12


def test_a_slow_split_keeps_its_items_when_its_mates_are_committed_for_it(site, new_stage, teach):
    teach()
    stage = new_stage(max_concurrent=1)
    stage.add("mate", task=tasks.mate, priority=1)
    stage.dag.map(tasks.echo.options(id="each"), range(150_000))
    run = site.submit(stage)
    records = site.store.keys.run(run.id).records
    wait_until(lambda: site.redis.call("HEXISTS", records, "each[0]"))
    run.cancel()
    assert run.wait(60, check=False).steps["each[0]"].status == "succeeded"
