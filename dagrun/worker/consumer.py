"""Celery's consumer, made quick to reconnect, with what the supervisor may ask of its thread."""

from __future__ import annotations

import logging
from typing import Any

from celery.worker import consumer, state

log = logging.getLogger("dagrun.worker")

# Celery's own pauses grow to 30 s, which a worker would sit out after the broker was back.
_PAUSES = {"interval_start": 0.1, "interval_step": 0.2, "interval_max": 1.0}


class Consumer(consumer.Consumer):  # type: ignore[misc]
    def connect(self) -> Any:
        connection = super().connect()
        # The coordinator resends what is unclaimed. Kombu would too, or else dump it to a file.
        connection.default_channel.do_restore = False
        return connection

    def ensure_connected(self, conn: Any) -> Any:
        complaints: set[str] = set()

        def complain(error: Exception, pause: float) -> None:
            if str(error) not in complaints:
                complaints.add(str(error))
                log.warning("the broker does not answer: %s The worker keeps trying.", error)

        return conn.ensure_connection(complain, callback=state.maybe_shutdown, **_PAUSES)

    def reconnect(self) -> None:
        """Drop a connection that seems sound and delivers nothing."""
        if connection := self.connection:
            self.hub.call_soon(self._drop, connection)

    def replace_dead_slots(self) -> None:
        """Celery looks once as a child dies, often too soon, and then only every 5 s."""
        self.hub.call_soon(self.pool.maintain_pool)

    def _drop(self, connection: Any) -> None:
        if connection is self.connection:
            raise ConnectionResetError("the coordinator's messages do not arrive")
