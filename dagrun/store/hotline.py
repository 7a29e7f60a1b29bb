"""The quickest way to call a script: for a chain, where each step waits for its parent's commit."""

from __future__ import annotations

import hashlib
import os
import time
from functools import cache
from typing import Any

from hiredis import pack_command

from dagrun.store.link import RedisCommand, RedisLink

_POLL_SECONDS = 0.0005


class Hotline:
    """Keeps one connection out of the pool, and names scripts by their hash. For one thread."""

    def __init__(self, link: RedisLink) -> None:
        self._link = link
        self._connection: Any = None

    def call(self, command: RedisCommand) -> Any:
        """Run a command that `script` has made."""
        try:
            self._connection = self._connection or self._link.borrow()
            try:
                return self._exchange(("EVALSHA", _digest(command[1]), *command[2:]))
            except _no_script_error():
                return self._exchange(tuple(command))
        except BaseException as error:
            if connection := self._connection:
                self._connection = None
                connection.disconnect()  # it may hold a reply that nobody will read
                self._link.pool.release(connection)
            raise self._link.translated(error) from None

    def _exchange(self, command: tuple[Any, ...]) -> Any:
        connection = self._connection
        connection.send_packed_command([pack_command(command)], check_health=False)
        # Poll before blocking, since waking an idle core can take longer than Redis does to answer.
        give_up_at = time.perf_counter() + _POLL_SECONDS
        while not connection.can_read(timeout=0) and time.perf_counter() < give_up_at:
            os.sched_yield()
        return connection.read_response()


@cache
def _digest(source: bytes) -> str:
    return hashlib.sha1(source, usedforsecurity=False).hexdigest()


def _no_script_error() -> type[Exception]:
    from redis.exceptions import NoScriptError  # late, as in link.py

    return NoScriptError
