"""`Client`: a connection to a cluster."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import TracebackType
from typing import Self, Unpack

from msgspec import msgpack, structs

from dagrun.authoring.dag import Dag
from dagrun.authoring.loading import NONE_SERVED, Served, Source, load
from dagrun.authoring.shipping import Shipment, pack, ship
from dagrun.client.options import RunOptions
from dagrun.client.request import LAST, RUN_ID, Request, prepare
from dagrun.client.resuming import prepare_resume
from dagrun.client.run import PATIENCE_SECONDS, Run
from dagrun.errors import PipelineError, UsageError, did_you_mean
from dagrun.model.graph import CODE_KEY, PLAN_KEY
from dagrun.model.pipeline import Call
from dagrun.model.runs import RunHead
from dagrun.scheduling.policies import BUILT_IN
from dagrun.settings import Settings
from dagrun.store import Store
from dagrun.store.link import retrying
from dagrun.store.runs import Rewind


class Client:
    """Submits runs to the cluster at a Redis URL. Threads may share one.

    `allow_pickle` lets results hold pickled values, which is to trust whoever can write to Redis.
    """

    # The workers are the user's own, on this machine, and the store lasts only while it is open.
    _is_embedded = False

    def __init__(
        self, url: str, *, namespace: str | None = None, allow_pickle: bool = False
    ) -> None:
        self._store = Store(Settings.from_env(url, namespace))
        self._allow_pickle = allow_pickle

    def submit(
        self,
        pipeline: Dag | str | os.PathLike[str],
        /,
        *,
        include: Sequence[str] = (),
        **options: Unpack[RunOptions],
    ) -> Run:
        """Start a Dag, a pipeline file or `FILE.py[:DAG]`. `include` is as `-I`."""
        served = NONE_SERVED if isinstance(pipeline, Dag) else self._served()
        return self._submit(prepare(load(pipeline, include, served), options))

    def get(self, run: str) -> Run:
        """Find a run by its id, by a unique prefix of it, or as `last`."""
        return Run(self, retrying(lambda: self._find(run), PATIENCE_SECONDS))

    def close(self) -> None:
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {self._store.link.where}>"

    def _abort(self) -> None:
        """Close without waiting for anything."""
        self.close()

    def _find(self, run: str) -> str:
        runs = self._store.runs
        runs.check_format()
        if run != LAST and RUN_ID.fullmatch(run) and runs.head(run):
            return run
        ids = runs.ids()
        matches = ids[:1] if run == LAST else [id for id in ids if run and id.startswith(run)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise UsageError(
                f"{run!r} starts several runs' ids: {', '.join(matches[:5])}. Give more."
            )
        if not ids:
            raise UsageError("there are no runs here yet. Start one with `dagrun submit`.")
        hint = did_you_mean(run, ids) or " `dagrun runs` lists them; old ones expire."
        raise UsageError(f"there is no run {run!r}.{hint}")

    def _served(self) -> Served | None:
        """The tasks that the workers have by themselves, or None if no worker is up to say."""
        if self._is_embedded:
            return NONE_SERVED
        workers = retrying(self._store.members.live_workers, PATIENCE_SECONDS)
        served = {name: options for w in workers for name, options in w.task_options.items()}
        return served if workers else None

    def _submit(self, request: Request) -> Run:
        is_new = self._write(request, {})
        return Run(self, request.run_id, request.graph if is_new else None, is_new=is_new)

    def _resume(self, head: RunHead, source: Source | None, start: str | None) -> None:
        resumption = prepare_resume(
            self._store, head, source, start, served=self._served(), allow_pickle=self._allow_pickle
        )
        if not self._write(resumption.request, resumption.shipments, resumption.rewind):
            raise UsageError(f"run {head.run_id} has just been resumed or deleted by someone else.")

    def _write(
        self, request: Request, shipments: Mapping[str, Shipment], rewind: Rewind | None = None
    ) -> bool:
        shipments = {**shipments, **self._shipments(request)}
        facts = structs.replace(request.spec.facts, shipped=frozenset(shipments))
        request = replace(request, spec=structs.replace(request.spec, facts=facts))
        if request.spec.policy not in BUILT_IN:
            request = self._with_policy_in_place(request, is_resume=rewind is not None)
        values = request.inputs | {PLAN_KEY: msgpack.encode(request.graph)}
        if shipments:
            values[CODE_KEY] = pack(shipments)
        submit = self._store.runs.submit
        return retrying(
            lambda: submit(request.run_id, request.spec, values, rewind), PATIENCE_SECONDS
        )

    def _shipments(self, request: Request) -> dict[str, Shipment]:
        """Embedded workers get all the code. A cluster gets only what it could never import."""
        if (program := request.program) is None:
            return {}
        tasks = dict(program.tasks)
        if program.catalog:  # it has every task in sight, called or not
            actions = (node.work.action for node in request.graph.nodes)
            called = {action.task for action in actions if isinstance(action, Call)}
            tasks = {name: task for name, task in tasks.items() if name in called}
        if self._is_embedded:
            return {name: ship(task) for name, task in tasks.items()}
        unimportable = {name: task for name, task in tasks.items() if not task.is_importable}
        shipments, served = {}, (self._served() if unimportable else None) or ()
        for name, task in unimportable.items():
            if task.is_closure:
                shipments[name] = ship(task)
            elif name not in served:
                with suppress(PipelineError):  # a worker that starts later may have it by name
                    shipments[name] = ship(task)
        return shipments

    def _with_policy_in_place(self, request: Request, *, is_resume: bool) -> Request:
        """Check that the coordinator will be able to make the run's policy from its name."""
        name, given = request.spec.policy, request.given_policy
        if given and inspect.signature(type(given)).parameters and vars(given) != _defaults(given):
            raise UsageError(
                f"the coordinator makes its own {type(given).__name__}, with no arguments, so this "
                "one's settings would be lost. Put them in a subclass, or in the steps' `meta`."
            )
        known = retrying(self._store.members.policies, PATIENCE_SECONDS)
        if name.replace(":", ".") not in (known or ()):
            hint = did_you_mean(name, [*BUILT_IN, *(known or ())])
            if hint or known is not None:
                fix = " Start the coordinator with -I and the module that holds its class."
                raise PipelineError(f"unknown policy {name!r}.{hint or fix}")
        return request


def _defaults(policy: object) -> dict[str, object] | None:
    try:
        return vars(type(policy)())
    except TypeError:
        return None
