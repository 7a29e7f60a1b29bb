"""Edges from `reads` and `writes`."""

import json

import pytest


def document(**steps):
    return json.dumps({"steps": {id: {"value": 0} | step for id, step in steps.items()}})


@pytest.mark.parametrize(
    ("written", "read", "is_edge"),
    [
        ("out/a.csv", "./out//x/../a.csv", True),
        ("out/", "out/a.csv", True),
        ("out/a.csv", "out", True),
        ("out/a.csv", "out/*.csv", True),
        ("out/a[1].csv", "out/a[1].csv", True),
        ("sales table", "sales table", True),
        ("s3://bucket/raw", "s3://bucket/raw/day", True),
        ("out", "output", False),
        ("out/a.csv", "out/*.json", False),
        ("s3://bucket/raw", "bucket/raw", False),
    ],
)
def test_which_paths_meet(edges, written, read, is_edge):
    found = edges(document(reader={"reads": read}, writer={"writes": written}))
    assert found == ({("writer", "reader"): (f"reads {read}",)} if is_edge else {})


def test_absolute_and_relative_paths_meet(edges, tmp_path):
    assert edges(document(a={"writes": "x"}, b={"reads": str(tmp_path / "x")}))


def test_parameters_are_filled_in(edges):
    text = """
        params: {day: {type: string, default: mon}}
        steps:
          a: {value: 0, writes: "out/${param.day}"}
          b: {value: 0, reads: out/tue}
    """
    assert (bool(edges(text)), bool(edges(text, day="tue"))) == (False, True)


def test_an_edge_lists_all_its_reasons(edges):
    found = edges(document(a={"writes": "x"}, b={"reads": "x", "needs": ["a"]}))
    assert found == {("a", "b"): ("needs", "reads x")}


def test_steps_that_update_a_path_take_turns_as_declared(plan):
    update = {"reads": "log", "writes": "log"}
    assert plan(document(last={"reads": "log"}, a=update, b=update)).order == ("a", "b", "last")


def test_a_path_known_only_at_run_time_makes_edges_but_no_cycle(plan):
    text = document(
        pack={"reads": "out"},
        scan={"reads": "source"},
        each={"for_each": "${steps.scan}", "writes": "${item}"},
    )
    assert plan(text).order == ("scan", "each", "pack")


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ({"writes": "x"}, {"writes": "./x"}),
        ({"writes": "x"}, {"writes": "x/inside"}),
        ({"writes": "x", "when": "true"}, {"writes": "x"}),
    ],
)
def test_unordered_writers_are_refused(problems, plan, a, b):
    [problem] = problems(document(a=a, b=b))
    assert "step 'a' and step 'b' both write" in problem
    assert plan(document(a=a, between={"needs": ["a"]}, b=b | {"needs": ["between"]}))
    assert plan(document(a=a | {"when": "true"}, b=b | {"when": "false"}))


def test_a_nested_writer_is_ordered_as_a_whole(problems):
    [problem] = problems("""
        steps:
          a: {value: 0, writes: x}
          b:
            writes: x
            steps: {waits: {value: "${steps.a}"}, races: {value: 0}}
    """)
    assert "both write 'x'" in problem


def test_the_instances_of_a_map_cannot_write_one_path(problems):
    [problem] = problems(document(each={"for_each": [1, 2], "writes": "x"}))
    assert "every instance of step 'each' writes 'x'" in problem
