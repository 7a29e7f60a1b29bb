"""Plain Celery, with a Redis result backend: a chord and a chain."""

from __future__ import annotations

import os

import celery

from scripts.benchmark import tasks

URL_VARIABLE = "BENCHMARK_CELERY_URL"

app = celery.Celery("canvas", broker=os.environ[URL_VARIABLE], backend=os.environ[URL_VARIABLE])
combine = app.task(tasks.combine)
combine_all = app.task(tasks.combine_all)


def wide(width: int = 2000) -> int:
    return _result(celery.chord(combine.s(number) for number in range(width))(combine_all.s()))


def chain(length: int = 500) -> int:
    return _result(celery.chain(combine.s(0), *(combine.s() for _ in range(length - 1)))())


def _result(last: celery.result.AsyncResult) -> int:
    return last.get(600, follow_parents=False)  # following them is quadratic in the client
