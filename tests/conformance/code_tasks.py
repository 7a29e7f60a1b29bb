"""Tasks under other decorators, the user's own Celery tasks, and a Dag that calls them."""

import functools
import math
import operator
import statistics
from os import system  # noqa: F401 (no submitter may call it)

from celery import Celery, shared_task

from dagrun import Dag, context, task

app = Celery("shop", broker="memory://")


def doubled(function):
    return functools.wraps(function)(lambda *args: 2 * function(*args))


def carelessly_doubled(function):
    return lambda *args: 2 * function(*args)


class Doubled:
    def __init__(self, function):
        self.function = function

    def __call__(self, *args):
        return 2 * self.function(*args)


@doubled
@task
def with_wraps(n):
    return n


@carelessly_doubled
@task(retries=1, backoff=0.01)
def without_wraps(n):
    return n // (context().attempt - 1)


@Doubled
@task(name="renamed")
def by_class(n):
    return n


@functools.lru_cache
@doubled
@task
def cached(n):
    return n


@app.task(name="billing.charge")
def charge(n):
    return n + 1


@shared_task
def shared(n):
    return n + 2


@app.task(bind=True, name="who-am-i")
def bound(self, n):
    return [self.name, n]


def unmarked():
    return "ran"


decorated = Dag()
decorated.output([decorated.add(f, 21) for f in (with_wraps, without_wraps, by_class, cached)])

of_celery = Dag()
of_celery.output([of_celery.add(f, 1) for f in (charge, shared, bound)])

standard = Dag()
total = standard.add(sum, standard.map(len, ["a", "bcd"]))
standard.output(
    [
        standard.add(operator.add, total, standard.add(math.sqrt, total)),
        standard.add(statistics.median, [1, 5, 2]),
        standard.add(str.upper, standard.add(str, None)),
    ]
)

unlisted = Dag(on_failure="continue")
unlisted.add(eval, "1")
unlisted.add(getattr, 1, "real")
unlisted.add(str.format, "{0.real}", 1)
unlisted.add(functools.partial(sum, start=1), [1])
unlisted.add(unmarked)
