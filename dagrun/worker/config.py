"""What a worker is started with."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Sequence
from typing import Any

from msgspec import Struct, field, json

from dagrun.errors import UsageError
from dagrun.settings import Settings, process_name, setting, switch
from dagrun.worker.retirement import SlotLimits

# Passes the configuration to a child process. It holds passwords, and `ps` would show arguments.
ENVIRONMENT_VARIABLE = "_DAGRUN_WORKER"
# Celery and billiard write these for their own use. Steps see them as the user had set them.
CELERYS_VARIABLES = (
    *("CELERY_LOG_FILE", "CELERY_LOG_LEVEL", "CELERY_LOG_REDIRECT", "CELERY_LOG_REDIRECT_LEVEL"),
    *("FORKED_BY_MULTIPROCESSING", "MULTIPROCESSING_FORKING_DISABLE", "MP_MAIN_FILE"),
    *("_MP_FORK_LOGFILE_", "_MP_FORK_LOGFORMAT_", "_MP_FORK_LOGLEVEL_"),
)


def _celerys_variables() -> dict[str, str]:
    return {name: os.environ[name] for name in CELERYS_VARIABLES if name in os.environ}


class WorkerConfig(Struct, frozen=True):
    settings: Settings
    name: str
    include: tuple[str, ...] = ()
    allow_commands: bool = False
    allow_pickle: bool = False
    # An embedded worker serves every queue, and lives only as long as its owner.
    owner_pid: int | None = None
    import_path: tuple[str, ...] = ()
    folder: str = ""  # where its slots keep their status and log files
    celerys_variables: dict[str, str] = field(default_factory=_celerys_variables)
    slot_limits: SlotLimits = field(default_factory=SlotLimits.from_env)

    @property
    def is_embedded(self) -> bool:
        return self.owner_pid is not None

    @classmethod
    def for_cluster(
        cls, settings: Settings, include: Sequence[str], allow_commands: bool, allow_pickle: bool
    ) -> WorkerConfig:
        return cls(
            settings=settings,
            name=process_name(),
            include=tuple(include),
            allow_commands=allow_commands or switch("ALLOW_COMMANDS"),
            allow_pickle=allow_pickle or switch("ALLOW_PICKLE"),
        )

    def serialized(self) -> str:
        return json.encode(self).decode()

    @classmethod
    def inherited(cls) -> WorkerConfig:
        """Take the configuration out of the environment, so that no step's program sees it."""
        return json.decode(os.environ.pop(ENVIRONMENT_VARIABLE), type=cls)


def celery_app(
    include: Sequence[str] = (), *, allow_commands: bool = False, allow_pickle: bool = False
) -> Any:
    """Make a Celery app whose workers run dagrun's steps, to start them with Celery's command.

    The cluster is the one at `DAGRUN_REDIS_URL`. With this in `my_worker.py`:

        from dagrun.worker import celery_app

        app = celery_app(include=["my_tasks"])

    `celery -A my_worker worker --concurrency 4 -Q default,gpu` starts a worker with four slots,
    for the steps whose `queue` is `default` or `gpu`. Each slot is a new interpreter, which
    imports `my_worker` and then `include`.

    Args:
        include: The modules or `.py` files that define the tasks the worker can run.
        allow_commands: Run `command` and `shell` steps. `DAGRUN_ALLOW_COMMANDS` also turns it on.
        allow_pickle: Load pickled values, and task code that was submitted with a run. Whoever
            can submit a run can then run any code here. `DAGRUN_ALLOW_PICKLE` also turns it on.

    Returns:
        A `celery.Celery` app.

    Raises:
        UsageError: `DAGRUN_REDIS_URL` is not set, or a `DAGRUN_` setting is invalid.
    """
    from dagrun.worker.app import build_app

    if not (url := setting("REDIS_URL", str, "")):
        raise UsageError("a worker needs a cluster. Set DAGRUN_REDIS_URL.")
    settings = Settings.from_env(url)
    include = [*_site_module(), *include]
    app = build_app(WorkerConfig.for_cluster(settings, include, allow_commands, allow_pickle))
    # This process has run the user's code, so a fork of it would share what that has made.
    app.conf.worker_pool_start_method = "spawn"
    return app


def _site_module() -> list[str]:
    """The module that `-A` names, as a list of one or none. Each slot imports it too."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    machinery = {"__main__", "__mp_main__", "celery", "click", "dagrun", "kombu"}
    machinery |= sys.stdlib_module_names
    return [name for name in callers if name.partition(".")[0] not in machinery][-1:]
