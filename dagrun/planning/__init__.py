"""Turn a `Pipeline` into a checked graph, before any task runs."""

from dagrun.planning.catalog import Catalog
from dagrun.planning.planner import Planned, plan, plan_run

__all__ = ["Catalog", "Planned", "plan", "plan_run"]
