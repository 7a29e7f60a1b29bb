"""A plan shows every edge that its author made, and no other that a longer path implies."""

import random

import networkx as nx
import pytest

from dagrun.model.plan import ENDS, HOOK, STAGE_ORDER, STARTS, is_shown
from tests.pictures.samples import nested, plan_of, step


def edges(plan):
    return {(edge.source, edge.target): edge.reasons for edge in plan.edges}


def test_only_the_first_steps_of_a_stage_follow_the_stage_before():
    plan = plan_of(
        nested("one", step("a")),
        nested("two", step("b"), step("c", "b"), step("d", "c", "b", "a")),
        has_stages=True,
    )
    assert edges(plan) == {
        ("one/a", "one"): ("reference",),
        ("one", "two/b"): (STAGE_ORDER,),
        ("two/b", "two/c"): ("reference",),
        ("one/a", "two/d"): ("reference",),
        ("two/b", "two/d"): ("reference",),
        ("two/c", "two/d"): ("reference",),
        ("two/d", "two"): ("reference",),
    }


def random_steps(rng, prefix, visible, depth):
    steps = []
    for number in range(rng.randint(1, 4)):
        id, known = f"{prefix}{number}", [*visible, *(s.id for s in steps)]
        reads = rng.sample(known, min(len(known), rng.randint(0, 2)))
        wiring = {"when": rng.choice([None, "x"]), "each": rng.random() < 0.3}
        if depth and rng.random() < 0.4:
            steps.append(nested(id, *random_steps(rng, id, known, depth - 1), **wiring))
        else:
            steps.append(step(id, *reads, **wiring))
    return steps


@pytest.mark.parametrize("seed", range(25))
def test_the_order_is_kept_by_the_fewest_structural_edges(seed):
    rng = random.Random(seed)
    stages = [nested(name, *random_steps(rng, name, [], 2)) for name in "abc"]
    plan = plan_of(
        *stages, has_stages=True, pre_steps=(step("x"), step("y")), post_steps=(step("z"),)
    )
    nodes = plan._graph.nodes
    whole = nx.DiGraph([(nodes[e.parent].id, node.id) for node in nodes for e in node.edges])
    shown = nx.DiGraph(list(edges(plan)))

    for id in plan.order:
        assert nx.ancestors(shown, id) == set(filter(is_shown, nx.ancestors(whole, id)))
    for pair in shown.edges - nx.transitive_reduction(shown).edges:
        assert not {STARTS, ENDS, HOOK, STAGE_ORDER}.issuperset(edges(plan)[pair]), pair
