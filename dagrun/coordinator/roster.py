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
from dagrun.model.durations import format_duration
from dagrun.model.records import FORMAT_VERSION
from dagrun.model.work import WorkerInfo
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store.members import Beat, Heard, Members, beat_interval
from dagrun.store.term import Term

log = logging.getLogger("dagrun.coordinator")

PATROL_SECONDS = 0.5
_LONGEST_GAP = PATROL_SECONDS * 1.5  # for the rest of a longer one, nobody was listening
_BEATS_MISSED = 3
# How long a message may go unclaimed. It doubles while one worker keeps missing them.
_FIRST_PATIENCE, _MOST_PATIENCE = 2.0, 16.0


@dataclass(slots=True)
class _Member:
    info: WorkerInfo
    heard_at: float
    beat: Beat
    is_quiet: bool = False
    patience: float = _FIRST_PATIENCE
    benched_until: float = 0.0


@dataclass(slots=True)
class _Sighting:
    at: float
    is_claimed: bool = False


class Roster:
    def __init__(
        self, members: Members, term: Term, scheduler: Scheduler, publisher: Publisher
    ) -> None:
        self._store_members, self._term = members, term
        self._scheduler, self._publisher = scheduler, publisher
        self._members: dict[str, _Member] = {}
        self._announced: dict[str, bool] = {}
        self._sightings: dict[str, _Sighting] = {}
        self._unsent: set[str] = set()
        self._now, self._patrolled_at = 0.0, time.monotonic()

    def patrol(self) -> None:
        heard = self._store_members.heard()
        earlier, self._patrolled_at = self._patrolled_at, time.monotonic()
        gap = self._patrolled_at - earlier
        self._now += min(gap, _LONGEST_GAP)
        self._take_roll(heard, gap)
        for name in self._check_batches():
            self._missed(self._members[name])
        resting = {name: self._is_resting(member) for name, member in self._members.items()}
        if resting != self._announced:
            self._announced = resting
            workers = [member.info for member in self._members.values()]
            self._scheduler.set_workers(workers, filter(resting.get, resting))

    def answered(self, worker: str) -> None:
        if member := self._members.get(worker):
            member.patience = _FIRST_PATIENCE

    def doubt(self, tokens: Iterable[str]) -> None:
        """These batches' messages may never have left, so no time is spent waiting for them."""
        self._unsent.update(tokens)

    def _take_roll(self, heard: dict[str, Heard], gap: float) -> None:
        members = self._members = {n: m for n, m in self._members.items() if n in heard}
        for info in self._store_members.describe([n for n in heard if n not in members]):
            members[info.name] = _Member(info, self._now, heard[info.name].beat)
            log.info("worker %s has joined, with %d slots", info.name, info.slots)
        for name, member in list(members.items()):
            member.beat, age = heard[name]
            lease = member.info.lease
            member.is_quiet = age > _BEATS_MISSED * beat_interval(lease)
            if age <= gap:
                member.heard_at = self._now
            if member.beat.state == "gone":
                log.info("worker %s has left", name)
                self._forget(name)
            elif min(age, self._now - member.heard_at) > lease:
                log.warning("worker %s is lost: silent for %s", name, format_duration(lease))
                self._forget(name)

    def _is_resting(self, member: _Member) -> bool:
        return (
            member.beat.state == "draining"
            or member.is_quiet
            or self._now < member.benched_until
            or member.info.format < FORMAT_VERSION
        )

    def _forget(self, name: str) -> None:
        del self._members[name]
        self._term.forget_worker(name)
        with suppress(Unreachable):
            self._publisher.drop_queue(name)

    def _check_batches(self) -> set[str]:
        """Return the workers that have left a message unclaimed."""
        earlier, self._sightings, missed = self._sightings, {}, set()
        for run_id, machine in self._scheduler.runs.items():
            for token, flight in machine.flights.items():
                sighting = self._sightings[token] = earlier.get(token) or _Sighting(self._now)
                if (member := self._members.get(flight.worker)) is None:
                    self._term.write_off(run_id, token, f"its worker {flight.worker} was lost.")
                elif token in member.beat.tokens:
                    sighting.at = self._now
                elif self._chase(run_id, token, member, sighting):
                    missed.add(flight.worker)
        self._unsent.clear()
        return missed

    def _chase(self, run_id: str, token: str, member: _Member, sighting: _Sighting) -> bool:
        """See to a batch that its worker does not speak for. Return whether it was missed."""
        silence, worker = self._now - sighting.at, member.info
        is_excused = token in self._unsent or member.beat.state == "draining" or member.is_quiet
        if sighting.is_claimed:
            if silence > worker.lease:
                self._term.write_off(run_id, token, f"its worker {worker.name} lost track of it.")
        elif is_excused or silence > member.patience:
            if self._term.take_back(run_id, token):
                return not is_excused
            sighting.at, sighting.is_claimed = self._now, True
        return False

    def _missed(self, member: _Member) -> None:
        name = member.info.name
        log.warning("a message to %s was not claimed, and is sent again", name)
        if member.patience > _FIRST_PATIENCE:  # twice in a row: one end's connection is deaf
            self._term.ask_to_reconnect(name)
            self._publisher.close()
        if len(self._members) > 1:  # let another worker have it
            member.benched_until = self._now + member.patience / 2
        member.patience = min(member.patience * 2, _MOST_PATIENCE)
