"""What outlasts a slot's time as a shared one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from dagrun.execution.executor import StepExecutor
from dagrun.store import Store
from dagrun.worker.cache import Cache
from dagrun.worker.code import SlotCode
from dagrun.worker.retirement import SlotUsage
from dagrun.worker.shared.tables import TableWriter
from dagrun.worker.status import WorkerState


@dataclass(frozen=True, kw_only=True)
class SlotParts:
    """What a slot lends to each of its times as a shared one."""

    store: Store
    executor: StepExecutor
    code: SlotCode
    cache: Cache
    usage: SlotUsage
    table: TableWriter
    crash_report: int  # a file descriptor
    worker_state: Callable[[], WorkerState]
    must_retire: Callable[[], bool]
    take_output: Callable[[], str | None]  # what has been written to the standard streams
    clean_up: Callable[[], str | None]  # restores the baseline, and takes the output
