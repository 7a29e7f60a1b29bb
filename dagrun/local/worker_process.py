"""The Celery worker of an embedded cluster, as a child process."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from dagrun.errors import Unreachable
from dagrun.settings import Settings, process_name
from dagrun.store import Store
from dagrun.worker.config import ENVIRONMENT_VARIABLE, WorkerConfig

_LOG_BYTES = 10_000_000
_REAPING_SECONDS = 2.0
_POLL_SECONDS = 0.005
_RESTART_SECONDS = 0.2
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
            settings=settings,
            name=self.name,
            include=tuple(include),
            allow_commands=True,
            allow_pickle=True,
            owner_pid=os.getpid(),
            import_path=import_path,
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

    def last_log_line(self) -> str:
        last_line = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return f"{last_line} (see {self._log})"

    def kill(self) -> None:
        """End the worker at once, with its slots and all that they have started."""
        with suppress(psutil.Error):
            children = (
                psutil.Process(self.process.pid).children() if self.process.poll() is None else []
            )
            self.process.kill()
            self.process.wait()
            _await_death(children)


class RestartingWorker:
    """A worker that is replaced when it dies. A step may kill it, and nothing else would notice."""

    def __init__(self, start: Callable[[], WorkerProcess]) -> None:
        self._start = start
        self._current = start()
        self._is_stopping = threading.Event()
        self._replacing = threading.Lock()

    def wait_until_up(self, store: Store) -> None:
        while self._current.name not in store.members.heartbeats():
            if self._current.process.poll() is not None:
                raise Unreachable(f"the worker did not start: {self._current.last_log_line()}.")
            time.sleep(_POLL_SECONDS)

    def keep_alive(self, store: Store) -> None:
        """Replace the worker whenever it exits, until `drain` or `kill`."""
        threading.Thread(
            target=self._replace_on_exit, args=(store,), name="worker-keeper", daemon=True
        ).start()

    def drain(self, seconds: float | None = None) -> None:
        """Have the worker finish its running steps and exit. Wait at most `seconds` for that."""
        with self._replacing:
            self._is_stopping.set()
        self._current.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._current.process.wait(seconds)

    def kill(self) -> None:
        """It is safe to call this twice."""
        self._is_stopping.set()
        with self._replacing:
            self._current.kill()

    def mark_gone(self, store: Store) -> None:
        """Tell the coordinator now, so that it need not wait for the worker's lease to run out."""
        with suppress(Unreachable):
            store.members.mark_gone(self._current.name)

    def _replace_on_exit(self, store: Store) -> None:
        while True:
            self._current.process.wait()
            if self._is_stopping.wait(_RESTART_SECONDS):
                return
            with self._replacing:
                if not self._is_stopping.is_set():
                    self.mark_gone(store)
                    self._current = self._start()


def _await_death(processes: list[psutil.Process]) -> None:
    """Wait while the worker's reaper kills them. A zombie counts as dead."""
    deadline = time.monotonic() + _REAPING_SECONDS
    for process in processes:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.001)
