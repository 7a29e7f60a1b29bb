"""Which workers are alive, and whether each batch that is out is in good hands.

Silence counts only while the coordinator was there to hear, so an outage of Redis or of the
coordinator itself costs no worker its lease.
"""

from __future__ import annotations

import logging
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from dagrun.broker import Publisher
from dagrun.errors import Unreachable
from dagrun.model.durations import format_duration
from dagrun.model.records import FORMAT_VERSION
from dagrun.model.work import WorkerInfo
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store.members import Heard, Members, beat_interval
from dagrun.store.term import Term

log = logging.getLogger("dagrun.coordinator")

_ABSENCE_SECONDS = 3.0  # a longer gap between two patrols means that nobody was listening
_BEATS_MISSED = 3
# How long a message may go unclaimed. It doubles while one worker keeps missing them.
_FIRST_PATIENCE, _MOST_PATIENCE = 2.0, 30.0


@dataclass(slots=True)
class _Sighting:
    at: float
    is_claimed: bool = False


class Roster:
    def __init__(
        self, members: Members, term: Term, scheduler: Scheduler, publisher: Publisher
    ) -> None:
        self._members, self._term = members, term
        self._scheduler, self._publisher = scheduler, publisher
        self._workers: dict[str, WorkerInfo] = {}
        self._resting: set[str] = set()
        self._sightings: dict[str, _Sighting] = {}
        self._misses: Counter[str] = Counter()
        self._benched_until: dict[str, float] = {}
        self._listening_since = self._patrolled_at = time.time()

    def patrol(self) -> None:
        heard, now = self._members.heard(), time.time()
        if not 0 <= now - self._patrolled_at <= _ABSENCE_SECONDS:
            self._listening_since = now
        self._patrolled_at = now
        self._take_roll(heard, now)
        self._check_batches(heard, now)

    def answered(self, worker: str) -> None:
        self._misses.pop(worker, None)

    def _take_roll(self, heard: dict[str, Heard], now: float) -> None:
        workers = {name: info for name, info in self._workers.items() if name in heard}
        for info in self._members.describe([name for name in heard if name not in workers]):
            workers[info.name] = info
            log.info("worker %s has joined, with %d slots", info.name, info.slots)
        resting = set()
        for name, info in list(workers.items()):
            beat, age = heard[name]
            if beat.state == "gone" or min(age, now - self._listening_since) > info.lease:
                self._forget(workers.pop(name), has_left=beat.state == "gone")
            elif (
                beat.state == "draining"
                or age > _BEATS_MISSED * beat_interval(info.lease)
                or now < self._benched_until.get(name, 0)
                or info.format < FORMAT_VERSION
            ):
                resting.add(name)
        if (workers, resting) != (self._workers, self._resting):
            self._workers, self._resting = workers, resting
            self._scheduler.set_workers(workers.values(), resting)

    def _forget(self, worker: WorkerInfo, *, has_left: bool) -> None:
        if has_left:
            log.info("worker %s has left", worker.name)
        else:
            silence = format_duration(worker.lease)
            log.warning("worker %s is lost: it has been silent for %s", worker.name, silence)
        self._term.forget_worker(worker.name)
        self._misses.pop(worker.name, None)
        self._benched_until.pop(worker.name, None)
        with suppress(Unreachable):
            self._publisher.drop_queue(worker.name)

    def _check_batches(self, heard: dict[str, Heard], now: float) -> None:
        earlier, self._sightings = self._sightings, {}
        for run_id, machine in self._scheduler.runs.items():
            for token, flight in machine.flights.items():
                sighting = self._sightings[token] = earlier.get(token) or _Sighting(now)
                if (worker := self._workers.get(flight.worker)) is None:
                    self._term.write_off(run_id, token, f"its worker {flight.worker} was lost.")
                elif token in heard[worker.name].beat.tokens:
                    sighting.at = now
                else:
                    is_leaving = heard[worker.name].beat.state == "draining"
                    self._chase(run_id, token, worker, sighting, now, is_leaving=is_leaving)

    def _chase(
        self,
        run_id: str,
        token: str,
        worker: WorkerInfo,
        sighting: _Sighting,
        now: float,
        *,
        is_leaving: bool,
    ) -> None:
        """See to a batch that its worker does not speak for."""
        silence = now - max(sighting.at, self._listening_since)
        patience = min(_FIRST_PATIENCE * 2 ** self._misses[worker.name], _MOST_PATIENCE)
        if sighting.is_claimed:
            if silence > worker.lease:
                self._term.write_off(run_id, token, f"its worker {worker.name} lost track of it.")
        elif is_leaving or silence > patience:
            if not self._term.take_back(run_id, token):
                sighting.at, sighting.is_claimed = now, True
            elif not is_leaving:
                log.warning("a message to %s was not claimed, and is sent again", worker.name)
                self._misses[worker.name] += patience < _MOST_PATIENCE
                if len(self._workers) > 1:  # let another worker have it
                    self._benched_until[worker.name] = now + patience / 2
                    self._resting = self._resting | {worker.name}
                    self._scheduler.set_workers(self._workers.values(), self._resting)
