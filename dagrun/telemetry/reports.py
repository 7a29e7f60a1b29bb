"""Read the attempts out of a worker's report."""

from __future__ import annotations

from collections.abc import Iterator

from dagrun.model.records import Attempt
from dagrun.model.work import Report
from dagrun.scheduling.layout import Step
from dagrun.scheduling.machine import RunMachine


def attempts_in(machine: RunMachine, report: Report) -> Iterator[tuple[Step, int, Attempt]]:
    """Each step with its new attempt and that attempt's number. A repeated report has none."""
    steps = machine.flights[report.token].steps
    for place, record in enumerate(report.records, report.first):
        if (step := steps.get(place)) and record.attempts and record.status != "skipped":
            yield step, len(record.attempts), record.attempts[-1]
