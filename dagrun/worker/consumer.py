"""Celery's consumer, changed to reconnect quickly and to take requests from the supervisor."""

from __future__ import annotations

import logging
from typing import Any

from celery.worker import consumer, state

log = logging.getLogger("dagrun.worker")

# Celery's own intervals grow to 30 s, so a worker could idle that long after the broker was back.
_RETRY_INTERVALS = {"interval_start": 0.1, "interval_step": 0.2, "interval_max": 1.0}


class Consumer(consumer.Consumer):  # type: ignore[misc]
    def connect(self) -> Any:
        connection = super().connect()
        # The coordinator resends unclaimed batches, so Kombu must not requeue or dump messages.
        connection.default_channel.do_restore = False
        return connection

    def ensure_connected(self, conn: Any) -> Any:
        logged: set[str] = set()

        def log_once(error: Exception, pause: float) -> None:
            if str(error) not in logged:
                logged.add(str(error))
                log.warning("the broker does not answer: %s The worker keeps trying.", error)

        return conn.ensure_connection(log_once, callback=state.maybe_shutdown, **_RETRY_INTERVALS)

    def reconnect(self) -> None:
        """Drop a connection that is open but delivers nothing. Celery then makes a new one."""
        if connection := self.connection:
            self.hub.call_soon(self._drop, connection)

    def replace_dead_slots(self) -> None:
        """Replace them now. Celery checks as a child dies, often too early, then only every 5 s."""
        self.hub.call_soon(self.pool.maintain_pool)

    def _drop(self, connection: Any) -> None:
        if connection is self.connection:
            raise ConnectionResetError("the coordinator's messages do not arrive")
