"""How an extension adds kinds of step, and top-level keys, to pipeline files.

Finding the extensions takes time, so a file with only the core's keys never looks for them.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

from dagrun import extensions
from dagrun.authoring.files.grammar import HOOK, PIPELINE, STEP
from dagrun.authoring.files.nodes import DocumentNode, Entries
from dagrun.authoring.files.source import MappingFields, SourceFile
from dagrun.authoring.files.specs import MappingSpec, ref
from dagrun.extensions import Extension
from dagrun.model.option_types import Schema
from dagrun.model.pipeline import Pipeline, Step


class Dialect(Protocol):
    """Reads one file's uses of an extension. It reports faults through `source`."""

    def __init__(self, source: SourceFile, sections: Mapping[str, DocumentNode]) -> None: ...

    def step(self, outline: Step, kind: str, node: DocumentNode, is_hook: bool) -> Step:
        """Give a step its action, and any `reads` and `writes`. The core has read the rest."""

    def finish(self, pipeline: Pipeline) -> Pipeline:
        """Add any steps and notes to the whole pipeline."""

    @staticmethod
    def definitions() -> Mapping[str, Schema]:
        """JSON Schema definitions: one named as each kind and section, and those they refer to."""


class Dialects:
    """The dialects of one file, each made when the file first uses it."""

    def __init__(self, source: SourceFile) -> None:
        self._source = source
        self._top = MappingFields()
        self._made: dict[str, Dialect] = {}

    def top_level(self, root: DocumentNode) -> MappingFields:
        self._top = self.fields(root, PIPELINE, "the pipeline")
        return self._top

    def fields(self, node: DocumentNode, spec: MappingSpec, what: str) -> MappingFields:
        keys = node.entries.keys() - spec.keys.keys() if isinstance(node, Entries) else ()
        is_foreign = any(key != "description" and not key.startswith("x-") for key in keys)
        return self._source.fields(node, extended(spec) if is_foreign else spec, what)

    def step(self, outline: Step, fields: MappingFields, is_hook: bool) -> Step:
        owner = next(each for each in extensions.installed() if fields.kind in each.kinds)
        return self._dialect(owner).step(outline, fields.kind, fields[fields.kind], is_hook)

    def finish(self, pipeline: Pipeline) -> Pipeline:
        if foreign := self._top.keys() - PIPELINE.keys.keys():
            for extension in extensions.installed():
                if not foreign.isdisjoint(extension.sections):
                    self._dialect(extension)
        for dialect in self._made.values():
            pipeline = dialect.finish(pipeline)
        return pipeline

    def _dialect(self, extension: Extension) -> Dialect:
        if extension.dialect not in self._made:
            sections = {key: self._top[key] for key in extension.sections if key in self._top}
            self._made[extension.dialect] = _class_of(extension)(self._source, sections)
        return self._made[extension.dialect]


def extended(spec: MappingSpec) -> MappingSpec:
    """A spec, with the keys that extensions add to it."""
    installed = extensions.installed()
    kinds = [kind for each in installed for kind in each.kinds if spec is STEP or spec is HOOK]
    sections = [key for each in installed for key in each.sections if spec is PIPELINE]
    added = {key: ref(key) for key in (*kinds, *sections)}
    if not added:
        return spec
    return replace(spec, keys=spec.keys | added, kinds=spec.kinds | dict.fromkeys(kinds, ()))


def added_definitions() -> dict[str, Schema]:
    classes = (_class_of(each) for each in extensions.installed() if each.dialect)
    return {name: schema for cls in classes for name, schema in cls.definitions().items()}


def _class_of(extension: Extension) -> type[Dialect]:
    found: type[Dialect] = pkgutil.resolve_name(extension.dialect)
    return found
