"""Claim a batch, run its steps in order, and commit them."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from msgspec import msgpack, structs

from dagrun import limits
from dagrun.errors import DagrunError, Unreachable
from dagrun.execution import failures
from dagrun.execution.context import Context
from dagrun.model.batches import BATCH_WINDOW, Batch, Claim, StepRequest
from dagrun.model.records import Attempt, StepRecord
from dagrun.store.batches import CommitResult, StepCommit
from dagrun.store.link import StoreFull, retrying
from dagrun.store.values import SMALL_BYTES, StagedValues
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.shipping import CodeBundle
from dagrun.values import Encoded
from dagrun.worker.cache import RunGeneration
from dagrun.worker.inputs import Inputs
from dagrun.worker.slot import Slot

log = logging.getLogger("dagrun.worker")

_ITEMS_AT_ONCE, _BYTES_AT_ONCE = 2000, 4 * limits.MIB
_FULL_STORE_SECONDS = 10.0
_encode = msgpack.Encoder().encode


def run_batch(slot: Slot, run_id: str, token: str) -> Attempt | Literal["unclaimed"] | None:
    """Return the last attempt that did not succeed, if there was one."""
    claim = Claim(run_id, token, os.urandom(8).hex())
    window_end = time.monotonic() + BATCH_WINDOW
    slot.listen_for_stop()  # an earlier task may have taken the signal for itself
    slot.status.open(claim, window_end)
    batch = retrying(lambda: slot.store.batches.claim(claim, slot.number))
    failed_attempt = _Runner(slot, claim, batch).run(window_end) if batch else None
    slot.status.close()
    return failed_attempt if batch else "unclaimed"


class _Runner:
    """The `Host` of a batch's steps."""

    def __init__(self, slot: Slot, claim: Claim, batch: Batch) -> None:
        self._slot, self._claim, self._batch = slot, claim, batch
        self._inputs = Inputs(batch, slot.store.values, slot.cache)
        self._committed = 0
        self._pending: list[StepCommit] = []
        self._unsuccessful: set[int] = set()
        self._failed_attempt: Attempt | None = None
        self._is_stopped = False
        self._bundle: CodeBundle | None = None

    def run(self, window_end: float) -> Attempt | None:
        slot, batch, status = self._slot, self._batch, self._slot.status
        self._inputs.fetch_ahead()
        for index, request in enumerate(batch.requests):
            if request.after:
                if not self._unsuccessful.isdisjoint(request.after):
                    break
                if max(request.after) >= self._committed:
                    self._commit(
                        defer_report=True
                    )  # a step sees only what its parents have committed
            if self._is_stopped:
                break
            slot.request = request
            slot.attempt = attempt = Context(
                batch.run_id, batch.execution.nonce, request.key, request.attempt
            )
            # Posted before the clock is read: once the window is over, the supervisor can be sure
            # that no step after the posted one will start, and hands them back.
            status.begin(index, request.timeout)
            if index and (time.monotonic() > window_end or status.is_told_to_wind_down()):
                break
            record, output = slot.executor.execute(batch, request, self, attempt)
            self._ended(index, request, record, output)
        slot.request = slot.attempt = None
        if self._committed < len(batch.requests):
            self._commit(end=self._committed + len(self._pending))
        return self._failed_attempt

    def fetch(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        if keys and self._bundle is None and self._batch.execution.shipped:
            self._load_bundle()  # for the record classes that the inputs may hold
        return self._inputs.get(request, keys) if keys else {}

    def put(self, values: Mapping[str, Encoded]) -> None:
        # Values that went with endings would be left out if the supervisor had committed those.
        if self._pending:
            self._commit_with(self._pending, None, None)
        for some in _in_portions(values):
            if self._send(some, []) == "stale":
                return

    def task(self, name: str) -> TaskDefinition:
        is_shipped = name in self._batch.execution.shipped
        if is_shipped and (bundle := self._bundle or self._load_bundle()):
            return bundle.load(name)
        return self._slot.registry.find(name, is_shipped=is_shipped)

    def _load_bundle(self) -> CodeBundle | None:
        if self._slot.config.allow_pickle:
            self._bundle = self._slot.bundle(
                RunGeneration(self._batch.run_id, self._batch.execution.generation)
            )
            self._bundle.introduce_records()
        return self._bundle

    def _ended(
        self, index: int, request: StepRequest, record: StepRecord, output: Encoded | None
    ) -> None:
        text = self._slot.process_state.restore()
        text = text and self._slot.redact(text)
        if output is not None and len(output) > SMALL_BYTES:
            self._slot.status.committing()
            try:
                commit = StepCommit(index, _encode(record), log=text)
                self._send([(request.key, output)], [*self._pending, commit])
                return
            except DagrunError as error:
                record, output = self._unstorable(request, record, error), None
        if output is not None:
            self._inputs.add(request.key, output := bytes(output))
        halts = record.status != "succeeded" and self._note_unsuccessful(index, request, record)
        self._pending.append(commit := StepCommit(index, _encode(record), output, text, halts))
        if not self._slot.status.note(commit):
            self._commit()

    def _note_unsuccessful(self, index: int, request: StepRequest, record: StepRecord) -> bool:
        """Return whether the run halts. Claims then stop before the coordinator has even heard."""
        self._unsuccessful.add(index)
        if record.status == "skipped":
            return False
        self._failed_attempt = last = record.attempts[-1]
        about = {"run_id": self._batch.run_id, "step_id": request.key, "attempt": request.attempt}
        cause = f": {last.error.type}: {last.error.message}" if last.error else ""
        log.warning("attempt %d %s%s", request.attempt, last.outcome, cause, extra=about)
        halts = (
            record.status == "failed"
            and request.halts
            and (request.is_last_attempt or last.permanent)
        )
        self._is_stopped |= halts
        return halts

    def _unstorable(
        self, request: StepRequest, record: StepRecord, error: DagrunError
    ) -> StepRecord:
        failure = self._slot.executor.cleaned(request, failures.describe(request, error))
        failure = structs.replace(failure, traceback="")
        return request.ended(structs.replace(record.attempts[-1], outcome="failed", error=failure))

    def _commit(self, end: int | None = None, *, defer_report: bool = False) -> None:
        self._slot.status.committing()
        self._commit_with(self._pending, None, end, defer_report=defer_report)

    def _send(
        self, values: Sequence[tuple[str, Encoded]], commits: list[StepCommit]
    ) -> CommitResult:
        """Commit along with values of any size."""
        result: CommitResult = "unstaged"
        while result == "unstaged":
            staged = self._pack(values)
            result = self._commit_with(commits, staged, None)
            self._slot.store.values.discard(staged)
        return result

    def _pack(self, values: Sequence[tuple[str, Encoded]]) -> StagedValues:
        """Ride out an outage, but not a store that stays too full for these values."""
        batch, give_up_at = self._batch, time.monotonic() + _FULL_STORE_SECONDS
        pack = self._slot.store.values.pack
        while True:
            try:
                return pack(batch.run_id, batch.execution.nonce, self._claim.nonce, values)
            except Unreachable as error:
                if isinstance(error, StoreFull) and time.monotonic() > give_up_at:
                    raise
            time.sleep(0.5)

    def _commit_with(
        self,
        commits: list[StepCommit],
        staged: StagedValues | None,
        end: int | None,
        *,
        defer_report: bool = False,
    ) -> CommitResult:
        claim, batch, first = self._claim, self._batch, self._committed
        end = len(batch.requests) if end is None else end
        commit = self._slot.store.batches.commit
        result, _ = retrying(
            lambda: commit(
                claim, batch, first, commits, end=end, staged=staged, defer_report=defer_report
            )
        )
        if result != "unstaged":
            self._committed, self._pending = first + len(commits), []
            self._slot.status.clear_journal()
            self._is_stopped |= result != "go"
        return result


def _in_portions(values: Mapping[str, Encoded]) -> Iterator[list[tuple[str, Encoded]]]:
    """No more at once than a script stores without holding Redis up."""
    portion, size = [], 0
    for item in values.items():
        portion.append(item)
        size += len(item[1])
        if len(portion) == _ITEMS_AT_ONCE or size >= _BYTES_AT_ONCE:
            yield portion
            portion, size = [], 0
    if portion:
        yield portion
