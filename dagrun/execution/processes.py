"""Find and stop the processes that a step has started."""

from __future__ import annotations

import os
import signal
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, ClassVar

import psutil

# Interrupts the step that a process is running.
STOP_SIGNAL = signal.SIGUSR2

# Linux gives the boot time in whole seconds, so a process can seem that much older than it is.
_CLOCK_SLACK = 1.1


class LastingProcesses:
    """Those that a resource's set-up has started, which stopping a step must leave alone.

    A slot's steps are stopped by its supervisor, so a slot lists them in a file too.
    """

    pids: ClassVar[set[int]] = set()
    folder: ClassVar[str | None] = None

    @classmethod
    def add(cls, pids: set[int]) -> None:
        cls.pids |= pids
        if pids and cls.folder:
            with suppress(OSError), Path(cls.folder, f"{os.getpid()}.lasting").open("a") as file:
                print(*pids, file=file)

    @staticmethod
    def of_slot(folder: str, pid: int) -> set[int]:
        with suppress(OSError):
            return set(map(int, Path(folder, f"{pid}.lasting").read_text().split()))
        return set()


class ChildProcesses:
    """What a process has started since a moment: its descendants, and orphans in its group."""

    def __init__(self, pid: int, since: float, lasting: set[int] = LastingProcesses.pids) -> None:
        self._pid = pid
        self._lasting = lasting
        self._since = since - _CLOCK_SLACK
        self._spared: set[psutil.Process] = set()
        self._found: set[psutil.Process] = set()

    def spare_existing(self) -> None:
        """Leave alone whatever is there now."""
        self._spared = self._find()

    def identify(self) -> None:
        """Record the present descendants, so that those of the next step are not taken for them."""
        self._found |= self._find()

    def terminate(self) -> None:
        _signal_all(self._found, signal.SIGTERM)

    def kill(self, *, also_new: bool) -> None:
        """Kill those identified, with their descendants. `also_new` adds any started since."""
        new = self._find() if also_new else set()
        _signal_all(_with_descendants(self._found | new), signal.SIGKILL)

    def _find(self) -> set[psutil.Process]:
        family: set[psutil.Process] = set()
        with suppress(psutil.Error):
            family.update(psutil.Process(self._pid).children(recursive=True))
        # A slot leads its own group. An inline run's group may hold the user's other programs.
        for pid in psutil.pids() if self._pid != os.getpid() else ():
            with suppress(psutil.Error, OSError):
                if pid != self._pid and os.getpgid(pid) == self._pid:
                    family.add(psutil.Process(pid))
        family -= self._spared.union(_with_descendants(_existing(self._lasting.copy())))
        return {process for process in family if self._is_recent(process)}

    def _is_recent(self, process: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return process.create_time() >= self._since
        return False


class PopenWatch:
    """Reports each new subprocess, in the thread and the context that start it.

    Where steps share a process, nothing else tells whose it is.
    """

    def __init__(self, on_start: Callable[[subprocess.Popen[Any]], None]) -> None:
        self._unwatched = unwatched = subprocess.Popen.__init__

        @wraps(unwatched)
        def watched(process: subprocess.Popen[Any], *args: Any, **options: Any) -> None:
            unwatched(process, *args, **options)
            on_start(process)

        self._watched = watched

    def __enter__(self) -> None:
        subprocess.Popen.__init__ = self._watched  # type: ignore[method-assign,assignment]

    def __exit__(self, *exception: object) -> None:
        if subprocess.Popen.__init__ is self._watched:
            subprocess.Popen.__init__ = self._unwatched  # type: ignore[method-assign]


def stop_in_background(processes: Iterable[subprocess.Popen[Any]], grace: float) -> None:
    """Terminate these processes with their descendants, and kill them after the grace time."""

    def stop(roots: list[int]) -> None:
        family = _with_descendants(_existing(roots))
        _signal_all(family, signal.SIGTERM)
        time.sleep(grace)
        _signal_all(_with_descendants(family), signal.SIGKILL)

    if roots := [process.pid for process in processes if process.returncode is None]:
        threading.Thread(target=stop, args=(roots,), daemon=True).start()


def _existing(pids: Iterable[int]) -> set[psutil.Process]:
    found = set()
    for pid in pids:
        with suppress(psutil.Error):
            found.add(psutil.Process(pid))
    return found


def _with_descendants(processes: Iterable[psutil.Process]) -> list[psutil.Process]:
    """Found in one pass. Parents come first, so that none lives to act on a child's death."""
    family = [process for process in processes if process.is_running()]
    children = defaultdict[int, list[psutil.Process]](list)
    for process in _existing(psutil.pids()) if family else ():
        with suppress(psutil.Error):
            children[process.ppid()].append(process)
    for process in family:
        family += children.pop(process.pid, ())
    return list(dict.fromkeys(family))


def _signal_all(processes: Iterable[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)
