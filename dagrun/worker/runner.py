"""Claim a batch, run its steps in order, and commit them.

A commit is a round trip to the store, so finished steps wait in the slot's journal (see
`status.py`) and are committed together. That happens at the end of the batch, or earlier when a
step's parent is still uncommitted, an output is large, the journal is full, or the steps are slow.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal

from msgspec import msgpack

from dagrun import limits
from dagrun.errors import DagrunError
from dagrun.execution.context import Context
from dagrun.execution.executor import StepExecutor
from dagrun.execution.imports import ImportWatch
from dagrun.execution.secrets import mask, scrub
from dagrun.model.batches import Batch, Claim, StepRequest
from dagrun.model.records import Attempt, StepRecord
from dagrun.pacing import REAL_CLOCK, Clock
from dagrun.store import Store
from dagrun.store.batches import CommitResult, StepCommit
from dagrun.store.link import retrying
from dagrun.store.values import SMALL_BYTES, StagedValues
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.registry import TaskRegistry
from dagrun.values import Encoded, Outgoing
from dagrun.worker.cache import Cache
from dagrun.worker.code import BatchCode, SlotCode
from dagrun.worker.inputs import Inputs
from dagrun.worker.outputs import Outputs, failed_to_store
from dagrun.worker.retirement import SlotLimits, SlotUsage
from dagrun.worker.status import StatusWriter
from dagrun.worker.unsuccessful import halts_run, log_attempt

_ITEMS_AT_ONCE, _BYTES_AT_ONCE = 2000, 4 * limits.MIB
# So the leader takes in a long batch while it runs, and not while the slot waits for the next.
_REPORT_EVERY = 150
_encode = msgpack.Encoder().encode


class SlotRunner:
    """Runs one slot's batches, one at a time, and holds what they share.

    It changes nothing process-wide: signals and standard streams are the job of `Slot`.
    `after_step` is called after each attempt, and returns that attempt's log.
    """

    def __init__(
        self,
        *,
        store: Store,
        executor: StepExecutor,
        registry: Callable[[], TaskRegistry],
        status: StatusWriter,
        imports: ImportWatch,
        after_step: Callable[[], str | None],
        usage: SlotUsage | None = None,
        clock: Clock = REAL_CLOCK,
    ) -> None:
        self.store = store
        self.executor = executor
        self.code = SlotCode(
            store.values, registry, imports, allow_pickle=executor.allow_pickle, clock=clock
        )
        self.status = status
        self.imports = imports
        self.after_step = after_step
        self.usage = usage or SlotUsage(SlotLimits())
        self.clock = clock
        self.cache = Cache(store.settings.cache_bytes, store.values.absent)
        # The running step, if there is one.
        self.request: StepRequest | None = None
        self.context: Context | None = None

    def run_batch(self, run_id: str, token: str) -> Attempt | Literal["unclaimed"] | None:
        """Return the last attempt that did not succeed, or "unclaimed" if the claim is refused."""
        claim = Claim(run_id=run_id, token=token, nonce=os.urandom(8).hex())
        self.status.start_batch(claim, math.inf)
        batch = retrying(lambda: self.store.batches.claim(claim, self.executor.slot))
        failed_attempt = _BatchRunner(self, claim, batch).run() if batch else None
        self.status.end_batch()
        return failed_attempt if batch else "unclaimed"

    def stop_step_if_requested(self) -> None:
        """Interrupt the running step if the supervisor's stop request names it."""
        if self.context and (reason := self.status.reason_to_stop()):
            self.context._interrupt(reason)

    def redact(self, text: str) -> str:
        """Mask the cluster's passwords, and the running step's secrets."""
        passwords = self.executor.passwords
        return scrub(text, self.request.work, passwords) if self.request else mask(text, passwords)


class _BatchRunner:
    """Runs one claimed batch, and is the `StepIO` of its steps."""

    def __init__(self, slot: SlotRunner, claim: Claim, batch: Batch) -> None:
        self._slot, self._claim, self._batch = slot, claim, batch
        self._inputs = Inputs(batch, slot.store.values, slot.cache)
        self._outputs = Outputs(batch, claim, slot.store.values, slot.clock)
        self._code = BatchCode(slot.code, batch)
        self._committed = 0  # how many steps are committed: the index of the first pending one
        self._reported = 0  # how many of those the leader has been told of
        self._pending: list[StepCommit] = []
        self._unsuccessful: set[int] = set()
        self._failed_attempt: Attempt | None = None
        self._must_stop = False

    def run(self) -> Attempt | None:
        slot, batch, status = self._slot, self._batch, self._slot.status
        monotonic = slot.clock.monotonic
        self._inputs.prefetch()
        # The window opens only now, so that a distant store does not use it up.
        window_end = monotonic() + batch.window
        status.start_batch(self._claim, window_end)
        for index, request in enumerate(batch.requests):
            if request.after:
                if not self._unsuccessful.isdisjoint(request.after):
                    break
                # Commit the parents first. If the worker were lost, an uncommitted parent would
                # run again, and might give another output than the one its child has acted on.
                if max(request.after) >= self._committed:
                    self._commit_pending(defer_report=index < self._reported + _REPORT_EVERY)
            if self._must_stop:
                break
            slot.request = request
            slot.context = context = Context(
                batch.run_id, batch.execution.nonce, request.key, request.attempt
            )
            # Publish the index before reading the clock. Once the window is over, the supervisor
            # then knows that no later step will start, and can hand those back.
            slot.imports.reset_time()
            status.start_step(index, request.timeout)
            if index and (monotonic() > window_end or status.is_stop_requested()):
                break
            record, output = slot.executor.execute(batch, request, self, context)
            if slot.code.has_stale_imports:  # the step has not begun, and goes to the next slot
                slot.after_step()
                break
            self._finish_step(index, request, self._code.without_loading_time(record), output)
            slot.usage.count_step()
            self._must_stop |= slot.usage.is_spent
        slot.request = slot.context = None
        if self._committed < len(batch.requests):
            self._commit_pending(end=self._committed + len(self._pending))
        return self._failed_attempt

    def fetch(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        if not keys:
            return {}
        self._code.load_record_classes()
        return self._inputs.get(request, keys)

    def put(self, values: Mapping[str, Encoded]) -> None:
        # The values go in commits of their own. A commit of steps is dropped, with its values, if
        # the supervisor has committed those steps first.
        if self._pending:
            self._commit(self._pending)
        for chunk in _in_chunks(values):
            if self._commit_with_values([], chunk) == "stale":
                return

    def task(self, name: str) -> TaskDefinition:
        return self._code.task(name)

    def _finish_step(
        self, index: int, request: StepRequest, record: StepRecord, output: Outgoing | None
    ) -> None:
        """Add the step to the journal, or commit it now if it does not fit there."""
        text = self._slot.after_step()
        text = text and self._slot.redact(text)
        if output is not None and len(output) > SMALL_BYTES:
            self._slot.status.start_commit()
            try:
                located = _encode(self._outputs.with_locality(record, output))
                commit = StepCommit(index=index, record=located, log=text)
                self._commit_with_values([*self._pending, commit], [(request.key, output)])
                return
            except DagrunError as error:
                record, output = failed_to_store(self._slot.executor, request, record, error), None
        if output is not None:
            self._inputs.add(request.key, output := bytes(output))
        halts = record.status != "succeeded" and self._note_unsuccessful(index, request, record)
        commit = StepCommit(
            index=index, record=_encode(record), output=output, log=text, halts=halts
        )
        self._pending.append(commit)
        if not self._slot.status.add_to_journal(commit) or self._batch.has_slow_steps:
            self._commit_pending()

    def _note_unsuccessful(self, index: int, request: StepRequest, record: StepRecord) -> bool:
        """Return whether this step halts the run."""
        self._unsuccessful.add(index)
        if record.status == "skipped":
            return False
        self._failed_attempt = record.attempts[-1]
        log_attempt(self._batch.run_id, request, self._failed_attempt)
        halts = halts_run(request, record)
        self._must_stop |= halts
        return halts

    def _commit_pending(self, end: int | None = None, *, defer_report: bool = False) -> None:
        self._slot.status.start_commit()
        self._commit(self._pending, end=end, defer_report=defer_report)

    def _commit_with_values(
        self, commits: list[StepCommit], values: Sequence[tuple[str, Outgoing]]
    ) -> CommitResult:
        return self._outputs.store(values, lambda staged: self._commit(commits, staged=staged))

    def _commit(
        self,
        commits: list[StepCommit],
        *,
        staged: StagedValues | None = None,
        end: int | None = None,
        defer_report: bool = False,
    ) -> CommitResult:
        """Commit steps, and hand back those from index `end` on."""
        claim, batch, first = self._claim, self._batch, self._committed
        end = len(batch.requests) if end is None else end
        batches = self._slot.store.batches
        result, _ = retrying(
            lambda: batches.commit(
                claim, batch, first, commits, end=end, staged=staged, defer_report=defer_report
            )
        )
        if result != "unstaged":
            self._committed, self._pending = first + len(commits), []
            self._reported = self._reported if defer_report else self._committed
            self._slot.status.clear_journal()
            self._must_stop |= result != "go"
        return result


def _in_chunks(values: Mapping[str, Encoded]) -> Iterator[list[tuple[str, Encoded]]]:
    """Split values up, so that no script blocks Redis for long."""
    chunk, size = [], 0
    for key, data in values.items():
        chunk.append((key, data))
        size += len(data)
        if len(chunk) == _ITEMS_AT_ONCE or size >= _BYTES_AT_ONCE:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk
