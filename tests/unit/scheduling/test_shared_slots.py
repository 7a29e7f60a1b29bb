"""Which slots the steps with a `concurrency` get, and how those make way for other work."""

from collections import Counter

import pytest

from dagrun.authoring.dag import Dag
from dagrun.authoring.task import task
from dagrun.model.batches import ExecutionInfo
from dagrun.scheduling.sharing import TURN_SECONDS
from dagrun.telemetry import demand
from tests.support.counting import lines_run
from tests.unit.scheduling.simulation import Simulation, worker


@task(concurrency=10)
def fetch(item=None):
    return 0


@task(concurrency=10)
def upload(item=None):
    return 0


@task
def parse(item=None):
    return 0


def many(task, count, pools=None, **options):
    dag = Dag(pools=pools)
    for _ in range(count):
        dag.add(task.options(**options))
    return dag


def loads(sim):
    """How many steps each busy slot has, the fullest first."""
    steps = Counter()
    for held in sim.batches.values():
        steps[held.slot] += len(held.keys)
    return sorted(steps.values(), reverse=True)


def end_one_step(sim, slot=None):
    sim.work(next(held for held in sim.batches.values() if slot in (None, held.slot)))
    sim.deliver()
    return sim.dispatch()


def ended_before_it_starts(sim, run):
    """End one step in each slot, again and again, until the run has a step out."""
    ended = 0
    sim.dispatch()
    while all(held.batch.run_id != run.config.run_id for held in sim.batches.values()):
        for slot in dict.fromkeys(held.slot for held in sim.batches.values()):
            end_one_step(sim, slot)
        ended += 1
    return ended


def test_steps_fill_one_slot_before_they_take_another():
    sim = Simulation(worker(slots=4))
    sim.submit(many(fetch, 14))
    assert all(batch.opens_inbox for batch in sim.dispatch())
    assert loads(sim) == [10, 4]


def test_a_step_flows_in_by_the_inbox_when_one_ends():
    sim = Simulation(worker())
    sim.seconds = lambda key: 5
    sim.submit(many(fetch, 30))
    (first,) = sim.dispatch()
    (second,) = end_one_step(sim)
    assert (second.inbox, second.is_message, loads(sim)) == (first.inbox, False, [10])


def test_quick_steps_are_sent_ahead_only_when_no_slot_has_room():
    sim = Simulation(worker(slots=2), known={fetch.name: 0.1})
    sim.submit(many(fetch, 18))
    sim.dispatch()
    assert loads(sim) == [10, 8]
    sim.submit(many(fetch, 100))
    sim.dispatch()
    assert loads(sim) == [15, 15]


def test_each_task_has_its_own_limit_in_a_slot_that_runs_share():
    sim = Simulation(worker())
    for each in (fetch, upload, fetch):
        sim.submit(many(each, 7))
    sim.dispatch()
    assert loads(sim) == [17]


def test_a_pool_and_max_concurrent_count_each_step():
    sim = Simulation(worker(slots=2), known={fetch.name: 0.01})
    pooled = sim.submit(many(fetch, 30, {"api": 3}, pool="api"))
    limited = sim.submit(many(upload, 30), max_concurrent=4)
    sizes = {batch.run_id: len(batch.requests) for batch in sim.dispatch()}
    assert sizes == {pooled.config.run_id: 3, limited.config.run_id: 4}


def test_an_empty_slot_is_closed_and_free_at_once():
    dag, sim = Dag(), Simulation(worker())
    dag.add(parse, dag.add(fetch))
    sim.submit(dag)
    (first,) = sim.dispatch()
    (second,) = end_one_step(sim)
    assert (sim.closed_inboxes, second.inbox) == ([first.inbox], "")


def test_other_work_gets_half_of_the_slots_and_gives_them_back():
    sim = Simulation(worker(slots=4))
    sim.seconds = lambda key: 0.001
    sim.scheduler.durations.of_task = lambda task: None
    sim.submit(many(fetch, 1000))
    sim.dispatch()
    other = sim.submit(many(parse, 3, batch=False))
    assert ended_before_it_starts(sim, other) == 10
    assert loads(sim) == [10, 10, 1, 1]
    while not other.finish:
        end_one_step(sim, next(h.slot for h in sim.batches.values() if not h.batch.inbox))
    assert loads(sim) == [10] * 4


def test_a_workers_only_slot_is_taken_in_turns():
    sim = Simulation(worker())
    sim.seconds = lambda key: TURN_SECONDS / 4
    dag = many(fetch, 1000, priority=1)
    dag.add(parse.options(id="plain"))
    run = sim.submit(dag)
    sim.dispatch()
    while "plain" not in run.started:
        end_one_step(sim)
    assert len(run.started) < 20


def test_other_work_keeps_the_only_slot_for_a_whole_turn():
    sim = Simulation(worker())
    sim.seconds = lambda key: TURN_SECONDS / (100 if key.startswith("plain") else 4)
    dag = many(fetch, 1000, priority=1)
    for number in range(10):
        dag.add(parse.options(id=f"plain-{number}", batch=False))
    run = sim.submit(dag)
    sim.dispatch()
    while sum(key.startswith("plain") for key in run.started) < 10:
        end_one_step(sim)
    assert len(run.started) < 30


def test_a_slot_that_has_closed_gets_no_more_and_its_unclaimed_steps_go_elsewhere():
    sim = Simulation(worker(slots=2))
    sim.seconds = lambda key: 5
    sim.submit(many(fetch, 5))
    (first,) = sim.dispatch()
    end_one_step(sim)
    sim.submit(many(fetch, 3))
    assert [batch.inbox for batch in sim.dispatch()] == [first.inbox]
    sim.close_inbox(first.inbox)
    sim.deliver()
    (again,) = sim.dispatch()
    assert (again.opens_inbox, loads(sim)) == (True, [4, 3])


def test_a_new_coordinator_goes_on_with_the_same_slot():
    sim = Simulation(worker())
    sim.seconds = lambda key: 5
    sim.submit(many(fetch, 30))
    (first,) = sim.dispatch()
    sim.work(sim.batches[first.token])
    sim.take_over()
    assert [(batch.inbox, len(batch.requests)) for batch in sim.dispatch()] == [(first.inbox, 1)]


def test_after_each_crash_the_suspects_run_in_smaller_groups_until_one_is_alone():
    sim = Simulation(worker())
    run = sim.submit(many(fetch, 100, concurrency=100))
    sim.dispatch()
    culprit, crashes = next(iter(sim.batches.values())).keys[0], []
    while sim.batches:
        held = next(iter(sim.batches.values()))
        if culprit in held.keys and held.batch.inbox:
            crashes.append(len(held.keys))
            sim.lose(held)
        sim.finish_batch(held.batch)
        sim.dispatch()
    assert crashes == [100, 12]
    assert [len(record.attempts) for record in run.records.values()] == [1] * 100


def test_slots_wanted_counts_slots_and_not_steps():
    sim = Simulation(worker())
    sim.submit(many(fetch, 45))
    sim.submit(many(parse, 2))
    sim.dispatch()
    measured = demand.measure(sim.scheduler)
    counts = (measured.running, measured.ready, measured.slots)
    assert [count["default"] for count in counts] == [10, 37, 7]


def slots_wanted(sim):
    return demand.measure(sim.scheduler).slots["default"]


def test_slots_wanted_counts_a_slot_once_whatever_tasks_and_pools_share_it():
    sim = Simulation()
    for pool in "abc":
        sim.submit(many(fetch, 3, {pool: 5}, pool=pool))
    sim.submit(many(upload, 10))
    assert slots_wanted(sim) == 1


def test_slots_wanted_counts_each_slot_that_is_busy():
    sim = Simulation(worker(slots=3))
    sim.submit(many(fetch, 30))
    for batch in sim.dispatch():
        while len(sim.batches[batch.token].keys) > 1:
            end_one_step(sim, (batch.worker, batch.inbox))
    assert (loads(sim), slots_wanted(sim)) == ([1, 1, 1], 3)


def test_slots_wanted_keeps_to_max_concurrent_across_tasks():
    dag, sim = many(parse, 5), Simulation()
    for _ in range(5):
        dag.add(fetch.options(concurrency=1))
    sim.submit(dag, max_concurrent=3)
    assert slots_wanted(sim) == 3


def test_a_long_step_in_the_slot_that_yields_does_not_keep_other_work_waiting():
    sim = Simulation(worker(slots=2))
    sim.seconds = lambda key: TURN_SECONDS / 10
    sim.scheduler.durations.of_task = lambda task: None
    sim.submit(many(fetch, 1000))
    stuck, moving = ((batch.worker, batch.inbox) for batch in sim.dispatch())
    other, began = sim.submit(many(parse, 1)), sim.now
    for _ in range(9):
        end_one_step(sim, stuck)
    while all(held.batch.run_id != other.config.run_id for held in sim.batches.values()):
        assert sim.now < began + 4 * TURN_SECONDS
        end_one_step(sim, moving)


def test_suspects_of_many_runs_share_slots():
    sim = Simulation(worker())
    for _ in range(50):
        sim.submit(many(fetch, 1, concurrency=80))
    sim.dispatch()
    for held in list(sim.batches.values()):
        sim.lose(held)
        sim.deliver()
    sim.dispatch()
    assert loads(sim) == [10]


def test_no_slot_yields_to_a_step_of_a_later_wave():
    dag, sim = Dag(), Simulation(worker(slots=2))
    sim.seconds = lambda key: 5
    dag.add(parse, dag.add(fetch.options(priority=1)))
    for _ in range(100):
        dag.add(fetch)
    sim.submit(dag, policy="waves")
    sim.dispatch()
    for _ in range(30):
        end_one_step(sim)
        assert loads(sim) == [10, 10]


@pytest.mark.parametrize("own", ["pool", "code"])
def test_waiting_runs_add_no_work_to_a_step_though_each_has_its_own(own):
    def work(runs):
        sim = Simulation(worker())
        sim.seconds = lambda key: 0.001
        sim.scheduler.durations.of_task = lambda task: None
        for at in range(runs):
            pool = f"p{at}" if own == "pool" else "api"
            shipped = frozenset([fetch.name] if own == "code" else [])
            execution = ExecutionInfo(generation=f"g{at}", shipped=shipped)
            sim.submit(many(fetch, 20, {pool: 5}, pool=pool), execution=execution)
        sim.dispatch()
        return lines_run(lambda: end_one_step(sim))

    assert work(100) < 1.2 * work(5)
