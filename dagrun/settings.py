"""Settings, from `DAGRUN_*` environment variables. docs/reference/settings.md lists them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from msgspec import Struct

from dagrun import limits
from dagrun.errors import UsageError
from dagrun.model.datatypes import coerce
from dagrun.model.durations import parse_duration

T = TypeVar("T")

MAIN_SCOPE = "main"
_PASSWORD = re.compile(r"://[^:/@]*:((?:(?!;\w+://).)*)@|password=([^&]*)")


class Settings(Struct, frozen=True):
    """Durations are in seconds. A `scope` is a set of runs, workers and one leader of their own."""

    redis_url: str
    broker_url: str | None = None
    blob_url: str | None = None
    namespace: str = "dagrun"
    scope: str = MAIN_SCOPE
    retention: float = 7 * 86_400.0
    lease: float = 12.0
    leader_lease: float = 6.0
    grace: float = 5.0
    cache_bytes: int = 256 * limits.MIB
    host_cache_bytes: int = 4096 * limits.MIB
    host_cache_dir: str = "/tmp"
    values_folder: str | None = None  # where an embedded store keeps its large values

    @classmethod
    def from_env(cls, redis_url: str, namespace: str | None = None) -> Settings:
        default = cls(redis_url)
        try:
            namespace = _name(namespace) if namespace else None
        except ValueError as error:
            raise UsageError(f"namespace: {error}") from None
        return cls(
            redis_url,
            broker_url=setting("BROKER_URL", str, None),
            blob_url=setting("BLOB_URL", str, None),
            namespace=namespace or setting("NAMESPACE", _name, default.namespace),
            retention=setting("RETENTION", parse_duration, default.retention),
            lease=setting("LEASE", _lease, default.lease),
            leader_lease=setting("LEADER_LEASE", _lease, default.leader_lease),
            grace=setting("GRACE", parse_duration, default.grace),
            cache_bytes=setting("CACHE_MB", _mebibytes, default.cache_bytes),
            host_cache_bytes=setting("HOST_CACHE_MB", _mebibytes, default.host_cache_bytes),
            host_cache_dir=os.path.abspath(
                setting("HOST_CACHE_DIR", os.path.expanduser, os.environ.get("TMPDIR") or "/tmp")
            ),
        )

    @property
    def passwords(self) -> tuple[str, ...]:
        urls = filter(None, (self.redis_url, self.broker_url, self.blob_url))
        found = [a or b for url in urls for a, b in _PASSWORD.findall(url)]
        return tuple(
            form for password in found if password for form in (password, unquote(password))
        )

    def __repr__(self) -> str:
        return f"<Settings for {masked(self.redis_url)}>"


def masked(url: str) -> str:
    """A URL that is safe to show."""
    return _PASSWORD.sub(lambda found: "://***@" if found[2] is None else "password=***", url)


def setting(name: str, parse: Callable[[str], T], default: T) -> T:
    """Read `DAGRUN_<name>`. An empty variable counts as unset."""
    if not (text := os.environ.get(f"DAGRUN_{name}", "").strip()):
        return default
    try:
        return parse(text)
    except ValueError as error:
        raise UsageError(f"DAGRUN_{name}: {error}") from None


def switch(name: str) -> bool:
    return setting(name, lambda text: bool(coerce(text, "bool")), False)


def home() -> Path:
    """The folder of the embedded store."""
    return setting("HOME", Path, Path(".dagrun")).expanduser().absolute()


def process_name() -> str:
    """The random part tells apart containers that share a host name and a process id."""
    return f"{os.uname().nodename.partition('.')[0]}-{os.getpid()}-{os.urandom(2).hex()}"


def default_slots() -> int:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return max(2, len(cores) or os.cpu_count() or 0)


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", text):
        raise ValueError(f"{text!r} is not a name. Use up to 64 letters, digits, _ and -.")
    return text


def _lease(text: str) -> float:
    if (seconds := parse_duration(text)) < 1:
        raise ValueError(f"{text!r} is too short to be renewed in time. Give 1s or more.")
    return seconds


def _mebibytes(text: str) -> int:
    return max(0, int(coerce(text, "int"))) * limits.MIB
