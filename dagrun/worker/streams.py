"""A slot's standard streams and logging, which lead to the log of the step that is running."""

from __future__ import annotations

import io
import logging
import os
import sys
from collections.abc import Callable
from typing import Any

from dagrun.execution.context import own_log
from dagrun.telemetry import logs
from dagrun.worker.capture import LogFile

log = logging.getLogger("dagrun.worker")


class Streams:
    def __init__(self, log_file: LogFile, redact: Callable[[str], str]) -> None:
        self._log_file = log_file
        worker_log = logs.handler(os.fdopen(os.dup(2), "w", errors="backslashreplace"), redact)
        self.open()
        _route_logging(worker_log)

    def open(self) -> None:
        if (devnull := os.open(os.devnull, os.O_RDONLY)) != 0:
            os.dup2(devnull, 0)
            os.close(devnull)
        self._point_at_log()
        sys.stdin = open(0, encoding="utf-8", errors="backslashreplace", closefd=False)  # noqa: SIM115
        sys.stdout, sys.stderr = _TextOutput(1), _TextOutput(2)

    def flush(self) -> bool:
        """Return False if a step has broken a stream, so that they must be opened again."""
        self._point_at_log()
        try:
            sys.stdout.flush()
            sys.stderr.flush()
            return not sys.stdin.closed
        except Exception:  # an import may have put any object in a stream's place
            return False

    def take_log(self) -> str | None:
        return self._log_file.take()

    def _point_at_log(self) -> None:
        os.dup2(self._log_file.fd, 1)
        os.dup2(self._log_file.fd, 2)


class _BinaryOutput(io.BufferedWriter):
    def write(self, data: Any, /) -> int:
        if write := own_log():
            write(data := bytes(memoryview(data)))
            return len(data)
        return super().write(data)


class _TextOutput(io.TextIOWrapper):
    """In a shared slot, it hands each write to the log of the step that makes it.

    That is decided here, and not by replacing `sys.stdout`, since log handlers keep the stream.
    """

    mode = "w"

    def __init__(self, fd: int) -> None:
        buffer = _BinaryOutput(io.FileIO(fd, "w", closefd=False))
        super().__init__(buffer, "utf-8", "backslashreplace", line_buffering=True)

    def write(self, text: str, /) -> int:
        if isinstance(text, str) and (write := own_log()):
            write(text.encode(errors="backslashreplace"))
            return len(text)
        return super().write(text)

    def close(self) -> None:
        if not own_log():  # other steps are using it
            super().close()


class _StepLog(logging.Handler):
    """Prints each record, unless the user's own set-up of logging does."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if not any(_prints(handler, record) for handler in logging.root.handlers):
                print(self.format(record), file=sys.stderr)
        except Exception:
            self.handleError(record)


def _prints(handler: logging.Handler, record: logging.LogRecord) -> bool:
    is_on_console = getattr(handler, "stream", None) in (sys.stdout, sys.stderr)
    return is_on_console and record.levelno >= handler.level and bool(handler.filter(record))


def _route_logging(worker_log: logging.Handler) -> None:
    """Send a task's log records to both logs, and dagrun's and Celery's only to the worker's."""
    step_log = _StepLog()
    step_log.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
    # Above the root, which is left to the user: `basicConfig` does nothing if it has a handler.
    logging.root.parent = above_root = logging.Logger("dagrun.slot")
    above_root.handlers, logging.root.handlers = [step_log, worker_log], []
    logging.root.setLevel(min(logging.INFO, worker_log.level))
    logging.captureWarnings(False)
    for name in ("celery", "kombu", "opentelemetry", "dagrun.worker"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [worker_log], False
    logging.getLogger("celery").setLevel(logging.WARNING)
    log.setLevel(worker_log.level)
