"""A distributed DAG runner on Celery and Redis that also runs from one command on a laptop."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dagrun.authoring.dag import Dag
    from dagrun.authoring.handle import Handle
    from dagrun.authoring.steps import check, command, hook, log, set_var, shell
    from dagrun.authoring.task import Task, task
    from dagrun.client.client import Client
    from dagrun.client.run import Run
    from dagrun.errors import (
        DagrunError,
        PermanentError,
        PipelineError,
        RunFailed,
        Unreachable,
        UsageError,
        WaitTimeout,
    )
    from dagrun.execution.context import Context, context
    from dagrun.execution.resources import resource
    from dagrun.local.cluster import LocalCluster
    from dagrun.local.driver import Driver, Job
    from dagrun.model.plan import Plan
    from dagrun.model.result import RunResult, StepResult
    from dagrun.scheduling.custom import Policy, RunView

__version__ = "1.0.0"
__all__ = [
    "Client",
    "Context",
    "Dag",
    "DagrunError",
    "Driver",
    "Handle",
    "Job",
    "LocalCluster",
    "PermanentError",
    "PipelineError",
    "Plan",
    "Policy",
    "Run",
    "RunFailed",
    "RunResult",
    "RunView",
    "StepResult",
    "Task",
    "Unreachable",
    "UsageError",
    "WaitTimeout",
    "check",
    "command",
    "context",
    "hook",
    "log",
    "resource",
    "set_var",
    "shell",
    "task",
]

# Each name is imported when it is first used, so that `dagrun --help` loads almost nothing.
_NAMES_BY_MODULE = {
    "authoring.dag": "Dag",
    "authoring.handle": "Handle",
    "authoring.steps": "check command hook log set_var shell",
    "authoring.task": "Task task",
    "client.client": "Client",
    "client.run": "Run",
    "errors": (
        "DagrunError PermanentError PipelineError RunFailed Unreachable UsageError WaitTimeout"
    ),
    "execution.context": "Context context",
    "execution.resources": "resource",
    "local.cluster": "LocalCluster",
    "local.driver": "Driver Job",
    "model.plan": "Plan",
    "model.result": "RunResult StepResult",
    "scheduling.custom": "Policy RunView",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                found = globals()[name] = getattr(import_module(f"dagrun.{module}"), name)
                return found
        raise AttributeError(f"module 'dagrun' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
