"""The log of a worker or a coordinator, as plain lines or as JSON."""

from __future__ import annotations

import json
import logging
import sys
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import TextIO

from dagrun.display.text import printable
from dagrun.execution.context import RunningAttempt
from dagrun.execution.secrets import mask
from dagrun.settings import setting

_FORMATS = ("text", "json")
_LEVELS = ("debug", "info", "warning", "error")


class Formatter(logging.Formatter):
    """A record's run and step are those in its `extra`, else those of the running attempt."""

    def __init__(self, redact: Callable[[str], str]) -> None:
        super().__init__()
        self._is_json = setting("LOG_FORMAT", _one_of(_FORMATS), "text") == "json"
        self._redact = redact

    def format(self, record: logging.LogRecord) -> str:
        attempt = RunningAttempt.find()
        names = ("run_id", "step_id", "attempt")
        fields = {name: getattr(record, name, getattr(attempt, name, None)) for name in names}
        fields = {name: value for name, value in fields.items() if value is not None}
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time, level = time.replace("+00:00", "Z"), record.levelname.lower()
        message = self._redact(super().format(record))
        if self._is_json:
            entry = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(entry | fields)
        prefix = "".join(f"{fields[name]}: " for name in names[:2] if name in fields)
        # Indented, so that no text in a message can pass for a line of its own.
        return printable(f"{time} {level:<7} {prefix}{message}").replace("\n", "\n    ")


def handler(stream: TextIO, redact: Callable[[str], str]) -> logging.Handler:
    stream_handler = logging.StreamHandler(stream)
    stream_handler.setFormatter(Formatter(redact))
    stream_handler.setLevel(level())
    return stream_handler


def level() -> str:
    return setting("LOG_LEVEL", _one_of(_LEVELS), "info").upper()


def configure(passwords: Sequence[str]) -> None:
    """Send this process's log to standard error. Celery's own is kept to its warnings."""
    root = logging.getLogger()
    root.handlers = [handler(sys.stderr, lambda text: mask(text, passwords))]
    root.setLevel(level())
    for name in ("celery", "kombu", "amqp"):
        logging.getLogger(name).setLevel("INFO" if level() == "DEBUG" else "WARNING")
    logging.captureWarnings(True)


def _one_of(choices: Sequence[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}.")
        return text.lower()

    return parse
