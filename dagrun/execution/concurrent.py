"""Execute an attempt at an async task on a running loop, beside many others."""

from __future__ import annotations

import asyncio
import os
import time
from concurrent.futures import Executor
from contextlib import nullcontext
from contextvars import copy_context

from dagrun.execution import awaiting, calling
from dagrun.execution.context import Context, RunningAttempt
from dagrun.execution.executor import (
    AttemptResult,
    PreparedCall,
    StepExecutor,
    StepIO,
    StepOutput,
    end_fork,
)
from dagrun.model.batches import Batch, StepRequest

_NOTHING = nullcontext()


async def execute_on_loop(
    executor: StepExecutor,
    batch: Batch,
    request: StepRequest,
    io: StepIO,
    attempt: Context,
    threads: Executor | None,
) -> AttemptResult:
    """The counterpart of `StepExecutor.execute`. It must be an asyncio task of its own.

    Give `threads` if the acts before and after the call may block, as the memo's do.
    """
    started_at, pid = time.time(), os.getpid()
    RunningAttempt.anywhere.add(attempt)
    RunningAttempt.here.set(attempt)
    made = error = None
    try:
        attempt._is_armed = True
        with executor.around(batch, request) if executor.around else _NOTHING:
            made = await _work(executor, batch, request, io, attempt, threads)
    except BaseException as caught:
        error = caught
    attempt._is_armed = False
    if os.getpid() != pid:
        end_fork(error)
    RunningAttempt.anywhere.discard(attempt)
    return executor.record(request, attempt, started_at, made, error)


async def _work(
    executor: StepExecutor,
    batch: Batch,
    request: StepRequest,
    io: StepIO,
    attempt: Context,
    threads: Executor | None,
) -> StepOutput | None:
    if threads is None:
        call = executor.prepare(batch, request, io)
    else:
        prepared = threads.submit(copy_context().run, executor.prepare, batch, request, io)
        call = await asyncio.wrap_future(prepared)
    if not isinstance(call, PreparedCall):
        return call
    coroutine = calling.begin(call.definition, call.args, call.kwargs)
    output = executor.encode(await awaiting.run_on_this_loop(coroutine, attempt))
    if threads is None:
        return executor.finish(request, call, output)
    finished = threads.submit(copy_context().run, executor.finish, request, call, output)
    return await asyncio.wrap_future(finished)
