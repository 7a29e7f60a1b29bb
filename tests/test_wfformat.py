import json

import pytest

from dagrun.authoring.references import check_name
from scripts.wfformat import Task, WfFormatError, read_tasks


def old(version, *tasks):
    return {"schemaVersion": version, "workflow": {"tasks": tasks}}


def new(*tasks, **seconds):
    timed = [{"id": id, "runtimeInSeconds": time} for id, time in seconds.items()]
    workflow = {"specification": {"tasks": tasks}, "execution": {"tasks": timed}}
    return {"schemaVersion": "1.5", "workflow": workflow}


@pytest.fixture
def read(tmp_path):
    def read(document, encoding="utf-8"):
        text = document if isinstance(document, str) else json.dumps(document)
        (path := tmp_path / "run.json").write_text(text, encoding)
        return read_tasks(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "document",
    [
        old(
            "1.3",
            {"name": "b", "id": "ID2", "parents": ["a"], "runtime": 2},
            {"name": "a", "id": "ID1", "runtime": 0.5},
        ),
        old(
            "1.4",
            {"name": "b", "runtimeInSeconds": 2},
            {"name": "a", "children": ["b"], "runtimeInSeconds": 0.5},
        ),
        old(
            "1.4",
            {"name": "b", "parents": ["a"], "runtimeInSeconds": 2},
            {"name": "a", "children": ["b"], "runtimeInSeconds": 0.5},
        ),
        new({"id": "b", "name": "b", "parents": ["a"]}, {"id": "a", "name": "a"}, a=0.5, b=2),
    ],
)
def test_every_version_gives_the_same_tasks_with_parents_first(read, document, encoding):
    assert read(document, encoding) == [Task("a", "a", (), 0.5), Task("b", "b", ("a",), 2.0)]


@pytest.mark.parametrize("second", ["align", "sort"])
def test_old_tasks_may_refer_to_each_other_by_id(read, second):
    tasks = {"name": "align", "id": "1"}, {"name": second, "id": "2", "parents": ["1"]}
    assert read(old("1.4", *tasks)) == [Task("1", "align", (), 0), Task("2", second, ("1",), 0)]


def test_any_id_can_name_a_step(read):
    tasks = read(new({"id": "a/b[0]"}, {"id": "a%2Fb[0]", "parents": ["a/b[0]"]}))
    for task in tasks:
        check_name(task.id, "step")
    assert tasks[1].parents == (tasks[0].id,) != (tasks[1].id,)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ("{\n,", "not valid JSON on line 2"),
        ([], "not in WfFormat"),
        (old("1.2"), "schemaVersion is '1.2'"),
        (new(), "has no tasks"),
        (new({"name": "a"}), "task number 1 has no id"),
        (new({"id": "a"}, {"id": "a"}), "several tasks are called 'a'"),
        (new({"id": "a", "parents": ["z"]}), "task 'a' refers to unknown task 'z'"),
        (new({"id": "a", "parents": ["b"], "children": ["b"]}, {"id": "b"}), "a -> b -> a"),
        (new({"id": "a"}, a=-1), r"execution.tasks\[0\].runtimeInSeconds"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(read, document, cause):
    with pytest.raises(WfFormatError, match=f"run.json: .*{cause}"):
        read(document)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(WfFormatError, match=r"gone\.json: cannot read it"):
        read_tasks(tmp_path / "gone.json")
