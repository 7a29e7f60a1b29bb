"""Put values that are too large for a commit where the commit only has to name them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from msgspec import structs

from dagrun import limits
from dagrun.errors import DagrunError, Unreachable
from dagrun.execution import failures
from dagrun.execution.executor import StepExecutor
from dagrun.model.batches import Batch, Claim, StepRequest
from dagrun.model.records import StepRecord
from dagrun.pacing import REAL_CLOCK, Clock
from dagrun.store.batches import CommitResult
from dagrun.store.link import StoreFull
from dagrun.store.values import StagedValues, Values
from dagrun.values import Outgoing
from dagrun.values.layout import Scattered

_FULL_STORE_SECONDS = 10.0
_PAUSE_SECONDS = 0.5


class Outputs:
    """Stores the large values of one batch."""

    def __init__(
        self, batch: Batch, claim: Claim, values: Values, clock: Clock = REAL_CLOCK
    ) -> None:
        self._batch, self._claim = batch, claim
        self._values = values
        self._clock = clock

    def with_locality(self, record: StepRecord, output: Outgoing) -> StepRecord:
        """Tell the scheduler, if a large output will be at hand on this host."""
        is_cached = self._values.is_cached_on_write(len(output))
        return structs.replace(record, large_bytes=len(output)) if is_cached else record

    def store(
        self, values: Sequence[tuple[str, Outgoing]], commit: Callable[[StagedValues], CommitResult]
    ) -> CommitResult:
        """Upload the values and `commit` them. Start again if Redis has lost a piece in between.

        This uses them up, so that the next step finds no view of its memory still held.
        """
        result: CommitResult = "unstaged"
        try:
            while result == "unstaged":
                with self._emptying_trash(sum(len(data) for _, data in values)):
                    staged = self._stage(values)
                result = commit(staged)
                self._values.discard(staged)
        finally:
            for _, data in values:
                if isinstance(data, Scattered):
                    data.release()
        return result

    @contextmanager
    def _emptying_trash(self, size: int) -> Iterator[None]:
        """Delete released files while a new one is written.

        The coordinator would get to them within seconds, in which a fast run could fill the disk.
        """

        def empty() -> None:
            with suppress(DagrunError):
                self._values.empty_trash(only_mapped=True)

        thread = threading.Thread(target=empty, name="trash", daemon=True)
        if size >= limits.MIB and not self._values.is_cached_on_write(size):
            with suppress(RuntimeError):  # out of threads
                thread.start()
        try:
            yield
        finally:
            if thread.is_alive():
                thread.join()

    def _stage(self, values: Sequence[tuple[str, Outgoing]]) -> StagedValues:
        """Upload values. Retry through any outage, but give up on a store that stays full."""
        batch, clock, pack = self._batch, self._clock, self._values.pack
        give_up_at = clock.monotonic() + _FULL_STORE_SECONDS
        while True:
            try:
                return pack(
                    batch.run_id, batch.execution.nonce, self._claim.nonce, values, is_output=True
                )
            except Unreachable as error:
                if isinstance(error, StoreFull) and clock.monotonic() > give_up_at:
                    raise
            clock.sleep(_PAUSE_SECONDS)


def failed_to_store(
    executor: StepExecutor, request: StepRequest, record: StepRecord, error: DagrunError
) -> StepRecord:
    """Turn the record of a success into a failure, since its output could not be stored."""
    failure = executor.cleaned(request, failures.describe(request, error))
    failure = structs.replace(failure, traceback="")
    return request.ended(structs.replace(record.attempts[-1], outcome="failed", error=failure))
