"""Redis restarts, stands still, fills up, or forgets."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dagrun import Dag, Unreachable, UsageError
from dagrun.errors import FormatError
from dagrun.limits import MIB
from dagrun.model.records import FORMAT_VERSION
from tests.reliability import tasks
from tests.reliability.cluster import LEASE, outlast
from tests.reliability.stage import await_status, outcomes
from tests.support.servers import RedisServer


@pytest.mark.parametrize("outage", ["restart", "freeze"])
def test_an_outage_longer_than_every_lease_reruns_nothing(site, stage, check_slots, outage):
    stage.add("last", after=[stage.add("ends meanwhile", "wait"), stage.add("outlasts it", "wait")])
    run = site.submit(stage)
    stage.await_start("ends meanwhile"), stage.await_start("outlasts it")
    with ThreadPoolExecutor() as threads:
        waiter = threads.submit(run.wait, 120)
        site.redis.stop() if outage == "restart" else site.redis.process.freeze()
        stage.release("ends meanwhile")
        outlast(1.5 * LEASE, since=time.time())
        site.redis.start() if outage == "restart" else site.redis.process.thaw()
        await_status(run, "ends meanwhile", "succeeded")
        stage.release("outlasts it")
        assert waiter.result().status == "succeeded"
    assert list(stage.counts().values()) == list(site.commits(run).values()) == [1] * 3
    check_slots()


def test_when_redis_loses_its_last_writes_their_steps_run_again(site, new_stage):
    stage, late = new_stage(), new_stage()
    forgotten = stage.add("forgotten", "wait", after=[stage.add("remembered")])
    stage.add("last", "wait", after=[forgotten]), late.add("step", "wait")
    run = site.submit(stage)
    stage.await_start("forgotten")
    backup = site.redis.journal.read_bytes()
    stage.release("forgotten")
    late_run = site.submit(late)
    stage.await_start("last"), late.await_start("step")

    site.redis.stop()
    site.redis.journal.write_bytes(backup)
    site.redis.start()
    stage.await_start("last", 2)
    stage.release("last")
    output = run.wait(60).output
    assert stage.counts() == {"remembered": 1, "forgotten": 2, "last": 2}
    assert output["inputs"][0]["attempt"] == 2
    with pytest.raises(UsageError, match="Redis has lost it"):
        late_run.wait(60)


def test_a_full_redis_takes_no_run_and_keeps_those_that_it_has(site, new_stage):
    stage, cancelled = new_stage(), new_stage()
    stage.add("second", after=[stage.add("first", "wait")]), cancelled.add("step", "wait")
    run, cancelled_run = site.submit(stage), site.submit(cancelled)
    stage.await_start("first"), cancelled.await_start("step")
    site.redis.call("CONFIG", "SET", "maxmemory", 1)
    with pytest.raises(Unreachable, match="is full"):
        site.submit(stage, run_id="refused")
    stage.release("first")
    await_status(run, "first", "succeeded")
    cancelled_run.cancel()
    assert cancelled_run.wait(60, check=False).status == "cancelled"

    site.redis.call("CONFIG", "SET", "maxmemory", 0)
    assert outcomes(run.wait(60), "second") == ["succeeded"]
    assert not site.keys("*refused*")


@pytest.mark.slow
def test_an_output_that_redis_has_no_room_for_fails_its_step(site):
    used = site.redis.connect().info("memory")["used_memory"]
    site.redis.call("CONFIG", "SET", "maxmemory", used + 10 * MIB)
    dag = Dag()
    dag.add(tasks.ones.options(queue="b"), 20 * MIB)
    assert "is full" in site.client.submit(dag).wait(60, check=False).error.message
    assert not site.keys("*:staged:*")


TROUBLES = {
    "stopped": (RedisServer.stop, RedisServer.start),
    "frozen": (lambda redis: redis.process.freeze(), lambda redis: redis.process.thaw()),
    "paused": (
        lambda redis: redis.call("CLIENT", "PAUSE", 600_000, "WRITE"),
        lambda redis: redis.call("CLIENT", "UNPAUSE"),
    ),
    "full": (
        lambda redis: redis.call("CONFIG", "SET", "maxmemory", 4 * MIB),
        lambda redis: redis.call("CONFIG", "SET", "maxmemory", 0),
    ),
}


@pytest.mark.slow
def test_a_submit_to_a_redis_in_trouble_exits_with_3_and_leaves_nothing(cli, tmp_path):
    (tmp_path / "p.yaml").write_text("steps: {a: {value: '${input}'}}")
    (tmp_path / "input.json").write_text(f'"{"x" * 6 * MIB}"')

    def submit(trouble):
        begin, end = TROUBLES[trouble]
        redis = RedisServer(tmp_path / trouble)
        try:
            begin(redis)
            done = cli("submit", "p.yaml", "--input", "@input.json", "--redis", redis.url, status=3)
            end(redis)
            return "Traceback" in done.stderr, redis.call("KEYS", "*")
        finally:
            redis.stop()

    with ThreadPoolExecutor(len(TROUBLES)) as threads:
        assert list(threads.map(submit, TROUBLES)) == [(False, [])] * len(TROUBLES)


def test_the_same_run_id_from_many_submitters_makes_one_run(site, stage):
    stage.add("step")
    with ThreadPoolExecutor(8) as threads:
        runs = list(threads.map(lambda _: site.submit(stage, run_id="only-once"), range(8)))
    outputs = [run.wait(60).output for run in [*runs, site.submit(stage, run_id="only-once")]]
    assert (outputs, stage.counts()) == ([outputs[0]] * 9, {"step": 1})


def test_a_run_in_a_newer_format_is_refused_and_holds_up_no_other(site, stage, check_slots):
    stage.add("step", "wait")
    run = site.submit(stage)
    stage.await_start("step")
    summary = site.store.keys.run(run.id).summary
    site.redis.call("HSET", summary, "format", FORMAT_VERSION + 1)
    try:
        with pytest.raises(FormatError, match="Upgrade dagrun"):
            run.wait(60)
        site.redis.call("DEL", site.store.keys.leader)
        site["coordinator"].await_output("left for a newer coordinator")
        stage.release("step")
        check_slots()
    finally:
        site.redis.call("HSET", summary, "format", FORMAT_VERSION)
        site.redis.call("DEL", site.store.keys.leader)
    assert outcomes(run.wait(60), "step") == ["succeeded"]


def test_a_store_in_a_newer_format_is_refused(site, stage):
    stage.add("step")
    site.redis.call("SET", site.store.keys.format, FORMAT_VERSION + 1)
    try:
        with pytest.raises(FormatError, match="the store is in format"):
            site.submit(stage)
        assert "Upgrade dagrun" in site.cli("coordinator", status=2).stderr
    finally:
        site.redis.call("SET", site.store.keys.format, FORMAT_VERSION)
