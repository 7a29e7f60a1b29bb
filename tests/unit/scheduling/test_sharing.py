"""Slots, pools, queues and batches, within a run and between runs."""

import math
import sys
from itertools import count, pairwise

import pytest
from msgspec import structs

from dagrun.authoring.dag import Dag
from dagrun.authoring.steps import check
from dagrun.authoring.task import task
from dagrun.scheduling import traversal
from tests.unit.scheduling.simulation import QUICK, Simulation, worker


@task
def job(*inputs):
    return 0


@task
def broken(*inputs):
    raise ValueError("no")


def wide(steps, pools=None, **options):
    dag = Dag(pools=pools)
    for _ in range(steps):
        dag.add(job.options(**options))
    return dag


def sizes(batches):
    return [len(batch.requests) for batch in batches]


def test_a_pool_holds_across_runs_by_its_strictest_size_and_blocks_nothing_else():
    sim = Simulation(worker(slots=8))
    for size in (3, 2):
        sim.submit(wide(5, {"db": size}, pool="db"))
    free = sim.submit(wide(2))
    out = [batch.run_id for batch in sim.dispatch()]
    assert (len(out), out.count(free.config.run_id)) == (4, 2)


def test_a_rate_spaces_starts_across_runs():
    sim = Simulation(worker(slots=8), known={job.name: QUICK})
    runs = [sim.submit(wide(3, {"api": {"rate": 2}}, pool="api")) for _ in range(2)]
    sim.settle()
    starts = sorted(r.attempts[0].started_at for run in runs for r in run.records.values())
    assert [b - a for a, b in pairwise(starts)] == pytest.approx([0.5] * 5)


def test_an_unserved_queue_blocks_nothing_and_starts_when_a_worker_comes():
    dag, sim = Dag(), Simulation(worker(queues=["default"]))
    dag.add(job.options(id="far", queue="gpu", priority=9))
    dag.add(job.options(id="near"))
    run = sim.submit(dag)
    sim.settle()
    assert (run.started, run.finish) == (["near"], None)
    sim.workers["g"] = worker("g", queues=["gpu"])
    sim.scheduler.set_workers(sim.workers.values())
    sim.settle()
    assert run.records["far"].attempts[0].worker == "g"


def test_a_huge_run_does_not_starve_a_small_one():
    sim = Simulation(worker(slots=2))
    sim.submit(wide(200, batch=False, priority=9))
    sim.dispatch()
    small = sim.submit(wide(3, batch=False))
    sim.settle()
    turns = [at for at, batch in enumerate(sim.sent) if batch.run_id == small.config.run_id]
    assert turns[-1] <= 7


def test_quick_steps_share_the_free_slots_in_batches():
    sim = Simulation(worker(slots=2), known={job.name: QUICK})
    sim.submit(wide(400))
    assert sizes(sim.dispatch()) == [200, 200]


@pytest.mark.parametrize(
    ("known", "options"),
    [({}, {}), ({job.name: 0.05}, {}), ({job.name: QUICK}, {"batch": False})],
    ids=["unknown", "slow", "asked"],
)
def test_other_steps_travel_alone(known, options):
    sim = Simulation(worker(slots=2), known=known)
    sim.submit(wide(100, **options))
    assert sizes(sim.dispatch()) == [1, 1]


def test_a_chain_continues_on_its_slot_once_its_task_is_seen_to_be_quick():
    dag, sim, link = Dag(), Simulation(worker(slots=2)), None
    for _ in range(100):
        link = dag.add(job, link)
    sim.submit(dag)
    sim.settle()
    assert sizes(sim.sent) == [1, 99]


def test_a_crash_is_charged_to_its_step_alone_and_the_third_is_final():
    sim = Simulation(worker(), known={job.name: QUICK})
    run = sim.submit(wide(4, on_failure="continue"))
    for expected in (4, 1, 1):
        [batch] = sim.dispatch()
        assert len(batch.requests) == expected
        sim.crash(sim.batches[batch.token])
        sim.deliver()
    sim.settle()
    assert [len(record.attempts) for record in run.records.values()] == [3, 1, 1, 1]
    assert "died 3 times" in run.finish.error.message


def test_a_retry_leaves_alone_the_followers_that_are_still_out():
    dag = Dag()
    dag.add(job, dag.add(broken.options(retries=1, backoff=0)))
    sim = Simulation(worker(slots=2), known={job.name: QUICK, broken.name: QUICK})
    sim.submit(dag)
    held = sim.batches[sim.dispatch()[0].token]
    sim.work(held)
    sim.commit(held)
    sim.deliver()
    assert (held.keys, sizes(sim.dispatch())) == (["job"], [1])


def test_no_teardown_runs_under_a_condition_that_was_never_reached():
    inner, middle, dag, sim = Dag(), Dag(), Dag(), Simulation(worker())
    inner.add(job.options(always=True), inner.param("p", default=0))
    middle.add(inner, p=1)
    dag.add(middle.options(when="true", needs=dag.add(broken)))
    run = sim.submit(dag)
    sim.settle()
    assert run.started == ["broken"]


def test_a_step_that_is_handed_back_keeps_the_time_when_it_became_ready():
    sim = Simulation(worker(), known={job.name: QUICK})
    sim.submit(wide(2))
    [first] = sim.dispatch()
    sim.now += 5
    sim.work(held := sim.batches[first.token])
    sim.commit(held, hand_back=True)
    sim.deliver()
    assert sim.dispatch()[0].requests[0].ready_at == first.requests[1].ready_at


def test_retries_back_off_without_holding_a_slot():
    dag, sim = Dag(), Simulation(worker())
    dag.add(broken.options(retries=2, backoff=10))
    dag.add(job)
    run = sim.submit(dag)
    sim.settle()
    first, second, third = (attempt.started_at for attempt in run.records["broken"].attempts)
    assert run.started == ["broken", "job", "broken", "broken"]
    assert (10 <= second - first <= 12.6, 20 <= third - second <= 25.1) == (True, True)


def test_a_run_times_out_while_it_waits_and_still_tears_down():
    dag, sim = Dag(), Simulation(worker(queues=["default"]))
    dag.add(job.options(id="tidy", always=True, needs=dag.add(job.options(queue="nobody"))))
    run = sim.submit(dag, deadline=sim.now + 60)
    sim.settle()
    assert run.finish.error.type == "RunTimeout"
    assert run.states == {"job": "skipped", "tidy": "succeeded"}


def test_only_a_window_of_a_map_is_in_memory(monkeypatch):
    monkeypatch.setattr(traversal, "WINDOW", 5)
    dag, sim = Dag(), Simulation(worker(), known={job.name: QUICK})
    dag.map(job, range(50))
    run = sim.submit(dag)
    while not run.finish:
        assert len(list(sim.scheduler.runs[run.config.run_id].live_steps())) <= 2 + 5
        sim.finish_batch(*sim.dispatch())
    assert run.outputs == {"job": [0] * 50}


@pytest.mark.parametrize(("on_failure", "held"), [("warn", {"job"}), ("abort", {"job", "data"})])
def test_a_failed_steps_inputs_stay_only_if_the_run_may_be_resumed(on_failure, held):
    dag, sim = Dag(), Simulation(worker())
    data = dag.value(0, id="data")
    dag.add(job.options(post_steps=[check(data, on_failure=on_failure)]))
    run = sim.submit(dag)
    sim.settle()
    assert run.values.keys() - run.initial == held


def test_work_that_costs_less_than_a_message_is_not_shared():
    sim = Simulation(worker(slots=2), known={job.name: 1e-5})
    sim.submit(wide(20))
    assert sizes(sim.dispatch()) == [20]


@pytest.mark.parametrize(
    ("slots", "steps", "expected"), [(64, 2000, {1, 2, 3, 4, 5}), (64, 200, {1}), (2, 2000, {1})]
)
def test_slow_steps_share_a_message_only_with_many_slots_and_a_backlog(slots, steps, expected):
    sim = Simulation(worker(slots=slots), known={job.name: 0.1})
    sim.submit(wide(steps))
    batches = sim.dispatch()
    assert (len(batches), set(sizes(batches))) == (slots, expected)
    assert all(batch.has_slow_steps == (len(batch.requests) > 1) for batch in batches)


def test_the_last_slow_instances_of_a_map_are_shared_out_evenly():
    dag, sim = Dag(), Simulation(worker(slots=32), known={job.name: 0.1})
    dag.map(job, range(96))
    sim.submit(dag)
    sim.finish_batch(*sim.dispatch())
    assert sizes(sim.dispatch()) == [3] * 32


def test_a_step_prefers_the_host_that_has_its_large_input():
    hosts = {"a": "near", "b": "far", "c": "near"}
    sim = Simulation(*(structs.replace(worker(name), host=host) for name, host in hosts.items()))
    dag = Dag()
    large = dag.add(job)
    for _ in range(3):
        dag.add(job.options(batch=False), large)
    sim.submit(dag)
    (first,) = sim.dispatch()
    sim.work(sim.batches[first.token])
    run_id, report = sim.stream.pop()
    records = (structs.replace(report.records[0], large_bytes=2**20),)
    sim.stream.append((run_id, structs.replace(report, records=records)))
    sim.deliver()
    assert [batch.worker for batch in [first, *sim.dispatch()]] == ["a", "a", "c", "b"]


def calls_for_a_run_beside(waiting):
    """Count Python's function calls, where a test of time would depend on the machine."""
    sim, calls = (
        Simulation(worker(slots=2, queues=["default"]), worker("busy", 1, ["far"])),
        count(),
    )
    for number in range(waiting):
        sim.submit(wide(2, {"db": 1}, pool="db", queue="far"), deadline=math.inf)
        sim.submit(wide(2, {f"own{number}": 1}, pool=f"own{number}", queue="far"))
        sim.submit(wide(2, queue=f"unserved{number}"), deadline=1e9)
    (occupant,) = sim.dispatch()
    run = sim.submit(wide(20, {"db": 9}, batch=False))
    sys.setprofile(lambda *_: next(calls))
    try:
        while not run.finish:
            for batch in sim.dispatch():
                sim.finish_batch(batch)
            sim.scheduler.wake_at()
    finally:
        sys.setprofile(None)
    assert list(sim.batches) == [occupant.token]
    return next(calls)


def test_a_step_costs_the_same_however_many_runs_wait():
    calls_for_a_run_beside(1)  # fills the caches
    assert calls_for_a_run_beside(100) < 1.1 * calls_for_a_run_beside(1)
