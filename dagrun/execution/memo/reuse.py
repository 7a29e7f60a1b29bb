"""Take a step's output from the memo, or else store the one that it makes, and say why it ran."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from msgspec import Struct, msgpack

from dagrun.execution.context import context
from dagrun.execution.evaluation import EvaluationError, Evaluator
from dagrun.execution.failures import storable
from dagrun.execution.memo import files
from dagrun.execution.memo.files import Listing, StepFiles
from dagrun.execution.memo.fingerprint import Incomparable, digest
from dagrun.execution.memo.recipes import Identity, Origin, Recipe
from dagrun.execution.secrets import scrub
from dagrun.model.batches import StepRequest
from dagrun.model.graph import template_of
from dagrun.values import Encoded

_NOT_STORED = "it cannot be memoized"


class Memo(Protocol):
    def get(self, key: str) -> Encoded | None: ...
    def put(self, key: str, data: Encoded, seconds: float) -> None: ...


class _Entry(Struct, frozen=True):
    """What the memo has under a recipe's key."""

    output: bytes
    written: Listing
    origin: Origin | None


class MemoMiss(Struct, frozen=True):
    """The step must run. `store` takes its output, and returns why it had to."""

    store: Callable[[bytes], str]


@dataclass(kw_only=True)
class MemoizedStep:
    """One attempt at a step that has `memoize`."""

    memo: Memo
    pipeline: str
    request: StepRequest
    evaluator: Evaluator
    passwords: Sequence[str]
    may_reuse: bool

    def look_up(self, identify: Callable[[], Identity]) -> Encoded | MemoMiss:
        """The output of an earlier run, if the step need not run again."""
        try:
            identity = identify()
            step_files = self._files(identity)
            recipe = _recipe(identity, step_files)
            key, entry = self._entry(recipe.key, identity.origin)
            written = step_files.written() if entry and self.may_reuse else []
        except Incomparable as error:
            cause = f"{_NOT_STORED}: {error}"
            return MemoMiss(lambda output: storable(self._masked(cause)))
        found = self._reusable(entry, written, identity, step_files) if self.may_reuse else None
        if found is not None:
            self._note(recipe, step_files)
            return found
        cause = self._cause(recipe, entry, written, step_files)

        def store(output: bytes) -> str:
            refusal = self._store(key, output, recipe, identity, step_files)
            return storable(self._masked(cause + refusal))

        return MemoMiss(store)

    def _files(self, identity: Identity) -> StepFiles:
        work, value = self.request.work, self.evaluator.value
        try:
            reads = [path for expr in work.reads for path in value(expr)]
            writes = [path for expr in work.writes for path in value(expr)]
        except EvaluationError as error:
            raise Incomparable(f"one of its paths has no value: {error}") from None
        reads, writes = sorted({*reads, *identity.reads}), sorted({*writes, *identity.writes})
        return StepFiles(reads, writes, identity.cwd, self._masked)

    def _masked(self, text: str) -> str:
        return scrub(text, self.request.work, self.passwords)

    @property
    def _seconds(self) -> float:
        return self.request.memoize or 0

    def _entry(self, key: str, origin: Origin | None) -> tuple[str, _Entry | None]:
        """The key to store the output under, and what is there now."""
        data = self.memo.get(key)
        entry = None if data is None else msgpack.decode(data, type=_Entry)
        if entry and origin and entry.origin and not origin.is_same_task(entry.origin):
            return self._entry(digest(key, origin.place).hex(), None)
        return key, entry

    def _reusable(
        self, entry: _Entry | None, written: Listing, identity: Identity, step_files: StepFiles
    ) -> Encoded | None:
        if entry:
            return entry.output if files.is_same(entry.written, written) else None
        if step_files.reads or step_files.writes:
            return None
        key = identity.legacy_key()
        return self.memo.get(key) if key else None

    def _store(
        self, key: str, output: bytes, recipe: Recipe, identity: Identity, step_files: StepFiles
    ) -> str:
        """Return what to add to the cause, if the output must not be stored."""
        if context().cancelled:  # a task that was told to stop may have returned early
            return ""
        try:
            identity.check_imports()
            step_files.check_inputs()
            entry = _Entry(output, step_files.written(), identity.origin)
        except Incomparable as error:
            return f"; {_NOT_STORED}: {error}"
        self.memo.put(key, msgpack.encode(entry), self._seconds)
        self._note(recipe, step_files)
        return ""

    # Each step's latest recipe is kept too. It serves only to say what has changed.

    def _note(self, recipe: Recipe, step_files: StepFiles) -> None:
        # It outlasts the output, so that an expired one is not taken for a first run.
        self.memo.put(self._note_key(step_files), msgpack.encode(recipe), 2 * self._seconds)

    def _note_key(self, step_files: StepFiles) -> str:
        # An item may have another index in the next run, but it will have the same outputs.
        if outputs := [os.path.abspath(path) for path in step_files.writes]:
            return digest("latest", outputs, template_of(self.request.key)).hex()
        return digest("latest", self.pipeline, self.request.key).hex()

    def _cause(
        self, recipe: Recipe, entry: _Entry | None, written: Listing, step_files: StepFiles
    ) -> str:
        if not self.may_reuse:
            return "a fresh run was asked for, with --no-memo or --from"
        data = self.memo.get(self._note_key(step_files))
        causes = [] if data is None else [*recipe.changes_since(msgpack.decode(data, type=Recipe))]
        if entry and not causes:
            causes = [f"its output {change}" for change in files.changes(entry.written, written)]
        if causes:
            return ", and ".join(causes)
        return "it has no earlier result" if data is None else "its earlier result is gone"


def _recipe(identity: Identity, step_files: StepFiles) -> Recipe:
    paths = digest(step_files.reads, step_files.writes)
    return Recipe(identity.parts | {"paths": paths}, step_files.read())
