"""The leader beside many runs, or a large one. The test turns its loop, and is its worker."""

import gc
import sys
import threading
import weakref
from contextlib import ExitStack, closing
from itertools import count
from uuid import uuid4

import pytest
from msgspec import msgpack

from dagrun import Client, Dag, task
from dagrun.broker import Publisher
from dagrun.coordinator import leader, memory, progress
from dagrun.coordinator.leader import Leader
from dagrun.model.batches import Claim, WorkerInfo
from dagrun.model.graph import PLAN_KEY
from dagrun.model.records import Attempt, StepRecord
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.store import runs
from dagrun.store.batches import StepCommit
from dagrun.store.membership import Heartbeat
from dagrun.store.term import Term
from dagrun.telemetry.observer import Observer
from tests.support.counting import lines_run
from tests.support.waiting import wait_until

WORKER = WorkerInfo("w", 4, lease=600, queues=("default",), format=2)


@task(batch=False, estimate=100)
def job():
    return 0


def jobs(number=1, **options):
    dag = Dag(pools={"db": 1})
    for at in range(number):
        dag.add(job.options(id=f"s{at}", **options))
    return dag


class Site(Observer):
    def __init__(self, client, cleanup):
        self.client, self.store, self._cleanup = client, client._store, cleanup
        self.ended_machines, self._numbers = [], count()

    def on_finish(self, summary, machine, finish):
        self.ended_machines.append(weakref.ref(machine))

    def lead(self, running=()):
        self.store.members.beat(WORKER, Heartbeat(tokens=running))
        term = self._cleanup.enter_context(closing(Term.seize(self.store)))
        listen = term.listen
        term.listen = lambda timeout: listen(60)  # so that a turn hears all that came before it
        publisher = self._cleanup.enter_context(closing(Publisher(self.store.settings)))
        self.leader = Leader(self.store, term, publisher, PolicyRegistry(), [self])
        self._cleanup.callback(self.leader.close)
        self.leader.take_over()

    def turn(self):
        self.store.members.beat(WORKER, Heartbeat())
        self.store.members.wake_leader()
        self.leader.run_once()

    def turn_until(self, condition):
        return wait_until(lambda: self.turn() or condition())

    def add_waiting_runs(self, number):
        first = self.client.submit(jobs(queue="nobody", pool="db"))
        spec, values = self.summary(first).spec, self.store.values.all_entries(first.id)
        for _ in range(number - 1):
            assert self.store.runs.submit(f"copy-{next(self._numbers)}", spec, values)

    def summary(self, run):
        return self.store.runs.summary(run.id)

    def batches(self, run):
        tokens = self.store.link.call("SMEMBERS", self.store.keys.run(run.id).batches)
        return [self.store.batches.read(run.id, token.decode()) for token in tokens]

    def run_steps(self, run):
        """Let each step succeed, and return how the run ends."""

        def has_ended():
            for stored in self.batches(run):
                self._succeed(run, stored.batch)
            return not self.summary(run).is_live

        self.turn_until(has_ended)
        return self.summary(run).status

    def _succeed(self, run, batch):
        claim = Claim(run.id, batch.token, "nonce")
        assert self.store.batches.claim(claim, 0)
        record = StepRecord("succeeded", (Attempt("succeeded", 1.0, 1.0, 2.0, WORKER.name, 0),))
        self.store.batches.commit(claim, batch, 0, [StepCommit(0, msgpack.encode(record), b"\0")])


@pytest.fixture
def site(server, monkeypatch):
    monkeypatch.setenv("DAGRUN_LEADER_LEASE", "600s")
    with Client(server.url, namespace=uuid4().hex) as client, ExitStack() as cleanup:
        yield Site(client, cleanup)


@pytest.fixture
def gate(site, monkeypatch):
    """A run of 20 steps counts as large, and is not built until the gate is set."""
    gate, complete = threading.Event(), site.store.runs.complete

    def held_up(summary, fetched):
        assert threading.current_thread() is threading.main_thread() or gate.wait(60)
        return complete(summary, fetched)

    monkeypatch.setattr(runs, "_LARGE_PLAN_BYTES", 1000)
    monkeypatch.setattr(site.store.runs, "complete", held_up)
    yield gate
    gate.set()


def test_waiting_runs_add_no_work_to_a_step_or_to_an_idle_turn(site, monkeypatch):
    monkeypatch.setattr(leader, "_PROGRESS_SECONDS", 0)

    def work():
        site.lead()
        idle = min(lines_run(site.turn) for _ in range(3))
        run = site.client.submit(jobs(pool="db"))
        return idle, lines_run(lambda: site.run_steps(run))

    site.add_waiting_runs(1)
    idle, step = work()
    site.add_waiting_runs(1000)
    idle_beside_many, step_beside_many = work()
    assert idle_beside_many < idle + 500
    assert step_beside_many < step * 1.2


def test_a_takeover_makes_no_round_trip_for_each_run(site, monkeypatch):
    site.add_waiting_runs(500)
    trips, call_many = count(), site.store.link.call_many
    monkeypatch.setattr(site.store.link, "call_many", lambda c: (next(trips), call_many(c))[1])
    site.lead()
    assert next(trips) < 30
    assert site.store.runs.summary("copy-498").progress.ready == 1


def test_a_takeover_reads_no_batch_in_a_round_trip_of_its_own(site, monkeypatch):
    site.lead()
    runs_out = [site.client.submit(jobs(concurrency=100, estimate=1)) for _ in range(50)]
    site.turn()
    tokens = tuple(stored.batch.token for run in runs_out for stored in site.batches(run))
    trips, call_many = count(), site.store.link.call_many
    monkeypatch.setattr(site.store.link, "call_many", lambda c: (next(trips), call_many(c))[1])
    site.lead(running=tokens)
    assert next(trips) < 30 < len(tokens)


def test_a_damaged_run_fails_alone_at_a_takeover(site):
    no_plan, bad_spec, good = (site.client.submit(jobs()) for _ in range(3))
    site.store.link.call("HDEL", site.store.keys.run(no_plan.id).values, PLAN_KEY)
    site.store.link.call("HSET", site.store.keys.run(bad_spec.id).summary, "spec", "junk")
    site.lead()
    assert site.store.runs.live_ids("main") == site.store.runs.busy_ids("main") == [good.id]


def test_a_small_run_ends_while_a_large_one_loads(site, gate):
    usual = sys.getswitchinterval()
    site.lead()
    large, small = site.client.submit(jobs(20)), site.client.submit(jobs())
    assert (site.run_steps(small), site.batches(large)) == ("succeeded", [])
    gate.set()
    assert site.run_steps(large) == "succeeded"
    assert sys.getswitchinterval() == pytest.approx(usual)


def test_a_cancel_during_the_load_is_kept_and_a_resume_loads_again(site, gate):
    site.lead()
    large = site.client.submit(jobs(20, pool="db"))
    site.turn()
    assert large.cancel()
    site.turn()
    gate.set()
    assert site.run_steps(large) == "cancelled"
    large.resume()
    assert site.turn_until(lambda: site.batches(large))


def test_a_large_plan_is_decoded_whole(gate):
    graph = jobs(20, pool="db").plan()._graph
    assert runs.decode_graph(msgpack.encode(graph)) == graph


def test_a_large_run_that_cannot_be_built_fails(site, gate):
    site.lead()
    large = site.client.submit(jobs(20))
    site.store.link.call("HSET", site.store.keys.run(large.id).values, PLAN_KEY, b"junk" * 500)
    gate.set()
    assert site.run_steps(large) == "failed"


def test_a_takeover_counts_a_large_runs_pool_before_it_sends_anything(site, gate):
    large = site.client.submit(jobs(20, pool="db"))
    site.lead()
    [held] = site.batches(large)
    assert site.store.batches.claim(Claim(large.id, held.batch.token, "nonce"), 0)
    small = site.client.submit(jobs(pool="db"))
    site.lead()
    site.turn()
    assert (len(site.batches(large)), site.batches(small)) == (1, [])


@pytest.mark.parametrize("is_taken_over", [False, True])
def test_a_cancelled_run_skips_its_steps_a_slice_at_a_time(site, monkeypatch, is_taken_over):
    monkeypatch.setattr(leader, "_HALT_SLICE", 2)
    site.lead()
    dag = Dag()
    steps = [dag.add(job.options(id=f"s{at}", queue="nobody")) for at in range(20)]
    dag.add(job.options(id="teardown", always=True, needs=steps))
    run = site.client.submit(dag)
    site.turn()
    run.cancel()
    site.turn()
    assert 0 < len(site.store.runs.raw_records(run.id)) < 20
    if is_taken_over:
        site.lead()
    assert site.run_steps(run) == "cancelled"
    statuses = {id: step.status for id, step in run.result().steps.items()}
    assert statuses == {f"s{at}": "skipped" for at in range(20)} | {"teardown": "succeeded"}


def test_a_large_run_gets_its_estimate_from_the_background(site, monkeypatch):
    monkeypatch.setattr(progress, "_MOST_NODES_ON_THE_LOOP", 0)
    monkeypatch.setattr(progress, "_ESTIMATE_SECONDS", 0)
    site.lead()
    run = site.client.submit(jobs(8))
    assert 100 < site.turn_until(lambda: site.summary(run).progress.seconds_left) <= 201


def test_a_huge_run_is_hidden_from_the_collector_until_it_is_freed(site, monkeypatch):
    monkeypatch.setattr(memory, "HUGE_NODES", 20)
    site.lead()
    run = site.client.submit(jobs(20, queue="nobody"))
    site.turn_until(lambda: site.summary(run).progress.total)
    assert gc.get_freeze_count()
    run.cancel()
    site.turn_until(lambda: not gc.get_freeze_count())
    assert [machine() for machine in site.ended_machines] == [None]
