"""A pipeline together with its code, from whichever front end it came."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dagrun.errors import Problem
from dagrun.model.pipeline import Pipeline
from dagrun.model.plan import Plan
from dagrun.planning import plan
from dagrun.tasks.catalog import Catalog
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.project import Project


@dataclass(frozen=True)
class LoadedPipeline:
    pipeline: Pipeline
    tasks: Mapping[str, TaskDefinition] = field(default_factory=dict)
    # None leaves the task names unchecked: a Dag has checked them, or only workers can.
    catalog: Catalog | None = None
    problems: Sequence[Problem] = ()
    source: str | None = None  # `FILE[:DAG]`, for a resume to load again
    include: tuple[str, ...] = ()
    project: Project | None = None  # of a file; a Dag's is whatever its program has at the time

    def plan(self, params: Mapping[str, object] | None = None) -> Plan:
        return plan(
            self.pipeline, self.catalog, params=params, problems=self.problems, folder=os.getcwd()
        )
