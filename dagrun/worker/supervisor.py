"""A thread of the worker's parent process: it renews the lease, and watches the slots."""

from __future__ import annotations

import logging
import threading
import time
from contextlib import suppress
from typing import Any, Literal

from dagrun.errors import DagrunError, Unreachable
from dagrun.model.batches import WorkerInfo
from dagrun.model.graph import owner_of
from dagrun.pacing import Interval
from dagrun.store import Store
from dagrun.store.membership import Heartbeat, heartbeat_interval
from dagrun.worker.config import WorkerConfig
from dagrun.worker.consumer import Consumer
from dagrun.worker.monitor import SlotMonitor

log = logging.getLogger("dagrun.worker")

_TICK_SECONDS = 0.04
_STOP_CHECK_SECONDS = 0.15
_LIVE_LOG_SECONDS = 0.5


class Supervisor:
    _consumer: Consumer

    def __init__(self, config: WorkerConfig, info: WorkerInfo) -> None:
        self._config = config
        self._info = info
        self._store = Store(config.settings)
        self._monitors: list[SlotMonitor] = []
        self._state: Literal["up", "draining", "gone"] = "up"
        self._state_told: str | None = None
        self._is_cut_off = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="supervisor", daemon=True)
        self._beats = Interval(heartbeat_interval(info.lease))
        self._stop_checks = Interval(_STOP_CHECK_SECONDS)
        self._live_logs = Interval(_LIVE_LOG_SECONDS)

    def monitor(self, process: Any) -> None:
        self._monitors.append(SlotMonitor(process, self._config, self._store))

    def start(self, consumer: Consumer) -> None:
        if self._thread.ident is None:
            self._consumer = consumer
            self._thread.start()
            queues = ", ".join(sorted(self._info.queues or ["any"]))
            log.info(
                "worker %s is ready: %d slots, queues: %s",
                self._info.name,
                self._info.slots,
                queues,
            )

    def drain(self) -> None:
        self._state = "draining"

    def stop(self) -> None:
        if self._thread.is_alive():
            self._stopping.set()
            self._thread.join()
            self._state = "gone"
            self._tick()

    def cancel(self, run_id: str, token: str) -> str | None:
        """Cancel the step that a batch is at, and return its id."""
        with suppress(DagrunError):
            for activity in self._store.batches.activities(run_id, token):
                summary = self._store.runs.summary(run_id)
                if summary and self._store.runs.cancel(summary, owner_of(activity.step)):
                    return owner_of(activity.step)
        return None

    def _run(self) -> None:
        self._tick()
        while not self._stopping.wait(_TICK_SECONDS):
            self._tick()

    def _tick(self) -> None:
        try:
            for monitor in list(self._monitors):
                monitor.look()
            self._report()
        except Unreachable as error:
            if not self._is_cut_off:
                log.warning("%s The worker keeps trying.", error)
            self._is_cut_off = True
        except Exception:  # if this thread ended, every step here would be taken for lost
            log.exception("the supervisor has met a fault")
            time.sleep(1)

    def _report(self) -> None:
        if self._beats.is_due() or self._state != self._state_told:
            self._beat()
        for monitor in list(self._monitors):
            if monitor.is_dead:
                if self._state == "up":
                    self._consumer.replace_dead_slots()
                monitor.handle_dead_slot()
                self._monitors.remove(monitor)
            else:
                monitor.release_rest_of_batch()
        busy = [(monitor, monitor.snapshot.claim) for monitor in self._monitors if monitor.snapshot]
        if busy and self._stop_checks.is_due():
            stops = self._store.batches.stops([claim for _, claim in busy])
            for (monitor, _), stop in zip(busy, stops, strict=True):
                if stop is not None:
                    monitor.apply_stop_request(stop)
        if busy and self._live_logs.is_due():
            for monitor, _ in busy:
                monitor.publish_log()

    def _beat(self) -> None:
        state = self._state
        tokens = tuple(
            monitor.snapshot.claim.token for monitor in self._monitors if monitor.snapshot
        )
        is_news = state != self._state_told
        needs_reconnect = self._store.members.beat(
            self._info, Heartbeat(tokens, state), is_news=is_news
        )
        if needs_reconnect and state == "up":
            self._consumer.reconnect()
        if state == "draining" != self._state_told:
            log.info("draining: running steps will finish, and no others start")
        if self._is_cut_off:
            log.info("Redis answers again")
        self._state_told, self._is_cut_off = state, False
