"""Each example does its job, as a file and in Python, inline and on workers."""

import bz2
import gzip
import json
import lzma
import sysconfig
import tarfile
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from dagrun.authoring.files import read_data
from workers import imports

EXAMPLES = Path(__file__).parents[1] / "examples"


def twins(name, suffix=".yaml"):
    paths = [EXAMPLES / f"{name}{suffix}", EXAMPLES / f"{name}.py"]
    return pytest.mark.parametrize("example", paths, ids=lambda path: path.name)


def folder_with(folder, files):
    folder.mkdir()
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return str(folder)


def states(result):
    return {id: step.status for id, step in result.steps.items()}


def test_the_index_names_every_example():
    index = (EXAMPLES / "README.md").read_text()
    names = [path.name for path in EXAMPLES.iterdir() if path.name[0].islower()]
    assert [name for name in names if f"({name})" not in index] == []


def test_every_file_passes_the_printed_schema(cli):
    validator = Draft202012Validator(json.loads(cli("schema").stdout))
    paths = [*EXAMPLES.rglob("*.yaml"), *EXAMPLES.glob("*.json")]
    assert EXAMPLES / "imports.yaml" in paths
    for path in paths:
        validator.validate(read_data(path))


@twins("imports")
def test_imports(run, example, tmp_path):
    sources = {
        "a.py": "import os.path, re\nimport os",
        "inner/b.py": "def f():\n    from os import sep\n    from .a import re\n    import json",
        "broken.py": "import",
        "tests/c.py": "import re",
    }
    result = run(example, params={"folder": folder_with(tmp_path / "src", sources), "top": 2})
    assert list(result.output.items()) == [("os", 2), ("json", 1)]
    assert result["merge"]["re"] == [tmp_path / "src" / "a.py"]


def test_imports_reads_the_standard_library_by_default():
    assert Path(sysconfig.get_path("stdlib"), "json", "decoder.py") in imports.list_sources("")


@twins("duplicates")
def test_duplicates_reads_again_only_what_has_changed(run, example, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    folders = [
        folder_with(one, {"a": "same", "b": "other"}),
        folder_with(two, {"c": "same"}),
        folder_with(tmp_path / "empty", {}),
    ]
    assert run(example, params={"folders": folders}).output == [[one / "a"], [two / "c"], []]

    (two / "c").write_text("other")
    assert run(example, params={"folders": folders}).output == [[one / "b"], [two / "c"], []]


@twins("duplicates")
def test_duplicates_reuses_checksums(cluster, example, tmp_path):
    params = {"folders": [folder_with(tmp_path / "one", {"a": "text"})]}
    results = [cluster.submit(example, params=params).wait(60) for _ in range(2)]
    assert [result.steps["checksums[0]/checksum[0]"].reused for result in results] == [False, True]


@twins("backup")
@pytest.mark.parametrize(("verify", "contents"), [(True, "./\n./a b"), (False, "not verified")])
def test_backup(run, example, tmp_path, verify, contents):
    to = str(tmp_path / "out.tgz")
    params = {"folder": folder_with(tmp_path / "in", {"a b": "text"}), "to": to, "verify": verify}
    result = run(example, params=params, keep_all=True)
    assert result.output == {"archive": to, "contents": contents}
    with tarfile.open(to) as archive:
        assert archive.extractfile("./a b").read() == b"text"
    assert not Path(result["pre-2"]).exists()


@twins("backup")
@pytest.mark.parametrize(("name", "said"), [("empty", "is empty"), ("absent", "is no folder")])
def test_a_backup_that_fails_a_check_publishes_nothing(run, example, tmp_path, name, said):
    (tmp_path / "empty").mkdir()
    params = {"folder": str(tmp_path / name), "to": str(tmp_path / "out.tgz")}
    result = run(example, params=params, check=False)
    assert result.status == "failed"
    assert said in result.error.message
    assert (states(result)["publish/copy"], states(result)["clean"]) == ("skipped", "succeeded")
    assert not (tmp_path / "out.tgz").exists()


@twins("preflight")
def test_preflight(run, example):
    result = run(example, params={"tools": ["none", "tar"]}, keep_all=True)
    assert [Path(tool).name for tool in result.output["tools"]] == ["tar"]
    assert not Path(result["scratch"]).exists()


@twins("preflight")
def test_preflight_goes_on_past_a_missing_tool(run, example):
    result = run(example, params={"tools": ["no-such-tool", "tar"]}, check=False)
    assert result.status == "partial"
    assert "no-such-tool is not on the PATH" in result.error.message
    unfinished = {id for id, state in states(result).items() if state != "succeeded"}
    assert unfinished == {"find[0]", "find", "verdict"}


@twins("compress")
@pytest.mark.parametrize(
    ("policy", "order"),
    [
        (None, ["gzip", "xz", "bz2"]),
        ("priority", ["gzip", "bz2", "xz"]),
        ("fifo", ["bz2", "xz", "gzip"]),
        ("workers.compression:MemoryBudget", ["xz", "bz2", "gzip"]),
    ],
)
def test_compress_starts_its_steps_as_the_policy_says(run, example, policy, order):
    result = run(example, params={"file": __file__}, policy=policy, max_concurrent=1)
    data = Path(__file__).read_bytes()
    modules = {"gzip": gzip, "bz2": bz2, "xz": lzma}
    assert result.output == {name: len(module.compress(data)) for name, module in modules.items()}
    assert sorted(modules, key=lambda name: result.steps[name].started_at) == order


def test_the_memory_budget_keeps_the_two_hungry_steps_apart(cluster):
    options = {"params": {"file": __file__}, "policy": "workers.compression:MemoryBudget"}
    steps = cluster.submit(EXAMPLES / "compress.yaml", **options).wait(60).steps
    assert steps["xz"].ended_at <= steps["bz2"].started_at


@twins("lookup", ".json")
def test_lookup(run, example):
    assert run(example, input={"query": "lamda colections zzzz"}).output == [
        "lamda: lambda (keyword)",
        "colections: collections (module), _collections (module)",
        "zzzz: no match",
    ]
