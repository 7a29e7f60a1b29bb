import dataclasses
import json
import random

import networkx as nx
import pytest

from dagrun.authoring.dag import Dag
from dagrun.authoring.steps import log
from dagrun.planning import plan_run
from tests.support.random_pipelines import random_pipeline

DIAMOND = """
    steps:
      join: {value: ["${steps.left}", "${steps.right}"]}
      right: {value: "${steps.top}"}
      left: {value: "${steps.top}", needs: [top]}
      top: {value: 1}
      alone: {value: 2}
"""


def test_order_waves_edges_and_cache_targets(plan, edges):
    diamond = plan(DIAMOND)
    assert diamond.order == ("top", "right", "left", "join", "alone")
    assert diamond.waves == (("top", "alone"), ("right", "left"), ("join",))
    assert diamond.cache_targets == ("top",)
    assert edges(DIAMOND)["top", "left"] == ("reference", "needs")


def test_a_plan_cannot_be_changed(plan):
    diamond = plan(DIAMOND)
    with pytest.raises(dataclasses.FrozenInstanceError):
        diamond.order = ()
    with pytest.raises(TypeError):
        diamond.steps["top"] = None


def test_what_counts_as_two_consumers(plan):
    text = """
        steps:
          twice_by_one: {value: 1}
          needed: {value: 1}
          uncached: {value: 1, cache: false}
          forced: {value: 1, cache: true}
          lookup: {value: 1}
          a: {value: ["${steps.twice_by_one}", "${steps.twice_by_one}", "${steps.uncached}"]}
          b: {value: ["${steps.uncached}", "${steps.forced}", "${steps.needed}"]}
          each: {for_each: [1], value: "${steps.lookup}", needs: [needed]}
    """
    assert plan(text).cache_targets == ("lookup",)


@pytest.mark.parametrize("seed", range(10))
def test_each_step_is_in_its_earliest_wave(plan, seed):
    rng = random.Random(seed)
    graph = nx.DiGraph((f"s{a}", f"s{b}") for b in range(1, 30) for a in rng.choices(range(b), k=2))
    names = rng.sample(sorted(graph), len(graph))
    steps = {name: {"value": 0, "needs": list(graph.predecessors(name))} for name in names}
    planned = plan(json.dumps({"steps": steps}))
    assert list(map(set, planned.waves)) == list(map(set, nx.topological_generations(graph)))
    assert list(planned.order) == list(nx.lexicographical_topological_sort(graph, names.index))


@pytest.mark.parametrize("seed", range(15))
def test_random_plans_have_distinct_ids_and_parents_first(program, seed):
    planned = program(json.dumps(random_pipeline(random.Random(seed)))).plan()
    nodes = planned._graph.nodes
    assert len({node.id for node in nodes}) == len(nodes)
    assert all(edge.parent < at for at, node in enumerate(nodes) for edge in node.edges)
    assert all(planned.steps[e.source].wave < planned.steps[e.target].wave for e in planned.edges)


def test_stages_and_nested_pipelines_join_one_graph(plan):
    has_stages = plan("""
        stages:
          first:
            steps:
              inner: {steps: {a: {value: 1}}}
          second:
            steps:
              b: {value: "${steps.inner/a}"}
    """)
    assert has_stages.order == ("first/inner/a", "first/inner", "first", "second/b", "second")
    assert has_stages.stages == ("first", "second")
    assert has_stages.steps["first/inner/a"].stage == "first"


def test_a_nested_dag_and_its_step_may_both_have_hooks():
    inner = Dag("inner", pre_steps=[log("in")], post_steps=[log("in")])
    inner.value(inner.input())
    dag = Dag()
    dag.add(inner.options(pre_steps=[log("out")], post_steps=[log("out")]), dag.value(1))
    plan = dag.plan()
    assert len({node.id for node in plan._graph.nodes}) == len(plan._graph.nodes)
    assert [id.removeprefix("inner/") for id in plan.order[1:]] == [
        *("pre-1", "pre-2", "value", "post-1", "inner", "post-2")
    ]


def test_a_large_constant_is_held_and_stored_once():
    dag, table = Dag(), list(range(5000))
    for _ in range(3):
        dag.add(len, table)
    pipeline = dag._loaded().pipeline
    assert len({id(step.action.args[0]) for step in pipeline.steps}) == 1
    planned = plan_run(pipeline)
    [(key,)] = {node.inputs for node in planned.graph.nodes}
    assert len(planned.inputs[key]) > 5000


def test_a_long_chain_needs_no_recursion(plan):
    steps = {f"s{n}": {"value": 0, "needs": [f"s{n + 1}"]} for n in range(1500)}
    assert len(plan(json.dumps({"steps": steps | {"s1500": {"value": 0}}})).waves) == 1501
