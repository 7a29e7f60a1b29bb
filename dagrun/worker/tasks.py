"""The one Celery task."""

from __future__ import annotations

import logging
import os
from contextlib import suppress
from functools import cache
from typing import Any

from celery import shared_task, signals
from celery.exceptions import Ignore

from dagrun import broker
from dagrun.errors import FormatError
from dagrun.store.formats import check_format
from dagrun.worker.config import WorkerConfig
from dagrun.worker.runner import run_batch
from dagrun.worker.slot import Slot

log = logging.getLogger("dagrun.worker")


class StepFailed(Exception):
    """Raised so that Flower shows the task as failed. The step's record is already stored."""


@cache
def _slot() -> Slot:
    return Slot(WorkerConfig.inherited())


@cache
def _working_slot() -> Slot:
    """Celery sets its signal handlers after a child's start, so they are replaced later."""
    _slot().die_of_signals()
    return _slot()


@signals.worker_process_init.connect  # type: ignore[untyped-decorator]
def _prepare(**options: Any) -> None:
    _slot()


@shared_task(name=broker.TASK, bind=True, throws=(StepFailed,))  # type: ignore[untyped-decorator]
def _run(task: Any, format: int, *message: str) -> None:
    try:
        check_format(format, "a message")
    except FormatError as error:
        log.error("%s", error)
        raise Ignore from None
    run_id, token = message
    try:
        failed_attempt = run_batch(_working_slot(), run_id, token)
    except BaseException:
        # A slot that lived on would hold its claim for ever. A death is accounted for.
        try:
            log.exception("the slot has met a fault, and is replaced")
        finally:
            os._exit(os.EX_SOFTWARE)
    if failed_attempt is None:
        return
    if failed_attempt != "unclaimed" and failed_attempt.error:
        raise StepFailed(str(failed_attempt.error))
    if task.app.conf.worker_enable_remote_control:  # else no Flower is watching
        execution = {"terminated": failed_attempt != "unclaimed", "signum": None, "expired": False}
        with suppress(Exception):  # each transport has errors of its own
            task.send_event("task-revoked", retry=False, **execution)
    raise Ignore
