"""`@resource`: one client, pool or model for each process, with teardown."""

from dagrun.execution.resources.closing import ResourceScope, close_resources
from dagrun.execution.resources.definition import resource

__all__ = ["ResourceScope", "close_resources", "resource"]
