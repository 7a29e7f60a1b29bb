import functools
import pickle
import threading
from dataclasses import dataclass

import pytest

from dagrun.authoring.dag import Dag
from dagrun.authoring.steps import check, command, set_var, shell
from dagrun.authoring.task import task
from dagrun.errors import PipelineError


@task(retries=2)
def add(a, b=0):
    """Add two numbers."""
    return a + b


@dataclass
class Holder:
    content: object

    def read(self):
        return self.content


def named(name):
    return task(name=name)(lambda: name)


def test_a_task_stays_a_plain_function():
    assert (add(1, b=2), add.__name__, add.__doc__) == (3, "add", "Add two numbers.")
    assert add.name.endswith("test_dag.add")
    assert named("own.name").name == "own.name"
    assert pickle.loads(pickle.dumps(add)) is add


def test_ids_are_numbered_from_the_second_use():
    dag = Dag()
    dag.add(add.options(id="add-3"), 0)
    ids = [dag.add(add, 0).id for _ in range(3)]
    others = [lambda: 0, functools.partial(add, 1), Holder(1).read, command(["ls"])]
    assert ids == ["add", "add-2", "add-4"]
    assert [dag.add(other).id for other in others] == ["lambda", "add-5", "read", "command"]


def test_a_nested_dags_name_is_made_fit_for_an_id():
    inner = Dag("sales/etl (v2)")
    inner.value(1)
    assert Dag().add(inner).id == "sales-etl -v2-"


def test_options_make_a_variant_and_leave_the_task_as_it_was():
    dag = Dag(defaults={"retries": 5, "timeout": "1m"})
    dag.add(add.options(timeout=2).options(priority=1), 0)
    dag.add(add, 0)
    found = [(o.retries, o.timeout, o.priority) for o in dag.plan()._graph.options]
    assert found == [(2, 2, 1), (2, 60, None)]


def test_handles_make_edges_from_inside_containers():
    dag = Dag()
    a, b, c = (dag.value(n, id=id) for n, id in enumerate("abc"))
    dag.add(add, [1, (a["key"][0],)], b={"deep": {2: b.default(c)}})
    assert [edge.source for edge in dag.plan().edges] == ["a", "b", "c"]


def test_closures_are_told_apart_and_a_method_is_sent_once():
    dag, holder = Dag(), Holder(1)
    for n in range(2):
        dag.add(lambda n=n: n)
        dag.add(holder.read)
    assert len(dag._loaded().tasks) == 3


def test_a_nearer_step_cannot_hide_the_step_of_a_handle():
    inner, dag = Dag("load"), Dag()
    inner.value("wrong", id="rows")
    with dag.stage("load") as stage:
        rows = dag.value("right", id="rows")
        dag.add(inner)
        dag.value(rows, id="near", needs=rows)
    with dag.stage("later"):
        dag.value("wrong", id="load")
        dag.value(stage, id="far")
    sources = {edge.target: edge.source for edge in dag.plan().edges}
    assert (sources["load/near"], sources["later/far"]) == ("load/rows", "load")


def nested_with(**tasks):
    inner = Dag("inner")
    inner.param("n", int)
    inner.add(tasks.get("task", lambda: 0))
    return inner


def holding_itself():
    loop = []
    loop.append(loop)
    return loop


def open_stage(dag, **options):
    with dag.stage("stage", **options):
        dag.value(1)


MISTAKES = {
    "a condition is a handle": lambda dag, h: dag.add(add.options(when=lambda: False), 1),
    "before the first": lambda dag, h: dag.hooks(pre_steps=[check(h)]),
    "in the defaults: env is a mapping": lambda dag, h: Dag(defaults={"env": "A=b"}),
    "missing a required argument: 'a'": lambda dag, h: dag.add(add),
    "too many positional arguments. It takes a, b": lambda dag, h: dag.add(add, 1, 2, 3),
    "unexpected keyword argument 'bb'.* Did you mean 'b'": lambda dag, h: dag.add(add, 1, bb=2),
    "3 is not a task or a Dag": lambda dag, h: dag.add(add(1, 2)),
    "belongs to <Dag 'mine'>, not to": lambda dag, h: Dag().add(add, {"in": [h]}),
    "belongs to <Dag 'mine'>": lambda dag, h: Dag().add(add.options(needs=h), 1),
    "`needs` takes the handles": lambda dag, h: dag.add(add.options(needs=["later"]), 1),
    "does not come from a step": lambda dag, h: dag.value(1, needs=dag.param("p")),
    "'later', which is not an earlier step": lambda dag, h: dag.value(1, when="${steps.later}"),
    "cannot be a step of itself": lambda dag, h: dag.add(dag),
    "step id 'value' is used twice": lambda dag, h: dag.value(1, id="value"),
    "has '/' in its name": lambda dag, h: dag.value(1, id="a/b"),
    "a step id is text": lambda dag, h: dag.value(1, id=3),
    "unknown step option 'retires'. Did you mean 'retries'": lambda dag, h: task(retires=1),
    "bad timeout": lambda dag, h: add.options(timeout="soon"),
    "cannot name a task": lambda dag, h: task(name=""),
    "Did you mean name=": lambda dag, h: task("name"),
    "in the defaults: unknown option 'when'": lambda dag, h: Dag(defaults={"when": "true"}),
    "in the defaults: bad on_failure": lambda dag, h: Dag(on_failure="warn"),
    "bad pool 'p'": lambda dag, h: Dag(pools={"p": 0}),
    "env is a mapping": lambda dag, h: shell("true", env=["A"]),
    "cannot name an environment variable": lambda dag, h: shell("true", env={"A=B": 1}),
    "command takes a list, such as": lambda dag, h: command("ls -l"),
    "a program and its arguments": lambda dag, h: command([]),
    "shell takes a script as text": lambda dag, h: shell(h),
    "takes no arguments. Pass data in `env`": lambda dag, h: dag.add(shell("true"), h),
    "are for pre_steps and post_steps": lambda dag, h: dag.add(set_var("v", 1)),
    "write '==' in place of '='": lambda dag, h: dag.value(1, pre_steps=[check("1 = 1")]),
    "dag.map takes a list of items or its handle, not a str": lambda dag, h: dag.map(add, "abc"),
    "not a dict": lambda dag, h: dag.map(add, {"a": 1}),
    "an argument holds itself": lambda dag, h: dag.add(add, holding_itself()),
    "type '_thread.lock'": lambda dag, h: dag.add(add, threading.Lock()),
    "declared twice, in different ways": lambda dag, h: [dag.param("p", t) for t in (int, str)],
    "parameter 'p': 'x' is not an int": lambda dag, h: dag.param("p", int, "x"),
    "with no quotes": lambda dag, h: dag.param("p", "int"),
    "needs its parameter 'n'": lambda dag, h: dag.add(nested_with()),
    "has no parameter 'nn'. Did you mean 'n'": lambda dag, h: dag.add(nested_with(), nn=1),
    "takes one input": lambda dag, h: dag.add(nested_with(), 1, 2),
    "two different functions are both the task 'twin'": lambda dag, h: [
        dag.add(nested_with(task=named("twin")), n=1) for _ in range(2)
    ],
    "either stages or steps": lambda dag, h: open_stage(dag),
    "has no steps": lambda dag, h: Dag().plan(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_where_it_is_made(message):
    dag = Dag("mine")
    with pytest.raises(PipelineError, match=message):
        MISTAKES[message](dag, dag.value(1))


@pytest.mark.parametrize(
    "misuse",
    [
        lambda dag, h: 1 if h else 0,
        lambda dag, h: list(h),
        lambda dag, h: f"out/{h}.csv",
        lambda dag, h: h == "yes",
        lambda dag, h: h != 0,
        lambda dag, h: h == dag.input(),
        lambda dag, h: h == [],
        lambda dag, h: h > 0,
        lambda dag, h: "out/" + h,
        lambda dag, h: len(h),
        lambda dag, h: dag.add(add, {h}),
        lambda dag, h: dag.add(add, Holder(h)),
        lambda dag, h: dag.add(add, {h: 1}),
    ],
)
def test_a_handle_is_never_taken_for_its_value(misuse):
    dag = Dag()
    with pytest.raises(PipelineError, match="has no value until the run"):
        misuse(dag, dag.value(1))
    assert dag.plan().order == ("value",)


def test_an_optional_parameter_has_its_type():
    dag = Dag()
    dag.value(dag.param("top", int | None, None))
    outputs = [dag.run(inline=True, params=p).output for p in ({}, {"top": None}, {"top": "3"})]
    assert outputs == [None, None, 3]
