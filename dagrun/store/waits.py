"""The steps of a scope that hold a slot while they wait for a run."""

from __future__ import annotations

from msgspec import Struct, msgpack

from dagrun.model.pools import Pool
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink


class Wait(Struct, frozen=True):
    """A step of the run `run_id` waits for the run `awaited`. It holds a place in `pool` too."""

    run_id: str
    step: str
    worker: str
    slot: int
    pool: Pool | None
    awaited: str


class Waits:
    def __init__(self, link: RedisLink, keys: Keys) -> None:
        self._link = link
        self._key = keys.waits

    def renew(self, wait: Wait, seconds: int) -> list[Wait]:
        """Keep a wait listed for that much longer, and return all that are listed."""
        now = self._link.now()
        *_, listed = self._link.call_many(
            [
                ("ZADD", self._key, now + seconds, msgpack.encode(wait)),
                ("EXPIRE", self._key, seconds),
                ("ZREMRANGEBYSCORE", self._key, "-inf", now),
                ("ZRANGE", self._key, 0, -1),
            ]
        )
        return [msgpack.decode(entry, type=Wait) for entry in listed]

    def remove(self, wait: Wait) -> None:
        self._link.call("ZREM", self._key, msgpack.encode(wait))
