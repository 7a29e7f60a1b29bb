"""Steps whose keys in release 1.0.0 are in `memo-keys-1.json`. Do not change the functions."""

import functools
import logging
import math
from dataclasses import dataclass

from dagrun import Dag, command, shell, task

RATE = 2
log = logging.getLogger(__name__)


@dataclass
class Point:
    x: int


@task
def plain(x, y=1):
    log.debug("adding")
    return math.floor(x) + y


@task
def recursive(n):
    return n and recursive(n - 1)


@task
def with_record(point: Point):
    return point.x


def decorated(function):
    return functools.wraps(function)(lambda *args: function(*args))


@task
@decorated
def wrapped(x):
    return x


@task
def with_helper(x):
    return plain(x)


@task
def with_constant(x):
    return x * RATE


@task
def with_import(x):
    from tests.formats.pipelines import double

    return double(x)


def scaler(k):
    def scale(x):
        return k * x

    return scale


def dag_of(step, *args, version=None, **kwargs):
    dag = Dag(defaults={"memoize": True, "version": version})
    dag.add(step, *args, **kwargs)
    return dag


SOUND = {
    "no helpers": dag_of(plain, 1, y=2),
    "env": dag_of(plain.options(env={"B": 1, "A": 2}), 1),
    "recursion": dag_of(recursive, 1),
    "record": dag_of(with_record, Point(1)),
    "decorator": dag_of(wrapped, 1),
    "closure": dag_of(scaler(2), 1),
    "partial": dag_of(functools.partial(pow, 2), 3),
    "built-in": dag_of(sum, [1, 2]),
    "command": dag_of(command(["echo", "a"])),
    "script with a version": dag_of(shell("echo a", env={"A": 1}), version="1"),
    "version": dag_of(plain, 1, version="1"),
    "version and a helper": dag_of(with_helper, 1, version="1"),
    "version and a decorator": dag_of(wrapped, 1, version="1"),
}
AT_FAULT = {
    "helper": dag_of(with_helper, 1),
    "constant": dag_of(with_constant, 1),
    "import": dag_of(with_import, 1),
    "function as an argument": dag_of(map, plain, []),
    "version of a closure": dag_of(scaler(2), 1, version="1"),
    "version of a partial": dag_of(functools.partial(pow, 2), 3, version="1"),
    "version of a lambda": dag_of(lambda x: x, 1, version="1"),
    "version of a method": dag_of({1: 2}.get, 1, version="1"),
    "reads": dag_of(shell("echo a", reads="in")),
    "writes": dag_of(plain.options(writes="out"), 1),
}
