import json

import pytest

from dagrun.model.actions import Call
from dagrun.model.expressions import Ref, apply, const, dict_of
from dagrun.model.options import Options

INPUT, ITEM = Ref("input"), Ref("item")
TOOL = {"tool": {"name": "t"}}


def document(*steps):
    return json.dumps({"pipeline": {"steps": list(steps)}}, indent=1)


def select(value, path):
    return apply("jsonpath", value, const(path))


@pytest.fixture
def only_step(read):
    def only_step(**fields):
        (step,) = read(document({"id": "a", "operation": TOOL, **fields}), "p.json").steps
        return step

    return only_step


def test_a_step_with_no_input_follows_the_one_before(read):
    by_path = {"step": {"stepId": "a", "path": "$.x"}}
    steps = [{"id": id, "operation": TOOL} for id in "ab"]
    pipeline = read(document(*steps, {"id": "c", "operation": TOOL, "input": by_path}), "p.json")
    a = Ref("steps", "a")
    assert [s.action for s in pipeline.steps] == [
        Call("t", (given,)) for given in (INPUT, a, select(a, "$.x"))
    ]


@pytest.mark.parametrize(
    ("binding", "expected"),
    [
        ({"path": "$"}, INPUT),
        ({"input": {"path": "$..a[?@.b > 1]"}}, select(INPUT, "$..a[?@.b > 1]")),
        ({"constant": None}, const(None)),
        ({"constant": "${item} $${"}, const("${item} $${")),
        ({"construct": {"x-a": {"construct": {"b": {"constant": 1}}}}}, const({"x-a": {"b": 1}})),
        ({"construct": {"fields": {"path": {"path": "$"}}}}, dict_of({"path": INPUT})),
        ({"construct": {"fields": {"path": "$"}}}, dict_of({"fields": INPUT})),
    ],
)
def test_bindings(only_step, binding, expected):
    assert only_step(input=binding).action == Call("t", (expected,))


def test_the_pipeline_pattern_takes_the_steps_input(only_step):
    pattern = {"pipeline": {"steps": [{"id": "b", "operation": TOOL}]}}
    nested = only_step(operation={"pattern": pattern}, input={"constant": 1}).action
    assert (nested.input, nested.pipeline.steps[0].action) == (const(1), Call("t", (INPUT,)))


def test_a_map_of_maps(only_step):
    inner = {"pattern": {"mapEach": {"inner": {"tool": "t"}}}}
    step = only_step(operation={"pattern": {"mapEach": {"inner": inner}}})
    (each,) = step.action.pipeline.steps
    assert (step.for_each, step.action.input) == (INPUT, ITEM)
    assert (each.for_each, each.action) == (INPUT, Call("t", (ITEM,)))


@pytest.mark.parametrize(
    ("fail_fast", "gather", "on_failure"), [(False, "successes", "warn"), (True, "list", None)]
)
def test_scatter_gather(only_step, fail_fast, gather, on_failure):
    ops = [
        {"flatten": True},
        {"concat": True},
        {"merge": False},
        {"sort": {"field": "$.n", "order": "desc"}},
        {"dedupe": {"field": "$.id"}},
        {"limit": {"count": 0}},
    ]
    scatter = {
        "targets": [{"tool": "t"}, {"tool": "t"}],
        "aggregation": {"ops": ops},
        "failFast": fail_fast,
        "timeoutMs": 1500,
    }
    pipeline = only_step(operation={"pattern": {"scatterGather": scatter}}).action.pipeline
    assert {step.options for step in pipeline.steps} == {
        Options(timeout=1.5, on_failure=on_failure)
    }
    flat = apply("flatten", apply(gather, Ref("steps", "target-1"), Ref("steps", "target-2")))
    distinct = apply("dedupe", apply("sort", flat, const("$.n"), const(True)), const("$.id"))
    assert pipeline.output == apply("limit", distinct, const(0))


@pytest.mark.parametrize(
    ("fields", "marker", "said"),
    [
        ({"operation": {"agent": {}}}, '"agent"', "unknown operation 'agent' in step 'a'"),
        ({"operation": {"pattern": {"saga": {}}}}, '"saga"', "unknown pattern 'saga'"),
        ({"input": {"path": "user.id"}}, "user.id", "bad JSONPath 'user.id'"),
        ({"input": {"step": {"stepId": "b"}}}, "stepId", "'b' is not an earlier step"),
        ({"input": {"step": {"step_id": "b", "path": 1}}}, "step_id", "Did you mean 'stepId'?"),
        ({"operation": {"pattern": {"scatterGather": {"targets": []}}}}, "targets", "at least one"),
    ],
)
def test_a_mistake_is_named_with_its_line(problems, fields, marker, said):
    text = document({"id": "a", "operation": TOOL, **fields}, {"id": "b", "operation": TOOL})
    line = text[: text.index(marker)].count("\n") + 1
    problem = problems(text, "p.json")[0]
    assert problem.startswith(f"p.json:{line}: ")
    assert said in problem
