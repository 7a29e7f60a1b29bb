"""Find and stop the processes that a step has started."""

from __future__ import annotations

import os
import signal
from contextlib import suppress

import psutil

# Interrupts the step that a process is running.
STOP_SIGNAL = signal.SIGUSR2

# Linux gives the boot time in whole seconds, so a process can seem that much older than it is.
_CLOCK_SLACK = 1.1


class ChildProcesses:
    """What a process has started since a moment: its descendants, and orphans in its group."""

    def __init__(self, pid: int, since: float) -> None:
        self._pid = pid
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
        for process in self._found:
            with suppress(psutil.Error):
                process.terminate()

    def kill(self, *, also_new: bool) -> None:
        """Kill those identified, with their descendants. `also_new` adds any started since."""
        doomed = self._found | (self._find() if also_new else set())
        for process in self._found:
            with suppress(psutil.Error):
                doomed.update(process.children(recursive=True))
        for process in doomed:
            with suppress(psutil.Error):
                process.kill()

    def _find(self) -> set[psutil.Process]:
        family: set[psutil.Process] = set()
        with suppress(psutil.Error):
            family.update(psutil.Process(self._pid).children(recursive=True))
        # A slot leads its own group. An inline run's group may hold the user's other programs.
        for pid in psutil.pids() if self._pid != os.getpid() else ():
            with suppress(psutil.Error, OSError):
                if pid != self._pid and os.getpgid(pid) == self._pid:
                    family.add(psutil.Process(pid))
        return {process for process in family - self._spared if self._is_recent(process)}

    def _is_recent(self, process: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return process.create_time() >= self._since
        return False
