"""Turn a `Pipeline` into a checked graph, before any task runs."""

from dagrun.planning.planner import PlannedRun, plan, plan_run

__all__ = ["PlannedRun", "plan", "plan_run"]
