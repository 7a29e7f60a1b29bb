"""The asyncio tasks that a step starts, and which of them outlast it.

The loop outlives the step, so what the step leaves on it would go on during later steps. That is
right for a client's background task, and wrong for the step's own unfinished work. A task counts as
a client's if the object or the module that started it has kept it, as asyncio asks them to.
"""

from __future__ import annotations

import asyncio
import gc
import inspect
import sys
import traceback
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import partial
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar
from weakref import WeakSet

P = ParamSpec("P")
T = TypeVar("T")
_AsyncioTask: TypeAlias = "asyncio.Task[Any]"

# Enough for `self._tasks[name]`. Much deeper, a pool's locks refer to whichever task holds them.
_SEARCH_DEPTH = 4
_LARGEST_SEARCHED = 10_000
_NOT_SEARCHED = (ModuleType, asyncio.AbstractEventLoop)

_collecting: ContextVar[Subtasks | None] = ContextVar("dagrun_subtasks", default=None)
_with_threads: WeakSet[asyncio.AbstractEventLoop] = WeakSet()


class _Creators(NamedTuple):
    parent: _AsyncioTask | None
    callers: list[object]


class Subtasks:
    """The unfinished tasks of one step, and the jobs that they have given to the loop's threads."""

    def __init__(self) -> None:
        self._origins: dict[_AsyncioTask, _Creators] = {}  # oldest first
        self._jobs: dict[Future[Any], _AsyncioTask | None] = {}
        self._is_open = True

    def __contains__(self, task: object) -> bool:
        return task in self._origins

    def collect(self, loop: asyncio.AbstractEventLoop) -> None:
        """Take in all that is started in the present context of variables, or in a copy of it."""
        _collecting.set(self)
        if getattr(factory := loop.get_task_factory(), "func", None) is not _make_task:
            loop.set_task_factory(partial(_make_task, factory))
        _give_threads(loop)

    @staticmethod
    def stop_collecting() -> None:
        _collecting.set(None)

    def add_task(self, task: _AsyncioTask) -> None:
        if self._is_open:
            self._origins[task] = _Creators(asyncio.current_task(task.get_loop()), list(_callers()))
            task.add_done_callback(self._origins.pop)

    def add_job(self, job: Future[Any]) -> None:
        if self._is_open:
            self._jobs[job] = asyncio.current_task()
            job.add_done_callback(self._jobs.pop)

    def end_if_none(self) -> bool:
        """The quick way for most steps, which leave nothing behind."""
        self._is_open = bool(self._origins or self._jobs)
        return not self._is_open

    async def end(self, *, has_failed: bool) -> None:
        """Cancel the step's own work, and wait for it. Its threads cannot be cancelled."""
        lasting: set[_AsyncioTask | None] = set()
        while True:
            await asyncio.sleep(0)  # a dropped async generator gets a task that closes it
            tasks = [task for task in self._origins if not (task.done() or task in lasting)]
            self._find_lasting(tasks, lasting, has_failed)
            if unfinished := [task for task in tasks if task not in lasting]:
                for task in unfinished:
                    if not (task.cancelling() or _closes_a_generator(task)):
                        task.cancel()
                await asyncio.wait(unfinished)
            elif jobs := [job for job, task in self._jobs.copy().items() if task not in lasting]:
                await asyncio.gather(*map(asyncio.wrap_future, jobs), return_exceptions=True)
            else:
                self._is_open = False
                return

    def _find_lasting(
        self, tasks: list[_AsyncioTask], lasting: set[_AsyncioTask | None], has_failed: bool
    ) -> None:
        """Add the tasks of clients to `lasting`, and those that they have started."""
        tasks = [task for task in tasks if not task.cancelling()]
        kept = _futures_kept_by(caller for task in tasks for caller in self._origins[task].callers)
        kept_gathers = (future for future in kept if not future.done())
        lasting.update(task for future in kept_gathers for task in getattr(future, "_children", ()))
        for task in tasks:
            parent, callers = self._origins[task]
            # A careless client starts a method of its own, and keeps no reference.
            is_clients = task in kept or (not has_failed and _runs_method_of(task, callers))
            if parent in lasting or (is_clients and not _is_gathered(task)):
                lasting.add(task)


class _Threads(ThreadPoolExecutor):
    """The loop's default executor. `context()` works in its jobs, as in `asyncio.to_thread`."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        job = super().submit(copy_context().run, partial(fn, *args, **kwargs))
        if subtasks := _collecting.get():
            subtasks.add_job(job)
        return job


def allow_threads(loop: asyncio.AbstractEventLoop, count: int) -> None:
    """Let that many `asyncio.to_thread` calls run at once. By default only a few can."""
    _give_threads(loop)
    if isinstance(threads := getattr(loop, "_default_executor", None), _Threads):
        threads._max_workers = max(threads._max_workers, count)


def _give_threads(loop: asyncio.AbstractEventLoop) -> None:
    """Unless it has some. An earlier step may have shut them down, as if the loop were its own."""
    threads = getattr(loop, "_default_executor", None)
    if getattr(loop, "_executor_shutdown_called", False) or getattr(threads, "_shutdown", False):
        vars(loop)["_executor_shutdown_called"] = False
    elif threads is not None or loop in _with_threads:
        return
    _with_threads.add(loop)
    loop.set_default_executor(_Threads(thread_name_prefix="asyncio"))


def _make_task(
    users_factory: Any, loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any
) -> _AsyncioTask:
    task: _AsyncioTask = (
        users_factory(loop, coroutine, **options)
        if users_factory
        else asyncio.Task(coroutine, loop=loop, **options)
    )
    if subtasks := _collecting.get():
        subtasks.add_task(task)
    return task


def _callers() -> Iterator[object]:
    """The variables of each module, and each `self`, on the stack of the running task."""
    for frame, _ in traceback.walk_stack(sys._getframe(3)):  # from the caller of `_make_task`
        module = frame.f_globals.get("__name__", "")
        if module == "asyncio.events" or module.startswith("dagrun.execution"):
            return
        if module == "asyncio.base_events":  # the loop refers to every task that is due
            continue
        if not module.startswith("asyncio."):
            yield frame.f_globals
        if (first := frame.f_code.co_varnames[:1]) in (("self",), ("cls",)):
            yield frame.f_locals.get(first[0])


def _futures_kept_by(callers: Iterable[object]) -> set[asyncio.Future[Any]]:
    pending = deque({id(caller): (caller, 0) for caller in callers}.values())
    kept: set[asyncio.Future[Any]] = set()
    seen: set[int] = set()
    while pending:
        holder, depth = pending.popleft()
        if len(held := _held_by(holder)) > _LARGEST_SEARCHED:
            continue
        for value in filter(gc.is_tracked, held):
            if issubclass(type(value), asyncio.Future):
                kept.add(value)
            elif depth + 1 < _SEARCH_DEPTH and id(value) not in seen:
                seen.add(id(value))
                if not issubclass(type(value), _NOT_SEARCHED):
                    pending.append((value, depth + 1))
    return kept


def _held_by(holder: object) -> Collection[Any]:
    """A function or a class holds its own variables, and not all that its code can reach."""
    if type(holder) is FunctionType:
        return holder.__closure__ or ()
    if issubclass(type(holder), type):
        return list(vars(holder).values())
    return gc.get_referents(holder)


def _is_gathered(task: _AsyncioTask) -> bool:
    """When one task of a `gather` fails, the others go on."""
    callbacks = getattr(task, "_callbacks", None) or ()
    return any(getattr(f, "__qualname__", "").startswith("gather.") for f, _ in callbacks)


def _runs_method_of(task: _AsyncioTask, callers: list[object]) -> bool:
    coroutine = task.get_coro()
    owner = inspect.getcoroutinelocals(coroutine).get("self")  # type: ignore[arg-type]
    return owner is not None and any(owner is caller for caller in callers)


def _closes_a_generator(task: _AsyncioTask) -> bool:
    return type(task.get_coro()).__name__ == "async_generator_athrow"
