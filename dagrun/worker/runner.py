"""Claim a batch, run its steps in order, and commit them."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from msgspec import msgpack, structs

from dagrun import limits
from dagrun.authoring.shipping import Cargo
from dagrun.authoring.task import Definition
from dagrun.errors import DagrunError, Unreachable
from dagrun.execution import failures
from dagrun.execution.context import Context
from dagrun.model.records import Attempt, StepRecord
from dagrun.model.work import BATCH_WINDOW, Batch, Order
from dagrun.store.batches import Claim, Ending, Verdict
from dagrun.store.link import StoreFull, retrying
from dagrun.store.values import SMALL_BYTES, Data, Parcel
from dagrun.worker.cache import Owner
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
    slot.board.open(claim, window_end)
    batch = retrying(lambda: slot.store.batches.claim(claim, slot.number))
    setback = _Runner(slot, claim, batch).run(window_end) if batch else None
    slot.board.close()
    return setback if batch else "unclaimed"


class _Runner:
    """The `Host` of a batch's steps."""

    def __init__(self, slot: Slot, claim: Claim, batch: Batch) -> None:
        self._slot, self._claim, self._batch = slot, claim, batch
        self._inputs = Inputs(batch, slot.store.values, slot.cache)
        self._committed = 0
        self._endings: list[Ending] = []
        self._unsuccessful: set[int] = set()
        self._setback: Attempt | None = None
        self._is_stopped = False
        self._cargo: Cargo | None = None

    def run(self, window_end: float) -> Attempt | None:
        slot, batch, board = self._slot, self._batch, self._slot.board
        self._inputs.fetch_ahead()
        for place, order in enumerate(batch.orders):
            if order.after:
                if not self._unsuccessful.isdisjoint(order.after):
                    break
                if max(order.after) >= self._committed:
                    self._commit(is_quiet=True)  # a step sees only what its parents have committed
            if self._is_stopped:
                break
            slot.order = order
            slot.attempt = attempt = Context(
                batch.run_id, batch.run.nonce, order.key, order.attempt
            )
            # Posted before the clock is read: once the window is over, the supervisor can be sure
            # that no step after the posted one will start, and hands them back.
            board.begin(place, order.timeout)
            if place and (time.monotonic() > window_end or board.is_told_to_wind_down()):
                break
            record, output = slot.performer.perform(batch, order, self, attempt)
            self._ended(place, order, record, output)
        slot.order = slot.attempt = None
        if self._committed < len(batch.orders):
            self._commit(end=self._committed + len(self._endings))
        return self._setback

    def fetch(self, order: Order, keys: Sequence[str]) -> Mapping[str, Data]:
        if keys and self._cargo is None and self._batch.run.shipped:
            self._unload()  # for the record classes that the inputs may hold
        return self._inputs.get(order, keys) if keys else {}

    def put(self, values: Mapping[str, Data]) -> None:
        # Values that went with endings would be left out if the supervisor had committed those.
        if self._endings:
            self._commit_with(self._endings, None, None)
        for some in _in_portions(values):
            if self._send(some, []) == "stale":
                return

    def task(self, name: str) -> Definition:
        is_shipped = name in self._batch.run.shipped
        if is_shipped and (cargo := self._cargo or self._unload()):
            return cargo.load(name)
        return self._slot.library.find(name, is_shipped=is_shipped)

    def _unload(self) -> Cargo | None:
        if self._slot.config.allow_pickle:
            self._cargo = self._slot.cargo(Owner(self._batch.run_id, self._batch.run.stamp))
            self._cargo.introduce_records()
        return self._cargo

    def _ended(self, place: int, order: Order, record: StepRecord, output: Data | None) -> None:
        text = self._slot.surroundings.restore()
        text = text and self._slot.redact(text)
        if output is not None and len(output) > SMALL_BYTES:
            self._slot.board.committing()
            try:
                ending = Ending(place, _encode(record), log=text)
                self._send([(order.key, output)], [*self._endings, ending])
                return
            except DagrunError as error:
                record, output = self._unstorable(order, record, error), None
        if output is not None:
            self._inputs.add(order.key, output := bytes(output))
        halts = record.status != "succeeded" and self._note_setback(place, order, record)
        self._endings.append(ending := Ending(place, _encode(record), output, text, halts))
        if not self._slot.board.note(ending):
            self._commit()

    def _note_setback(self, place: int, order: Order, record: StepRecord) -> bool:
        """Return whether the run halts. Claims then stop before the coordinator has even heard."""
        self._unsuccessful.add(place)
        if record.status == "skipped":
            return False
        self._setback = last = record.attempts[-1]
        about = {"run_id": self._batch.run_id, "step_id": order.key, "attempt": order.attempt}
        cause = f": {last.error.type}: {last.error.message}" if last.error else ""
        log.warning("attempt %d %s%s", order.attempt, last.outcome, cause, extra=about)
        halts = record.status == "failed" and order.halts and (order.is_last_try or last.permanent)
        self._is_stopped |= halts
        return halts

    def _unstorable(self, order: Order, record: StepRecord, error: DagrunError) -> StepRecord:
        failure = self._slot.performer.cleaned(order, failures.describe(order, error))
        failure = structs.replace(failure, traceback="")
        return order.ended(structs.replace(record.attempts[-1], outcome="failed", error=failure))

    def _commit(self, end: int | None = None, *, is_quiet: bool = False) -> None:
        self._slot.board.committing()
        self._commit_with(self._endings, None, end, is_quiet=is_quiet)

    def _send(self, values: Sequence[tuple[str, Data]], endings: list[Ending]) -> Verdict:
        """Commit along with values of any size."""
        verdict: Verdict = "unstaged"
        while verdict == "unstaged":
            parcel = self._pack(values)
            verdict = self._commit_with(endings, parcel, None)
            self._slot.store.values.discard(parcel)
        return verdict

    def _pack(self, values: Sequence[tuple[str, Data]]) -> Parcel:
        """Ride out an outage, but not a store that stays too full for these values."""
        batch, give_up_at = self._batch, time.monotonic() + _FULL_STORE_SECONDS
        pack = self._slot.store.values.pack
        while True:
            try:
                return pack(batch.run_id, batch.run.nonce, self._claim.nonce, values)
            except Unreachable as error:
                if isinstance(error, StoreFull) and time.monotonic() > give_up_at:
                    raise
            time.sleep(0.5)

    def _commit_with(
        self,
        endings: list[Ending],
        parcel: Parcel | None,
        end: int | None,
        *,
        is_quiet: bool = False,
    ) -> Verdict:
        claim, batch, first = self._claim, self._batch, self._committed
        end = len(batch.orders) if end is None else end
        commit = self._slot.store.batches.commit
        verdict, _ = retrying(
            lambda: commit(claim, batch, first, endings, end=end, parcel=parcel, is_quiet=is_quiet)
        )
        if verdict != "unstaged":
            self._committed, self._endings = first + len(endings), []
            self._slot.board.clear_journal()
            self._is_stopped |= verdict != "go"
        return verdict


def _in_portions(values: Mapping[str, Data]) -> Iterator[list[tuple[str, Data]]]:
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
