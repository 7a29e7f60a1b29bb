"""Taking values out of a tree, and keeping what is wrong with it."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn, TypeVar

from dagrun import limits
from dagrun.authoring.files.nodes import DocumentNode, Entries, Items, Scalar, describe, is_null
from dagrun.authoring.files.specs import ANY, MappingSpec
from dagrun.authoring.references import check_name
from dagrun.errors import PipelineError, Problem, did_you_mean
from dagrun.model.pipeline import Location

T = TypeVar("T")

# What other tools call our keys. Spelling alone would not suggest these.
_SYNONYMS = {
    "after": "needs",
    "args": "with",
    "condition": "when",
    "dependencies": "needs",
    "depends_on": "needs",
    "if": "when",
    "jobs": "steps",
    "kwargs": "with",
    "name": "id",
    "parameters": "params",
    "run": "shell",
    "script": "shell",
    "tasks": "steps",
    "vars": "variables",
    "when": "condition",
}
_MOST_KEYS_LISTED = 12


class LimitReached(Exception):
    """Reading stops here. The reason is among the problems."""


class ReadState:
    """The problems and the counts so far, over a file and all the files that it uses."""

    def __init__(self) -> None:
        self.faults = 0  # counts repeats too, so a change shows that a part was faulty
        self.steps = 0
        self.depth = 0
        self.deepest = 0
        self._problems: dict[Problem, None] = {}

    @property
    def problems(self) -> list[Problem]:
        files = {file: n for n, file in enumerate(dict.fromkeys(p.file for p in self._problems))}
        return sorted(self._problems, key=lambda p: (files[p.file], p.line or math.inf))

    def report(self, *problems: Problem) -> None:
        for problem in problems:
            self.faults += 1
            self._problems[problem] = None
            if self.faults == limits.PROBLEMS:
                self.stop(Problem(f"stopped after {self.faults:,} problems.", problem.file))

    def stop(self, problem: Problem) -> NoReturn:
        self._problems[problem] = None
        raise LimitReached

    def count_steps(self, count: int, location: Location) -> None:
        self.steps += count
        if self.steps > limits.STEPS:
            self.stop(
                location.problem(
                    f"the pipeline has over {limits.STEPS:,} steps, counting nested ones. "
                    "Use for_each for repeated work."
                )
            )

    def reach(self, depth: int, location: Location) -> None:
        self.deepest = max(self.deepest, depth)
        if depth > limits.PIPELINE_DEPTH:
            self.stop(location.problem(f"pipelines are nested over {limits.PIPELINE_DEPTH} deep."))

    @contextmanager
    def deeper(self, location: Location) -> Iterator[None]:
        self.reach(self.depth + 1, location)
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1


class MappingFields(dict[str, DocumentNode]):
    """The keys of a mapping that fit its spec, and which of the spec's kinds it is."""

    __slots__ = ("kind",)
    kind: str


class SourceFile:
    """One file. Its methods raise on a fault, and `attempt` reports the fault and goes on."""

    def __init__(self, path: Path, state: ReadState) -> None:
        self.path = path
        self.state = state
        self._file = str(path)

    def location(self, node: DocumentNode) -> Location:
        return Location(self._file, node.line)

    def report(self, node: DocumentNode, message: str) -> None:
        self.state.report(self.location(node).problem(message))

    def fail(self, node: DocumentNode, message: str) -> NoReturn:
        raise PipelineError(self.location(node).problem(message))

    def attempt(self, read: Callable[..., T], *args: object) -> T | None:
        try:
            return read(*args)
        except PipelineError as error:
            self.state.report(*error.problems)
            return None

    def optional(
        self, fields: MappingFields, key: str, read: Callable[[SourceFile, DocumentNode, str], T]
    ) -> T | None:
        """Read a key's value. None if it is absent, or faulty and now reported."""
        return self.attempt(read, self, fields[key], key) if key in fields else None

    def checked(self, node: DocumentNode, what: str, convert: Callable[[], T]) -> T:
        """Give a location to the `ValueError` of a conversion."""
        try:
            return convert()
        except ValueError as error:
            self.fail(node, f"bad {what}: {error}")

    def text(self, node: DocumentNode, what: str) -> str:
        if not isinstance(node, Scalar) or is_null(node):
            self.fail(node, f"{what} must be text, not {describe(node)}.")
        return node.text

    def name(self, node: DocumentNode, what: str) -> str:
        name = node.text if isinstance(node, Scalar) else self.text(node, f"a {what}'s name")
        try:
            check_name(name, what)
        except ValueError as error:
            self.fail(node, str(error))
        return name

    def items(self, node: DocumentNode, what: str) -> list[DocumentNode]:
        if not isinstance(node, Items):
            self.fail(
                node, f"{what} must be a list, not {describe(node)}. Start each entry with -."
            )
        return node.items

    def entries(self, node: DocumentNode, what: str) -> list[tuple[Scalar, DocumentNode]]:
        if not isinstance(node, Entries):
            self.fail(node, f"{what} must be a mapping of `key: value`, not {describe(node)}.")
        return list(node.entries.values())

    def fields(self, node: DocumentNode, spec: MappingSpec, what: str) -> MappingFields:
        """Check a mapping against its spec. Unknown keys are reported and left out."""
        fields = MappingFields()
        unknown = False
        for key, value in self.entries(node, what):
            name = key.text
            if name not in spec.keys:
                if name == "description" or name.startswith("x-"):
                    continue
                unknown = True
                name = self._report_unknown_key(key, spec, what)
            if name and (spec.keys[name] is ANY or not is_null(value)):
                fields.setdefault(name, value)
        kinds = [name for name in fields if name in spec.kinds]
        missing = [repr(name) for name in spec.required if name not in fields]
        if spec.kinds and not kinds:
            missing.append(f"one of {', '.join(spec.kinds)}")
        if missing and unknown:
            raise PipelineError  # most likely misspelt, and so already reported
        if missing:
            self.fail(node, f"{what} needs {' and '.join(missing)}.")
        if len(kinds) > 1:
            self.fail(node, f"{what} has both {kinds[0]!r} and {kinds[1]!r}. Keep one.")
        if kinds:
            fields.kind = kinds[0]
            self._drop_strays(fields, spec, what)
        return fields

    def _report_unknown_key(self, key: Scalar, spec: MappingSpec, what: str) -> str:
        """Report an unknown key. Return the known one if it differs only in case or dashes."""
        same = next((name for name in spec.keys if _bare(name) == _bare(key.text)), "")
        synonym = same or _SYNONYMS.get(key.text.lower(), "")
        if synonym in spec.keys:
            hint = f" Did you mean {synonym!r}?"
        elif key.text in spec.misplaced:
            hint = spec.misplaced[key.text]
        elif key.text.partition(":")[0] in spec.keys:
            hint = " Put a space after the colon."
        else:
            hint = did_you_mean(key.text, spec.keys) or _choices(spec)
        self.report(key, f"unknown {spec.noun} {reprlib.repr(key.text)} in {what}.{hint}")
        return same

    def _drop_strays(self, fields: MappingFields, spec: MappingSpec, what: str) -> None:
        for name in sorted(spec.companions.intersection(fields)):
            if name not in spec.kinds[fields.kind]:
                owners = " or ".join(kind for kind, own in spec.kinds.items() if name in own)
                self.report(
                    fields.pop(name), f"in {what}, {name!r} goes with {owners}, not {fields.kind}."
                )


def _bare(key: str) -> str:
    return key.casefold().replace("_", "").replace("-", "")


def _choices(spec: MappingSpec) -> str:
    if len(spec.keys) <= _MOST_KEYS_LISTED:
        return f" It takes {', '.join(spec.keys)}."
    return " Remove it, or start it with x- to have it ignored."
