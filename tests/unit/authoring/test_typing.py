"""mypy, run on a user's script, rejects each wrongly typed edge and nothing else."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]
HEAD = """
from typing import assert_type
from dagrun.authoring.dag import Dag
from dagrun.authoring.handle import Handle
from dagrun.authoring.task import task

dag = Dag()
number, text = dag.value(1), dag.param("text", str)

@task(retries=1)
async def words(text: str, limit: int = 0) -> list[str]: return []
@task
def size(word: str) -> int: return 0
@task
def total(sizes: list[int]) -> int: return 0

sizes = dag.map(size, dag.add(words.options(id="w"), text, limit=number))
assert_type(sizes, Handle[list[int]])
assert_type(dag.run()[dag.add(total, sizes)], int)
dag.add(total, [number, 2])
handles, texts = [number, number], [text]
dag.add(total, handles)
dag.add(total, [dag.add(size, word) for word in "ab"])
dag.add(total, dag.input())
dag.map(size, texts)
dag.map(size, ["a"])
dag.map(size, {"a": 1}.keys())
dag.map(size, [text, text])
dag.add(size, sizes[0])
dag.map(size, dag.input())
dag.add(size, text.default("none"))
assert_type(dag.add(len, sizes), Handle[int])
dag.map(size, [number])  # wrong
dag.map(size, number)  # wrong
dag.add(total, dag.add(words, text))  # wrong
dag.add(size, dag.add(total, sizes))  # wrong
dag.map(size, sizes)  # wrong
dag.map(size, [1])  # wrong
size.options(retires=1)  # wrong
size(1)  # wrong
"""


def script():
    yield from HEAD.splitlines()
    for arity in range(9):
        kinds = [("int", "number", "1"), ("str", "text", "'a'")] * 4
        parameters = ", ".join(f"p{at}: {kinds[at][0]}" for at in range(arity))
        yield from ("@task", f"def takes{arity}({parameters}) -> bytes: return b''")
        for style in (1, 2):
            right = [kind[style] for kind in kinds[:arity]]
            yield f"assert_type(dag.add(takes{arity}, {', '.join(right)}), Handle[bytes])"
            for at in range(arity):
                wrong = [*right[:at], kinds[at - 1][style], *right[at + 1 :]]
                yield f"dag.add(takes{arity}, {', '.join(wrong)})  # wrong"
        yield f"dag.add(size, dag.add(takes{arity}, {', '.join(right)}))  # wrong"


def test_mypy_catches_a_wrongly_typed_edge_for_up_to_eight_arguments(tmp_path):
    lines = list(script())
    (file := tmp_path / "script.py").write_text("\n".join(lines))
    arguments = ["--follow-imports=silent", "--cache-dir", ROOT / ".mypy_cache" / "users", file]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *arguments], cwd=ROOT, capture_output=True, text=True
    )
    found = {lines[int(n) - 1] for n in re.findall(r"script.py:(\d+): error", done.stdout)}
    assert found == {line for line in lines if line.endswith("# wrong")}, done.stderr
