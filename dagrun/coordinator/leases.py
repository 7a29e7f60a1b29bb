"""Detect lost workers, lost batches and lost messages.

A worker renews its lease with each heartbeat. A batch's lease is renewed while its worker's
heartbeats list it. A batch that is not listed for long is recalled if no slot has claimed it, and
is otherwise marked as lost.

Leases are measured in *listening time*, which passes only while the coordinator is checking. So an
outage of Redis, or of the coordinator itself, costs no worker its lease.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from msgspec import structs

from dagrun.broker import Publisher
from dagrun.errors import Unreachable
from dagrun.model.batches import WorkerInfo
from dagrun.model.durations import format_duration
from dagrun.pacing import REAL_CLOCK, Clock
from dagrun.scheduling.in_flight import InFlightBatch
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store.membership import Heartbeat, LastHeartbeat, Membership, heartbeat_interval
from dagrun.store.term import Term

log = logging.getLogger("dagrun.coordinator")

CHECK_SECONDS = 0.5
_LONGEST_GAP = CHECK_SECONDS * 1.5  # the most listening time that counts between two checks
_LONGEST_CHECK_SECONDS = CHECK_SECONDS / 2
_MISSED_HEARTBEATS = 3  # after these a worker is silent: it keeps its lease, but gets no batches
# How long a message may go unclaimed. It doubles while one worker keeps missing them.
_FIRST_CLAIM_TIMEOUT, _LONGEST_CLAIM_TIMEOUT = 2.0, 16.0


@dataclass(slots=True)
class _WorkerLease:
    info: WorkerInfo
    renewed_at: float
    beat: Heartbeat
    is_silent: bool = False
    claim_timeout: float = _FIRST_CLAIM_TIMEOUT
    paused_until: float = 0.0

    def usable_info(self) -> WorkerInfo:
        """Without the slots that are still importing."""
        if not self.beat.importing:
            return self.info
        return structs.replace(self.info, slots=max(0, self.info.slots - self.beat.importing))


@dataclass(slots=True)
class _BatchLease:
    renewed_at: float
    is_claimed: bool = False
    is_unsent: bool = False


class LeaseMonitor:
    def __init__(
        self,
        *,
        membership: Membership,
        term: Term,
        scheduler: Scheduler,
        publisher: Publisher,
        clock: Clock = REAL_CLOCK,
    ) -> None:
        self._membership, self._term = membership, term
        self._scheduler, self._publisher = scheduler, publisher
        self._workers: dict[str, _WorkerLease] = {}
        self._last_told: tuple[list[WorkerInfo], list[str]] = [], []
        self._batches: dict[str, _BatchLease] = {}
        self._unsent: set[str] = set()
        self._clock = clock
        self._now = 0.0  # listening time
        self._checked_at = clock.monotonic()

    def check(self) -> None:
        """Act on expired leases, and tell the scheduler which workers it can use."""
        heartbeats = self._membership.heartbeats()
        previous, self._checked_at = self._checked_at, self._clock.monotonic()
        gap = self._checked_at - previous
        self._now += min(gap, _LONGEST_GAP)
        self._update_workers(heartbeats, gap)
        for name in self._check_batches():
            self._handle_unclaimed(self._workers[name])
        infos = [worker.usable_info() for worker in self._workers.values()]
        paused = [name for name, worker in self._workers.items() if self._is_paused(worker)]
        if (infos, paused) != self._last_told:
            self._last_told = infos, paused
            self._scheduler.set_workers(infos, paused)

    def note_report(self, name: str) -> None:
        """A worker has reported on a batch, so messages do reach it."""
        if worker := self._workers.get(name):
            worker.claim_timeout = _FIRST_CLAIM_TIMEOUT

    def mark_unsent(self, tokens: Iterable[str]) -> None:
        """These batches may never have been published: recall them at once, if unclaimed."""
        self._unsent.update(tokens)

    def _update_workers(self, heartbeats: dict[str, LastHeartbeat], gap: float) -> None:
        workers = self._workers = {n: m for n, m in self._workers.items() if n in heartbeats}
        for info in self._membership.describe([n for n in heartbeats if n not in workers]):
            workers[info.name] = _WorkerLease(
                info=info, renewed_at=self._now, beat=heartbeats[info.name].beat
            )
            log.info("worker %s has joined, with %d slots", info.name, info.slots)
        for name, worker in list(workers.items()):
            worker.beat, age = heartbeats[name]
            lease = worker.info.lease
            worker.is_silent = age > _MISSED_HEARTBEATS * heartbeat_interval(lease)
            if age <= gap:  # it has sent a heartbeat since the last check
                worker.renewed_at = self._now
            if worker.beat.state == "gone":
                log.info("worker %s has left", name)
                self._remove_worker(name)
            elif min(age, self._now - worker.renewed_at) > lease:
                log.warning("worker %s is lost: silent for %s", name, format_duration(lease))
                self._remove_worker(name)

    def _is_paused(self, worker: _WorkerLease) -> bool:
        return (
            worker.beat.state == "draining" or worker.is_silent or self._now < worker.paused_until
        )

    def _remove_worker(self, name: str) -> None:
        del self._workers[name]
        self._term.forget_worker(name)
        with suppress(Unreachable):
            self._publisher.drop_queue(name)

    def _check_batches(self) -> set[str]:
        """Return the workers that have left a message unclaimed."""
        previous, self._batches, missed = self._batches, {}, set()
        listed = {name: set(worker.beat.tokens) for name, worker in self._workers.items()}
        # A lost worker may have had thousands of batches. The next check takes the rest.
        stop_at = self._clock.monotonic() + _LONGEST_CHECK_SECONDS
        for run_id, machine in self._scheduler.busy.items():
            for token, batch in machine.in_flight.items():
                lease = self._batches[token] = previous.get(token) or _BatchLease(self._now)
                lease.is_unsent |= token in self._unsent
                if token in listed.get(batch.worker, ()):
                    lease.renewed_at, lease.is_unsent = self._now, False
                elif self._clock.monotonic() > stop_at:
                    continue
                elif (worker := self._workers.get(batch.worker)) is None:
                    self._term.mark_lost(run_id, token, f"its worker {batch.worker} was lost.")
                elif self._check_unlisted_batch(run_id, token, batch, worker):
                    missed.add(batch.worker)
        self._unsent.clear()
        return missed

    def _check_unlisted_batch(
        self, run_id: str, token: str, batch: InFlightBatch, worker: _WorkerLease
    ) -> bool:
        """Check a batch that is not in its worker's heartbeat.

        Return True if it was recalled because its message seems to have been lost on the way.
        """
        lease, info = self._batches[token], worker.info
        silence = self._now - lease.renewed_at
        is_explained = lease.is_unsent or worker.beat.state == "draining" or worker.is_silent
        if lease.is_claimed:
            if silence > info.lease:
                self._term.mark_lost(run_id, token, f"its worker {info.name} lost track of it.")
        elif is_explained or silence > worker.claim_timeout:
            if self._term.recall(run_id, token):
                if batch.inbox and (batch.is_message or not lease.is_unsent):
                    self._give_up_shared_slot(batch.inbox)
                return batch.is_message and not (is_explained or worker.beat.importing)
            lease.renewed_at, lease.is_claimed = self._now, True
        return False

    def _give_up_shared_slot(self, inbox: str) -> None:
        """Nobody reads its inbox, so its other batches come back too."""
        for instruction in self._scheduler.inbox_closed(inbox):
            self._term.carry_out(instruction)

    def _handle_unclaimed(self, worker: _WorkerLease) -> None:
        name = worker.info.name
        log.warning("a message to %s was not claimed, and is sent again", name)
        # After two misses in a row, suspect a dead connection to the broker, at either end.
        if worker.claim_timeout > _FIRST_CLAIM_TIMEOUT:
            self._term.ask_to_reconnect(name)
            self._publisher.close()
        if len(self._workers) > 1:  # so that the batch goes to another worker
            worker.paused_until = self._now + worker.claim_timeout / 2
        worker.claim_timeout = min(worker.claim_timeout * 2, _LONGEST_CLAIM_TIMEOUT)
