"""What a script's task may use from the top of its file, under `python script.py`."""

import json
import subprocess
import sys

import pytest

GUARDED = """
import argparse, functools, json, logging, multiprocessing, sqlite3, threading
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
import httpx
from dagrun import Dag, task

parser = argparse.ArgumentParser()
parser.add_argument("factor", type=int)
args = parser.parse_args()
client = httpx.Client(transport=httpx.MockTransport(lambda _: httpx.Response(200, text=greeting)))
db = sqlite3.connect(":memory:")
db.executescript("create table t (n); insert into t values (7)")
lock = threading.Lock()
notes = open("notes.txt", "a+")
log = logging.getLogger("job")
log.addHandler(logging.FileHandler("job.log"))
greeting = "default"
config = {}

@dataclass
class Row:
    n: int

class Store:
    def __init__(self):
        self.lock = threading.Lock()

    def read(self):
        return db.execute("select n from t").fetchone()[0] * config["factor"]

store = Store()

@task
def clients(held=lock) -> Row:
    with held:
        print("noted", file=notes, flush=True)
    assert isinstance(store, Store) and held is lock
    assert client.get("http://mock.invalid").text == "hello"
    return Row(store.read())

@task
def logs():
    log.warning("logged")

def square(n):
    return Row(n * n * args.factor)

def locked_square(n):
    with lock:
        return square(n)

def mapped(method, function):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        return [row.n for row in pool.map(function, [1, 2])]

@task
def pools(method):
    return mapped(method, square)

@task
def pools_with_lock(method):
    return mapped(method, locked_square)

if __name__ == "__main__":
    greeting, config["factor"] = "hello", args.factor
    dag = Dag(defaults={"timeout": 90})
    dag.add(logs)
    methods = ["fork", "spawn", "forkserver"]
    dag.output([dag.add(clients), dag.map(pools, methods), dag.map(pools_with_lock, methods[:2])])
    row, *rest = dag.run(slots=1).output
    print(json.dumps([row == Row(21), *rest]))
"""

UNGUARDED = """
import functools, json, multiprocessing, random
import numpy as np
from dagrun import Dag, task

print("once", file=open("started.txt", "a"), flush=True)
fresh = np.random.default_rng()
seeded = np.random.default_rng(1)
plain = random.Random()
plain_seeded = random.Random(1)

@functools.cache
def fib(n):
    return n if n < 2 else fib(n - 1) + fib(n - 2)

def remember(n):
    global offset
    offset = n

def shifted(n):
    return fib(n) + offset

@task(timeout=90)
def pool():
    with multiprocessing.get_context("spawn").Pool(1, remember, [100]) as workers:
        return workers.map(shifted, [10])

def draw():
    return [generator.random() for generator in (fresh, plain, seeded, plain_seeded)]

dag = Dag()
dag.output([dag.add(pool), dag.add(draw)])
print(json.dumps([*dag.run(slots=1).output, draw()]))
"""


def python(folder, text, *args, status=0):
    (folder / "script.py").write_text(text)
    argv = [sys.executable, "script.py", *args]
    done = subprocess.run(argv, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == status, done.stderr
    return done


def test_a_guarded_script_has_its_clients_and_its_pools(tmp_path):
    done = python(tmp_path, GUARDED, "3")
    assert (json.loads(done.stdout), done.stderr) == ([True, [[3, 12]] * 3, [[3, 12]] * 2], "")
    assert (tmp_path / "notes.txt").read_text() == "noted\n"
    assert (tmp_path / "job.log").read_text() == "logged\n"


def test_an_unguarded_script_runs_once_and_shares_only_seeded_generators(tmp_path):
    pooled, in_slot, in_script = json.loads(python(tmp_path, UNGUARDED).stdout)
    assert pooled == [155]
    assert [a == b for a, b in zip(in_slot, in_script, strict=True)] == [False, False, True, True]
    assert (tmp_path / "started.txt").read_text() == "once\n"


SHIP = """
import threading
from dagrun import task
from dagrun.tasks.shipping import ship
lock = None
@task
def locked(): return lock.locked()
"""


@pytest.mark.parametrize(
    ("start", "fix"),
    [("", "Start the run under"), ("if __name__ == '__main__': ", "above the `__main__` guard")],
)
def test_what_no_slot_can_make_is_refused_with_the_fix(tmp_path, start, fix):
    text = f"{SHIP}{start}lock = threading.Lock(); ship(locked._definition)"
    assert "It uses 'lock'" in (error := python(tmp_path, text, status=1).stderr)
    assert fix in error
