"""What a coordinator tells its metrics and traces."""

from __future__ import annotations

from dagrun.model.batches import BatchReport
from dagrun.model.events import FinishRun
from dagrun.model.runs import RunSummary
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.scheduler import Scheduler


class Observer:
    """Every method is called in the coordinator's own thread, and must be quick."""

    def on_sample(self, scheduler: Scheduler | None) -> None:
        """Called periodically while the store answers. A standby passes None."""

    def on_report(self, machine: RunMachine, report: BatchReport) -> None:
        """Steps have ended. The state machine has not yet handled the report."""

    def on_finish(self, summary: RunSummary, machine: RunMachine, finish: FinishRun) -> None:
        """A run has ended."""
