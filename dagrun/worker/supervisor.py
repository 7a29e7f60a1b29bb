"""A thread of the worker's parent process: it renews the lease, and monitors the slots."""

from __future__ import annotations

import logging
import threading
from contextlib import suppress
from typing import Any, Literal, Protocol

from msgspec import structs

from dagrun import broker
from dagrun.errors import DagrunError, Unreachable
from dagrun.model.batches import Claim, WorkerInfo
from dagrun.model.graph import owner_of
from dagrun.pacing import REAL_CLOCK, Clock, Interval
from dagrun.store import Store
from dagrun.store.membership import Heartbeat, heartbeat_interval
from dagrun.worker.announcement import Announcement
from dagrun.worker.config import WorkerConfig
from dagrun.worker.monitor import SlotMonitor
from dagrun.worker.process import SlotProcess
from dagrun.worker.status import WorkerState

log = logging.getLogger("dagrun.worker")

_TICK_SECONDS = 0.04
_STOP_CHECK_SECONDS = 0.15
_LIVE_LOG_SECONDS = 0.5


class ConsumerControls(Protocol):
    """What the supervisor asks of Celery's consumer, from another thread."""

    event_dispatcher: Any  # None until it has connected

    def reconnect(self) -> None: ...
    def replace_dead_slots(self) -> None: ...


class Supervisor:
    """Does all its work in `tick`, which the thread that `start` starts calls again and again."""

    _consumer: ConsumerControls

    def __init__(
        self, config: WorkerConfig, info: WorkerInfo, store: Store, clock: Clock = REAL_CLOCK
    ) -> None:
        self._config = config
        self._info = info
        self._store = store
        self._clock = clock
        self._monitors: list[SlotMonitor] = []
        self._state: Literal["up", "draining", "gone"] = "up"
        self._last_beat: Heartbeat | None = None
        self._is_store_down = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="supervisor", daemon=True)
        self._heartbeats = Interval(heartbeat_interval(info.lease), clock)
        self._stop_checks = Interval(_STOP_CHECK_SECONDS, clock)
        self._live_logs = Interval(_LIVE_LOG_SECONDS, clock)

    def add_slot(self, process: SlotProcess) -> None:
        self._monitors.append(SlotMonitor(process, self._config, self._store, self._clock))

    def add_tasks(self, announcement: Announcement) -> None:
        """Call this before the first tick."""
        self._info = structs.replace(
            self._info, tasks=announcement.tasks, task_options=announcement.task_options
        )

    def attach(self, consumer: ConsumerControls) -> None:
        """Call this before the first tick. Celery makes its consumer only after the slots."""
        self._consumer = consumer

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()
            queues = ", ".join(sorted(self._info.queues or ["any"]))
            log.info(
                "worker %s is ready: %d slots, queues: %s",
                self._info.name,
                self._info.slots,
                queues,
            )

    def drain(self) -> None:
        """Have the coordinator send no more batches here."""
        self._state = "draining"

    def stop(self) -> None:
        """End the thread, and tell the coordinator that the worker has left."""
        if self._thread.is_alive():
            self._stopping.set()
            self._thread.join()
            self._state = "gone"
            self.tick()

    def cancel(self, run_id: str, token: str) -> list[str]:
        """Cancel the step that a batch is at, or in a shared slot all of them. Return their ids."""
        with suppress(DagrunError):
            steps = [owner_of(each.step) for each in self._store.batches.activities(run_id, token)]
            if steps and (summary := self._store.runs.summary(run_id)):
                return [step for step in steps if self._store.runs.cancel(summary, step)]
        return []

    def tick(self) -> None:
        try:
            state = self._worker_state()
            for monitor in list(self._monitors):
                monitor.poll()
                monitor.tell(state)
            self._sync_with_store()
        except Unreachable as error:
            if not self._is_store_down:
                log.warning("%s The worker keeps trying.", error)
            self._is_store_down = True
        except Exception:  # if this thread ended, the worker's lease would run out
            log.exception("the supervisor has met a fault")
            self._clock.sleep(1)

    def _run(self) -> None:
        self.tick()
        while not self._stopping.wait(_TICK_SECONDS):
            self.tick()

    def _worker_state(self) -> WorkerState:
        events = self._consumer.event_dispatcher
        sends_events = events and events.enabled and "task" in (events.groups or ["task"])
        return WorkerState(is_draining=self._state != "up", sends_events=bool(sends_events))

    def _report_lost(self, claims: list[Claim]) -> None:
        """Celery knows nothing of the batches that a dead slot had taken from its inbox."""
        if self._worker_state().sends_events:
            with suppress(Exception):  # each transport has errors of its own
                for claim in claims:
                    self._consumer.event_dispatcher.send(
                        "task-failed",
                        uuid=broker.task_id(claim.run_id, claim.token),
                        exception="WorkerLostError('its shared slot has died')",
                        traceback="",
                    )

    def _sync_with_store(self) -> None:
        self._beat_if_due()
        for monitor in list(self._monitors):
            if monitor.is_dead:
                if self._state == "up":
                    self._consumer.replace_dead_slots()
                self._report_lost(monitor.handle_dead_slot())
                self._monitors.remove(monitor)
            else:
                monitor.release_rest_of_batch()
        busy = [(monitor, monitor.snapshot.claim) for monitor in self._monitors if monitor.snapshot]
        shared = [monitor.shared for monitor in self._monitors if monitor.shared]
        if (busy or shared) and self._stop_checks.is_due():
            for each in shared:
                each.check_stops()
            stops = self._store.batches.stops([claim for _, claim in busy])
            for (monitor, _), stop in zip(busy, stops, strict=True):
                if stop is not None:
                    monitor.apply_stop_request(stop)
        if busy and self._live_logs.is_due():
            for monitor, _ in busy:
                monitor.publish_log()

    def _beat_if_due(self) -> None:
        state, last = self._state, self._last_beat
        importing = sum(monitor.is_importing for monitor in self._monitors)
        is_news = last is None or (state, importing) != (last.state, last.importing)
        if not (self._heartbeats.is_due() or is_news):
            return
        tokens = tuple(token for monitor in self._monitors for token in monitor.tokens())
        beat = Heartbeat(tokens=tokens, state=state, importing=importing)
        needs_reconnect = self._store.members.beat(self._info, beat, is_news=is_news)
        if needs_reconnect and state == "up":
            self._consumer.reconnect()
        if state == "draining" and not (last and last.state == state):
            log.info("draining: running steps will finish, and no others start")
        if self._is_store_down:
            log.info("Redis answers again")
        self._last_beat, self._is_store_down = beat, False
