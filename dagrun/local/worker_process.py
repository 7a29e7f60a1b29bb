"""The Celery worker of an embedded cluster, as a child process."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from dagrun.settings import Settings, process_name
from dagrun.worker.config import ENVIRONMENT_VARIABLE, WorkerConfig

_LOG_BYTES = 10_000_000
_REAPING_SECONDS = 2.0
# Imports make no garbage, so collecting during them is time lost.
_BOOT = (
    "import gc, sys; gc.disable(); sys.path.append(sys.argv[1]); "
    "from dagrun.worker.app import serve_embedded; gc.freeze(); gc.enable(); "
    "sys.exit(serve_embedded(int(sys.argv[2])))"
)


class WorkerProcess:
    """A fresh interpreter and not a fork, so a script needs no `__main__` guard."""

    def __init__(
        self, settings: Settings, slots: int, include: Sequence[str], folder: str, log: Path
    ) -> None:
        self.name = process_name()
        self._log = log
        import_path = tuple(os.path.abspath(entry) for entry in sys.path)
        config = WorkerConfig(
            settings, self.name, tuple(include), True, True, os.getpid(), import_path
        )
        is_overgrown = log.exists() and log.stat().st_size > _LOG_BYTES
        with log.open("wb" if is_overgrown else "ab") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, str(Path(__file__).parents[2]), str(slots)],
                env=os.environ | {ENVIRONMENT_VARIABLE: config.serialized()},
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for its owner, who then cancels the run
            )

    def last_words(self) -> str:
        last_line = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return f"{last_line} (see {self._log})"

    def kill(self) -> None:
        """End the worker at once, with its slots and all that they have started."""
        with suppress(psutil.Error):
            family = (
                psutil.Process(self.process.pid).children() if self.process.poll() is None else []
            )
            self.process.kill()
            self.process.wait()
            _await_death(family)


def _await_death(processes: list[psutil.Process]) -> None:
    """The worker's reaper ends them. Whoever adopts them may be slow to collect the zombies."""
    deadline = time.monotonic() + _REAPING_SECONDS
    for process in processes:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.001)
