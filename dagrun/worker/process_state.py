"""The process-wide state that a step starts in, put back after each one."""

from __future__ import annotations

import logging
import multiprocessing
import os
import sys
from collections.abc import Callable
from typing import Any, TextIO

from dagrun.telemetry import logs
from dagrun.worker.capture import LogFile


class ProcessState:
    def __init__(self, log_file: LogFile, redact: Callable[[str], str]) -> None:
        self._log_file = log_file
        self._folder = os.open(".", os.O_RDONLY)
        # The dict behind `os.environ`. Comparing `os.environ` itself costs more than a short step.
        self._live_environment: dict[bytes, bytes] = vars(os.environ)["_data"]
        self._environment = dict(self._live_environment)
        worker_log = logs.handler(os.fdopen(os.dup(2), "w", errors="backslashreplace"), redact)
        _allow_children()
        self._open_streams()
        _route_logging(worker_log)
        self._logging = _logging_state()

    def restore(self) -> str | None:
        """Undo what a step has changed, and return its log."""
        os.dup2(self._log_file.fd, 1)
        os.dup2(self._log_file.fd, 2)
        try:
            self._stdout.flush()
            self._stderr.flush()
            is_intact = not self._stdin.closed
        except (OSError, ValueError):
            is_intact = False
        if not is_intact:
            self._open_streams()
        sys.stdin, sys.stdout, sys.stderr = self._stdin, self._stdout, self._stderr
        os.fchdir(self._folder)
        if self._live_environment != self._environment:
            for name in self._live_environment.keys() - self._environment.keys():
                del os.environb[name]
            os.environb.update(self._environment)
        if _logging_state() != self._logging:
            handlers, level, disabled = self._logging
            logging.root.handlers = list(handlers)
            logging.root.setLevel(level)
            logging.disable(disabled)
        return self._log_file.take()

    def _open_streams(self) -> None:
        if (devnull := os.open(os.devnull, os.O_RDONLY)) != 0:
            os.dup2(devnull, 0)
            os.close(devnull)
        os.dup2(self._log_file.fd, 1)
        os.dup2(self._log_file.fd, 2)
        self._stdin, self._stdout, self._stderr = _stream(0, "r"), _stream(1, "w"), _stream(2, "w")
        sys.stdin, sys.stdout, sys.stderr = self._stdin, self._stdout, self._stderr


def _stream(fd: int, mode: Any) -> TextIO:
    stream: TextIO = open(  # noqa: SIM115
        fd, mode, buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False
    )
    return stream


def _allow_children() -> None:
    """A pool child is marked as a daemon, and `multiprocessing` refuses to work in one."""
    config = vars(multiprocessing.current_process())["_config"]
    config["daemon"] = False
    config["authkey"] = multiprocessing.process.AuthenticationString(config["authkey"])  # type: ignore[attr-defined]


def _logging_state() -> tuple[tuple[logging.Handler, ...], int, int]:
    return tuple(logging.root.handlers), logging.root.level, logging.root.manager.disable


class _StepLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr)
        except Exception:
            self.handleError(record)


def _route_logging(worker_log: logging.Handler) -> None:
    """Send a task's log records to both logs, and dagrun's and Celery's only to the worker's."""
    step_log = _StepLog()
    step_log.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
    root = logging.getLogger()
    root.handlers = [step_log, worker_log]
    root.setLevel(min(logging.INFO, worker_log.level))
    logging.captureWarnings(False)
    for name in ("celery", "kombu", "opentelemetry", "dagrun.worker"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [worker_log], False
    logging.getLogger("celery").setLevel(logging.WARNING)
