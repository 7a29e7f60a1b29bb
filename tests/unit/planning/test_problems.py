import json

import pytest

from dagrun import limits
from dagrun.authoring.dag import Dag
from dagrun.authoring.steps import log
from dagrun.authoring.task import task
from dagrun.errors import PipelineError
from dagrun.planning import plan_run


@task(name="shop.price_orders")
def price_orders(orders, currency="EUR"): ...


@task(name="north.alike")
def north(): ...


@task(name="south.alike")
def south(): ...


def test_every_problem_is_reported_at_once_with_its_line(problems):
    text = """
        params: {day: {type: date, default: 2026-01-31}}
        pools: {database: 1}
        variables: {count: {type: int}}
        steps:
          orders: {value: "${param.dya}"}
          a: {value: "${steps.order}"}
          b: {task: price_order, with: [1]}
          c: {task: price_orders, with: {orders: 1, curency: USD}}
          d: {task: alike, needs: [ordres]}
          e: {value: "${item}", pool: databse}
          f: {value: "${var.cont}"}
          g: {value: "${steps.h}"}
          h: {value: 1, needs: [g]}
          i: {value: 1, retires: 1}
    """
    found = "\n".join(problems(text))
    for expected in [
        "p.yaml:5: step 'orders' refers to unknown parameter 'dya'. Did you mean 'day'?",
        "p.yaml:6: step 'a' refers to unknown step 'order'. Did you mean 'orders'?",
        "p.yaml:7: step 'b' calls unknown task 'price_order'. Did you mean 'price_orders'?",
        "p.yaml:8: step 'c' cannot call shop.price_orders: got an unexpected keyword argument",
        "Did you mean 'currency'?",
        "p.yaml:9: step 'd' needs unknown step 'ordres'. Did you mean 'orders'?",
        "p.yaml:9: step 'd' calls ambiguous task 'alike'. Write 'north.alike' or 'south.alike'.",
        "p.yaml:10: step 'e' refers to ${item}, but is in no `for_each`.",
        "p.yaml:10: step 'e' uses unknown pool 'databse'. Did you mean 'database'?",
        "p.yaml:11: step 'f' refers to unknown variable 'cont'. Did you mean 'count'?",
        "Did you mean 'retries'?",
        "p.yaml:12: steps form a cycle: g -> h -> g.",
    ]:
        assert expected in found


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("steps: {}", "has no steps"),
        ("steps: {a: {steps: {}}}", "has no steps"),
        ("steps:\n a: {value: 1}\n a: {value: 2}", "p.yaml:3: duplicate key 'a'"),
        ("steps: {a: {value: '${steps.a}'}}", "cycle: a -> a."),
        ("steps: {a: {for_each: '${steps.b}', value: 1}, b: {value: '${steps.a}'}}", "a -> b -> a"),
        ("steps: {a: {steps: {b: {value: '${steps.a}'}}}}", "cycle: a/b -> a -> a/b."),
        ("steps: {a: {value: 1, pre_steps: [{log: '${steps.a}'}]}}", "cycle: a/pre-1 -> a ->"),
        ("steps: {a: {value: 1}}\noutput: ${steps.b}", "refers to unknown step 'b'"),
        ("steps: {a: {value: 1, reads: '${param.p}'}}", "unknown parameter 'p'"),
        ("steps: {a: {value: '${steps./b}'}}", "unknown step '/b'"),
        ("steps: {a: {params: {n: {type: int}}, steps: {b: {value: 1}}}}", "lacks parameter 'n'"),
        ("steps: {a: {with: {n: 1}, steps: {b: {value: 1}}}}", "passes unknown parameter 'n'"),
        ("steps: {a: {value: 1}}\npre_steps: [{value: 1, set_var: v}]", "sets unknown variable"),
        (
            "variables: {v: {type: int}}\nsteps: {a: {value: '${var.v}'}}",
            "reads variable 'v' before any hook sets it",
        ),
        (
            "variables: {v: {type: int, default: 0}}\nsteps:\n"
            "  m: {for_each: [1], steps: {a: {value: 1, post_steps: [{value: 1, set_var: v}]}}}",
            "from inside a for_each, where instances would race",
        ),
        (
            "stages: {one: {steps: {a: {value: '${steps.b}'}}}, two: {steps: {b: {value: 1}}}}",
            "cycle: one/a -> one -> two/b -> one/a.",
        ),
    ],
)
def test_one_fault_is_one_problem(problems, text, expected):
    [problem] = problems(text)
    assert problem.startswith("p.yaml:")
    assert expected in problem


def test_separate_cycles_are_each_reported_and_a_long_one_is_cut(problems):
    steps = {f"s{n}": {"value": 0, "needs": [f"s{(n - 1) % 99}"]} for n in range(99)}
    long, short = problems(json.dumps({"steps": steps | {"z": {"value": 0, "needs": ["z"]}}}))
    assert "s28 -> ... -> s98 -> s0." in long
    assert "z -> z" in short


def test_a_run_checks_its_parameters(program):
    pipeline = program("""
        params:
          day: {type: date}
          count: {type: int, default: 1}
        steps: {a: {value: 1}}
    """).pipeline
    with pytest.raises(PipelineError) as caught:
        plan_run(pipeline, params={"cuont": 1, "count": "many"})
    unknown, missing, mistyped = (problem.message for problem in caught.value.problems)
    assert unknown == "unknown parameter 'cuont'. Did you mean 'count'?"
    assert missing.startswith("parameter 'day' needs a value")
    assert mistyped.startswith("parameter 'count': 'many' is not an int")


def test_a_parameter_whose_default_is_none_may_be_given_none():
    dag = Dag()
    dag.value(dag.param("limit", int, None))
    pipeline = dag._loaded().pipeline
    assert plan_run(pipeline, params={"limit": None}) == plan_run(pipeline)


def test_a_hook_cannot_take_the_id_of_a_nested_step():
    inner, dag = Dag("inner"), Dag()
    inner.value(1, id="same")
    dag.add(inner.options(pre_steps=[log("", id="same")]))
    with pytest.raises(PipelineError, match="'inner/same' is both a hook and a nested step"):
        dag.plan()


def test_nesting_has_a_limit():
    dag = Dag()
    dag.value(1)
    for _ in range(limits.PIPELINE_DEPTH + 1):
        inner, dag = dag, Dag()
        dag.add(inner)
    assert len(inner.plan().order) == limits.PIPELINE_DEPTH + 1
    with pytest.raises(PipelineError, match="nested more than 50 deep"):
        dag.plan()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "stages: {a: {steps: {x: {value: 1}}}, b: {steps: {x: {value: 1}}}}\n"
            "output: ${steps.x}",
            "'x', which several stages have. Write 'a/x' or 'b/x'.",
        ),
        (
            "steps: {m: {for_each: [1], steps: {x: {value: 1}}}, z: {value: 1, needs: m/x}}",
            "needs 'm/x', which is inside a for_each. Use 'm'",
        ),
        (
            "steps: {r: {value: 1, reads: out}, w: {value: 1, writes: out, needs: r}}",
            "Step 'r' reads out, which step 'w' writes.",
        ),
        ("steps: {n: {steps: {x: {value: 1}}, output: '${steps.n}'}}", "cycle: n -> n."),
    ],
)
def test_a_problem_that_the_text_does_not_show_is_explained(problems, text, expected):
    (problem,) = problems(text)
    assert expected in problem
