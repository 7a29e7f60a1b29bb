"""Run the coroutine of one async step on the process's loop, until it has really ended."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future
from contextvars import copy_context
from types import GeneratorType
from typing import Any

from dagrun.execution import event_loop
from dagrun.execution.context import Context, RunningAttempt
from dagrun.execution.subtasks import Subtasks


def run(coroutine: Coroutine[Any, Any, Any]) -> Any:
    shared, attempt = event_loop.get(), RunningAttempt.here.get()
    call = AsyncCall(coroutine, shared.loop)
    if attempt is None:
        return _wait(shared, call)
    attempt._async_call = call
    try:
        if attempt.cancelled:
            call.cancel()
        return _wait(shared, call)
    finally:
        attempt._async_call = None


async def run_on_this_loop(coroutine: Coroutine[Any, Any, Any], attempt: Context) -> Any:
    """As `run`, for a caller that must not block the loop."""
    loop = asyncio.get_running_loop()
    attempt._async_call = call = AsyncCall(coroutine, loop)
    try:
        if attempt.cancelled:
            call.cancel()
        call.begin(ended := loop.create_future())
        result = (await ended).result()
    finally:
        attempt._async_call = None
    return list(result) if type(result) is GeneratorType else result


def _wait(shared: event_loop.SharedLoop, call: AsyncCall) -> Any:
    Subtasks.stop_collecting()  # an outer step must not take this one's tasks for its own
    ended = shared.start(call.begin)
    interruption: BaseException | None = None
    while not ended.done():
        try:
            shared.wait(ended)
        except (KeyboardInterrupt, SystemExit) as error:
            # asyncio raises the same one out of the loop at each task that it passes through.
            if interruption is not None and error is not interruption:
                raise  # a second Ctrl-C does not wait
            interruption = error
            call.cancel()
    task = ended.result()
    if interruption is not None:
        raise interruption
    return task.result()


class AsyncCall:
    """One attempt's coroutine, with all that it starts. Any thread may cancel it."""

    def __init__(
        self, coroutine: Coroutine[Any, Any, Any], loop: asyncio.AbstractEventLoop
    ) -> None:
        self._coroutine = coroutine
        self._loop = loop
        self._subtasks = Subtasks()
        self._task: asyncio.Task[Any] | None = None
        self._cleaning: asyncio.Task[None] | None = None  # the loop keeps no task alive
        self._is_stopping = False

    def begin(self, ended: Future[asyncio.Task[Any]] | asyncio.Future[asyncio.Task[Any]]) -> None:
        """`ended` gets the coroutine's task, once that and the step's other work have ended.

        No task waits for it meanwhile. The step would find that one in `asyncio.all_tasks()`.
        """

        def clean_up(task: asyncio.Task[Any]) -> None:
            has_failed = task.cancelled() or task.exception() is not None
            if self._subtasks.end_if_none():
                ended.set_result(task)
                return
            self._cleaning = self._loop.create_task(self._subtasks.end(has_failed=has_failed))
            self._cleaning.add_done_callback(lambda _: ended.set_result(task))

        variables = copy_context()
        variables.run(self._subtasks.collect, self._loop)
        self._task = variables.run(self._loop.create_task, self._coroutine)
        self._task.add_done_callback(clean_up)
        if self._is_stopping:
            self._task.cancel()

    def cancel(self) -> None:
        self._loop.call_soon_threadsafe(self._cancel_once)

    def has_started(self, task: object) -> bool:
        return task in self._subtasks

    def needs_interrupt(self) -> bool:
        """Whether a signal has found the step in code that blocks, where no cancel reaches it."""
        if self._is_stopping or asyncio._get_running_loop() is not self._loop:
            return False
        if (current := asyncio.current_task()) is None or current not in self._subtasks:
            return False
        # A cancel too would cut its `finally` short, so the rest of the step waits for it.
        self._is_stopping = True
        current.add_done_callback(lambda _: self._task and self._task.cancel())
        return True

    def _cancel_once(self) -> None:
        if not self._is_stopping:
            self._is_stopping = True
            if self._task:
                self._task.cancel()
