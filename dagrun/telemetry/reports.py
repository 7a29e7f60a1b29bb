"""Read the attempts out of a worker's report."""

from __future__ import annotations

from collections.abc import Iterator

from dagrun.model.batches import BatchReport
from dagrun.model.records import Attempt
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.steps import StepState


def attempts_in(
    machine: RunMachine, report: BatchReport
) -> Iterator[tuple[StepState, int, Attempt]]:
    """Each step with its new attempt and that attempt's number. A repeated report has none."""
    steps = machine.in_flight[report.token].steps
    for index, record in report.indexed_records():
        if (step := steps.get(index)) and record.attempts and record.status != "skipped":
            yield step, len(record.attempts), record.attempts[-1]
