"""Which workers are alive, and whether each batch that is out is in good hands.

Times here are on a clock that runs only while the coordinator is there to listen, so an outage of
Redis or of the coordinator itself costs no worker its lease.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from dagrun.broker import Publisher
from dagrun.errors import Unreachable
from dagrun.model.batches import WorkerInfo
from dagrun.model.durations import format_duration
from dagrun.model.records import FORMAT_VERSION
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store.membership import Heartbeat, LastHeartbeat, Membership, heartbeat_interval
from dagrun.store.term import Term

log = logging.getLogger("dagrun.coordinator")

CHECK_SECONDS = 0.5
_LONGEST_GAP = CHECK_SECONDS * 1.5  # for the rest of a longer one, nobody was listening
_BEATS_MISSED = 3
# How long a message may go unclaimed. It doubles while one worker keeps missing them.
_FIRST_CLAIM_TIMEOUT, _LONGEST_CLAIM_TIMEOUT = 2.0, 16.0


@dataclass(slots=True)
class _WorkerLease:
    info: WorkerInfo
    heard_at: float
    beat: Heartbeat
    is_silent: bool = False
    claim_timeout: float = _FIRST_CLAIM_TIMEOUT
    paused_until: float = 0.0


@dataclass(slots=True)
class _BatchLease:
    at: float
    is_claimed: bool = False


class LeaseMonitor:
    def __init__(
        self, members: Membership, term: Term, scheduler: Scheduler, publisher: Publisher
    ) -> None:
        self._store_members, self._term = members, term
        self._scheduler, self._publisher = scheduler, publisher
        self._members: dict[str, _WorkerLease] = {}
        self._announced: dict[str, bool] = {}
        self._batches: dict[str, _BatchLease] = {}
        self._unsent: set[str] = set()
        self._now, self._checked_at = 0.0, time.monotonic()

    def check(self) -> None:
        heartbeats = self._store_members.heartbeats()
        earlier, self._checked_at = self._checked_at, time.monotonic()
        gap = self._checked_at - earlier
        self._now += min(gap, _LONGEST_GAP)
        self._update_workers(heartbeats, gap)
        for name in self._check_batches():
            self._handle_unclaimed(self._members[name])
        paused = {name: self._is_paused(member) for name, member in self._members.items()}
        if paused != self._announced:
            self._announced = paused
            workers = [member.info for member in self._members.values()]
            self._scheduler.set_workers(workers, filter(paused.get, paused))

    def answered(self, worker: str) -> None:
        if member := self._members.get(worker):
            member.claim_timeout = _FIRST_CLAIM_TIMEOUT

    def mark_unsent(self, tokens: Iterable[str]) -> None:
        """These batches' messages may never have left, so no time is spent waiting for them."""
        self._unsent.update(tokens)

    def _update_workers(self, heartbeats: dict[str, LastHeartbeat], gap: float) -> None:
        members = self._members = {n: m for n, m in self._members.items() if n in heartbeats}
        for info in self._store_members.describe([n for n in heartbeats if n not in members]):
            members[info.name] = _WorkerLease(info, self._now, heartbeats[info.name].beat)
            log.info("worker %s has joined, with %d slots", info.name, info.slots)
        for name, member in list(members.items()):
            member.beat, age = heartbeats[name]
            lease = member.info.lease
            member.is_silent = age > _BEATS_MISSED * heartbeat_interval(lease)
            if age <= gap:
                member.heard_at = self._now
            if member.beat.state == "gone":
                log.info("worker %s has left", name)
                self._forget(name)
            elif min(age, self._now - member.heard_at) > lease:
                log.warning("worker %s is lost: silent for %s", name, format_duration(lease))
                self._forget(name)

    def _is_paused(self, member: _WorkerLease) -> bool:
        return (
            member.beat.state == "draining"
            or member.is_silent
            or self._now < member.paused_until
            or member.info.format < FORMAT_VERSION
        )

    def _forget(self, name: str) -> None:
        del self._members[name]
        self._term.forget_worker(name)
        with suppress(Unreachable):
            self._publisher.drop_queue(name)

    def _check_batches(self) -> set[str]:
        """Return the workers that have left a message unclaimed."""
        earlier, self._batches, missed = self._batches, {}, set()
        for run_id, machine in self._scheduler.runs.items():
            for token, sent in machine.in_flight.items():
                lease = self._batches[token] = earlier.get(token) or _BatchLease(self._now)
                if (member := self._members.get(sent.worker)) is None:
                    self._term.mark_lost(run_id, token, f"its worker {sent.worker} was lost.")
                elif token in member.beat.tokens:
                    lease.at = self._now
                elif self._check_unlisted_batch(run_id, token, member, lease):
                    missed.add(sent.worker)
        self._unsent.clear()
        return missed

    def _check_unlisted_batch(
        self, run_id: str, token: str, member: _WorkerLease, lease: _BatchLease
    ) -> bool:
        """See to a batch that its worker does not speak for. Return whether it was missed."""
        silence, worker = self._now - lease.at, member.info
        is_excused = token in self._unsent or member.beat.state == "draining" or member.is_silent
        if lease.is_claimed:
            if silence > worker.lease:
                self._term.mark_lost(run_id, token, f"its worker {worker.name} lost track of it.")
        elif is_excused or silence > member.claim_timeout:
            if self._term.recall(run_id, token):
                return not is_excused
            lease.at, lease.is_claimed = self._now, True
        return False

    def _handle_unclaimed(self, member: _WorkerLease) -> None:
        name = member.info.name
        log.warning("a message to %s was not claimed, and is sent again", name)
        if (
            member.claim_timeout > _FIRST_CLAIM_TIMEOUT
        ):  # twice in a row: one end's connection is deaf
            self._term.ask_to_reconnect(name)
            self._publisher.close()
        if len(self._members) > 1:  # let another worker have it
            member.paused_until = self._now + member.claim_timeout / 2
        member.claim_timeout = min(member.claim_timeout * 2, _LONGEST_CLAIM_TIMEOUT)
