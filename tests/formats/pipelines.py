"""The tasks and Dags of the stored runs. A stored format depends on these: only add to them."""

import os
import time
from collections import Counter, OrderedDict, deque
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from datetime import time as time_of_day
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from uuid import UUID

import numpy

from dagrun import Dag, check, command, context, log, set_var, shell, task


@dataclass
class Point:
    x: int
    y: int


VALUES = [
    *(None, True, -1, 2**80, 1.5, 2j, "é", b"\x00", (1,), {1}, frozenset({2}), {(1, 2): 3}),
    *(date(2026, 1, 31), datetime(2026, 1, 31, tzinfo=UTC), time_of_day(12, 30), timedelta(1)),
    *(Decimal("1.10"), Fraction(1, 3), UUID(int=7), Path("a/b"), PureWindowsPath("c:/d")),
    *(range(3), Counter("aab"), OrderedDict(a=1), deque([1], 2), Point(1, 2)),
]
LARGE = bytes(range(256)) * 5000


@task(name="formats.values")
def values() -> list[Point]:
    return VALUES


@task(name="formats.array")
def array():
    return numpy.arange(3.0)


@task(name="formats.large")
def large():
    return LARGE


@task(name="formats.double")
def double(number):
    print("doubling", number)
    return 2 * number


@task(name="formats.gate")
def gate(value):
    """It holds the run up, unless the worker has been told that it may pass."""
    Path(f"{context().run_id}.at").touch()
    while "FORMATS_PASS" not in os.environ:
        time.sleep(0.01)
    return value


@task(name="formats.gate_for_odd", concurrency=4)
def gate_for_odd(number):
    return gate(number) if number % 2 else number


def finished():
    dag = Dag("finished", pools={"db": 1}, pre_steps=[set_var("n", 3), log("n is ${var.n}")])
    n = dag.var("n", int, 0)
    for made in (values, array, large):
        dag.add(made.options(id=made.name.partition(".")[2], pool="db"))
    dag.add(shell("test -e tried || { touch tried; exit 3; }", id="twice", retries=1, backoff=0))
    dag.add(double.options(id="unwanted", when="1 > 2"), 0)
    dag.map(double, [n, dag.param("given", int)])
    return dag


def unfinished():
    dag = Dag("unfinished")
    doubles = dag.map(double, dag.input())
    passed = dag.add(gate.options(post_steps=[check("len(${steps.gate}) == 2")]), doubles)
    dag.map(double.options(id="again"), passed)
    return dag


def failed():
    dag = Dag("failed")
    number = dag.add(double, 21)
    tested = dag.add(shell('test -n "$FORMATS_PASS"', id="test", needs=number))
    dag.add(command(["echo"], needs=tested), number)
    return dag


def built():
    """It needs format 2."""
    dag = Dag("built", defaults={"memoize": "36000d"})
    dag.add(double, 4)
    dag.add(shell("mkdir -p out; echo made > out/file", id="make", writes="out/file"))
    dag.add(shell('test -n "$FORMATS_PASS"; cat file', id="show", cwd="out", reads="file"))
    return dag


def shared():
    """It needs format 2. A shared slot is held up with its batch half settled."""
    dag = Dag("shared")
    dag.map(gate_for_odd, [0, 1, 2, 3])
    return dag
