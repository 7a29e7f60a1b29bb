"""The supervisor, ticked by hand. Its slot is a real process, whose status the test writes."""

import logging
import os
import signal
import subprocess
import sys
from contextlib import closing

import psutil
import pytest
from msgspec import msgpack

from dagrun import limits
from dagrun.execution.imports import ImportTime
from dagrun.execution.processes import STOP_SIGNAL
from dagrun.model.batches import BATCH_WINDOW, Claim, WorkerInfo
from dagrun.model.records import StepRecord
from dagrun.store.batches import StepCommit
from dagrun.store.membership import Heartbeat, heartbeat_interval
from dagrun.worker.announcement import Announcement, announce
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.status import StatusWriter, status_path
from dagrun.worker.supervisor import Supervisor
from tests.services.support import RUN, TOKEN, step
from tests.support.waiting import wait_until

WORKER = WorkerInfo("w", 1)

# It blocks the stop signal, so that it can say when asked whether one has been sent.
_PROGRAM = f"""
import signal, subprocess, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [{STOP_SIGNAL:d}])
for line in sys.stdin:
    if line == "spawn\\n":
        print(subprocess.Popen(["sleep", "600"]).pid, flush=True)
    else:
        print(int({STOP_SIGNAL:d} in signal.sigpending()), flush=True)
"""


class Slot:
    """A process that never stops by itself, as when a step is stuck in native code."""

    def __init__(self, stored, clock, folder):
        self._stored, self._clock = stored, clock
        self._process = subprocess.Popen(
            [sys.executable, "-S", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            process_group=0,
        )
        self.pid = self._process.pid
        self.status = StatusWriter(status_path(folder, self.pid), clock)
        self._log = LogFile(folder, self.pid)
        announce(folder, self.pid, Announcement())
        assert not self.was_signalled()

    @property
    def exitcode(self):
        return self._process.poll()

    def claim(self, keys, *, at, timeout=None, window=BATCH_WINDOW):
        """Claim a batch, and be at step `at` with the earlier steps in the journal."""
        claim = Claim(RUN, TOKEN, "nonce")
        self._stored.dispatch(*[step(key, timeout=timeout) for key in keys])
        self.status.start_batch(claim, self._clock.monotonic() + window)
        assert self._stored.store.batches.claim(claim, 0)
        for index in range(at):
            self.finish(index)
        self.status.start_step(at, timeout)

    def finish(self, index):
        record = msgpack.encode(StepRecord("succeeded"))
        assert self.status.add_to_journal(StepCommit(index, record, msgpack.encode(index)))

    def print(self, text):
        os.write(self._log.fd, text.encode())

    def spawn(self):
        return psutil.Process(self._ask("spawn"))

    def was_signalled(self):
        return bool(self._ask("signalled"))

    def wait(self):
        return self._process.wait(60)

    def die(self):
        self._process.kill()
        self.wait()

    def close(self):
        if self.exitcode is None:
            os.killpg(self.pid, signal.SIGKILL)
        self._process.communicate()
        self._log.close()

    def _ask(self, question):
        print(question, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())


class Consumer:
    event_dispatcher = None

    def __init__(self):
        self.requests = []

    def reconnect(self):
        self.requests.append("reconnect")

    def replace_dead_slots(self):
        self.requests.append("replace")


@pytest.fixture
def consumer():
    return Consumer()


@pytest.fixture
def slot(stored, clock, tmp_path):
    with closing(Slot(stored, clock, str(tmp_path))) as slot:
        yield slot


@pytest.fixture
def supervisor(stored, clock, consumer, slot, tmp_path, caplog):
    config = WorkerConfig(stored.store.settings, WORKER.name, folder=str(tmp_path))
    supervisor = Supervisor(config, WORKER, stored.store, clock)
    supervisor.attach(consumer)
    supervisor.add_slot(slot)
    yield supervisor
    # A tick logs an exception and carries on.
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]


@pytest.fixture
def after(supervisor, clock):
    """Let time pass, and tick twice: the supervisor acts on a status that it has seen twice."""

    def after(seconds):
        supervisor.tick()
        clock.advance(seconds)
        supervisor.tick()

    return after


def heartbeat(stored):
    return stored.store.members.heartbeats()[WORKER.name].beat


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_past_the_window_the_journal_is_committed_and_the_rest_handed_back(slot, stored, after):
    slot.claim("abcd", at=1)
    after(BATCH_WINDOW * 0.9)
    assert stored.progress() == []
    after(BATCH_WINDOW * 0.2)
    assert stored.progress() == [(1, 2)]
    assert stored.output("a") == 0
    after(60)
    assert stored.progress() == []
    assert not slot.was_signalled()


def test_a_slot_that_keeps_moving_is_left_alone(slot, stored, supervisor, clock):
    slot.claim("abcd", at=0, timeout=1.0)
    for index in range(3):
        clock.advance(2)
        supervisor.tick()
        slot.finish(index)
        slot.status.start_step(index + 1, 1.0)
    assert (stored.progress(), slot.was_signalled()) == ([], False)


def test_a_timeout_signals_the_step_and_kills_it_after_the_grace(slot, stored, after):
    slot.claim("ab", at=0, timeout=30.0)
    child = slot.spawn()
    after(29.9)
    assert not (slot.was_signalled() or has_ended(child))
    after(0.2)
    assert (slot.was_signalled(), slot.status.reason_to_stop()) == (True, "timeout")
    wait_until(lambda: has_ended(child))
    after(stored.store.settings.grace - 0.1)
    assert slot.was_signalled(), "it still answers"
    after(0.2)
    assert slot.wait() == -signal.SIGKILL
    after(0)
    [(key, record)] = stored.records().items()
    [attempt] = record.attempts
    assert (key, attempt.outcome, attempt.error.type) == ("a", "failed", "StepTimeout")


def test_a_slot_that_stops_the_step_within_the_grace_lives_on(slot, stored, after):
    slot.claim("a", at=0, timeout=30.0)
    after(31)
    slot.status.end_batch()
    after(stored.store.settings.grace + 1)
    assert slot.was_signalled(), "it still answers"


def test_time_spent_on_imports_is_added_to_the_timeout(slot, after):
    slot.claim("a", at=0, timeout=30.0)
    slot.status.set_import_time(ImportTime(spent=10))
    after(39.9)
    assert not slot.was_signalled()
    after(0.2)
    assert slot.was_signalled()


def test_an_import_that_hangs_is_timed_out_too(slot, clock, after):
    slot.claim("a", at=0, timeout=30.0)
    slot.status.set_import_time(ImportTime(since=clock.monotonic()))
    after(29.9 + limits.IMPORT_SECONDS)
    assert not slot.was_signalled()
    after(0.2)
    assert slot.was_signalled()


def test_time_spent_committing_is_no_timeout(slot, after):
    slot.claim("a", at=0, timeout=30.0)
    slot.status.start_commit()
    after(60)
    assert not slot.was_signalled()


def test_a_dead_slot_is_charged_only_for_the_running_step(slot, stored, after, consumer, tmp_path):
    slot.claim("abcd", at=2)
    slot.print("about to crash")
    child = slot.spawn()
    slot.die()
    after(0)
    assert stored.statuses() == {"a": "succeeded", "b": "succeeded", "c": "failed"}
    [attempt] = stored.records()["c"].attempts
    assert (attempt.outcome, attempt.error.type) == ("lost", "ProcessDied")
    assert attempt.error.message == "its process was killed by SIGKILL."
    assert (stored.output("b"), stored.logs()) == (1, {"c": "about to crash"})
    assert stored.progress() == [(3, 3)]
    assert consumer.requests == ["replace"]
    assert list(tmp_path.iterdir()) == []
    wait_until(lambda: has_ended(child))


def test_a_slot_that_dies_while_committing_is_charged_for_no_step(slot, stored, after):
    slot.claim("abc", at=1)
    slot.finish(1)
    slot.status.start_commit()
    slot.die()
    after(0)
    assert stored.statuses() == {"a": "succeeded", "b": "succeeded"}
    assert stored.progress() == [(2, 2)]


def test_a_cancelled_step_that_has_to_be_killed_ends_as_cancelled(slot, stored, after):
    slot.claim("a", at=0)
    stored.ask_to_stop("a")
    after(1)
    assert (slot.was_signalled(), slot.status.reason_to_stop()) == (True, "cancelled")
    after(stored.store.settings.grace + 0.1)
    slot.wait()
    after(0)
    assert stored.statuses() == {"a": "cancelled"}


def test_a_stop_of_another_step_only_ends_the_batch(slot, stored, after):
    slot.claim("ab", at=0)
    stored.ask_to_stop("b")
    after(0)
    assert slot.status.is_stop_requested()
    assert (slot.was_signalled(), slot.status.reason_to_stop()) == (False, None)


def test_a_step_whose_claim_is_stale_is_stopped(slot, stored, after):
    slot.claim("a", at=0)
    stored.term.mark_lost(RUN, TOKEN, "gone.")
    after(1)
    assert (slot.was_signalled(), slot.status.reason_to_stop()) == (True, "cancelled")


def test_a_slow_steps_whole_lines_are_published_while_it_runs(slot, stored, after):
    slot.claim("a", at=0)
    slot.print("one\ntw")
    after(1)
    assert (stored.logs(), stored.statuses()) == ({"a": "one\n"}, {})


def test_a_log_does_not_wait_for_the_end_of_a_long_window(slot, stored, after):
    slot.claim("ab", at=0, window=60)
    slot.print("one\n")
    after(1)
    assert (stored.logs(), stored.progress()) == ({"a": "one\n"}, [])


def test_a_heartbeat_lists_the_running_batches_once_per_interval(slot, stored, after):
    interval = heartbeat_interval(WORKER.lease)
    slot.claim("a", at=0)
    after(interval * 0.9)
    assert heartbeat(stored) == Heartbeat((), "up")
    after(interval * 0.2)
    assert heartbeat(stored) == Heartbeat((TOKEN,), "up")


def test_a_draining_worker_says_so_at_once_and_replaces_no_slot(
    slot, stored, supervisor, after, consumer
):
    after(0)
    supervisor.drain()
    slot.die()
    after(0)
    assert (heartbeat(stored).state, consumer.requests) == ("draining", [])


def test_the_worker_reconnects_once_when_the_leader_asks(stored, after, consumer):
    stored.term.ask_to_reconnect(WORKER.name)
    stored.term.flush()
    after(5)
    assert consumer.requests == ["reconnect"]


def test_a_stopped_supervisor_reports_the_worker_gone(stored, supervisor):
    supervisor.start()
    supervisor.stop()
    assert heartbeat(stored).state == "gone"


class TestWithTheStoreDown:
    @pytest.fixture
    def server(self, own_redis):
        return own_redis

    def test_a_timeout_still_stops_the_step(self, slot, server, after, caplog):
        slot.claim("a", at=0, timeout=30.0)
        server.stop()
        after(31)
        assert slot.was_signalled()
        assert caplog.text.count("The worker keeps trying.") == 1


def test_the_heartbeat_counts_a_slot_that_is_slow_to_import(stored, slot, after, tmp_path):
    (tmp_path / f"{slot.pid}.announcement").unlink()
    after(0.5)
    assert heartbeat(stored).importing == 0
    after(1)
    assert heartbeat(stored).importing == 1
    announce(str(tmp_path), slot.pid, Announcement())
    after(0)
    assert heartbeat(stored).importing == 0
