"""OpenTelemetry spans: run > stage > step.

Every id is a hash of the run's generation and a name. So messages carry no trace context: a worker
computes the id of a step's parent span, and whichever coordinator finishes the run makes that span.
"""

from __future__ import annotations

import copy
import hashlib
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import Tracer, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import IdGenerator
from opentelemetry.sdk.trace.sampling import Decision
from opentelemetry.trace import NonRecordingSpan, Span, SpanContext, StatusCode, TraceFlags
from opentelemetry.util.types import AttributeValue

import dagrun
from dagrun.errors import UsageError
from dagrun.execution import failures
from dagrun.execution.context import context
from dagrun.execution.executor import StepExecutor
from dagrun.model.actions import Call, task_name
from dagrun.model.batches import Batch, BatchReport, ExecutionInfo, StepRequest
from dagrun.model.events import FinishRun
from dagrun.model.graph import is_helper, is_within, template_of
from dagrun.model.records import Failure, Outcome, StepRecord
from dagrun.model.runs import RunSummary
from dagrun.scheduling.machine import RunMachine
from dagrun.telemetry.observer import Observer
from dagrun.telemetry.reports import attempts_in

_RUN = ""  # the name that is hashed for the run's own span


class Tracing(Observer):
    def __init__(self) -> None:
        self._provider = _provider()
        self._tracer = self._provider.get_tracer("dagrun", dagrun.__version__)

    def around(
        self, executor: StepExecutor
    ) -> Callable[[Batch, StepRequest], AbstractContextManager[object]]:
        """What `StepExecutor.around` takes: a span for each attempt, active while it runs."""
        return partial(self._attempt, executor)

    def flush(self) -> None:
        self._provider.force_flush()

    def on_report(self, machine: RunMachine, report: BatchReport) -> None:
        """Make the spans of lost attempts, whose processes died before they could send them."""
        config = machine.config
        for step, number, attempt in attempts_in(machine, report):
            if attempt.outcome == "lost" and _has_span(config.execution, step.key):
                start = attempt.started_at
                span = self._start_step(config.run_id, config.execution, step.key, number, start)
                span.set_attribute("dagrun.worker", attempt.worker)
                _end(span, "lost", attempt.error, attempt.ended_at)

    def on_finish(self, summary: RunSummary, machine: RunMachine, finish: FinishRun) -> None:
        self.ended(summary.began_at, machine, finish)

    def ended(self, began_at: float, machine: RunMachine, finish: FinishRun) -> None:
        """Make the spans of a run and its stages."""
        execution, name = machine.config.execution, machine.graph.name
        attributes = {"dagrun.run.id": finish.run_id, "dagrun.pipeline": name}
        for stage in execution.stages:
            steps = (step for step in machine.live_steps() if is_within(step.key, stage))
            records = [step.record for step in steps if step.record]
            # What succeeded before a resume is in the earlier trace.
            attempts = [a for r in records for a in r.attempts if (a.ended_at or 0) >= began_at]
            if attempts:
                start = min(attempt.started_at for attempt in attempts)
                span = self._start(execution, stage, _RUN, f"stage {stage}", attributes, start)
                end = max(attempt.ended_at or start for attempt in attempts)
                _end(span, *_stage_status(stage, records, finish), end)
        span = self._start(execution, _RUN, None, f"run {name}", attributes, began_at)
        _end(span, finish.status, finish.error)

    def _attempt(
        self, executor: StepExecutor, batch: Batch, request: StepRequest
    ) -> AbstractContextManager[object]:
        if not _has_span(batch.execution, request.key):
            return nullcontext()
        span = self._start_step(
            batch.run_id, batch.execution, request.key, request.attempt, time.time()
        )
        span.set_attribute("dagrun.worker", executor.worker)
        if isinstance(action := request.work.action, Call):
            span.set_attribute("dagrun.task", task_name(action.task))
        return _AttemptSpan(span, executor, request)

    def _start_step(
        self, run_id: str, execution: ExecutionInfo, key: str, attempt: int, at: float
    ) -> Span:
        stage = next((stage for stage in execution.stages if is_within(key, stage)), _RUN)
        attributes: dict[str, AttributeValue] = {
            "dagrun.run.id": run_id,
            "dagrun.step.id": key,
            "dagrun.step.attempt": attempt,
        }
        return self._start(
            execution, f"{key} {attempt}", stage, f"step {template_of(key)}", attributes, at
        )

    def _start(
        self,
        execution: ExecutionInfo,
        name: str,
        parent: str | None,
        title: str,
        attributes: Mapping[str, AttributeValue],
        at: float,
    ) -> Span:
        tracer = copy.copy(self._tracer)
        if isinstance(tracer, Tracer):  # a disabled SDK gives a no-op tracer
            tracer.id_generator = _Ids(execution.generation, name)
        parent_context = (
            Context()
            if parent is None
            else self._parent_context(_Ids(execution.generation, parent))
        )
        return tracer.start_span(
            title, parent_context, attributes=attributes, start_time=int(at * 1e9)
        )

    def _parent_context(self, ids: _Ids) -> Context:
        """Stand in for a parent span. Sampling goes by the trace id, so all processes agree."""
        trace_id = ids.generate_trace_id()
        decision = self._provider.sampler.should_sample(Context(), trace_id, "run").decision
        flags = TraceFlags(TraceFlags.SAMPLED if decision is Decision.RECORD_AND_SAMPLE else 0)
        parent = SpanContext(trace_id, ids.generate_span_id(), is_remote=True, trace_flags=flags)
        return trace.set_span_in_context(NonRecordingSpan(parent), Context())


class _AttemptSpan:
    """Keeps the task's exception from the SDK, which would record any secret that it holds."""

    def __init__(self, span: Span, executor: StepExecutor, request: StepRequest) -> None:
        self._span, self._executor, self._request = span, executor, request
        self._active = trace.use_span(span)

    def __enter__(self) -> None:
        self._active.__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._active.__exit__(None, None, None)
        request, stop, failure = self._request, context()._stop, None
        if stop == "timeout":
            failure = failures.timed_out(request)
        elif stop is None and error is not None:
            failure = self._executor.cleaned(request, failures.describe(request, error))
        outcome: Outcome = "failed" if failure else "cancelled" if stop else "succeeded"
        _end(self._span, outcome, failure)


class _Ids(IdGenerator):
    def __init__(self, generation: str, name: str) -> None:
        self._generation, self._name = generation, name

    def generate_trace_id(self) -> int:
        return _digest(self._generation, 16)

    def generate_span_id(self) -> int:
        return _digest(f"{self._generation} {self._name}", 8)


def _digest(text: str, size: int) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=size).digest())


def _has_span(execution: ExecutionInfo, key: str) -> bool:
    return not is_helper(key) and key not in execution.stages


def _stage_status(
    stage: str, records: Sequence[StepRecord], finish: FinishRun
) -> tuple[str, Failure | None]:
    if (error := finish.error) and is_within(error.step or "", stage):
        return "failed", error
    if not any(record.blocks or record.status == "cancelled" for record in records):
        return "succeeded", None
    return finish.status, None


def _end(span: Span, status: str, failure: Failure | None, at: float | None = None) -> None:
    end = int((at or time.time()) * 1e9)
    span.set_attribute("dagrun.status", status)
    if failure:
        span.set_status(StatusCode.ERROR, str(failure))
        details = {
            "exception.type": failure.type,
            "exception.message": failure.message,
            "exception.stacktrace": failure.traceback,
        }
        span.add_event("exception", details, end)
    span.end(end)


def _provider() -> TracerProvider:
    """The provider that the user's code has set, or else one that sends OTLP over HTTP."""
    if isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider):
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

        resource = Resource.create({"service.name": "dagrun"})
        default_provider = TracerProvider(resource=resource.merge(OTELResourceDetector().detect()))
        default_provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        trace.set_tracer_provider(default_provider)
    if not isinstance(provider := trace.get_tracer_provider(), TracerProvider):
        raise UsageError(
            f"DAGRUN_TRACING: this process's tracer provider is a {type(provider).__name__}. "
            "Set one from opentelemetry-sdk, or none."
        )
    return provider
