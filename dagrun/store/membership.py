"""Who is in a scope: its workers, with their heartbeats, and its leader."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

from msgspec import Struct, msgpack

from dagrun.model.batches import WorkerInfo
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink, pairs, server_time
from dagrun.store.scripts import script


class Heartbeat(Struct, frozen=True, array_like=True):
    """`tokens` are the batches that have kept a slot busy for more than a moment.

    `importing` counts the slots that have replaced others, and can take no batch yet.
    """

    tokens: tuple[str, ...] = ()
    state: Literal["up", "draining", "gone"] = "up"
    importing: int = 0


class LastHeartbeat(NamedTuple):
    beat: Heartbeat
    age: float  # by the store's clock, so that machines' clocks need not agree


class Membership:
    def __init__(self, link: RedisLink, keys: Keys) -> None:
        self._link = link
        self._keys = keys

    def in_scope(self, scope: str) -> Membership:
        return Membership(self._link, self._keys.in_scope(scope))

    def beat(self, worker: WorkerInfo, beat: Heartbeat, *, is_news: bool = False) -> bool:
        """Renew a lease. Return whether the leader asks the worker to reconnect to the broker."""
        keys = (
            self._keys.workers,
            self._keys.heartbeats,
            self._keys.needs_reconnect,
            self._keys.events,
        )
        args = (worker.name, msgpack.encode(beat))
        answer = self._link.call(*script("beat", keys, *args, "", int(is_news)))
        if answer == b"unknown":
            answer = self._link.call(*script("beat", keys, *args, msgpack.encode(worker), 1))
        return bool(answer == b"reconnect")

    def mark_gone(self, name: str) -> None:
        """Say that a worker is dead, so that the leader need not wait for its lease to run out."""
        for worker in self.describe([name]):
            self.beat(worker, Heartbeat(state="gone"), is_news=True)

    def wake_leader(self) -> None:
        self._link.call("XADD", self._keys.events, "*", "workers", "")

    def heartbeats(self) -> dict[str, LastHeartbeat]:
        beats, time = self._link.call_many([("HGETALL", self._keys.heartbeats), ("TIME",)])
        heartbeats = {}
        for name, entry in pairs(beats):
            at, _, beat = entry.partition(b" ")
            age = server_time(time) - float(at)
            heartbeats[name.decode()] = LastHeartbeat(msgpack.decode(beat, type=Heartbeat), age)
        return heartbeats

    def describe(self, names: Sequence[str]) -> list[WorkerInfo]:
        found = self._link.call("HMGET", self._keys.workers, *names) if names else ()
        return [msgpack.decode(info, type=WorkerInfo) for info in found if info]

    def live_workers(self) -> list[WorkerInfo]:
        heartbeats = {
            name: last for name, last in self.heartbeats().items() if last.beat.state == "up"
        }
        return [w for w in self.describe(sorted(heartbeats)) if heartbeats[w.name].age < w.lease]

    def leader(self) -> str | None:
        term = self._link.call("GET", self._keys.leader)
        return term.decode().partition(" ")[2] if term else None

    def policies(self) -> list[str] | None:
        """The users' policies that the last leader had, or None if there has been no leader."""
        found = self._link.call("GET", self._keys.policies)
        return msgpack.decode(found, type=list[str]) if found else None


def heartbeat_interval(lease: float) -> float:
    return min(1.0, lease / 6)
