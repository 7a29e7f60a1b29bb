"""The coordinator's leases, with a real scheduler. The test is the workers, and the loop."""

from contextlib import closing
from itertools import count

import pytest

from dagrun import Dag, task
from dagrun.authoring.loading import load
from dagrun.broker import Publisher
from dagrun.coordinator.leases import CHECK_SECONDS, LeaseMonitor
from dagrun.model.batches import Claim, WorkerInfo
from dagrun.model.records import BASE_FORMAT, FORMAT_VERSION
from dagrun.model.runs import RunSnapshot
from dagrun.planning import plan_run
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store.membership import Heartbeat, LastHeartbeat, Membership
from tests.services.support import RUN

LEASE = 12.0


@task
def job():
    return 0


@task
def other_job():
    return 1


class ClockedMembership(Membership):
    """Redis ages a heartbeat by its own clock, which no test can set. This uses the test's."""

    def __init__(self, store, clock):
        super().__init__(store.link, store.keys)
        self._clock, self._sent_at = clock, {}

    def beat(self, worker, beat, **options):
        self._sent_at[worker.name] = self._clock.monotonic()
        return super().beat(worker, beat, **options)

    def heartbeats(self):
        return {
            name: LastHeartbeat(last.beat, self._clock.monotonic() - self._sent_at[name])
            for name, last in super().heartbeats().items()
        }


class Cluster:
    """A leader of a run with one step. Each worker in `beating` beats before each check."""

    def __init__(self, stored, clock, publisher, steps=(job,)):
        self.beating, self.reconnects, self.reports = {}, [], []
        self._stored, self._clock, self._infos = stored, clock, {}
        self._membership = ClockedMembership(stored.store, clock)
        self.scheduler = Scheduler(map(str, count()).__next__)
        self.leases = LeaseMonitor(
            membership=self._membership,
            term=stored.term,
            scheduler=self.scheduler,
            publisher=publisher,
            clock=clock,
        )
        dag = Dag()
        for step in steps:
            dag.add(step)
        loaded = load(dag)
        graph = plan_run(loaded.pipeline, loaded.catalog).graph
        self.scheduler.add_run(graph, MachineConfig(run_id=RUN), RunSnapshot(), clock.time())

    def join(self, name="w", **fields):
        self._infos[name] = WorkerInfo(name, 1, lease=LEASE, **fields)
        self.beating[name] = Heartbeat()
        self.check()

    def check(self):
        for name, beat in self.beating.items():
            if self._membership.beat(self._infos[name], beat):
                self.reconnects.append(name)
        self.leases.check()
        for report in self._stored.reports():
            self.reports.append(report)
            self.scheduler.handle(RUN, report, self._clock.time())

    def run_for(self, seconds):
        for _ in range(round(seconds / CHECK_SECONDS)):
            self._clock.advance(CHECK_SECONDS)
            self.check()

    def dispatch(self):
        """Store the step's batch, if a worker can take it. No message is sent."""
        batch = next(self.scheduler.dispatch(self._clock.time()), None)
        if batch:
            self._stored.term.dispatch(batch)
            self._stored.term.flush()
            self.check()
        return batch

    def claim(self, batch):
        return self._stored.store.batches.claim(Claim(RUN, batch.token, "nonce"), 0)

    def start_step(self):
        batch = self.dispatch()
        assert self.claim(batch)
        self.beating[batch.worker] = Heartbeat((batch.token,))
        self.check()

    def seconds_to_next_report(self):
        start, known = self._clock.elapsed, len(self.reports)
        while len(self.reports) == known:
            assert self._clock.elapsed - start < 60, "no report came"
            self.run_for(CHECK_SECONDS)
        return self._clock.elapsed - start

    def miss_message(self):
        """Dispatch a batch that nobody claims, and return how long the leader waited for it."""
        assert self.dispatch()
        return self.seconds_to_next_report() - CHECK_SECONDS

    def failure(self):
        [report] = self.reports
        [attempt] = report.records[0].attempts
        assert (report.is_lost, attempt.outcome, attempt.error.type) == (True, "lost", "WorkerLost")
        return attempt.error.message


@pytest.fixture
def cluster(stored, clock):
    with closing(Publisher(stored.store.settings)) as publisher:
        yield Cluster(stored, clock, publisher)


def test_a_batch_in_the_heartbeats_may_run_for_many_leases(cluster):
    cluster.join()
    cluster.start_step()
    cluster.run_for(3 * LEASE)
    assert (cluster.reports, list(cluster.scheduler.workers)) == ([], ["w"])


def test_a_worker_whose_lease_runs_out_is_lost_with_its_batch(cluster, stored):
    cluster.join()
    cluster.start_step()
    cluster.beating.clear()
    assert LEASE < cluster.seconds_to_next_report() <= LEASE + 2 * CHECK_SECONDS
    assert cluster.failure() == "its worker w was lost."
    assert (cluster.scheduler.workers, stored.store.members.heartbeats()) == ({}, {})


def test_a_worker_that_leaves_is_not_waited_for(cluster):
    cluster.join()
    cluster.start_step()
    cluster.beating["w"] = Heartbeat(state="gone")
    cluster.check()
    assert (cluster.failure(), cluster.scheduler.workers) == ("its worker w was lost.", {})


@pytest.mark.parametrize("seconds_since_beat", [0, 1])
def test_an_outage_costs_no_worker_its_lease(cluster, clock, seconds_since_beat):
    cluster.join()
    cluster.start_step()
    beat = cluster.beating.pop("w")
    cluster.run_for(seconds_since_beat)
    clock.advance(100 * LEASE)
    cluster.run_for(LEASE - 2)  # the worker may be slow to find the store again
    cluster.beating["w"] = beat
    cluster.run_for(2 * LEASE)
    assert (cluster.reports, list(cluster.scheduler.workers)) == ([], ["w"])


def test_an_outage_does_not_count_against_an_unclaimed_batch(cluster, clock):
    cluster.join()
    batch = cluster.dispatch()
    clock.advance(100 * LEASE)
    cluster.check()
    assert cluster.claim(batch)


def test_a_worker_that_died_in_an_outage_is_lost_one_lease_after_it(cluster, clock):
    cluster.join()
    cluster.start_step()
    cluster.beating.clear()
    clock.advance(100 * LEASE)
    assert LEASE <= cluster.seconds_to_next_report() <= LEASE + 2 * CHECK_SECONDS
    assert cluster.failure() == "its worker w was lost."


def test_a_silent_worker_gets_no_batch_until_it_beats_again(cluster):
    cluster.join()
    beat = cluster.beating.pop("w")
    cluster.run_for(LEASE / 2)
    assert (cluster.dispatch(), list(cluster.scheduler.workers)) == (None, ["w"])
    cluster.beating["w"] = beat
    cluster.check()
    assert cluster.dispatch().worker == "w"


def test_a_worker_of_an_older_format_gets_no_batch(cluster):
    cluster.join(format=BASE_FORMAT - 1)
    assert (cluster.dispatch(), list(cluster.scheduler.workers)) == (None, ["w"])


def test_a_worker_of_the_runs_format_gets_its_batch(cluster):
    cluster.join(format=BASE_FORMAT)
    assert cluster.dispatch().worker == "w"


def test_a_claimed_batch_that_no_heartbeat_lists_is_lost_after_a_lease(cluster):
    cluster.join()
    assert cluster.claim(cluster.dispatch())
    assert LEASE < cluster.seconds_to_next_report() <= LEASE + 4
    assert cluster.failure() == "its worker w lost track of it."
    assert list(cluster.scheduler.workers) == ["w"]


def test_an_unclaimed_batch_is_recalled_and_its_late_message_gets_nothing(cluster, stored):
    cluster.join()
    batch = cluster.dispatch()
    cluster.seconds_to_next_report()
    [report] = cluster.reports
    assert (report.end, report.is_lost, stored.records()) == (0, False, {})
    assert cluster.claim(batch) is None
    assert cluster.claim(cluster.dispatch())


def test_the_claim_timeout_doubles_up_to_a_limit_and_a_report_resets_it(cluster):
    cluster.join()
    assert [cluster.miss_message() for _ in range(5)] == [2, 4, 8, 16, 16]
    cluster.leases.note_report("w")
    assert cluster.miss_message() == 2


def test_a_worker_is_asked_to_reconnect_after_two_misses_in_a_row(cluster):
    cluster.join()
    cluster.miss_message()
    cluster.check()
    assert cluster.reconnects == []
    cluster.miss_message()
    cluster.check()
    assert cluster.reconnects == ["w"]


def test_a_missed_batch_goes_to_another_worker(cluster):
    cluster.join("first")
    cluster.join("second")
    missed = cluster.dispatch()
    cluster.seconds_to_next_report()
    assert cluster.dispatch().worker != missed.worker


def test_an_unsent_batch_is_recalled_at_once_and_is_not_held_against_its_worker(cluster):
    cluster.join()
    cluster.leases.mark_unsent([cluster.dispatch().token])
    cluster.check()
    assert [report.end for report in cluster.reports] == [0]
    assert cluster.miss_message() == 2


def test_a_draining_worker_loses_its_unclaimed_batch_and_gets_no_other(cluster):
    cluster.join()
    cluster.dispatch()
    cluster.beating["w"] = Heartbeat(state="draining")
    cluster.check()
    assert [report.end for report in cluster.reports] == [0]
    assert cluster.dispatch() is None


def test_a_draining_worker_keeps_its_running_batch(cluster):
    cluster.join()
    cluster.start_step()
    cluster.beating["w"] = Heartbeat(cluster.beating["w"].tokens, "draining")
    cluster.run_for(2 * LEASE)
    assert (cluster.reports, list(cluster.scheduler.workers)) == ([], ["w"])


def test_a_slot_that_is_importing_is_sent_nothing_and_blamed_for_nothing(cluster, caplog):
    cluster.join()
    assert cluster.dispatch()
    cluster.beating["w"] = Heartbeat(importing=1)
    cluster.seconds_to_next_report()
    assert (cluster.dispatch(), list(cluster.scheduler.workers)) == (None, ["w"])
    assert "not claimed" not in caplog.text
    cluster.beating["w"] = Heartbeat()
    cluster.check()
    assert cluster.dispatch()


@pytest.fixture
def shared(stored, clock):
    """A cluster whose one slot has been sent a message, and then a batch by its inbox."""
    steps = [job.options(concurrency=4), other_job.options(concurrency=4)]
    with closing(Publisher(stored.store.settings)) as publisher:
        cluster = Cluster(stored, clock, publisher, steps)
        cluster.join(format=FORMAT_VERSION)
        first, second = cluster.dispatch(), cluster.dispatch()
        assert (first.is_message, second.is_message, second.inbox) == (True, False, first.inbox)
        yield cluster, first, second


def test_a_shared_slot_whose_message_was_not_sent_gives_back_its_inbox_too(shared):
    cluster, first, second = shared
    cluster.leases.mark_unsent([first.token])
    cluster.check()
    assert [report.token for report in cluster.reports] == [first.token, second.token]


@pytest.mark.parametrize("is_takeover", [False, True])
def test_a_shared_slot_is_given_up_only_if_it_leaves_its_inbox_unread(shared, is_takeover, caplog):
    cluster, first, second = shared
    assert cluster.claim(first)
    cluster.beating["w"] = Heartbeat((first.token,))
    cluster.leases.mark_unsent([first.token, second.token] if is_takeover else [])
    cluster.seconds_to_next_report()
    assert [report.token for report in cluster.reports] == [second.token]
    again = cluster.dispatch()
    assert (again and again.inbox) == (first.inbox if is_takeover else None)
    assert "was not claimed" not in caplog.text


def test_a_slow_check_leaves_the_other_lost_batches_to_the_next(shared, stored, clock, monkeypatch):
    cluster, *_ = shared
    mark_lost = stored.term.mark_lost
    monkeypatch.setattr(stored.term, "mark_lost", lambda *a: (mark_lost(*a), clock.advance(1)))
    cluster.beating["w"] = Heartbeat(state="gone")
    cluster.check()
    assert len(cluster.reports) == 1
    cluster.check()
    assert len(cluster.reports) == 2
