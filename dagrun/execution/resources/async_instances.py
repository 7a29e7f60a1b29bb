"""An async resource has an instance on each event loop, since a client works only on its own."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from types import AsyncGeneratorType, CoroutineType
from typing import Any

from dagrun.execution import event_loop
from dagrun.execution.resources.instances import NOT_MADE, LastingEffects, ResourceInstance, table


class _AsyncInstance(ResourceInstance):
    """One asyncio task, the holder, runs both the set-up and the teardown, as task groups need.

    Cancelling the holder starts the teardown. So `asyncio.run` closes what was made on its loop.
    """

    _holder: asyncio.Task[None]

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.loop = asyncio.get_running_loop()
        self._making = asyncio.Lock()
        self._is_closing = False

    async def get(self, function: Callable[[], Any]) -> Any:
        """One caller waits for the set-up. If that fails, the next in line tries it."""
        context = self._new_context()
        async with self._making:
            if self.value is not NOT_MADE:
                return self.value
            self._is_closing, ready = False, self.loop.create_future()
            self._holder = holder = context.run(self.loop.create_task, self._hold(function, ready))
            holder.set_name(f"resource {self.name}")
            holder.add_done_callback(lambda _: ready.cancel())
            try:
                return await asyncio.shield(ready)
            except asyncio.CancelledError:
                if not ready.done():  # the set-up is given up with the step that began it
                    holder.cancel()
                    await asyncio.wait([ready])
                raise

    def close(self) -> None:
        def begin(closed: Future[None]) -> None:
            if not self._is_ending:
                self._holder.cancel()
            self._holder.add_done_callback(lambda _: closed.set_result(None))

        try:
            if not self.loop.is_closed():
                shared = event_loop.get()
                shared = shared if shared.loop is self.loop else event_loop.SharedLoop(self.loop)
                shared.wait(shared.start(begin))
        except BaseException:  # it has run out of time
            self.loop.call_soon_threadsafe(self._holder.cancel)
            raise
        finally:
            self._empty()

    @property
    def _is_ending(self) -> bool:
        return self._is_closing or self._holder.cancelling() > 0

    async def _hold(self, function: Callable[[], Any], ready: asyncio.Future[Any]) -> None:
        try:
            with LastingEffects():
                value, generator = await self._set_up(function)
        except BaseException as error:  # even SystemExit is the caller's, and not the loop's
            if not isinstance(error, asyncio.CancelledError):
                ready.set_exception(error)
            return
        self._fill(value)
        ready.set_result(value)
        with suppress(asyncio.CancelledError):
            await self.loop.create_future()
        self._is_closing = True
        self._holder.uncancel()
        try:
            await self._wait_for_newer()
            if generator:
                await self._finish(generator)
        except asyncio.CancelledError:
            raise
        except BaseException as error:
            self.report(error)
        finally:
            if self._holder is asyncio.current_task():
                self._empty()

    async def _set_up(
        self, function: Callable[[], Any]
    ) -> tuple[Any, AsyncGeneratorType[Any, None] | None]:
        generator = None
        if type(made := function()) is CoroutineType:
            made = await made
        if type(value := self._checked(made)) is AsyncGeneratorType:
            generator = made
            if (value := await anext(made, NOT_MADE)) is NOT_MADE:
                raise self._wrong_yields("has ended without a yield")
        return value, generator

    async def _wait_for_newer(self) -> None:
        """`asyncio.run` cancels all holders at once, and they still end in reverse order."""
        for other in reversed(table.open.copy()):
            if other is self:
                return
            if isinstance(other, _AsyncInstance) and other.loop is self.loop and other._is_ending:
                await asyncio.wait([other._holder])

    async def _finish(self, generator: AsyncGeneratorType[Any, None]) -> None:
        if await anext(generator, NOT_MADE) is not NOT_MADE:
            await generator.aclose()
            raise self._wrong_yields("has yielded again")


async def get(key: bytes, name: str, function: Callable[[], Any]) -> Any:
    place = key, asyncio.get_running_loop()
    if place not in table.by_key:
        _forget_closed_loops()
    instance = table.find(place, _AsyncInstance, name)
    return await instance.get(function) if (value := instance.value) is NOT_MADE else value


def _forget_closed_loops() -> None:
    """A plain task that calls `asyncio.run` leaves one behind at each step."""
    for place, instance in table.by_key.copy().items():
        if isinstance(instance, _AsyncInstance) and instance.loop.is_closed():
            table.by_key.pop(place, None)
            instance.close()
