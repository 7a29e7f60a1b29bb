"""A coordinator's life: stand by, lead, and start over after any trouble."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress

from dagrun.broker import Publisher
from dagrun.coordinator.leader import Leader
from dagrun.errors import DagrunError, Unreachable
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.settings import process_name
from dagrun.store import Store
from dagrun.store.link import LeadershipLost
from dagrun.store.term import Term
from dagrun.telemetry.observer import Observer

log = logging.getLogger("dagrun.coordinator")

_STANDBY_SECONDS = 0.5
_RECOVERY_SECONDS = 0.05
_RENEWALS_PER_LEASE = 5
_SWEEP_SECONDS = 5.0


class Coordinator:
    def __init__(
        self, store: Store, policies: PolicyRegistry, observers: Sequence[Observer] = ()
    ) -> None:
        self.name = process_name()
        self._store = store
        self._policies = policies
        self._observers = observers
        self._publisher = Publisher(store.settings)
        self._stopping = threading.Event()
        self._last_logged = ""

    def connect(self) -> None:
        """Check the store and the broker now, rather than wait for them."""
        self._store.runs.check_format()
        self._publisher.connect()

    def serve(self) -> None:
        threading.Thread(target=self._sweep, name="sweeper", daemon=True).start()
        pause = 0.0
        while not self._stopping.wait(pause):
            last_pause, pause, tried_at = pause, _STANDBY_SECONDS, time.monotonic()
            try:
                if term := Term.campaign(self._store, self.name):
                    self._lead(term)
                else:
                    self._log_once("standing by: another coordinator leads", logging.INFO)
                    for observer in self._observers:
                        observer.on_sample(None)
            except (Unreachable, LeadershipLost) as error:
                self._log_once(str(error), logging.WARNING)
                failed_at_once = time.monotonic() - tried_at < _STANDBY_SECONDS
                backoff = 2 * last_pause if failed_at_once else 0.0
                pause = min(max(backoff, _RECOVERY_SECONDS), _STANDBY_SECONDS)
            except Exception:
                log.exception("the coordinator has met a fault, and starts over")
        self._publisher.close()

    def stop(self) -> None:
        self._stopping.set()
        with suppress(Unreachable):
            self._store.members.wake_leader()

    def _lead(self, term: Term) -> None:
        is_over = threading.Event()
        # In a thread, since a takeover can take longer than the lease.
        threading.Thread(target=self._renew, args=(term, is_over), daemon=True).start()
        try:
            self._log_once(f"coordinator {self.name} leads", logging.INFO)
            leader = Leader(self._store, term, self._publisher, self._policies, self._observers)
            with closing(leader):
                leader.take_over()
                while not (self._stopping.is_set() or is_over.is_set()):
                    leader.run_once()
            if self._stopping.is_set():
                term.resign()
        finally:
            is_over.set()
            term.close()
            self._publisher.close()  # after a failover, its connection may be to the old master

    def _renew(self, term: Term, is_over: threading.Event) -> None:
        while not is_over.wait(self._store.settings.leader_lease / _RENEWALS_PER_LEASE):
            try:
                term.renew()
            except (Unreachable, LeadershipLost):
                # Redis may have lost writes, so end the term and rebuild all state from the store.
                is_over.set()

    def _sweep(self) -> None:
        """While this coordinator leads, delete expired runs and unused blobs."""
        while not self._stopping.wait(_SWEEP_SECONDS):
            try:
                with suppress(Unreachable):
                    if self._store.members.leader() == self.name:
                        self._store.removal.sweep()
            except DagrunError as error:
                self._log_once(str(error), logging.WARNING)

    def _log_once(self, message: str, level: int) -> None:
        if message != self._last_logged:
            self._last_logged = message
            log.log(level, "%s", message)
