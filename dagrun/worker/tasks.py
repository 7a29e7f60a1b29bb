"""The one Celery task."""

from __future__ import annotations

from functools import cache
from typing import Any

from celery import shared_task, signals
from celery.exceptions import Ignore

from dagrun import broker
from dagrun.store.formats import check_format
from dagrun.worker.config import WorkerConfig
from dagrun.worker.runner import run_batch
from dagrun.worker.slot import Slot


class StepFailed(Exception):
    """Raised so that Flower shows the task as failed. The step's record is already stored."""


@cache
def _slot() -> Slot:
    return Slot(WorkerConfig.inherited())


@signals.worker_process_init.connect  # type: ignore[untyped-decorator]
def _prepare(**options: Any) -> None:
    _slot()


@shared_task(name=broker.TASK, bind=True, throws=(StepFailed,))  # type: ignore[untyped-decorator]
def _run(task: Any, format: int, *message: str) -> None:
    check_format(format, "this message")
    if (setback := run_batch(_slot(), *message)) is None:
        return
    if setback.error:
        raise StepFailed(str(setback.error))
    task.send_event("task-revoked", retry=False, terminated=True, signum=None, expired=False)
    raise Ignore
