"""The Celery broker: how to reach it, what its queues are called, and the one message it carries.

Each worker has a queue of its own, since the coordinator has already chosen the slot. The broker
may lose or repeat a message: the claim in the store decides who runs a batch.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from dagrun.errors import Unreachable, UsageError
from dagrun.model.actions import Call, task_name
from dagrun.model.batches import Batch
from dagrun.model.graph import is_helper, owner_of
from dagrun.settings import Settings, masked
from dagrun.store.address import Address, is_redis, parse_address
from dagrun.store.keys import Keys
from dagrun.store.link import Denied, RedisLink

TASK = "dagrun.run_batch"
CONNECT_SECONDS = 3.0
_REPLY_SECONDS = 5.0
_UNUSED_QUEUE_SECONDS = 3600


@dataclass(frozen=True, repr=False)
class Endpoint:
    """How Kombu reaches the broker. It has no repr, since it holds passwords."""

    url: str
    options: dict[str, Any] = field(default_factory=dict)
    tls: dict[str, Any] | None = None


def endpoint(settings: Settings) -> Endpoint:
    url = settings.broker_url or settings.redis_url
    if url.startswith(("amqp://", "amqps://", "pyamqp://")):
        return Endpoint(url, {"read_timeout": _REPLY_SECONDS, "write_timeout": _REPLY_SECONDS})
    if settings.broker_url and not is_redis(url):
        raise UsageError(f"DAGRUN_BROKER_URL: {masked(url)!r} is not an amqp:// or a Redis URL.")
    address = parse_address(url)
    options: dict[str, Any] = {
        "global_keyprefix": Keys(settings.namespace, settings.scope).broker_prefix,
        "ack_emulation": False,  # the coordinator resends, so there is no visibility timeout
        "priority_steps": [0],
        "socket_timeout": _REPLY_SECONDS,
        "socket_connect_timeout": CONNECT_SECONDS,
        "socket_keepalive": True,
    }
    if address.service:
        sentinel = {"password": address.sentinel_password, "socket_timeout": 0.5}
        options["master_name"] = address.service
        options["sentinel_kwargs"] = sentinel | (
            {"ssl": True, **address.tls} if address.tls else {}
        )
    return Endpoint(url=_kombu_url(address), options=options, tls=address.tls or None)


def allows_broadcasts(settings: Settings) -> bool:
    """Whether the broker's user may subscribe to patterns. By default, a Redis ACL user may not."""
    if is_redis(url := settings.broker_url or settings.redis_url):
        with closing(RedisLink(url)) as link:
            try:
                link.call("PSUBSCRIBE", f"{settings.namespace}:probe:*")
            except Unreachable as error:
                return not isinstance(error, Denied)
    return True


def queue_for(settings: Settings, worker: str) -> Any:
    from kombu import Exchange, Queue

    name = _queue_name(settings, worker)
    return Queue(name, Exchange(settings.namespace), name, expires=_UNUSED_QUEUE_SECONDS)


def task_id(run_id: str, token: str) -> str:
    return f"{run_id}.{token}"


def split_task_id(id: str) -> tuple[str, str]:
    run_id, _, token = id.rpartition(".")
    return run_id, token


class Publisher:
    """Sends batches as Celery tasks, on one connection that is made again after a failure."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._endpoint = endpoint(settings)
        self._producer: Any = None

    def connect(self) -> None:
        with self._connected():
            pass

    def publish(self, batches: Sequence[Batch]) -> None:
        with self._connected() as producer, producer.batch():
            for batch in batches:
                producer.publish(
                    json.dumps([_arguments(batch), {}, {}]),
                    routing_key=_queue_name(self._settings, batch.worker),
                    headers=headers_for(batch),
                    content_type="application/json",
                    content_encoding="utf-8",
                    delivery_mode=1,
                )

    def drop_queue(self, worker: str) -> None:
        with self._connected() as producer:
            queue = queue_for(self._settings, worker)(producer.channel)
            queue.declare()  # the Redis transport deletes only queues that it has declared
            queue.delete()

    def close(self) -> None:
        if producer := self._producer:
            self._producer = None
            with suppress(Exception):
                producer.connection.collect()

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        import kombu

        try:
            if self._producer is None:
                connection = kombu.Connection(
                    self._endpoint.url,
                    transport_options=self._endpoint.options,
                    ssl=self._endpoint.tls or False,
                    connect_timeout=CONNECT_SECONDS,
                )
                self._producer = kombu.Producer(connection.connect() and connection.channel())
            yield self._producer
        except Exception as error:  # each transport has errors of its own
            self.close()
            where = masked(self._settings.broker_url or self._settings.redis_url)
            cause = masked(str(error) or type(error).__name__).rstrip(".")
            raise Unreachable(f"the broker at {where} does not answer: {cause}.") from None


def _queue_name(settings: Settings, worker: str) -> str:
    return f"{settings.namespace}.worker.{worker}"


def _arguments(batch: Batch) -> list[object]:
    inbox = [batch.inbox] if batch.inbox else []
    return [batch.execution.format, batch.run_id, batch.token, *inbox]


def headers_for(batch: Batch) -> dict[str, Any]:
    """Flower shows `shadow` as the task's name, and can search `argsrepr` and `kwargsrepr`."""
    shown = [request for request in batch.requests if not is_helper(request.key)] or batch.requests
    action = shown[0].work.action
    name = task_name(action.task) if isinstance(action, Call) else f"dagrun.{type(action).__name__}"
    return {
        "lang": "py",
        "task": TASK,
        "id": task_id(batch.run_id, batch.token),
        "shadow": name if isinstance(action, Call) else name.lower(),
        "argsrepr": repr([owner_of(request.key) for request in shown]),
        "kwargsrepr": repr({"run_id": batch.run_id}),
        "ignore_result": True,
    }


def _kombu_url(address: Address) -> str:
    user, password = (quote(part or "", safe="") for part in (address.username, address.password))
    login = f"{user}:{password}@" if password else ""
    if address.socket:
        return f"redis+socket://{login}{quote(address.socket)}?virtual_host={address.db}"
    scheme = "sentinel" if address.service else "redis"
    hosts = (
        f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in address.hosts
    )
    return ";".join(f"{scheme}://{login}{host}/{address.db}" for host in hosts)
