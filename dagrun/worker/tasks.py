"""The one Celery task, which runs a batch, or serves an inbox from its first batch on."""

from __future__ import annotations

import logging
from contextlib import closing, suppress
from typing import Any

from celery import shared_task
from celery.exceptions import Ignore

from dagrun import broker
from dagrun.errors import FormatError
from dagrun.store.formats import check_format
from dagrun.worker.faults import or_exit
from dagrun.worker.shared.events import TaskEvents
from dagrun.worker.slot import Slot

log = logging.getLogger("dagrun.worker")


class StepFailed(Exception):
    """Raised so that Flower shows the task as failed. The step's record is already stored."""


@shared_task(name=broker.TASK, bind=True, throws=(StepFailed,))  # type: ignore[untyped-decorator]
def _run_batch(task: Any, format: int, *message: str) -> None:
    try:
        check_format(format, "a message")
    except FormatError as error:
        log.error("%s", error)
        raise Ignore from None
    run_id, token, *inbox = message
    if inbox:
        with closing(TaskEvents(task.app, task.request.hostname)) as events:
            failed_attempt = or_exit(Slot.current.serve_inbox, run_id, token, *inbox, events)
        if events.has_ended_message:
            raise Ignore
    else:
        failed_attempt = or_exit(Slot.current.run_batch, run_id, token)
    if failed_attempt is None:
        return
    if failed_attempt != "unclaimed" and failed_attempt.error:
        raise StepFailed(str(failed_attempt.error))
    if task.app.conf.worker_enable_remote_control:  # Flower then shows the task as revoked
        fields = {"terminated": failed_attempt != "unclaimed", "signum": None, "expired": False}
        with suppress(Exception):  # each transport has errors of its own
            task.send_event("task-revoked", retry=False, **fields)
    raise Ignore
