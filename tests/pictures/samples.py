"""Real plans, results with times that a test chooses, and ways to read a picture."""

from datetime import UTC, datetime
from xml.etree import ElementTree

from dagrun.model.actions import Call
from dagrun.model.expressions import NULL, Ref, const
from dagrun.model.pipeline import Condition, Nested, Pipeline, Step
from dagrun.model.records import LIVE_RUN, Attempt, Failure, StepRecord
from dagrun.model.result import RunContents, RunResult
from dagrun.planning import plan

START = 1_780_000_000.0
HOSTILE = "</script><img src=x onerror=\"document.title='hacked'\">&amp;]]>\\\x1b[31m\x00\udc80`%%"
SHOWN = "</script><img src=x onerror=\"document.title='hacked'\">&amp;]]>\\\\x1b[31m\\x00\\udc80`%%"


def step(id, *reads, task=None, needs=(), when=None, each=False):
    call = Call(task or "work", tuple(Ref("steps", parent) for parent in reads))
    condition = Condition(NULL, when) if when else None
    return Step(id, call, needs=tuple(needs), when=condition, for_each=_items(each))


def nested(id, *steps, needs=(), when=None, each=False):
    condition = Condition(NULL, when) if when else None
    inner = Nested(Pipeline(id, steps))
    return Step(id, inner, needs=tuple(needs), when=condition, for_each=_items(each))


def _items(each):
    return Ref("steps", each) if isinstance(each, str) else const([]) if each else None


def plan_of(*steps, name="sample", **settings):
    return plan(Pipeline(name, steps, **settings))


def attempt(start, end, outcome="succeeded", *, ready=None, worker="w1", slot=0, error=None):
    ready = start if ready is None else ready
    ended = None if end is None else START + end
    return Attempt(outcome, START + ready, START + start, ended, worker, slot, error)


def ran(start, end, *, flow=(), **settings):
    return StepRecord("succeeded", (attempt(start, end, **settings),), flow=flow)


def failed(key, start, end, message="no such order", **settings):
    error = Failure(key, "ValueError", message, f"Traceback:\n  in work\nValueError: {message}")
    return StepRecord("failed", (attempt(start, end, "failed", error=error, **settings),))


def result_of(planned, records, status=None):
    attempts = [a for record in records.values() for a in record.attempts]
    errors = (a.error for r in records.values() if r.status == "failed" for a in r.attempts[-1:])
    error = next(errors, None)
    status = status or ("failed" if error else "succeeded")
    last = max((a.ended_at or START for a in attempts), default=START)
    ended = None if status in LIVE_RUN else datetime.fromtimestamp(last, UTC)
    contents = RunContents(
        graph=lambda: planned._graph, records=lambda: records, outputs={}, output_key=""
    )
    submitted = datetime.fromtimestamp(START, UTC)
    return RunResult(
        run_id="r-1",
        name=planned.name,
        status=status,
        error=error,
        submitted_at=submitted,
        ended_at=ended,
        _contents=contents,
    )


def orders():
    """A map of 250 with one failure, a retry, a condition and a reported flow."""
    planned = plan_of(
        step("fetch"),
        step("price", each="fetch"),
        step("audit", "fetch", when="${param.audit}"),
        step("publish", "price"),
        name="orders",
    )
    timeout = Failure("fetch", "TimeoutError", "too slow")
    fetch = (attempt(0, 1, "failed", error=timeout), attempt(3, 4, ready=2))
    flow = (("orders.csv", "read", 1000), ("read", "quarantined", 3), ("read", "written", 997))
    records = {"fetch": StepRecord("succeeded", fetch, flow=flow)}
    for i in range(250):
        records[f"price[{i}]"] = ran(4 + i // 2 / 25, 4 + (i // 2 + 1) / 25, ready=4, slot=i % 2)
    records["price[207]"] = failed("price[207]", 8.12, 8.16, ready=4, slot=1)
    records["audit"] = StepRecord("skipped", reason="its condition is false")
    records["price"] = StepRecord("skipped", reason="price[207] failed")
    records["publish"] = StepRecord("skipped", reason="price[207] failed")
    return result_of(planned, records)


def hostile():
    """The same awkward text in every place where a user's text can be."""
    first, second = f"a{HOSTILE}", f"b{HOSTILE}"
    planned = plan_of(
        nested(f"s{HOSTILE}", step(first, task=HOSTILE), step(second, first, when=HOSTILE)),
        name=HOSTILE,
        has_stages=True,
        notes=(HOSTILE,),
    )
    first, second, stage = planned.order
    records = {
        first: ran(0, 1, worker=HOSTILE, flow=((HOSTILE, "out", 1),)),
        second: failed(second, 1, 2, HOSTILE),
        stage: StepRecord("skipped", reason=HOSTILE),
    }
    return result_of(planned, records)


def parse(svg):
    """Fails unless the picture is well-formed XML."""
    return ElementTree.fromstring(svg.encode())


def styled(element, *styles):
    return [e for e in element.iter() if set(styles) <= set(e.get("class", "").split())]


def words(element, *styles):
    return [e.text for e in styled(element, *styles) if e.tag.endswith("text")]


def tooltip(element):
    return element.find("{*}title").text
