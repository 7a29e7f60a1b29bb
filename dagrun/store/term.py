"""One coordinator's time as the leader. Redis refuses each write here once the term is over."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, assert_never

from msgspec import msgpack

from dagrun.errors import Unreachable
from dagrun.model.batches import Batch, BatchReport, Progress, StoredBatch
from dagrun.model.events import (
    CancelRun,
    CancelStep,
    Event,
    FinishRun,
    Instruction,
    RecallBatch,
    ReleaseValues,
    StoreHalt,
    StoreRecords,
)
from dagrun.model.graph import owner_of
from dagrun.model.records import Attempt, Failure, StepRecord
from dagrun.settings import process_name
from dagrun.store.batches import StepCommit
from dagrun.store.inboxes import CLOSING_ENTRY, INBOX_SECONDS, Settlement, inbox_entry
from dagrun.store.link import LeadershipLost, Listener, pairs
from dagrun.store.runs import flattened
from dagrun.store.scripts import script
from dagrun.store.store import Store

_ARGUMENTS_AT_ONCE = 4000
_HISTORY_SECONDS = 90 * 86_400
_decode_records = msgpack.Decoder(tuple[StepRecord, ...]).decode


class NewEvents(NamedTuple):
    submitted: list[str]
    events: list[tuple[str, Event]]
    workers_changed: bool
    closed_inboxes: list[str]


class Term:
    """Writes are queued, and go out together on `flush`."""

    def __init__(self, store: Store, term: bytes) -> None:
        self._store = store
        self._link, self._keys = store.link, store.keys
        self._term = term
        self._writes: list[list[Any]] = []
        # Runs are loaded after this point, so earlier events can be skipped.
        last = self._link.call("XREVRANGE", self._keys.events, "+", "-", "COUNT", 1)
        self._events = Listener(self._link, self._keys.events, last[0][0] if last else b"0-0")
        self._trimmed_to = b"0-0"

    @classmethod
    def campaign(cls, store: Store, name: str) -> Term | None:
        lease = int(store.settings.leader_lease * 1000)
        keys = (store.keys.leader, store.keys.epoch)
        term = store.link.call(*script("campaign", keys, name, lease))
        return cls(store, term) if term else None

    @classmethod
    def seize(cls, store: Store) -> Term:
        """Lead a scope whose own leader is known to be dead."""
        while (term := cls.campaign(store, process_name())) is None:
            store.link.call("DEL", store.keys.leader)
        return term

    def renew(self) -> None:
        """Unlike the rest, this may be called from another thread."""
        lease = int(self._store.settings.leader_lease * 1000)
        self._link.call(*self._fenced_write("PEXPIRE", self._keys.leader, [lease]))

    def resign(self) -> None:
        with suppress(LeadershipLost, Unreachable):
            self._link.call(*self._fenced_write("PEXPIRE", self._keys.leader, [0]))

    def close(self) -> None:
        self._events.close()

    def listen(self, timeout: float) -> NewEvents:
        submitted, closed, events, workers_changed = [], [], list[tuple[str, Event]](), False
        for kind, subject, *rest in self._events.read(timeout):
            name = subject.decode()
            if kind == b"report":
                events.append((name, _report(*rest)))
            elif kind == b"settled":
                events.append((name, _settled_report(*rest)))
            elif kind == b"closed":
                closed.append(name)
            elif kind == b"cancel":
                events.append((name, CancelStep(rest[1].decode()) if rest[1] else CancelRun()))
            elif kind == b"submitted":
                submitted.append(name)
            else:
                workers_changed = True
        return NewEvents(submitted, events, workers_changed, closed)

    def task_durations(self) -> dict[str, float]:
        stored = self._link.call("HGETALL", self._keys.durations)
        return {task.decode(): float(seconds) for task, seconds in pairs(stored)}

    def flush(self) -> None:
        writes, self._writes = self._writes, []
        self._link.call_many(writes)

    def recall(self, run_id: str, token: str) -> bool:
        """Take a batch back now, unless a slot has claimed it."""
        self.flush()
        return bool(self._link.call(*self._recall(run_id, token, b"")))

    def mark_lost(self, run_id: str, token: str, cause: str) -> None:
        """End a batch whose worker is lost.

        If one step was left, it gets a lost attempt. If several were, or the slot was shared, any
        of them may have killed the worker, so all are handed back with none.
        """
        if self.recall(run_id, token):
            return
        stored = self._store.batches.read(run_id, token)
        if stored is None or stored.claim is None:
            return
        left = stored.unsettled()
        if stored.batch.inbox:
            settlement = Settlement(stored.claim, stored.batch, handed_back=left, is_lost=True)
            self._store.inboxes.settle([settlement], self._term)
            return
        commits = [_lost_commit(stored, left[0], cause)] if len(left) == 1 else []
        end = stored.cursor + len(commits)
        self._store.batches.commit(
            stored.claim,
            stored.batch,
            stored.cursor,
            commits,
            end=end,
            is_lost=True,
            term=self._term,
        )

    def carry_out(self, instruction: Instruction, progress: Progress | None = None) -> None:
        run_id, keys = instruction.run_id, self._keys
        run = keys.run(run_id)
        match instruction:
            case StoreRecords(records=records):
                for some in _sliced(flattened(records)):
                    self._writes.append(self._fenced_write("HSET", run.records, some))
            case ReleaseValues(keys=released):
                for some in _sliced(list(released)):
                    self._writes.append(self._fenced("release", (*run, keys.trash), some))
            case StoreHalt(halt=halt):
                fields = ["halted", 1, "halt", msgpack.encode(halt)]
                self._writes.append(self._fenced_write("HSET", run.summary, fields))
            case RecallBatch(token=token, stop=stop):
                self._writes.append(self._recall(run_id, token, msgpack.encode(stop)))
            case FinishRun(status=status, error=error):
                outcome = (status, msgpack.encode(error), msgpack.encode(progress or Progress()))
                args = (run_id, *outcome, self._store.settings.retention)
                self._writes.append(self._fenced("finish", (*run, keys.live, keys.expiry), *args))
            case _:
                assert_never(instruction)

    def dispatch(self, batch: Batch) -> None:
        about = (len(batch.requests), batch.worker, batch.requests[0].key, int(batch.is_teardown))
        route = (batch.inbox, "" if batch.is_message else inbox_entry(batch), INBOX_SECONDS)
        keys = (*self._keys.run(batch.run_id), self._keys.inbox(batch.inbox))
        args = (batch.token, msgpack.encode(batch), *about, *route)
        self._writes.append(self._fenced("dispatch", keys, *args))

    def close_inbox(self, name: str) -> None:
        """Let a shared slot go back to Celery, once its steps have ended."""
        key = self._keys.inbox(name)
        self._writes.append(self._fenced_write("RPUSH", key, [CLOSING_ENTRY]))
        self._writes.append(self._fenced_write("EXPIRE", key, [INBOX_SECONDS]))

    def show_progress(self, run_id: str, progress: Progress) -> None:
        fields = ["progress", msgpack.encode(progress)]
        self._writes.append(self._fenced_write("HSET", self._keys.run(run_id).summary, fields))

    def save_history(self, pipeline: str, seconds_by_node: Mapping[str, float]) -> None:
        args = [msgpack.encode(seconds_by_node), "EX", _HISTORY_SECONDS]
        self._writes.append(self._fenced_write("SET", self._keys.history(pipeline), args))

    def save_task_durations(self, seconds_by_task: Mapping[str, float]) -> None:
        fields = [part for pair in seconds_by_task.items() for part in pair]
        self._writes.append(self._fenced_write("HSET", self._keys.durations, fields))

    def advertise(self, policies: Iterable[str]) -> None:
        names = msgpack.encode(sorted(policies))
        self._writes.append(self._fenced_write("SET", self._keys.policies, [names]))

    def forget_worker(self, name: str) -> None:
        for key in (self._keys.workers, self._keys.heartbeats):
            self._writes.append(self._fenced_write("HDEL", key, [name]))
        self._writes.append(self._fenced_write("SREM", self._keys.needs_reconnect, [name]))

    def ask_to_reconnect(self, worker: str) -> None:
        self._writes.append(self._fenced_write("SADD", self._keys.needs_reconnect, [worker]))

    def trim_events(self) -> None:
        """Drop the events that have been read. A successor starts from the runs, not from them."""
        if (position := self._events.position) != self._trimmed_to:
            self._trimmed_to = position
            milliseconds, _, number = position.decode().partition("-")
            limit = ["MINID", f"{milliseconds}-{int(number) + 1}"]
            self._writes.append(self._fenced_write("XTRIM", self._keys.events, limit))

    def _recall(self, run_id: str, token: str, stop: bytes) -> list[Any]:
        keys = (*self._keys.run(run_id), self._keys.events)
        return self._fenced("recall", keys, run_id, token, stop)

    def _fenced_write(self, command: str, key: str, args: list[Any]) -> list[Any]:
        return self._fenced("lead_write", [key], command, args)

    def _fenced(self, name: str, keys: Sequence[str], *args: Any) -> list[Any]:
        return script(name, (*keys, self._keys.leader), self._term, *args)


def _report(
    token: bytes, first: bytes, end: bytes, records: bytes, _: bytes, is_lost: bytes
) -> BatchReport:
    ended = _decode_records(records) if records else ()
    return BatchReport(token.decode(), int(first), int(end), ended, is_lost=is_lost == b"1")


def _settled_report(token: bytes, is_lost: bytes, indexes: bytes, records: bytes) -> BatchReport:
    ended, handed_back = map(tuple, msgpack.decode(indexes))
    return BatchReport(
        token.decode(),
        records=_decode_records(records),
        is_lost=is_lost == b"1",
        ended=ended,
        handed_back=handed_back,
    )


def _lost_commit(stored: StoredBatch, index: int, cause: str) -> StepCommit:
    request = stored.batch.requests[index]
    started_at = stored.started_at.get(index) or stored.claimed_at or time.time()
    attempt = Attempt(
        outcome="lost",
        ready_at=request.ready_at or started_at,
        started_at=started_at,
        ended_at=time.time(),
        worker=stored.batch.worker,
        slot=stored.slot,
        error=Failure(owner_of(request.key), "WorkerLost", cause),
    )
    return StepCommit(index, msgpack.encode(request.ended(attempt)))


def _sliced(args: list[Any]) -> Iterable[list[Any]]:
    return (args[at : at + _ARGUMENTS_AT_ONCE] for at in range(0, len(args), _ARGUMENTS_AT_ONCE))
