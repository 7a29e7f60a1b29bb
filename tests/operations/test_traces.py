import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from opentelemetry import trace
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider, sampling
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from dagrun import Dag, task
from dagrun.authoring.loading import load
from dagrun.local.running import run_to_end

TASKS = """
import os, time
from opentelemetry import trace
from dagrun import context, task

@task
async def query(item):
    with trace.get_tracer("mine").start_as_current_span("query"):
        return item

@task
def shaky(token):
    if context().attempt == 1:
        raise ValueError(f"bad token {token}")

@task
def crash():
    if context().attempt == 1:
        os._exit(1)

@task
def sleep():
    time.sleep(60)
"""
QUERIES = {"steps": {"rows": {"task": "query", "for_each": [1, 2], "with": ["${item}"]}}}


@pytest.fixture
def record(monkeypatch):
    """Turn tracing on, with a provider such as a user's program would have set."""

    def record(sampler=None):
        provider, exporter = TracerProvider(sampler, shutdown_on_exit=False), InMemorySpanExporter()
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        monkeypatch.setattr(trace, "_TRACER_PROVIDER", provider)
        monkeypatch.setenv("DAGRUN_TRACING", "1")
        return exporter.get_finished_spans

    return record


@pytest.fixture
def traced(pipeline, tmp_path):
    (tmp_path / "traced_tasks.py").write_text(TASKS)
    return lambda **document: pipeline(include=["traced_tasks.py"], **document)


def run_inline(path):
    return run_to_end(load(path), {}, inline=True, check=False, slots=None)


def lineage(spans):
    """Each span's path from its root, given (id, parent's id, name) for each."""
    known = {id: (parent, name) for id, parent, name in spans}
    assert len(known) == len(spans)

    def path(id):
        parent, name = known[id]
        return f"{path(parent)} > {name}" if parent else name

    return sorted(map(path, known))


def paths(spans):
    return lineage([(s.context.span_id, s.parent and s.parent.span_id, s.name) for s in spans])


def test_spans_nest_as_run_stage_step_and_the_tasks_own(record, traced, monkeypatch):
    spans = record()
    monkeypatch.setenv("TOKEN", "hush-hush")
    shaky = {"task": "shaky", "with": ["${env.TOKEN}"], "retries": 1, "backoff": 0}
    result = run_inline(traced(stages={"get": QUERIES, "put": {"steps": {"save": shaky}}}))

    assert paths(spans()) == [
        "run chores",
        "run chores > stage get",
        "run chores > stage get > step get/rows",
        *["run chores > stage get > step get/rows[*]"] * 2,
        *["run chores > stage get > step get/rows[*] > query"] * 2,
        "run chores > stage put",
        *["run chores > stage put > step put/save"] * 2,
    ]
    assert len({span.context.trace_id for span in spans()}) == 1
    by_id = {span.context.span_id: span for span in spans()}
    for span in filter(lambda span: span.parent, spans()):
        parent = by_id[span.parent.span_id]
        assert parent.start_time <= span.start_time <= span.end_time <= parent.end_time
    first, second = (span for span in spans() if span.name == "step put/save")
    assert first.status.description == "step 'put/save' failed: ValueError: bad token ***"
    assert [span for span in spans() if not span.status.is_ok] == [first]
    assert not any("hush" in span.to_json() for span in spans())
    assert dict(second.attributes) == {
        "dagrun.run.id": result.run_id,
        "dagrun.step.id": "put/save",
        "dagrun.step.attempt": 2,
        "dagrun.task": "traced_tasks.shaky",
        "dagrun.worker": "inline",
        "dagrun.status": "succeeded",
    }


def test_a_timeout_fails_the_step_its_stage_and_the_run(record, traced):
    spans = record()
    slow = {"steps": {"nap": {"task": "sleep", "timeout": "50ms"}}}
    run_inline(traced(stages={"get": QUERIES, "slow": slow, "never": QUERIES}))

    failed = {s.name: s.status.description for s in spans() if not s.status.is_ok}
    assert set(failed) == {"run chores", "stage slow", "step slow/nap"}
    assert all("StepTimeout" in description for description in failed.values())
    assert not any("never" in span.name for span in spans())


def test_a_run_is_sampled_whole_or_not_at_all(record):
    spans = record(sampling.ParentBasedTraceIdRatio(0.5))
    dag = Dag("coin")
    dag.add(task(name="toss")(lambda: 1))
    for _ in range(40):
        dag.run(inline=True)
    found = paths(spans())
    assert 0 < found.count("run coin") == len(found) / 2 < 40


@pytest.fixture
def collector():
    """An OTLP receiver: its URL, and the spans that it has been sent."""
    spans = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
                spans.extend(span for scope in resource.scope_spans for span in scope.spans)
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", spans
        server.shutdown()


def test_workers_and_their_coordinator_send_one_trace(cli, traced, collector):
    url, spans = collector
    stages = {"risk": {"steps": {"crash": {"task": "crash"}}}, "get": QUERIES}
    env = {"DAGRUN_TRACING": "1", "OTEL_EXPORTER_OTLP_ENDPOINT": url, "DAGRUN_GRACE": "30s"}

    cli("submit", traced(stages=stages), "-j", "1", env=env)

    assert lineage([(span.span_id, span.parent_span_id, span.name) for span in spans]) == [
        "run chores",
        "run chores > stage get",
        "run chores > stage get > step get/rows",
        *["run chores > stage get > step get/rows[*]"] * 2,
        *["run chores > stage get > step get/rows[*] > query"] * 2,
        "run chores > stage risk",
        *["run chores > stage risk > step risk/crash"] * 2,
    ]
    assert len({span.trace_id for span in spans}) == 1
    (lost,) = (span for span in spans if span.status.message)
    assert "ProcessDied" in lost.status.message


@pytest.mark.slow
def test_steps_that_share_a_slot_have_a_span_each(cli, traced, collector):
    url, spans = collector
    env = {"DAGRUN_TRACING": "1", "OTEL_EXPORTER_OTLP_ENDPOINT": url, "DAGRUN_GRACE": "30s"}

    cli("submit", traced(defaults={"concurrency": 2}, **QUERIES), "-j", "1", env=env)

    queries = [span for span in spans if span.name == "query"]
    steps = [span for span in spans if span.name == "step rows[*]"]
    assert len(steps) == 2
    assert sorted(q.parent_span_id for q in queries) == sorted(step.span_id for step in steps)
