"""Celery's task events for a shared slot's batches, so that Flower shows each as a task.

Celery knows only of the opening batch, and would show it as running until the slot is idle.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dagrun import broker
from dagrun.model.batches import Batch
from dagrun.model.records import Attempt

_PAUSE_SECONDS = 1.0


class TaskEvents:
    """They are sent by a thread of their own, since the broker may be slow or down."""

    def __init__(self, app: Any, hostname: str) -> None:
        self.has_ended_message = False  # if so, Celery must not say again how it ended
        self._app, self._hostname = app, hostname
        self._started_at: dict[str, float] = {}
        self._sender = ThreadPoolExecutor(1, "dagrun-events")
        self._paused_until = 0.0

    def started(self, batch: Batch) -> None:
        self._started_at[batch.token] = time.monotonic()
        if not batch.opens_inbox:
            headers = broker.headers_for(batch)
            about = {"args": headers["argsrepr"], "kwargs": headers["kwargsrepr"], "retries": 0}
            self._send(batch, "task-received", name=headers["shadow"], **about)
            self._send(batch, "task-started")

    def ended(self, batch: Batch, failed_attempt: Attempt | None) -> None:
        if (started_at := self._started_at.pop(batch.token, None)) is None:
            return
        self.has_ended_message |= batch.opens_inbox
        if failed_attempt is None:
            self._send(
                batch, "task-succeeded", result="None", runtime=time.monotonic() - started_at
            )
        elif error := failed_attempt.error:
            self._send(batch, "task-failed", exception=f"StepFailed({str(error)!r})", traceback="")
        else:
            self._send(batch, "task-revoked", terminated=True, signum=None, expired=False)

    def close(self) -> None:
        self._sender.shutdown()

    def _send(self, batch: Batch, kind: str, **fields: object) -> None:
        fields["uuid"] = broker.task_id(batch.run_id, batch.token)
        self._sender.submit(self._publish, kind, fields)

    def _publish(self, kind: str, fields: dict[str, object]) -> None:
        """After a failure, events are dropped for a while. Else the slot could wait on each."""
        if time.monotonic() > self._paused_until:
            try:
                with self._app.events.default_dispatcher(hostname=self._hostname) as dispatcher:
                    dispatcher.send(kind, retry=False, **fields)
            except Exception:  # each transport has errors of its own
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
