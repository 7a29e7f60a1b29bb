"""Planning stays linear with many `reads` and `writes`, and its shortcuts change no result."""

import json
import random
from fnmatch import fnmatchcase
from itertools import product

import pytest

from dagrun import limits
from dagrun.errors import PipelineError
from dagrun.planning import overlaps, writers
from tests.support.counting import lines_run

UPDATE = {"reads": "db", "writes": "db"}


def document(steps):
    return json.dumps({"steps": {f"s{i}": step for i, step in enumerate(steps)}})


def chained(i):
    return {"needs": [f"s{i - 1}"] if i else []}


SHAPES = {
    "wildcard reads": lambda i: {"reads": f"d/p{i // 2}_*.csv", "writes": f"d/p{i + 1}_a.csv"},
    "wildcard writes": lambda i: {"reads": f"d/p{i // 2}_a.csv", "writes": f"d/p{i + 1}_*.csv"},
    "wildcards around": lambda i: {"reads": f"*/*_{i // 2}_*", "writes": f"d{i}/p_{i + 1}_a"},
    "updaters": lambda i: UPDATE,
    "conditional updaters": lambda i: UPDATE | {"when": "true"},
    "teardown updaters": lambda i: UPDATE | {"always": True},
    "updaters and readers": lambda i: UPDATE if i % 2 else {"reads": "db"},
    "a folder, then its files": lambda i: chained(i) | {"writes": f"d/{i}" if i else "d"},
    "maps": lambda i: {"for_each": [1], "reads": f"d{i - 1}", "writes": f"d{i}/${{item}}"},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_work_grows_in_step_with_the_steps(program, shape):
    def work(count):
        loaded = program(document({"value": 0} | SHAPES[shape](i) for i in range(count)))
        loaded.plan({})  # so that every wildcard is compiled already
        return lines_run(lambda: loaded.plan({}))

    assert work(200) < 4.6 * work(50)


def test_a_name_is_found_without_a_look_at_each_stage(program):
    def work(count):
        stages = {f"g{i}": {"steps": {f"s{i}": {"value": 0} | chained(i)}} for i in range(count)}
        loaded = program(json.dumps({"stages": stages}))
        return lines_run(lambda: loaded.plan({}).steps)

    assert work(200) < 4.6 * work(50)


def test_planning_stops_at_the_limit_of_problems(problems):
    found = problems(document([{"value": 0, "writes": "x"}] * 2 * limits.PROBLEMS))
    assert len(found) == limits.PROBLEMS + 1
    assert found[-1].endswith("stopped after 1,000 problems.")


def test_only_the_first_problems_suggest_a_step(problems):
    found = problems(document({"value": 0, "needs": [f"s{i}x"]} for i in range(120)))
    assert (len(found), sum("Did you mean" in problem for problem in found)) == (120, 100)


def test_the_overlaps_are_those_that_comparing_each_pair_finds():
    parts = ["a", "ab", "b", "*", "a*", "*b", "?", "*a*", "[ab]", "[!a]b", "[]a]", "a[", "[a]*[b]"]
    rng = random.Random(0)
    for _ in range(200):
        left, right = (
            {tuple(rng.choices(parts, k=rng.randint(0, 3))) for _ in range(8)} for _ in range(2)
        )
        assert overlaps.overlapping(left, right) == {
            (a, b)
            for a, b in product(left, right)
            if all(
                x == y or fnmatchcase(x, y) or fnmatchcase(y, x) for x, y in zip(a, b, strict=False)
            )
        }


def random_step(rng, is_nested=False):
    step = {"value": 0}
    if not is_nested and rng.random() < 0.2:
        step = {"steps": {id: random_step(rng, is_nested=True) for id in "ab"}}
    path = rng.choice(["db", "db", "db", "${steps.s0}"])
    extras = [
        {"always": True},
        {"for_each": [1]},
        {"post_steps": [{"value": 0, "on_failure": rng.choice(["warn", "abort"])}]},
        {"pre_steps": [{"value": 0, "reads": path, "writes": path, "when": "true"}]},
    ]
    step |= {"when": "true", "reads": path} | ({"writes": path} if rng.random() < 0.8 else {})
    return step | {k: v for extra in extras if rng.random() < 0.15 for k, v in extra.items()}


def consequences(graph):
    """For each node: its wave, what it waits for, and whose failure has it skipped."""
    waits, skips = [], []
    for node in graph.nodes:
        needed = [edge.parent for edge in node.edges if edge.needs_success]
        waits.append({a for edge in node.edges for a in (edge.parent, *waits[edge.parent])})
        skips.append({a for parent in needed for a in (parent, *skips[parent])})
    return [(node.id, node.wave) for node in graph.nodes], waits, skips


@pytest.mark.slow
def test_a_writer_that_stands_in_for_others_changes_no_order_and_no_skip(program, monkeypatch):
    def graph(loaded, few):
        monkeypatch.setattr(writers, "FEW_WRITERS", few)
        return loaded.plan({})._graph

    shortened = 0
    for rng in map(random.Random, range(100)):
        loaded = program(document([{"value": "db"}, *(random_step(rng) for _ in range(6))]))
        try:
            full = graph(loaded, few=1000)
        except PipelineError:
            with pytest.raises(PipelineError):
                graph(loaded, few=0)
        else:
            short = graph(loaded, few=0)
            assert consequences(short) == consequences(full)
            shortened += short != full
    assert shortened > 30
