"""A coordinator's Prometheus metrics, and its health."""

from __future__ import annotations

import math
import time
from collections import Counter as Tally
from collections.abc import Iterator
from typing import Literal

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dagrun.model.actions import COMMANDS
from dagrun.model.batches import DEFAULT_QUEUE, BatchReport
from dagrun.model.events import FinishRun
from dagrun.model.runs import RunSummary
from dagrun.pacing import Interval
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.scheduler import Scheduler
from dagrun.telemetry import demand
from dagrun.telemetry.observer import Observer
from dagrun.telemetry.reports import attempts_in

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60, 300, 900, 3600, 4 * 3600)
# A sample reads every line of waiting runs, and runs with a pool or code of their own share none.
_MAX_SHARE_OF_TIME = 0.01


class Metrics(Observer, Collector):
    """Updated in the coordinator's thread, so that a scrape never has to read the scheduler."""

    def __init__(self, stall_seconds: float) -> None:
        self.registry = registry = CollectorRegistry()
        self._stall_seconds = stall_seconds
        self._sampled_at = -math.inf
        self._samples = Interval(0)
        self._gauges: list[GaugeMetricFamily] = []
        self._queues = {DEFAULT_QUEUE}  # a queue that has emptied reads 0, and does not vanish

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"dagrun_{name}", text, labels, registry=registry)

        def histogram(name: str, text: str, label: str) -> Histogram:
            return Histogram(
                f"dagrun_{name}_seconds", text, [label], registry=registry, buckets=_BUCKETS
            )

        self._attempts = counter("attempts", "Attempts that have ended.", "task", "outcome")
        self._runs = counter("runs", "Runs that have ended.", "pipeline", "status")
        self._waits = histogram("step_wait", "From ready to started.", "queue")
        self._durations = histogram("step_duration", "How long an attempt ran.", "task")
        self._run_durations = histogram("run_duration", "From submit or resume to end.", "pipeline")
        ProcessCollector(registry=registry)
        registry.register(self)

    @property
    def role(self) -> Literal["leader", "standby", "stalled"]:
        """A coordinator is stalled if its loop has not run lately, as when the store is down."""
        if time.monotonic() - self._sampled_at > self._stall_seconds:
            return "stalled"
        return "leader" if self._gauges else "standby"

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Only a leader reports the gauges. A stale 0 would make an autoscaler remove workers."""
        leads = self.role == "leader"
        yield GaugeMetricFamily("dagrun_leader", "1 if this coordinator leads.", int(leads))
        yield from self._gauges if leads else ()

    def on_sample(self, scheduler: Scheduler | None) -> None:
        began = time.thread_time()
        if scheduler is None:
            self._gauges = []
        elif not self._gauges or self._samples.is_due():
            self._gauges = list(self._sample(scheduler))
            self._samples.seconds = (time.thread_time() - began) / _MAX_SHARE_OF_TIME
        self._sampled_at = time.monotonic()

    def on_report(self, machine: RunMachine, report: BatchReport) -> None:
        for step, _, attempt in attempts_in(machine, report):
            template = step.template
            if template.is_helper and attempt.outcome == "succeeded":
                continue
            task = template.task or (
                "(command)" if template.requirements.required_task == COMMANDS else "(value)"
            )
            started = attempt.started_at
            self._attempts.labels(task, attempt.outcome).inc()
            # The two times come from different machines' clocks, so the wait could be negative.
            self._waits.labels(demand.queue_of(template.requirements)).observe(
                max(0.0, started - attempt.ready_at)
            )
            self._durations.labels(task).observe(max(0.0, (attempt.ended_at or 0) - started))

    def on_finish(self, summary: RunSummary, machine: RunMachine, finish: FinishRun) -> None:
        self._runs.labels(summary.spec.name, finish.status).inc()
        self._run_durations.labels(summary.spec.name).observe(
            max(0.0, time.time() - summary.began_at)
        )

    def _sample(self, scheduler: Scheduler) -> Iterator[GaugeMetricFamily]:
        steps, slots = demand.measure(scheduler), Tally[str]()
        for worker in scheduler.workers.values():
            slots.update(dict.fromkeys(worker.queues or [DEFAULT_QUEUE], worker.slots))
        self._queues.update(steps.ready, steps.running, slots)
        for name, text, counts in (
            ("steps_ready", "Steps that wait for a slot, a pool or a limit.", steps.ready),
            ("steps_running", "Steps that hold a slot, or a place in one.", steps.running),
            ("slots_wanted", "Slots that could be busy now.", steps.slots),
            ("slots", "Slots of the workers that serve the queue.", slots),
        ):
            gauge = GaugeMetricFamily(f"dagrun_{name}", text, labels=["queue"])
            for queue in sorted(self._queues):
                gauge.add_metric([queue], counts[queue])
            yield gauge
        yield GaugeMetricFamily("dagrun_workers", "Live workers.", len(scheduler.workers))
        yield GaugeMetricFamily("dagrun_runs_live", "Runs under way.", len(scheduler.runs))
