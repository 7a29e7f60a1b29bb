"""A thread of the worker's parent process: it renews the lease, and watches the slots."""

from __future__ import annotations

import logging
import threading
import time
from contextlib import suppress
from typing import Any, Literal

from dagrun.errors import DagrunError, Unreachable
from dagrun.model.graph import owner_of
from dagrun.model.work import WorkerInfo
from dagrun.pacing import Every
from dagrun.store import Store
from dagrun.store.members import Beat, beat_interval
from dagrun.worker.config import WorkerConfig
from dagrun.worker.consumer import Consumer
from dagrun.worker.watch import Watch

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
        self._watches: list[Watch] = []
        self._state: Literal["up", "draining", "gone"] = "up"
        self._state_told: str | None = None
        self._is_cut_off = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="supervisor", daemon=True)
        self._beats = Every(beat_interval(info.lease))
        self._stop_checks = Every(_STOP_CHECK_SECONDS)
        self._live_logs = Every(_LIVE_LOG_SECONDS)

    def watch(self, process: Any) -> None:
        self._watches.append(Watch(process, self._config, self._store))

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
                head = self._store.runs.head(run_id)
                if head and self._store.runs.cancel(head, owner_of(activity.step)):
                    return owner_of(activity.step)
        return None

    def _run(self) -> None:
        self._tick()
        while not self._stopping.wait(_TICK_SECONDS):
            self._tick()

    def _tick(self) -> None:
        try:
            for watch in list(self._watches):
                watch.look()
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
        for watch in list(self._watches):
            if watch.is_dead:
                if self._state == "up":
                    self._consumer.replace_dead_slots()
                watch.bury()
                self._watches.remove(watch)
            else:
                watch.free_mates()
        busy = [(watch, watch.posting.claim) for watch in self._watches if watch.posting]
        if busy and self._stop_checks.is_due():
            stops = self._store.batches.stops([claim for _, claim in busy])
            for (watch, _), stop in zip(busy, stops, strict=True):
                if stop is not None:
                    watch.obey(stop)
        if busy and self._live_logs.is_due():
            for watch, _ in busy:
                watch.publish_log()

    def _beat(self) -> None:
        state = self._state
        tokens = tuple(watch.posting.claim.token for watch in self._watches if watch.posting)
        is_news = state != self._state_told
        is_deaf = self._store.members.beat(self._info, Beat(tokens, state), is_news=is_news)
        if is_deaf and state == "up":
            self._consumer.reconnect()
        if state == "draining" != self._state_told:
            log.info("draining: running steps will finish, and no others start")
        if self._is_cut_off:
            log.info("Redis answers again")
        self._state_told, self._is_cut_off = state, False
