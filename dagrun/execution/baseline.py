"""The process-wide state that every step starts in.

A module is imported once, so what its import sets up becomes part of the baseline. What a step
itself changes is put back.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import decimal
import locale
import logging
import operator
import os
import signal
import socket
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar
from weakref import WeakSet

from dagrun.execution import environment
from dagrun.execution.processes import STOP_SIGNAL

T = TypeVar("T")

_SIGNALS = tuple(map(int, signal.valid_signals()))
_ALARM_SLACK_SECONDS = 0.25
_PRIVATE_UMASK = 0o077


class Baseline:
    """Taken from the process as it is now. Only the main thread can restore it."""

    def __init__(self) -> None:
        self._values = _read_all()
        _baselines.add(self)

    def restore(self) -> None:
        if _read_all() == self._values:  # as after most steps
            return
        for aspect, value in zip(_ASPECTS, self._values, strict=True):
            if aspect.read() != value:
                aspect.write(value)

    def adopt(self, change: Callable[[], T]) -> T:
        """Call a function. Keep what it changes, and nothing that was changed before it."""
        before = _read_all()
        try:
            return change()
        finally:
            self._merge(before, _read_all())

    def _merge(self, before: list[Any], after: list[Any]) -> None:
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            if new != old:
                self._values[index] = _ASPECTS[index].merge(self._values[index], old, new)


_baselines: WeakSet[Baseline] = WeakSet()  # a slot's, and that of each inline run


def snapshot() -> list[Any]:
    return _read_all()


def keep_changes_since(before: list[Any]) -> None:
    """Make what has changed since a `snapshot` outlast the running step."""
    after = _read_all()
    for baseline in list(_baselines):
        baseline._merge(before, after)


class _Aspect(NamedTuple):
    """`merge` takes the baseline's value, and the values before and after a change to adopt."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    merge: Callable[[Any, Any, Any], Any] = lambda baseline, before, after: after


def _read_all() -> list[Any]:
    return list(map(operator.call, _READERS))


def _merge_dicts(baseline: dict[Any, Any], before: dict[Any, Any], after: dict[Any, Any]) -> Any:
    kept = {key: value for key, value in baseline.items() if key in after or key not in before}
    return kept | {key: value for key, value in after.items() if before.get(key) != value}


def _merge_lists(baseline: list[Any], before: list[Any], after: list[Any]) -> list[Any]:
    return [item for item in after if item in baseline or item not in before]


@dataclass(frozen=True, eq=False)
class _Alarm:
    """Two readings of one alarm are equal, though no two give quite the same `due`."""

    due: float
    interval: float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Alarm) and abs(self.due - other.due) < _ALARM_SLACK_SECONDS


def _read_alarm() -> _Alarm | None:
    left, interval = signal.getitimer(signal.ITIMER_REAL)
    return _Alarm(time.monotonic() + left, interval) if left else None


def _write_alarm(alarm: _Alarm | None) -> None:
    if alarm is None:
        signal.setitimer(signal.ITIMER_REAL, 0)
    else:
        left = alarm.due - time.monotonic()
        signal.setitimer(signal.ITIMER_REAL, left if left > 0 else alarm.interval, alarm.interval)


def _cpu_timer(which: int) -> _Aspect:
    def read() -> float | None:
        left, interval = signal.getitimer(which)
        return interval if left else None

    return _Aspect(read, lambda interval: signal.setitimer(which, interval or 0, interval or 0))


def _read_handlers() -> list[Any]:
    # `signal.getsignal` wraps each answer in an enum, which would cost more than a short step.
    return list(map(_signal.getsignal, _SIGNALS))


def _write_handlers(handlers: list[Any]) -> None:
    for number, wanted, found in zip(_SIGNALS, handlers, _read_handlers(), strict=True):
        if wanted != found:
            _signal.signal(number, _signal.SIG_DFL if wanted is None else wanted)


def _merge_handlers(baseline: list[Any], before: list[Any], after: list[Any]) -> list[Any]:
    """Not even an import can take the signal that stops a step."""
    return [
        kept if new == old or number == STOP_SIGNAL else new
        for number, kept, old, new in zip(_SIGNALS, baseline, before, after, strict=True)
    ]


def _write_environment(variables: dict[bytes, bytes]) -> None:
    environment.write_own(variables)
    time.tzset()


def _read_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted
        return None


def _write_folder(folder: str | None) -> None:
    with suppress(OSError):
        os.chdir(folder or ".")


def _read_umask() -> int:
    """It can be read only by setting it, and then setting what that returns.

    Both calls are made from C, so that no other thread can come between and read the wrong one.
    """
    umasks = [_PRIVATE_UMASK]
    umasks += islice(map(os.umask, umasks), 2)
    return umasks[1]


def _write_streams(streams: tuple[Any, Any, Any]) -> None:
    sys.stdin, sys.stdout, sys.stderr = streams


def _write_warning_filters(filters: list[Any]) -> None:
    warnings.resetwarnings()  # this also forgets which warnings were shown under the others
    warnings.filters[:] = filters  # type: ignore[index]


def _read_decimal() -> tuple[int, str]:
    context = decimal.getcontext()
    return context.prec, context.rounding


def _write_decimal(settings: tuple[int, str]) -> None:
    context = decimal.getcontext()
    context.prec, context.rounding = settings


_root = logging.getLogger()

# In the order of restoring: a timer goes before its handler, and TZ before the time zone.
_ASPECTS = (
    _Aspect(_read_alarm, _write_alarm),
    _cpu_timer(signal.ITIMER_VIRTUAL),
    _cpu_timer(signal.ITIMER_PROF),
    _Aspect(
        partial(_signal.pthread_sigmask, signal.SIG_BLOCK, ()),
        partial(signal.pthread_sigmask, signal.SIG_SETMASK),
    ),
    _Aspect(_read_handlers, _write_handlers, _merge_handlers),
    _Aspect(environment.read_own, _write_environment, _merge_dicts),
    _Aspect(lambda: (time.tzname, time.timezone), lambda _: time.tzset()),
    _Aspect(_read_folder, _write_folder),
    _Aspect(_read_umask, os.umask),
    _Aspect(socket.getdefaulttimeout, socket.setdefaulttimeout),
    _Aspect(partial(locale.setlocale, locale.LC_ALL), partial(locale.setlocale, locale.LC_ALL)),
    _Aspect(sys.getrecursionlimit, sys.setrecursionlimit),
    _Aspect(_read_decimal, _write_decimal),
    _Aspect(lambda: (sys.stdin, sys.stdout, sys.stderr), _write_streams),
    _Aspect(lambda: list(warnings.filters), _write_warning_filters, _merge_lists),
    _Aspect(
        lambda: _root.handlers.copy(),
        lambda handlers: setattr(_root, "handlers", handlers.copy()),
        _merge_lists,
    ),
    _Aspect(lambda: _root.level, _root.setLevel),
    _Aspect(lambda: _root.manager.disable, logging.disable),
)
_READERS = [aspect.read for aspect in _ASPECTS]
