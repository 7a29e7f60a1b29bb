"""Tell the store how a shared slot's steps are getting on, in few round trips and off the loop."""

from __future__ import annotations

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from msgspec import msgpack

from dagrun.errors import DagrunError
from dagrun.execution.secrets import SlotSecrets
from dagrun.model.records import StepRecord
from dagrun.pacing import Interval
from dagrun.store.batches import CommitResult, StepCommit
from dagrun.store.inboxes import Settlement
from dagrun.store.link import retrying
from dagrun.store.values import StagedValues
from dagrun.values import Outgoing
from dagrun.worker.outputs import Outputs, failed_to_store
from dagrun.worker.shared.lanes import Lanes
from dagrun.worker.shared.parts import SlotParts
from dagrun.worker.shared.steps import SharedBatch, SharedStep
from dagrun.worker.shared.threads import start_thread
from dagrun.worker.shared.watchdog import Watchdog
from dagrun.worker.unsuccessful import halts_run

T = TypeVar("T")

_STOP_CHECK_SECONDS = 0.15
_LIVE_LOG_SECONDS = 0.5
# After a round trip, steps gather for the next. The more that run, the more there is to save.
_PAUSE_SECONDS_PER_STEP, _LONGEST_PAUSE_SECONDS = 0.00005, 0.01
_encode = msgpack.Encoder().encode


@dataclass(slots=True)
class _BatchNews:
    commits: list[StepCommit] = field(default_factory=list)
    handed_back: list[int] = field(default_factory=list)
    started_at: dict[int, float] = field(default_factory=dict)
    live_logs: dict[int, str] = field(default_factory=dict)
    stored: int = 0  # how many steps have been committed by `commit_large`


class Settler:
    """Any thread may call it. `on_settled` is called in its own, for each batch that is done."""

    def __init__(
        self,
        parts: SlotParts,
        lanes: Lanes,
        watchdog: Watchdog,
        secrets: SlotSecrets,
        on_settled: Callable[[SharedBatch], None],
    ) -> None:
        self.batches: set[SharedBatch] = set()  # those with unsettled steps
        self.is_closed = False  # if so, no other step may start
        self._store = parts.store
        self._executor = parts.executor
        self._secrets = secrets
        self._lanes = lanes
        self._watchdog = watchdog
        self._on_settled = on_settled
        self._ended: deque[tuple[SharedStep, StepRecord, bytes | None]] = deque()
        self._handed_back: deque[SharedStep] = deque()
        self._stored: deque[SharedStep] = deque()
        self._flushes: deque[threading.Event] = deque()
        self._announced: set[SharedStep] = set()  # the running steps that the store knows of
        self._has_news = threading.Event()
        self._is_stopping = False
        self._stop_checks = Interval(_STOP_CHECK_SECONDS)
        self._live_logs = Interval(_LIVE_LOG_SECONDS)

    def start(self) -> None:
        self._thread = start_thread("settler", self._run)

    def stop(self) -> None:
        self._is_stopping = True
        self._has_news.set()
        self._thread.join()

    def commit(self, step: SharedStep, record: StepRecord, output: bytes | None) -> None:
        self._ended.append((step, record, output))
        if not self._has_news.is_set():
            self._has_news.set()

    def commit_large(self, step: SharedStep, record: StepRecord, output: Outgoing) -> None:
        """Upload and commit in the caller's thread, so that no other step's commit has to wait."""
        batch = step.batch
        outputs = Outputs(batch.batch, batch.claim, self._store.values)

        def settle(staged: StagedValues) -> CommitResult:
            settlement = Settlement(batch.claim, batch.batch, commits, staged=staged)
            return retrying(lambda: self._store.inboxes.settle([settlement]))[0]

        try:
            commits = [self._commit_of(step, outputs.with_locality(record, output), None)]
            outputs.store([(step.request.key, output)], settle)
        except DagrunError as error:
            self.commit(step, failed_to_store(self._executor, step.request, record, error), None)
        else:
            self._stored.append(step)
            self._has_news.set()

    def hand_back(self, steps: list[SharedStep]) -> None:
        if steps:
            self._handed_back += steps
            self._has_news.set()

    def close(self, batches: Iterable[SharedBatch]) -> None:
        """Hand back the steps of these batches that have not started."""
        self.hand_back(self._lanes.close(batches))

    def close_all(self) -> None:
        self.is_closed = True
        self.close(self.batches.copy())

    def flush(self, seconds: float) -> None:
        """Wait until all that is known now has been stored, with the running steps' logs."""
        self._flushes.append(flushed := threading.Event())
        self._has_news.set()
        flushed.wait(seconds)

    def _run(self) -> None:
        while not self._is_stopping:
            self._has_news.wait(self._stop_checks.seconds_left())
            self._has_news.clear()
            flushes, is_check_due = list(_drained(self._flushes)), self._stop_checks.is_due()
            news = defaultdict[SharedBatch, _BatchNews](_BatchNews)
            if is_check_due:
                self._add_starts(news)
            if self._live_logs.is_due() or flushes:
                self._add_live_logs(news)
            self._add_ends(news)
            self._send(news)
            if is_check_due:
                self._check_stops()
            for flushed in flushes:
                flushed.set()
            if pause := len(self._watchdog.running) * _PAUSE_SECONDS_PER_STEP:
                time.sleep(min(pause, _LONGEST_PAUSE_SECONDS))

    def _add_starts(self, news: dict[SharedBatch, _BatchNews]) -> None:
        running = self._watchdog.running.copy()
        for step in running - self._announced:
            news[step.batch].started_at[step.index] = step.started_at
        self._announced = running

    def _add_live_logs(self, news: dict[SharedBatch, _BatchNews]) -> None:
        for step in self._watchdog.running.copy():
            if step.log.has_news and (text := step.log.whole_lines()):
                news[step.batch].live_logs[step.index] = self._secrets.mask(text)

    def _add_ends(self, news: dict[SharedBatch, _BatchNews]) -> None:
        for step, record, output in _drained(self._ended):
            news[step.batch].commits.append(self._commit_of(step, record, output))
        for step in _drained(self._handed_back):
            news[step.batch].handed_back.append(step.index)
        for step in _drained(self._stored):
            news[step.batch].stored += 1

    def _commit_of(self, step: SharedStep, record: StepRecord, output: bytes | None) -> StepCommit:
        text = step.log.text()
        halts = record.status == "failed" and halts_run(step.request, record)
        text = text and self._secrets.mask(text)
        return StepCommit(step.index, _encode(record), output, text, halts)

    def _send(self, news: dict[SharedBatch, _BatchNews]) -> None:
        settlements = [
            Settlement(
                batch.claim,
                batch.batch,
                commits=its.commits,
                handed_back=its.handed_back,
                started_at=its.started_at,
                live_logs=its.live_logs,
            )
            for batch, its in news.items()
        ]
        results = retrying(lambda: self._store.inboxes.settle(settlements))
        stopped = []
        for (batch, its), result in zip(news.items(), results, strict=True):
            batch.unsettled -= len(its.commits) + len(its.handed_back) + its.stored
            if batch.unsettled:
                stopped += [batch] if result != "go" else []
            elif batch in self.batches:
                self.batches.remove(batch)
                self._on_settled(batch)
        self.close(stopped)

    def _check_stops(self) -> None:
        batches = list(self.batches)
        stops = retrying(lambda: self._store.batches.stops([batch.claim for batch in batches]))
        told = {batch: stop for batch, stop in zip(batches, stops, strict=True) if stop is not None}
        self.close(told)
        for step in self._watchdog.running.copy() if told else ():
            if (stop := told.get(step.batch)) and (stop == "stale" or step.request.key in stop):
                self._watchdog.stop_step(step, "cancelled")


def _drained(queue: deque[T]) -> Iterator[T]:
    """Take what is there now. Other threads may go on adding."""
    return (queue.popleft() for _ in range(len(queue)))
