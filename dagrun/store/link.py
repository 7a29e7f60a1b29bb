"""Connections to Redis. Replies are raw, nothing retries by itself, and an outage is one error."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

from hiredis import pack_command

from dagrun.errors import DagrunError, Unreachable, UsageError
from dagrun.settings import masked
from dagrun.store.address import Address, parse_address

T = TypeVar("T")
RedisCommand: TypeAlias = Sequence[Any]

REPLY_SECONDS = 5.0
# How long a command retries a call. If a reply never comes, it still fails within 10 s.
RETRY_SECONDS = 2.0
_CONNECT_SECONDS = 3.0
_SENTINEL_SECONDS = 0.5
_BLOCK_SECONDS = 2
# A server that is up, and cannot take the command now.
_REFUSALS = ("READONLY", "LOADING", "BUSY", "MISCONF", "MASTERDOWN", "NOREPLICAS", "UNBLOCKED")


class StoreFull(Unreachable):
    """Redis is at its `maxmemory`."""


class Denied(Unreachable):
    """Redis refuses the credentials. Trying again at once will not help."""


class LeadershipLost(DagrunError):
    """Another coordinator leads now."""


class RedisLink:
    def __init__(self, url: str) -> None:
        self.where = masked(url)
        self.pool: Any = _pool_for(parse_address(url))
        self._is_retired = False

    def call(self, *command: Any) -> Any:
        return self.call_many([command])[0]

    def call_many(self, commands: Sequence[RedisCommand]) -> list[Any]:
        """Send commands in one round trip. They are not a transaction."""
        if not commands:
            return []
        # redis-py's own packer goes over each argument in Python first.
        packed = b"".join([pack_command(tuple(command)) for command in commands])
        return self.exchange([packed], replies=len(commands))

    def exchange(self, packed: Sequence[bytes | memoryview], *, replies: int) -> list[Any]:
        """Send commands that are already in Redis's protocol."""
        connection = None
        try:
            connection = self.borrow()
            connection.send_packed_command(packed)
            return [connection.read_response() for _ in range(replies)]
        except BaseException as error:
            if connection:
                connection.disconnect()  # it may hold replies that nobody will read
            raise self.translated(error) from None
        finally:
            if connection:
                self.pool.release(connection)

    def scan_hash(
        self, key: str, *options: str, count: int = 5000
    ) -> Iterator[tuple[bytes, bytes]]:
        """Read a hash of any size without holding Redis up."""
        cursor = None
        while cursor != b"0":
            cursor, found = self.call("HSCAN", key, cursor or 0, "COUNT", count, *options)
            yield from pairs(found)

    def now(self) -> float:
        return server_time(self.call("TIME"))

    def info(self, section: str) -> dict[str, str]:
        """A section of INFO. It is empty if the user may not ask."""
        try:
            lines = self.call("INFO", section).decode(errors="replace").splitlines()
        except Denied:
            return {}
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def is_full(self) -> bool:
        memory = self.info("memory")
        return 0 < int(memory.get("maxmemory", 0)) <= int(memory.get("used_memory", 0))

    def close(self) -> None:
        self.pool.disconnect()

    def retire(self) -> None:
        """The server is gone for good, so later calls fail at once and are not tried again."""
        self._is_retired = True
        self.close()

    def borrow(self) -> Any:
        if self._is_retired:
            fix = "Read the result before closing it, or open another."
            raise UsageError(f"this cluster is closed. {fix}")
        return self.pool.get_connection()

    def translated(self, error: BaseException) -> BaseException:
        from redis import exceptions

        if not isinstance(error, exceptions.RedisError):
            return error
        text = str(error).rstrip(".")
        if "DEPOSED" in text:
            return LeadershipLost("another coordinator leads now")
        if isinstance(error, exceptions.OutOfMemoryError) or "OOM " in text:
            fix = "Raise its maxmemory, or delete old runs."
            return StoreFull(f"Redis at {self.where} is full. {fix}")
        if isinstance(error, exceptions.AuthenticationError | exceptions.NoPermissionError):
            fix = "Check the user and password in the URL, and the user's ACL."
            return Denied(f"Redis at {self.where} refuses this client: {text}. {fix}")
        if isinstance(error, exceptions.ResponseError):
            if isinstance(error, exceptions.ReadOnlyError) or text.startswith(_REFUSALS):
                self.pool.disconnect(inuse_connections=False)  # there may be a new master
            return Unreachable(f"Redis at {self.where} refuses a command: {text}.")
        fix = "Check that it runs, and check the URL."
        return Unreachable(f"Redis at {self.where} does not answer: {text}. {fix}")


class Listener:
    """Follows a stream. Redis times a blocking read only to 0.1 s, so the wait is timed here."""

    def __init__(self, link: RedisLink, stream: str, after: bytes = b"0") -> None:
        self.position = after
        self._link = link
        self._stream = stream
        self._connection: Any = None
        self._asked_at: float | None = None

    def read(self, timeout: float) -> list[list[bytes]]:
        """Return the fields and values of each new entry, or nothing when the time is up."""
        try:
            return self._read(timeout)
        except BaseException as error:
            self.close()
            raise self._link.translated(error) from None

    def close(self) -> None:
        if connection := self._connection:
            if self._asked_at is not None:
                connection.disconnect()
            self._connection = self._asked_at = None
            self._link.pool.release(connection)

    def _read(self, timeout: float) -> list[list[bytes]]:
        self._connection = connection = self._connection or self._link.borrow()
        if self._asked_at is None:
            self._asked_at = time.monotonic()
            limits = ("COUNT", 500, "BLOCK", _BLOCK_SECONDS * 1000)
            connection.send_command("XREAD", *limits, "STREAMS", self._stream, self.position)
        if not connection.can_read(timeout=min(max(timeout, 0), _BLOCK_SECONDS)):
            if time.monotonic() - self._asked_at > _BLOCK_SECONDS + REPLY_SECONDS:
                raise Unreachable(f"Redis at {self._link.where} does not answer.")
            return []
        reply, self._asked_at = connection.read_response(), None
        if not reply:
            return []
        entries = reply[0][1]
        self.position = entries[-1][0]
        return [fields for _, fields in entries]


def retrying(action: Callable[[], T], seconds: float = math.inf) -> T:
    """Try again through an outage of up to `seconds`. The action must be safe to repeat."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while True:
        try:
            return action()
        except Unreachable as error:
            is_hopeless = isinstance(error, Denied | StoreFull) and seconds < math.inf
            if is_hopeless or time.monotonic() + pause > deadline:
                raise
        time.sleep(pause)
        pause = min(pause * 2, 0.5)


def pairs(flat: Sequence[T]) -> Iterator[tuple[T, T]]:
    return zip(flat[::2], flat[1::2], strict=True)


def server_time(reply: Sequence[bytes]) -> float:
    return int(reply[0]) + int(reply[1]) / 1e6


def _pool_for(address: Address) -> Any:
    # Imported late: it is slow, and an embedded cluster starts its workers in the meantime.
    import redis
    from redis.backoff import NoBackoff
    from redis.retry import Retry

    plain: dict[str, Any] = {"protocol": 2, "retry": Retry(NoBackoff(), 0)}
    options: dict[str, Any] = plain | {
        "db": address.db,
        "username": address.username,
        "password": address.password,
        "socket_timeout": REPLY_SECONDS,
        "socket_connect_timeout": _CONNECT_SECONDS,
        "max_connections": 2**16,
    }
    if address.socket:
        unix = redis.UnixDomainSocketConnection
        return redis.ConnectionPool(connection_class=unix, path=address.socket, **options)
    options |= {"socket_keepalive": True, **address.tls}
    if address.service:
        from redis import sentinel

        asking = plain | {
            "socket_timeout": _SENTINEL_SECONDS,
            "password": address.sentinel_password,
        }
        if address.tls:
            asking |= {"ssl": True, **address.tls}
            options["ssl"] = True
        sentinels: Any = sentinel.Sentinel
        pool: Any = sentinel.SentinelConnectionPool
        return pool(address.service, sentinels(address.hosts, sentinel_kwargs=asking), **options)
    host, port = address.hosts[0]
    kind = redis.SSLConnection if address.tls else redis.Connection
    return redis.ConnectionPool(connection_class=kind, host=host, port=port, **options)
