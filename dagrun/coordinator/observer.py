"""What a coordinator tells its metrics and traces."""

from __future__ import annotations

from dagrun.model.runs import RunHead
from dagrun.model.work import Report
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.messages import Finish
from dagrun.scheduling.scheduler import Scheduler


class Observer:
    """Every method is called in the coordinator's own thread, and must be quick."""

    def surveyed(self, scheduler: Scheduler | None) -> None:
        """About once a second while the store answers. A standby has no scheduler."""

    def reported(self, machine: RunMachine, report: Report) -> None:
        """Steps have ended. The machine has not been told yet."""

    def finished(self, head: RunHead, machine: RunMachine, finish: Finish) -> None:
        """A run has ended."""
