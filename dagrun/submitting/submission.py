"""A run that is planned and checked, and not yet started."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType

from msgspec import structs

from dagrun.authoring.loaded import LoadedPipeline
from dagrun.authoring.run_options import RunOptions
from dagrun.errors import PipelineError, UsageError, did_you_mean
from dagrun.model.actions import Call
from dagrun.model.batches import ExecutionInfo
from dagrun.model.graph import Graph
from dagrun.model.runs import RunSpec
from dagrun.pacing import paused_gc
from dagrun.planning import plan_run
from dagrun.scheduling.config import DEFAULT_POLICY
from dagrun.scheduling.custom import Policy
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.scheduling.policies import BUILT_IN
from dagrun.store.formats import format_needed
from dagrun.tasks import modules
from dagrun.tasks.closures import closure_digest
from dagrun.tasks.definition import TaskDefinition
from dagrun.values.classes import name_of

LAST = "last"
GENERATED_ID = re.compile(r"[0-9a-f]{12}")
RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")


@dataclass(frozen=True, kw_only=True)
class Submission:
    run_id: str
    spec: RunSpec
    loaded: LoadedPipeline | None  # None in a resume of the stored graph
    graph: Graph
    inputs: dict[str, bytes]  # the encoded parameters and input, by key
    given_policy: Policy | None = None  # set if the policy was given as a class or an object

    def called_tasks(self) -> Mapping[str, TaskDefinition]:
        """The tasks that the run calls and that this process has the code of, by name."""
        if self.loaded is None:
            return {}
        if not self.loaded.catalog:
            return self.loaded.tasks
        # A pipeline file is loaded with every task that is imported, called or not.
        actions = (node.work.action for node in self.graph.nodes)
        called = {action.task for action in actions if isinstance(action, Call)}
        return {name: task for name, task in self.loaded.tasks.items() if name in called}

    def local_policy(self) -> str | Policy:
        """The run's policy, for a scheduler in this process."""
        if self.given_policy is not None:
            return self.given_policy
        if (name := self.spec.policy) in BUILT_IN:
            return name
        policies = PolicyRegistry(self._policy_modules())
        if name.replace(":", ".") not in policies.classes:
            fix = did_you_mean(name, [*BUILT_IN, *policies.classes]) or (
                f" Use one of {', '.join(BUILT_IN)}, or include the module with its class."
            )
            raise PipelineError(f"unknown policy {name!r}.{fix}")
        return policies.make(name)

    def _policy_modules(self) -> Iterator[ModuleType]:
        """The modules that may hold the class of the run's policy."""
        yield sys.modules["__main__"]
        specs = [*self.spec.include, *(self.loaded.pipeline.include if self.loaded else ())]
        specs += [text.partition(":")[0] for text in (self.spec.policy,) if ":" in text]
        if source := re.fullmatch(r"(.*\.py)(:[^/]*)?", self.spec.source or ""):
            specs.append(source[1])
        for spec in specs:
            with suppress(PipelineError):
                yield modules.include(spec)


def prepare(loaded: LoadedPipeline, options: RunOptions) -> Submission:
    """Check the options and plan the run. This needs no store."""
    modules.refuse_while_importing()
    _check_options(options)
    pipeline = loaded.pipeline
    with paused_gc():
        planned = plan_run(
            pipeline,
            loaded.catalog,
            params=options.get("params"),
            input=options.get("input"),
            problems=loaded.problems,
            folder=os.getcwd(),
        )
    closures = {key: closure_digest(t.function) for key, t in loaded.tasks.items() if t.is_closure}
    graph, generation = structs.replace(planned.graph, closures=closures), new_generation()
    policy_name, given_policy = _name_and_instance(
        options.get("policy") or pipeline.policy or DEFAULT_POLICY
    )
    script = getattr(sys.modules["__main__"], "__file__", None)
    has_script_tasks = any(task.module == "__main__" for task in loaded.tasks.values())
    spec = RunSpec(
        name=graph.name,
        output_key=graph.nodes[graph.output].id,
        execution=ExecutionInfo(
            nonce=generation,  # it keeps the first generation through every resume
            generation=generation,
            use_memo=options.get("memo", True),
            stages=graph.stages,
            format=format_needed(graph),
            pipeline=graph.name,
        ),
        policy=policy_name,
        max_concurrent=options.get("max_concurrent") or pipeline.max_concurrent,
        timeout=pipeline.timeout,
        keep_all=options.get("keep_all", False),
        source=loaded.source,
        script=os.path.abspath(script) if script and has_script_tasks else None,
        include=loaded.include,
        is_id_chosen=bool(options.get("run_id")),
    )
    return Submission(
        run_id=options.get("run_id") or os.urandom(6).hex(),
        spec=spec,
        loaded=loaded,
        graph=graph,
        inputs=planned.inputs,
        given_policy=given_policy,
    )


def new_generation() -> str:
    return os.urandom(8).hex()


def _check_options(options: RunOptions) -> None:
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


def _name_and_instance(given: str | Policy | type[Policy]) -> tuple[str, Policy | None]:
    if isinstance(given, str):
        return given, None
    policy: object = given() if isinstance(given, type) else given
    if not isinstance(policy, Policy):
        methods = (name for name in vars(Policy) if not name.startswith("_"))
        missing = ", ".join(name for name in methods if not hasattr(policy, name))
        raise UsageError(f"{type(policy).__name__} is not a policy: it lacks {missing}.")
    return name_of(type(policy)), policy
