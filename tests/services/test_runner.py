"""A slot's runner, in the test's own process. A task acts for the rest of the cluster mid-batch."""

from contextlib import closing

import pytest

from dagrun import PermanentError, limits
from dagrun.execution.baseline import Baseline
from dagrun.execution.executor import StepExecutor
from dagrun.execution.imports import ImportWatch
from dagrun.model.batches import BATCH_WINDOW, Claim
from dagrun.model.expressions import Stored
from dagrun.store.values import SMALL_BYTES
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.registry import TaskRegistry
from dagrun.worker.runner import SlotRunner
from dagrun.worker.status import StatusReader, StatusWriter
from tests.services.support import RUN, TOKEN, step


class Slot:
    """A runner, with the supervisor's view of its status."""

    def __init__(self, stored, clock, path):
        self.started = []
        self.log = None  # what each step prints
        self._stored, self._tasks = stored, {}
        self.runner = SlotRunner(
            store=stored.store,
            executor=StepExecutor("w", 0, stored.store.memo, passwords=["hunter2!"]),
            registry=lambda: TaskRegistry(self._tasks),
            imports=ImportWatch(Baseline()),
            status=StatusWriter(path, clock),
            after_step=self._after_step,
            clock=clock,
        )
        self.status = StatusReader(path)

    def run(self, *requests, window=BATCH_WINDOW, **functions):
        """Dispatch and run a batch. A step that is given no function returns None."""
        for request in requests:
            function = functions.get(request.key, lambda: None)
            self._tasks[request.key] = TaskDefinition(function, request.key)
        self._stored.dispatch(*requests, window=window)
        return self.runner.run_batch(RUN, TOKEN)

    def snapshot(self):
        return self.status.snapshot(self.status.header())

    def close(self):
        self.status.close()

    def _after_step(self):
        self.started.append(self.runner.request.key)
        return self.log


@pytest.fixture
def slot(stored, clock, tmp_path):
    with closing(Slot(stored, clock, tmp_path / "slot.status")) as slot:
        yield slot


def broken():
    raise ValueError("no")


def hopeless():
    raise PermanentError("never")


def test_independent_steps_wait_in_the_journal_and_are_committed_together(slot, stored):
    def look():
        return [commit.index for commit in slot.snapshot().commits], stored.statuses()

    assert slot.run(step("a"), step("b"), step("c"), c=look) is None
    assert stored.output("c") == ([0, 1], {})
    assert stored.progress() == [(3, 3)]
    assert slot.status.header() is None


def test_a_child_starts_only_after_its_parent_is_committed(slot, stored):
    def look():
        return sorted(stored.statuses())

    slot.run(step("a"), step("b", after=(0,)), step("c", after=(0, 1)), b=look, c=look)
    assert (stored.output("b"), stored.output("c")) == (["a"], ["a", "b"])
    assert stored.progress() == [(3, 3)], "the leader is woken once"


def test_the_leader_hears_of_a_long_chain_as_it_goes(slot, stored):
    slot.run(step("0"), *(step(str(n), after=(n - 1,)) for n in range(1, 320)))
    assert stored.progress() == [(150, 320), (150, 320), (20, 320)]


def test_a_child_of_a_committed_parent_costs_no_commit(slot, stored):
    slot.run(step("a"), step("b", after=(0,)), step("c", after=(0,)), c=stored.statuses)
    assert stored.output("c") == {"a": "succeeded"}


@pytest.mark.parametrize("size", [1, SMALL_BYTES + 1], ids=["small", "large"])
def test_a_child_reads_its_parents_output(slot, stored, size):
    child = step("b", Stored("a"), inputs=("a",), after=(0,))
    slot.run(step("a"), child, a=lambda: bytes(size), b=lambda data: len(data))
    assert stored.output("b") == size


def test_the_rest_is_handed_back_once_the_window_is_over(slot, stored, clock):
    def slow():
        clock.advance(BATCH_WINDOW * 0.6)

    slot.run(step("a"), step("b"), step("c"), a=slow, b=slow)
    assert slot.started == ["a", "b"]
    assert stored.progress() == [(2, 2)]


def test_slow_steps_are_committed_one_by_one_within_their_longer_window(slot, stored, clock):
    def slow():
        clock.advance(0.2)
        return sorted(stored.statuses())

    slot.run(*map(step, "abcd"), window=0.5, a=slow, b=slow, c=slow)
    assert [stored.output(key) for key in "abc"] == [[], ["a"], ["a", "b"]]
    assert stored.progress() == [(1, 4), (1, 4), (1, 4), (0, 3)]


def test_a_slow_claim_does_not_use_up_the_window(slot, stored, clock, monkeypatch):
    claim = stored.store.batches.claim

    def slow_claim(*args):
        clock.advance(60)
        return claim(*args)

    monkeypatch.setattr(stored.store.batches, "claim", slow_claim)
    slot.run(step("a"), step("b"))
    assert slot.started == ["a", "b"]
    assert stored.progress() == [(2, 2)]


def test_the_batch_ends_at_the_child_of_a_failed_step(slot, stored):
    failed = slot.run(step("a", halts=False), step("b"), step("c", after=(0,)), step("d"), a=broken)
    assert failed.error.type == "ValueError"
    assert stored.statuses() == {"a": "failed", "b": "succeeded"}
    assert stored.progress() == [(2, 2)]


@pytest.mark.parametrize(
    ("function", "fields", "halts"),
    [
        (broken, {"is_last_attempt": True}, True),
        (broken, {"is_last_attempt": False}, False),
        (hopeless, {"is_last_attempt": False}, True),
        (broken, {"is_last_attempt": True, "halts": False}, False),
    ],
    ids=["last attempt", "a retry is left", "permanent error", "the run goes on"],
)
def test_a_final_failure_halts_the_run_without_the_coordinator(
    slot, stored, function, fields, halts
):
    stored.dispatch(step("other"), token="other")
    slot.run(step("a", **fields), step("b"), a=function)
    assert slot.started == (["a"] if halts else ["a", "b"])
    assert (stored.store.batches.claim(Claim(RUN, "other", "nonce"), 1) is None) == halts


def test_a_full_journal_is_committed_and_starts_again(slot, stored):
    fitting = limits.MIB // 60_000
    filling = [step(f"s{n}") for n in range(fitting + 2)]
    functions = {request.key: lambda: bytes(60_000) for request in filling}

    def look():
        return len(stored.records()), [commit.index for commit in slot.snapshot().commits]

    slot.run(*filling, step("last"), **functions, last=look)
    assert stored.output("last") == (fitting + 1, [fitting + 1])
    assert len(stored.records()) == len(filling) + 1


def test_a_large_output_is_committed_at_once_with_the_steps_before_it(slot, stored):
    slot.run(step("a"), step("b"), step("c"), b=lambda: bytes(SMALL_BYTES), c=stored.statuses)
    assert stored.output("c") == {"a": "succeeded", "b": "succeeded"}


def test_a_stop_request_lets_the_running_step_finish_and_starts_no_other(slot, stored):
    slot.run(step("a"), step("b"), a=lambda: slot.status.request_stop(TOKEN))
    assert stored.statuses() == {"a": "succeeded"}
    assert stored.progress() == [(1, 1)]


@pytest.mark.parametrize(
    ("token", "index", "reason", "statuses"),
    [
        (TOKEN, 1, "cancelled", {"b": "cancelled"}),
        (TOKEN, 1, "timeout", {"b": "failed"}),
        (TOKEN, 0, "cancelled", {"b": "succeeded"}),
        ("earlier", 1, "cancelled", {"b": "succeeded", "c": "succeeded"}),
    ],
    ids=["cancelled", "timed out", "an earlier step", "an earlier batch"],
)
def test_the_signal_stops_only_the_step_that_was_meant(
    slot, stored, token, index, reason, statuses
):
    def signalled():
        slot.status.request_stop(token, index, reason)
        slot.runner.stop_step_if_requested()

    slot.run(step("a"), step("b", timeout=5.0), step("c"), b=signalled)
    assert stored.statuses() == {"a": "succeeded"} | statuses


def test_a_stop_in_the_store_is_noticed_at_the_next_commit(slot, stored):
    slot.run(step("a"), step("b", after=(0,)), a=stored.ask_to_stop)
    assert slot.started == ["a"]
    assert stored.progress()[-1][1] == 1


def test_a_slot_that_has_lost_its_claim_stores_nothing_and_starts_no_child(slot, stored):
    slot.run(step("a"), step("b", after=(0,)), a=lambda: stored.term.mark_lost(RUN, TOKEN, "gone."))
    assert (slot.started, stored.statuses()) == (["a"], {})


def test_a_repeated_message_runs_nothing(slot, stored):
    stored.dispatch(step("a"))
    assert stored.store.batches.claim(Claim(RUN, TOKEN, "first"), 1)
    assert slot.runner.run_batch(RUN, TOKEN) == "unclaimed"
    assert (slot.started, slot.status.header()) == ([], None)


def test_the_status_shows_the_running_step_and_its_deadline(slot, stored, clock):
    slot.run(step("a"), step("b", timeout=30.0), b=lambda: list(slot.status.header()[:3]))
    assert stored.output("b") == [1, clock.time(), clock.monotonic() + 30]


def test_a_log_is_masked_and_committed_with_its_step(slot, stored):
    slot.log = "logging in with hunter2!\n"
    slot.run(step("a"))
    assert stored.logs()["a"].startswith("logging in with ")
    assert "hunter2" not in stored.logs()["a"]


class TestWithAFullStore:
    @pytest.fixture
    def server(self, own_redis):
        return own_redis

    def test_a_large_output_is_retried_for_a_while_and_then_fails(
        self, slot, stored, server, clock
    ):
        def fill():
            server.call("CONFIG", "SET", "maxmemory", 1)
            return bytes(SMALL_BYTES)

        failed = slot.run(step("a"), a=fill)
        assert (failed.error.type, stored.statuses()) == ("StoreFull", {"a": "failed"})
        assert 10 <= clock.elapsed <= 11
