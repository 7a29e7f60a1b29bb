"""Run a shared slot's steps, on the loop or in threads, and start the next as each one ends."""

from __future__ import annotations

import asyncio
import logging
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any

from dagrun.execution.concurrent import execute_on_loop
from dagrun.execution.context import RunningAttempt
from dagrun.execution.executor import AttemptResult
from dagrun.execution.subtasks import allow_threads
from dagrun.model.records import StepRecord
from dagrun.store.values import SMALL_BYTES
from dagrun.worker.faults import exit_on_fault, or_exit
from dagrun.worker.shared.lanes import Lanes
from dagrun.worker.shared.main_thread import MainThread
from dagrun.worker.shared.parts import SlotParts
from dagrun.worker.shared.settler import Settler
from dagrun.worker.shared.steps import SharedStep
from dagrun.worker.shared.tables import LOG_TAIL_BYTES
from dagrun.worker.shared.throttling import ThrottledMemo
from dagrun.worker.shared.watchdog import Watchdog
from dagrun.worker.unsuccessful import halts_run, log_attempt

log = logging.getLogger("dagrun.worker")

_STARTS_AT_ONCE = 4
_HELPER_THREADS = 16
_MOST_THREADS_FOR_LOOP = 512


class _StepTask(asyncio.Task[None]):
    """It records a step, so it must outlast a task that cancels all the others on the loop."""

    def cancel(self, msg: Any = None) -> bool:
        return False


class Launcher:
    """Any thread may call `start`, with steps that the lanes have admitted."""

    def __init__(
        self, parts: SlotParts, main: MainThread, lanes: Lanes, watchdog: Watchdog, settler: Settler
    ) -> None:
        self._parts, self._main, self._lanes = parts, main, lanes
        self._watchdog, self._settler = watchdog, settler
        self._executor = replace(parts.executor, memo=ThrottledMemo(parts.executor.memo))
        self._threads = ThreadPoolExecutor(sys.maxsize, "dagrun-step")  # the lanes limit them
        self._helpers = ThreadPoolExecutor(_HELPER_THREADS, "dagrun-helper")
        self._tasks: dict[SharedStep, _StepTask] = {}  # the loop keeps none alive
        self._starting: deque[SharedStep] = deque()
        self._is_start_due = False
        self._variables = copy_context()

    def close(self) -> None:
        self._threads.shutdown()
        self._helpers.shutdown()

    def start(self, steps: Sequence[SharedStep]) -> None:
        if on_loop := [step for step in steps if step.is_async]:
            self._main.loop.call_soon_threadsafe(self._start_on_loop, on_loop)
        for step in steps:
            if not step.is_async:
                self._submit(self._threads, self._run_in_thread, step)

    def _start_on_loop(self, steps: Sequence[SharedStep]) -> None:
        limit = max(step.request.concurrency for step in steps)
        allow_threads(self._main.loop, min(limit, _MOST_THREADS_FOR_LOOP))
        self._queue_on_loop(steps)

    def _queue_on_loop(self, steps: Sequence[SharedStep]) -> None:
        if not self._is_start_due:
            self._is_start_due = True
            self._main.loop.call_soon(self._start_some, context=self._variables)
        self._starting += steps

    def _start_some(self) -> None:
        """Steps that start together end together, and then each waits for all the others' turns."""
        loop = self._main.loop
        for _ in range(min(len(self._starting), _STARTS_AT_ONCE)):
            if (step := self._starting.popleft()).batch.is_open:
                coroutine, variables = self._run_on_loop(step), self._variables.copy()
                self._tasks[step] = _StepTask(coroutine, loop=loop, context=variables)
            else:
                self._settler.hand_back([step])
                self._hand_over(self._lanes.replace(step))
        if self._starting:
            loop.call_soon(self._start_some)
        self._is_start_due = bool(self._starting)

    async def _run_on_loop(self, step: SharedStep) -> None:
        try:
            batch, request = step.batch, step.request
            self._begin(step)
            may_block = request.memoize or not batch.inputs.is_at_hand(request)
            helpers = self._helpers if may_block else None
            result = await execute_on_loop(
                self._executor, batch.batch, request, batch, step.context, helpers
            )
            del self._tasks[step]
            self._hand_over(self._end(step, result))
        except BaseException:
            exit_on_fault()

    def _run_in_thread(self, step: SharedStep) -> None:
        while True:
            step.thread = threading.get_ident()
            self._begin(step)
            batch, execute = step.batch, self._executor.execute
            result = self._variables.copy().run(
                execute, batch.batch, step.request, batch, step.context
            )
            if (following := self._end(step, result)) is None:
                return
            if following.is_async:
                self.start([following])
                return
            step = following

    def _hand_over(self, following: SharedStep | None) -> None:
        """Call this on the loop."""
        if following:
            (self._queue_on_loop if following.is_async else self.start)([following])

    def _begin(self, step: SharedStep) -> None:
        self._watchdog.add(step)
        step.context._write_log = partial(self._write_log, step)

    def _write_log(self, step: SharedStep, data: bytes) -> None:
        step.log.write(data)
        self._parts.table.set_log_tail(step.row, step.log.tail(LOG_TAIL_BYTES))

    def _end(self, step: SharedStep, result: AttemptResult) -> SharedStep | None:
        """Have the step committed, and return the one that takes its place."""
        record, output = result
        step.context._write_log = None  # a client's task that it has started may go on printing
        self._watchdog.remove(step)
        if record.status not in ("succeeded", "skipped"):
            self._note_unsuccessful(step, record)
        self._parts.usage.count_step()
        if self._parts.usage.is_spent:
            self._settler.close_all()
        following = self._lanes.replace(step)
        if output is not None and len(output) > SMALL_BYTES:
            self._submit(self._helpers, self._settler.commit_large, step, record, output)
        else:
            self._settler.commit(step, record, None if output is None else bytes(output))
        return following

    def _note_unsuccessful(self, step: SharedStep, record: StepRecord) -> None:
        run_id = step.batch.claim.run_id
        step.batch.failed_attempt = record.attempts[-1]
        log_attempt(run_id, step.request, record.attempts[-1])
        if halts_run(step.request, record):
            of_run = [each for each in self._settler.batches.copy() if each.claim.run_id == run_id]
            self._settler.close(each for each in of_run if not each.batch.is_teardown)

    def note_process(self, process: subprocess.Popen[Any]) -> None:
        if attempt := RunningAttempt.here.get():
            for step in self._watchdog.running.copy():
                if step.context is attempt:
                    step.add_process(process)

    def _submit(self, threads: ThreadPoolExecutor, job: Callable[..., None], *args: Any) -> None:
        try:
            threads.submit(or_exit, job, *args)
        except RuntimeError as error:  # the job is queued all the same
            log.warning("a step waits for a thread: %s. Lower its `concurrency`.", error)
