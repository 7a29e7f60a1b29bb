"""What a worker is started with."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from msgspec import Struct, json

from dagrun.errors import UsageError
from dagrun.settings import Settings, process_name, setting, switch

# How a process hands its configuration to another. Unlike arguments, other users cannot read it.
ENVIRONMENT_VARIABLE = "_DAGRUN_WORKER"


class WorkerConfig(Struct, frozen=True):
    settings: Settings
    name: str
    include: tuple[str, ...] = ()
    allow_commands: bool = False
    allow_pickle: bool = False
    # An embedded worker serves every queue, and lives only as long as its owner.
    owner_pid: int | None = None
    import_path: tuple[str, ...] = ()
    folder: str = ""  # where its slots keep their boards

    @classmethod
    def for_cluster(
        cls, settings: Settings, include: Sequence[str], allow_commands: bool, allow_pickle: bool
    ) -> WorkerConfig:
        allowed = (
            allow_commands or switch("ALLOW_COMMANDS"),
            allow_pickle or switch("ALLOW_PICKLE"),
        )
        return cls(settings, process_name(), tuple(include), *allowed)

    def serialized(self) -> str:
        return json.encode(self).decode()

    @classmethod
    def inherited(cls) -> WorkerConfig:
        """Take the configuration out of the environment, so that no step's program sees it."""
        return json.decode(os.environ.pop(ENVIRONMENT_VARIABLE), type=cls)


def celery_app(
    include: Sequence[str] = (), *, allow_commands: bool = False, allow_pickle: bool = False
) -> Any:
    """Make the app for `celery -A MODULE worker`, with the cluster at `DAGRUN_REDIS_URL`.

    Its workers run the tasks in the `include` modules or files. `DAGRUN_ALLOW_COMMANDS` and
    `DAGRUN_ALLOW_PICKLE` also turn those two on.
    """
    from dagrun.worker.app import build_app

    if not (url := setting("REDIS_URL", str, "")):
        raise UsageError("a worker needs a cluster. Set DAGRUN_REDIS_URL.")
    settings = Settings.from_env(url)
    return build_app(WorkerConfig.for_cluster(settings, include, allow_commands, allow_pickle))
