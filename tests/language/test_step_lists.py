"""The form that tool gateways use."""

import pytest


def step(id, operation, **input):
    return {"id": id, "operation": operation} | ({"input": input} if input else {})


def tool(name):
    return {"tool": {"name": name}}


def pipeline(*steps):
    return {"pipeline": {"steps": list(steps)}}


def scatter(*targets, **rest):
    targets = [{"tool": t} if isinstance(t, str) else {"pattern": t} for t in targets]
    return pipeline(step("all", {"pattern": {"scatterGather": {"targets": targets, **rest}}}))


def test_the_four_bindings_and_the_step_with_no_input(run):
    fields = {
        "step": {"step": {"stepId": "next", "path": "$"}},
        "several": {"input": {"path": "$.rows[*].n"}},
        "none": {"path": "$.absent"},
        "nested": {"construct": {"fields": {"c": {"constant": "${input}"}}}},
    }
    document = pipeline(
        step("first", tool("echo")),
        step("pick", tool("add"), step={"stepId": "first", "path": "$.rows[0].n"}),
        step("next", tool("add")),
        step("last", tool("echo"), construct=fields),
    )
    assert run(document, input={"rows": [{"n": 1}, {"n": 5}]}).output == {
        "step": 3,
        "several": [1, 5],
        "none": None,
        "nested": {"c": "${input}"},
    }


def test_map_each_nests_with_pipelines_and_itself(run):
    twice = pipeline(step("a", tool("add")), step("b", tool("add")))
    inner = {"mapEach": {"inner": {"pattern": twice}}}
    document = pipeline(step("each", {"pattern": {"mapEach": {"inner": {"pattern": inner}}}}))
    assert run(document, input=[[1, 2], [], [3]]).output == [[3, 4], [], [5]]


def test_aggregation_ops_apply_in_order(run):
    ops = [
        {"concat": True},
        {"flatten": True},
        {"sort": {"field": "$.n", "order": "desc"}},
        {"dedupe": {"field": "$.n"}},
        {"limit": {"count": 2}},
        {"merge": True},
    ]
    rows = [{"n": 1, "a": 1}, {"n": 3, "c": 3}, {"n": 2, "b": 2}]
    result = run(scatter("echo", "echo", aggregation={"ops": ops}), input=rows)
    assert result.output == {"n": 2, "b": 2, "c": 3}


def test_failed_and_late_targets_are_left_out(run):
    broken = pipeline(step("a", tool("fail")), step("b", tool("echo")))
    result = run(scatter("add", "fail", broken, "nap", "echo", timeoutMs=1000), input=30)
    assert (result.status, result.output) == ("succeeded", [31, 30])
    assert result.steps["all/target-4"].error.type == "StepTimeout"


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (scatter("echo", "fail", failFast=True), "it broke"),
        (scatter("fail", "fail"), "all 2 targets failed"),
    ],
    ids=["failFast", "all"],
)
def test_when_a_scatter_fails(run, document, message):
    result = run(document)
    assert (result.status, result.error.message) == ("failed", message)
