"""Plain Celery, with a Redis result backend: a chord and a chain."""

from __future__ import annotations

import os

import celery

from scripts.benchmark import work
from scripts.benchmark.systems import SLOTS, URL_VARIABLE

WORKER_COMMAND = (
    *("celery", "-A", __name__, "worker", "-c", SLOTS),
    *("--without-mingle", "--without-gossip"),
)

app = celery.Celery("canvas", broker=os.environ[URL_VARIABLE], backend=os.environ[URL_VARIABLE])
combine = app.task(work.combine)
combine_all = app.task(work.combine_all)


def wide(size: int, timeout: float) -> int:
    chord = celery.chord(combine.s(number) for number in range(size))
    return _result(chord(combine_all.s()), timeout)


def chain(size: int, timeout: float) -> int:
    return _result(celery.chain(combine.s(0), *(combine.s() for _ in range(size - 1)))(), timeout)


def _result(last: celery.result.AsyncResult, timeout: float) -> int:
    try:
        return last.get(timeout, follow_parents=False)  # following them is quadratic in the client
    except celery.exceptions.TimeoutError:
        raise TimeoutError from None
