"""The supervisor's eye on one slot. It acts only on a slot that has stood still for a moment."""

from __future__ import annotations

import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from msgspec import msgpack

from dagrun.execution import failures
from dagrun.execution.commands import signal_name
from dagrun.execution.context import StopReason
from dagrun.execution.processes import Offspring
from dagrun.execution.secrets import scrub
from dagrun.model.graph import owner_of
from dagrun.model.records import Attempt, Failure
from dagrun.model.work import Batch, Order
from dagrun.store import Store
from dagrun.store.batches import Claim, Ending
from dagrun.worker.board import Position, Posting, SupervisorBoard, board_path
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.slot import STOP_SIGNAL


@dataclass
class _Case:
    """What is known about a batch that has drawn attention."""

    claim: Claim
    batch: Batch | None = None
    is_cut: bool = False
    log_size: int = 0
    stopped: dict[int, StopReason] = field(default_factory=dict)


@dataclass
class _Warning:
    """A step was told to stop. What is left of it at `kill_at` is killed."""

    position: Position
    offspring: Offspring
    kill_at: float


class Watch:
    def __init__(self, process: Any, config: WorkerConfig, store: Store) -> None:
        self.posting: Posting | None = None
        self._process = process
        self._config = config
        self._store = store
        self._board: SupervisorBoard | None = None
        self._log: LogFile | None = None
        self._position: Position | None = None
        self._case: _Case | None = None
        self._warnings: list[_Warning] = []

    @property
    def is_dead(self) -> bool:
        return self._process.exitcode is not None

    def look(self) -> None:
        """Read the board, and enforce the time limits. This needs no store."""
        if (board := self._board or self._find_board()) is None:
            return
        earlier, position = self._position, board.position()
        self._position = position
        if position is None or not (position == earlier or self.is_dead):
            self.posting = None
        elif self.posting is None or self.posting.position != position:
            self.posting = board.posting(position)
        if posting := self.posting:
            if self._case is None or self._case.claim != posting.claim:
                self._case = _Case(posting.claim)
            if 0 < posting.position.deadline < time.monotonic():
                self._stop_step("timeout")
        if self._log:
            self._log.stem_flood()
        while self._warnings and self._warnings[0].kill_at < time.monotonic():
            self._kill(self._warnings.pop(0))

    def free_mates(self) -> None:
        """Past the window, commit the steps before the slow one, and hand back those after it."""
        posting, case = self.posting, self._case
        if not (posting and case) or case.is_cut or time.monotonic() <= posting.window_end:
            return
        # The board is read again, now that the window is known to be over.
        if self._is_still_at(posting.position) and (batch := self._batch()):
            if len(batch.orders) > 1:
                self._commit(posting, batch, posting.endings)
            case.is_cut = True

    def obey(self, stop: list[str] | str) -> None:
        """Wind the batch down, and stop the running step if it is named or its claim is stale."""
        if (posting := self.posting) is None or self._board is None or self._case is None:
            return
        place = posting.position.place
        if stop == "stale" or ((batch := self._batch()) and batch.orders[place].key in stop):
            self._stop_step("cancelled")
        elif place not in self._case.stopped:
            self._board.demand(posting.claim.token)

    def publish_log(self) -> None:
        posting, case = self.posting, self._case
        if not (posting and case and case.is_cut and self._log and posting.position.deadline):
            return
        if (size := self._log.size()) != case.log_size and (batch := self._batch()):
            place, text = posting.position.place, self._log.whole_lines()
            if text and self._is_still_at(posting.position):
                logs = {place: self._redacted(text, batch.orders[place])}
                self._store.batches.commit(posting.claim, batch, place, live_logs=logs)
            case.log_size = size

    def bury(self) -> None:
        """Account for a dead slot's batch: only the step that was running is charged."""
        self.look()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        while self._warnings:
            self._kill(self._warnings.pop())
        if (posting := self.posting) and (batch := self._batch()):
            endings, place = posting.endings, posting.position.place
            if not (endings and endings[-1].place == place):
                endings = [*endings, self._last_ending(posting, batch.orders[place])]
            self._commit(posting, batch, endings)
        if self._board and self._log:
            self._board.close()
            self._log.close()
            self._log.path.unlink(missing_ok=True)
            board_path(self._config.folder, self._process.pid).unlink(missing_ok=True)

    def _find_board(self) -> SupervisorBoard | None:
        if (pid := self._process.pid) and (path := board_path(self._config.folder, pid)).exists():
            self._board, self._log = SupervisorBoard(path), LogFile(self._config.folder, pid)
        return self._board

    def _batch(self) -> Batch | None:
        """The batch, once the slot's claim has gone through."""
        if (case := self._case) and case.batch is None:
            held = self._store.batches.read(case.claim.run_id, case.claim.token)
            case.batch = held.open.batch if held and held.claim == case.claim else None
        return case.batch if case else None

    def _commit(self, posting: Posting, batch: Batch, endings: list[Ending]) -> None:
        place = posting.position.place
        first = endings[0].place if endings else place
        self._store.batches.commit(posting.claim, batch, first, endings, end=place + 1)

    def _is_still_at(self, position: Position) -> bool:
        return self._board is not None and self._board.position() == position

    def _stop_step(self, reason: StopReason) -> None:
        assert self.posting and self._case and self._board
        position = self.posting.position
        if position.place in self._case.stopped or not position.deadline or self.is_dead:
            return
        offspring = Offspring(self._process.pid, position.started_at)
        offspring.identify()
        if self._is_still_at(position):
            self._case.stopped[position.place] = reason
            self._board.demand(self.posting.claim.token, position.place, reason)
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, STOP_SIGNAL)
            offspring.terminate()
            kill_at = time.monotonic() + self._config.settings.grace
            self._warnings.append(_Warning(position, offspring, kill_at))

    def _kill(self, warning: _Warning) -> None:
        is_stubborn = self._is_still_at(warning.position) and not self.is_dead
        warning.offspring.kill(newcomers=is_stubborn)
        if is_stubborn:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)

    def _last_ending(self, posting: Posting, order: Order) -> Ending:
        assert self._case and self._log
        place, started_at = posting.position.place, posting.position.started_at
        slot = getattr(self._process, "index", 0) or 0
        facts = (order.ready_at or started_at, started_at, time.time(), self._config.name, slot)
        match self._case.stopped.get(place):
            case "cancelled":
                attempt = Attempt("cancelled", *facts)
            case "timeout":
                attempt = Attempt("failed", *facts, failures.timed_out(order))
            case _:
                error = Failure(owner_of(order.key), "ProcessDied", _death(self._process.exitcode))
                attempt = Attempt("lost", *facts, error)
        text = self._redacted(self._log.peek(), order)
        return Ending(place, msgpack.encode(order.ended(attempt)), log=text)

    def _redacted(self, text: str, order: Order) -> str:
        return scrub(text, order.work, self._config.settings.passwords)


def _death(status: int) -> str:
    if status < 0:
        return f"its process was killed by {signal_name(-status)}."
    return f"its process exited with status {status}."
