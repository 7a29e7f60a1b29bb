"""Serve an inbox: claim its batches, and run their steps side by side."""

from __future__ import annotations

import asyncio
import faulthandler
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from dagrun.errors import Unreachable
from dagrun.execution.concurrent import execute_on_loop
from dagrun.execution.context import RunningAttempt
from dagrun.execution.executor import AttemptResult, StepExecutor
from dagrun.execution.processes import PopenWatch
from dagrun.execution.secrets import mask, secrets_in
from dagrun.execution.subtasks import allow_threads
from dagrun.model.batches import Batch, Claim
from dagrun.model.records import Attempt, StepRecord
from dagrun.pacing import Interval
from dagrun.store import Store
from dagrun.store.link import retrying
from dagrun.store.values import SMALL_BYTES
from dagrun.worker.cache import Cache, RunGeneration
from dagrun.worker.code import BatchCode, SlotCode
from dagrun.worker.faults import exit_on_fault, or_exit
from dagrun.worker.inputs import Inputs
from dagrun.worker.retirement import SlotUsage
from dagrun.worker.shared.blocking import stack_of
from dagrun.worker.shared.events import TaskEvents
from dagrun.worker.shared.lanes import Lanes
from dagrun.worker.shared.main_thread import MainThread
from dagrun.worker.shared.settler import Settler
from dagrun.worker.shared.steps import SharedBatch, SharedStep
from dagrun.worker.shared.tables import LOG_TAIL_BYTES, TableWriter
from dagrun.worker.shared.threads import start_thread
from dagrun.worker.shared.watchdog import Watchdog
from dagrun.worker.status import WorkerState
from dagrun.worker.unsuccessful import halts_run, log_attempt

log = logging.getLogger("dagrun.worker")

_TAKE_SECONDS = 0.1
_IDLE_SECONDS = 1.0
_STRAY_OUTPUT_SECONDS = 0.5
_FLUSH_SECONDS = 1.0
_STARTS_AT_ONCE = 4
_HELPER_THREADS = 16
_MOST_THREADS_FOR_LOOP = 512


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


class _StepTask(asyncio.Task[None]):
    """It records a step, so it must outlast a task that cancels all the others on the loop."""

    def cancel(self, msg: Any = None) -> bool:
        return False


class SharedSlotRunner:
    """Serves one inbox, from the Celery message that opens it until the slot is idle again."""

    def __init__(
        self, parts: SlotParts, inbox: str, loop: asyncio.AbstractEventLoop, events: TaskEvents
    ) -> None:
        self._events = events
        self._parts, self._inbox = parts, inbox
        self._store, self._executor = parts.store, parts.executor
        self._main = MainThread(loop)
        self._lanes = Lanes()
        grace, imports = parts.store.settings.grace, parts.code.imports
        self._watchdog = Watchdog(self._main, parts.table, imports, grace, self._tick, self._die)
        self._settler = Settler(
            parts.store, parts.executor, self._lanes, self._watchdog, self._on_settled
        )
        self._threads = ThreadPoolExecutor(sys.maxsize, "dagrun-step")  # the lanes limit them
        self._helpers = ThreadPoolExecutor(_HELPER_THREADS, "dagrun-helper")
        self._tasks: dict[SharedStep, _StepTask] = {}  # the loop keeps none alive
        self._starting: deque[SharedStep] = deque()
        self._is_start_due = False
        self._variables = copy_context()
        self._code: dict[RunGeneration | None, BatchCode] = {}
        self._secrets = frozenset(parts.executor.passwords)
        self._is_taking = True
        self._is_clean = True
        self._busy_at = time.monotonic()
        self._has_settled = threading.Event()
        self._stray_output = Interval(_STRAY_OUTPUT_SECONDS)

    def serve(self, run_id: str, token: str) -> Attempt | Literal["unclaimed"] | None:
        """Return how the opening batch went, as `SlotRunner.run_batch` does."""
        table, opened = self._parts.table, list[SharedBatch]()
        table.set_inbox(self._inbox)
        with ExitStack() as stack:
            stack.enter_context(PopenWatch(self._note_process))
            if not faulthandler.is_enabled():  # else the user's code has a use for it
                faulthandler.enable(self._parts.crash_report)
                stack.callback(faulthandler.disable)
            for service in (self._settler, self._watchdog):
                service.start()
                stack.callback(service.stop)
            start_thread("intake", partial(self._take_batches, run_id, token, opened))
            self._main.serve()
        self._threads.shutdown()
        self._helpers.shutdown()
        table.set_inbox("")
        return opened[0].failed_attempt if opened else "unclaimed"

    def redact(self, text: str) -> str:
        """Mask the secrets of all the steps that the slot has had."""
        return mask(text, self._secrets)

    def interrupt_blocking_step(self) -> None:
        """Call this from the stop signal's handler, which has the context of what it interrupts."""
        if (attempt := RunningAttempt.here.get()) and attempt._stop and attempt._async_call:
            attempt._interrupt(attempt._stop)

    # Taking batches, in the intake thread.

    def _take_batches(self, run_id: str, token: str, opened: list[SharedBatch]) -> None:
        inboxes, is_closed = self._store.inboxes, False
        opened += self._accept([(run_id, token)])
        while self._is_taking and not (is_closed or self._has_idled()):
            batches, is_closed = retrying(partial(inboxes.take, self._inbox, _TAKE_SECONDS))
            self._tidy()
            self._accept(batches)
        if not is_closed:
            retrying(partial(inboxes.announce_closed, self._inbox))
        while self._settler.batches:
            self._has_settled.wait(_TAKE_SECONDS)
            self._has_settled.clear()
            self._tidy()
        self._tidy()
        with suppress(Unreachable):  # its keys expire
            inboxes.leave(self._inbox)
        self._main.stop()

    def _has_idled(self) -> bool:
        return not self._settler.batches and time.monotonic() > self._busy_at + _IDLE_SECONDS

    def _tidy(self) -> None:
        """Undo the steps' changes if none is left, and pass on the output that none has owned."""
        printed = None
        if not (self._is_clean or self._settler.batches):
            printed, self._is_clean = self._main.call(self._parts.clean_up), True
        elif self._stray_output.is_due():
            printed = self._parts.take_output()
        if printed:
            log.info("printed in a shared slot: %s", printed.rstrip())

    def _accept(self, entries: Sequence[tuple[str, str]]) -> list[SharedBatch]:
        accepted = self._claim(entries) if entries else []
        for batch in accepted:
            self._is_clean = False
            if self._parts.worker_state().sends_events:
                self._events.started(batch.batch)
            self._settler.batches.add(batch)
            self._secrets |= secrets_in(request.work for request in batch.batch.requests)
            batch.inputs.prefetch()
            if self._is_taking:
                self._load(batch)
            if not self._is_taking:
                self._lanes.close([batch])
            batch.window_end = time.monotonic() + batch.batch.window
            admitted, refused = self._lanes.add(batch.steps())
            self._settler.hand_back(refused)
            self._start(admitted)
        return accepted

    def _claim(self, entries: Sequence[tuple[str, str]]) -> list[SharedBatch]:
        parts, claimed = self._parts, []
        claims = [Claim(run_id, token, os.urandom(8).hex()) for run_id, token in entries]
        rows = [parts.table.add_claim(claim) for claim in claims]
        batches = retrying(lambda: self._store.batches.claim_all(claims, self._executor.slot))
        for claim, row, batch in zip(claims, rows, batches, strict=True):
            if batch is None:
                parts.table.remove_claim(row)
            else:
                inputs = Inputs(batch, self._store.values, parts.cache)
                claimed.append(SharedBatch(claim, row, batch, inputs, self._code_for(batch)))
        return claimed

    def _code_for(self, batch: Batch) -> BatchCode:
        execution = batch.execution
        owner = RunGeneration(batch.run_id, execution.generation) if execution.shipped else None
        if owner not in self._code:
            self._code[owner] = BatchCode(self._parts.code, batch)
        return self._code[owner]

    def _load(self, batch: SharedBatch) -> None:
        """The first step that needs some code stands for its import, which may hang or crash."""
        for index, request in enumerate(batch.batch.requests):
            if batch.needs_loading(request):
                self._watchdog.add(stand_in := SharedStep(batch, index))
                self._main.call(partial(batch.load, request))
                self._watchdog.remove(stand_in)
                if self._parts.must_retire():
                    self._stop_taking()
                    return

    # Running steps.

    def _start(self, steps: Sequence[SharedStep]) -> None:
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
                self._start([following])
                return
            step = following

    def _hand_over(self, following: SharedStep | None) -> None:
        """Call this on the loop."""
        if following:
            (self._queue_on_loop if following.is_async else self._start)([following])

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
            self._stop_taking()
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

    def _note_process(self, process: subprocess.Popen[Any]) -> None:
        if attempt := RunningAttempt.here.get():
            for step in self._watchdog.running.copy():
                if step.context is attempt:
                    step.processes = (*(p for p in step.processes if p.returncode is None), process)

    def _submit(self, threads: ThreadPoolExecutor, job: Callable[..., None], *args: Any) -> None:
        try:
            threads.submit(or_exit, job, *args)
        except RuntimeError as error:  # the job is queued all the same
            log.warning("a step waits for a thread: %s. Lower its `concurrency`.", error)

    # Called by the settler and the watchdog.

    def _on_settled(self, batch: SharedBatch) -> None:
        self._parts.table.remove_claim(batch.row)
        self._events.ended(batch.batch, batch.failed_attempt)
        self._busy_at = time.monotonic()
        self._has_settled.set()

    def _tick(self, now: float) -> None:
        if self._parts.worker_state().is_draining or self._parts.must_retire():
            self._stop_taking()
        self._settler.close(
            [each for each in self._settler.batches.copy() if now > each.window_end]
        )

    def _stop_taking(self) -> None:
        self._is_taking = False
        self._settler.close(self._settler.batches.copy())

    def _die(self, step: SharedStep) -> None:
        """End the process, to end a step. The supervisor records that, and hands back the rest."""
        self._stop_taking()
        where = f" It is at\n{stack}" if (stack := stack_of(step.thread)) else ""
        text = f"this step has not stopped within the grace time, so its slot is killed.{where}"
        step.warn(text)
        log.warning("%s", text.rstrip(), extra=step.log_fields)
        self._settler.flush(_FLUSH_SECONDS)
        self._parts.table.mark_killed()
        os.kill(os.getpid(), signal.SIGKILL)
