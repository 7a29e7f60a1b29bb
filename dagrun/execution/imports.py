"""Tell imports apart from the step that happens to cause them.

A process imports a module once, for all its steps. So what the import sets up lasts, and its time
does not count against that step's timeout.
"""

from __future__ import annotations

import importlib
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dagrun import limits
from dagrun.execution.baseline import Baseline

T = TypeVar("T")

# Python has no hook for the end of an import. Every `import` of a new module, and every
# `import_module`, calls `_find_and_load` in here by name.
_bootstrap: Any = vars(importlib)["_bootstrap"]


class ImportTime(NamedTuple):
    """How long a step has waited for imports, by the monotonic clock."""

    spent: float = 0.0
    since: float = 0.0  # when the import that is going on began, or 0

    def excused(self, now: float) -> float:
        """What is added to the step's timeout. It has a limit, since an import can hang too."""
        ongoing = now - self.since if self.since else 0.0
        return min(self.spent + ongoing, limits.IMPORT_SECONDS)


NO_IMPORT_TIME = ImportTime()


class ImportWatch:
    """Adds each import's changes to a baseline, and its time to `time`."""

    def __init__(
        self, baseline: Baseline, on_time: Callable[[ImportTime], None] = lambda time: None
    ) -> None:
        self.time = NO_IMPORT_TIME
        self.was_interrupted = False  # if so, a library may be half set up for good
        self._baseline = baseline
        self._on_time = on_time
        self._unwatched = _bootstrap._find_and_load
        self._is_started = False

    def start(self) -> None:
        self._is_started = True
        _bootstrap._find_and_load = self._find_and_load

    def stop(self) -> None:
        self._is_started = False
        _bootstrap._find_and_load = self._unwatched

    def reset_time(self) -> None:
        if self.time is not NO_IMPORT_TIME:
            self._set_time(NO_IMPORT_TIME)

    def as_import(self, load: Callable[[], T]) -> T:
        """Count a call as one import. Those inside it run with no frame of ours between them."""
        spent, since = self.time.spent, time.monotonic()
        try:
            _bootstrap._find_and_load = self._unwatched
            self._set_time(ImportTime(spent, since))
            loaded = self._baseline.adopt(load)
            # A failed import is tried again and again, so only one that succeeds is excused.
            spent += time.monotonic() - since
            return loaded
        except KeyboardInterrupt:
            self.was_interrupted = True
            raise
        finally:
            self._set_time(ImportTime(spent))
            if self._is_started:
                self.start()

    def _find_and_load(self, name: str, *rest: object) -> object:
        if name in sys.modules:
            return self._unwatched(name, *rest)
        return self.as_import(partial(self._unwatched, name, *rest))

    def _set_time(self, import_time: ImportTime) -> None:
        self.time = import_time
        self._on_time(import_time)
