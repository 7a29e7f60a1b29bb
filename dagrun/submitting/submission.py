"""A run that is planned and checked, and not yet given to anything that could run it."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType

from dagrun.authoring.loaded import LoadedPipeline
from dagrun.authoring.run_options import RunOptions
from dagrun.errors import PipelineError, UsageError, did_you_mean
from dagrun.model.batches import ExecutionInfo
from dagrun.model.graph import Graph
from dagrun.model.runs import RunSpec
from dagrun.pacing import paused_gc
from dagrun.planning import plan_run
from dagrun.scheduling.config import DEFAULT_POLICY
from dagrun.scheduling.custom import Policy
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.scheduling.policies import BUILT_IN
from dagrun.tasks import modules
from dagrun.values.classes import name_of

LAST = "last"
RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")


@dataclass(frozen=True)
class Submission:
    run_id: str
    spec: RunSpec
    program: LoadedPipeline | None  # None in a resume that has only what was stored
    graph: Graph
    inputs: dict[str, bytes]
    given_policy: Policy | None = None

    def local_policy(self) -> str | Policy:
        """The run's policy, for a scheduler in this process."""
        if self.given_policy is not None:
            return self.given_policy
        if (name := self.spec.policy) in BUILT_IN:
            return name
        policies = PolicyRegistry(self._modules())
        if name.replace(":", ".") not in policies.classes:
            fix = did_you_mean(name, [*BUILT_IN, *policies.classes]) or (
                f" Use one of {', '.join(BUILT_IN)}, or include the module with its class."
            )
            raise PipelineError(f"unknown policy {name!r}.{fix}")
        return policies.make(name)

    def _modules(self) -> Iterator[ModuleType]:
        yield sys.modules["__main__"]
        specs = [*self.spec.include, *(self.program.pipeline.include if self.program else ())]
        specs += [text.partition(":")[0] for text in (self.spec.policy,) if ":" in text]
        if source := re.fullmatch(r"(.*\.py)(:[^/]*)?", self.spec.source or ""):
            specs.append(source[1])
        for spec in specs:
            with suppress(PipelineError):
                yield modules.include(spec)


def prepare(program: LoadedPipeline, options: RunOptions) -> Submission:
    modules.refuse_while_importing()
    _check(options)
    pipeline = program.pipeline
    with paused_gc():
        planned = plan_run(
            pipeline,
            program.catalog,
            params=options.get("params"),
            input=options.get("input"),
            problems=program.problems,
            folder=os.getcwd(),
        )
    graph, nonce = planned.graph, new_generation()
    name, policy = _policy(options.get("policy") or pipeline.policy or DEFAULT_POLICY)
    script = getattr(sys.modules["__main__"], "__file__", None)
    is_scripted = any(task.module == "__main__" for task in program.tasks.values())
    spec = RunSpec(
        graph.name,
        graph.nodes[graph.output].id,
        ExecutionInfo(nonce, nonce, use_memo=options.get("memo", True), stages=graph.stages),
        name,
        options.get("max_concurrent") or pipeline.max_concurrent,
        pipeline.timeout,
        options.get("keep_all", False),
        program.source,
        os.path.abspath(script) if script and is_scripted else None,
        program.include,
    )
    run_id = options.get("run_id") or os.urandom(6).hex()
    return Submission(run_id, spec, program, graph, planned.inputs, policy)


def new_generation() -> str:
    return os.urandom(8).hex()


def _check(options: RunOptions) -> None:
    known = RunOptions.__annotations__
    for name in options.keys() - known.keys():
        hint = did_you_mean(name, known) or f" The options are {', '.join(known)}."
        raise UsageError(f"unknown option {name!r}.{hint}")
    run_id, limit = options.get("run_id"), options.get("max_concurrent")
    if run_id is not None and (run_id == LAST or not RUN_ID.fullmatch(str(run_id))):
        raise UsageError(
            f"{run_id!r} cannot be a run id. Use up to 128 letters, digits, dots, dashes and "
            f"underscores, starting with a letter or a digit, and not the word {LAST!r}."
        )
    if limit is not None and (type(limit) is not int or limit < 1):
        raise UsageError(f"max_concurrent is a whole number from 1 up, not {limit!r}.")


def _policy(given: str | Policy | type[Policy]) -> tuple[str, Policy | None]:
    if isinstance(given, str):
        return given, None
    policy: object = given() if isinstance(given, type) else given
    if not isinstance(policy, Policy):
        methods = (name for name in vars(Policy) if not name.startswith("_"))
        missing = ", ".join(name for name in methods if not hasattr(policy, name))
        raise UsageError(f"{type(policy).__name__} is not a policy: it lacks {missing}.")
    return name_of(type(policy)), policy
