"""Data steps, `lookups` and `column_sets` in pipeline files."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from msgspec.structs import replace
from pydantic import ValidationError
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, models_json_schema

from dagrun.authoring.files import values
from dagrun.authoring.files.nodes import DocumentNode, Entries, Items
from dagrun.authoring.files.source import SourceFile
from dagrun.authoring.files.specs import any_of, list_of, mapping_of, ref
from dagrun.authoring.references import dict_expression, list_expression
from dagrun.errors import PipelineError, Problem, did_you_mean
from dagrun.model.actions import Call
from dagrun.model.expressions import Apply, Const, Expr, Ref, const
from dagrun.model.option_types import Schema
from dagrun.model.options import Options
from dagrun.model.pipeline import Pipeline, Step
from dagrun.tables.authoring.compiling import SPECS, InvalidSpec, compile_step
from dagrun.tables.authoring.lookups import DeclaredLookup, SharedLookups, step_id_of
from dagrun.tables.extension import STEP_KINDS, require_extra, task_name
from dagrun.tables.spec.base import KeyPath, RuntimeValue, SqlCollector, faults_in
from dagrun.tables.spec.shaping import ColumnSet, KeyColumns
from dagrun.tables.sqltext import tables_in

# They can depend on the time, or on a file that only their SQL names, so `defaults` never memoize.
_NOT_MEMOIZED = Options(memoize=0)


class _SchemaGenerator(GenerateJsonSchema):
    def normalize_name(self, name: str) -> str:
        """The names under `$defs` are public, and one of them differs from its class's name."""
        return "Keys" if name == KeyColumns.__name__ else super().normalize_name(name)


class TableDialect:
    """Compiles the data steps of one file to calls of the tasks in `dagrun.tables.tasks`."""

    def __init__(self, source: SourceFile, sections: Mapping[str, DocumentNode]) -> None:
        try:
            require_extra(ValueError)
        except ValueError as error:  # with no line number, so that the repeats merge into one
            raise PipelineError(Problem(str(error), str(source.path))) from None
        self._source = source
        self._lookups = SharedLookups()
        # An invalid entry is kept as None, so that its uses are not reported as unknown names.
        self._lookup_specs = {
            name.text: source.attempt(self._lookup, name, node)
            for name, node in self._section(sections, "lookups")
        }
        self._column_sets = {
            name.text: source.attempt(self._column_set, f"column set {name.text!r}", node)
            for name, node in self._section(sections, "column_sets")
        }

    def step(self, outline: Step, kind: str, node: DocumentNode, is_hook: bool) -> Step:
        what = f"a {kind} hook" if is_hook else f"step {outline.id!r}"
        given, used = self._data(node, what), []
        if isinstance(given, str | RuntimeValue) and kind == "sql":
            given = {"query": given}
        if isinstance(given, dict):
            if isinstance(names := given.get("lookups"), str | list):
                used = list(map(str, names if isinstance(names, list) else [names]))
                given["lookups"] = {n: self._use_of(n, node, is_hook) for n in used}
            naming = given.get("naming")
            if isinstance(naming, dict) and isinstance(name := naming.get("column_set"), str):
                at = _node_at(node, ("naming", "column_set"))
                naming["column_set"] = self._shared(self._column_sets, name, "column_sets", at)
            if unlisted := self._unlisted_lookups(kind, given):
                used += unlisted
                added = {name: self._use_of(name, node, is_hook) for name in unlisted}
                given["lookups"] = given.get("lookups", {}) | added
        step = self._compiled(outline, kind, given, node, what)
        if is_hook and SPECS[kind].is_read_only:
            # Its paths make no edges, because it may look at a table that a later step writes.
            step = replace(step, reads=outline.reads)
        self._lookups.note_use(step, used, is_hook)
        return step

    def finish(self, pipeline: Pipeline) -> Pipeline:
        return self._lookups.added_to(pipeline)

    @staticmethod
    def definitions() -> dict[str, Schema]:
        mode: JsonSchemaMode = "validation"
        models = [(model, mode) for model in (*SPECS.values(), ColumnSet)]
        _, schema = models_json_schema(models, schema_generator=_SchemaGenerator)
        found: dict[str, Schema] = schema["$defs"]
        name: Schema = {"type": "string"}
        for owner, key, by_name in (
            ("TableSpec", "lookups", any_of(name, list_of(name))),
            ("QuerySpec", "lookups", any_of(name, list_of(name))),
            ("Naming", "column_set", name),
        ):
            properties = found[owner]["properties"]
            properties[key] = any_of(by_name, properties[key])
        return found | {
            **{kind: ref(SPECS[kind].__name__) for kind in STEP_KINDS},
            "lookups": mapping_of(ref("SharedLookup")),
            "column_sets": mapping_of(ref("ColumnSet")),
        }

    def _section(self, sections: Mapping[str, DocumentNode], key: str) -> list[Any]:
        source = self._source
        return (source.attempt(source.entries, sections[key], key) or []) if key in sections else []

    def _lookup(self, key: DocumentNode, node: DocumentNode) -> dict[str, Any]:
        name = self._source.name(key, "lookup")
        what, location = f"lookup {name!r}", self._source.location(key)
        given: dict[str, Any] = self._data(node, what)
        outline = Step(step_id_of(name), Call(""), location=location)
        step = self._compiled(outline, "lookup", given, node, what)
        if "params" in given:
            message = f"{what}: write each reference in the `filter` itself, in place of `params`."
            self._source.fail(_node_at(node, ("params",)), message)
        self._lookups.declared[name] = DeclaredLookup(step, given.pop("read", "once") == "once")
        return given

    def _column_set(self, what: str, node: DocumentNode) -> object:
        given = self._data(node, what)
        try:
            ColumnSet.model_validate(given, context=SqlCollector())
        except ValidationError as error:
            raise self._located_error(faults_in(error), node, what) from None
        return given

    def _unlisted_lookups(self, kind: str, given: dict[str, Any]) -> list[str]:
        """The file's lookups that a step's SQL uses, though the step does not list them."""
        if not self._lookup_specs or "lookups" not in SPECS[kind].model_fields:
            return []
        try:
            compiled = compile_step(kind, given)
        except InvalidSpec:
            return []  # `step` compiles the spec again, and reports the errors then
        own = {name.lower() for key in ("sources", "lookups") for name in given.get(key, ())}
        named = {name for query in compiled.queries for name in tables_in(query)} - own
        return [name for name in self._lookup_specs if name.lower() in named]

    def _use_of(self, name: str, node: DocumentNode, is_hook: bool) -> object:
        """A reference to the step that reads a lookup once, or else the lookup's own spec."""
        given = self._shared(self._lookup_specs, name, "lookups", _node_at(node, ("lookups",)))
        if is_hook or not self._lookups.declared[name].is_read_once:
            return given
        return RuntimeValue(Ref("steps", step_id_of(name)))

    def _shared(
        self, section: Mapping[str, object], name: str, key: str, node: DocumentNode
    ) -> object:
        if name not in section:
            hint = did_you_mean(name, section) or " Declare it there, at the top of this file."
            self._source.fail(node, f"{name!r} is not among the `{key}`.{hint}")
        if section[name] is None:
            self._source.state.faults += 1  # the error was reported at the declaration
            raise PipelineError
        return section[name]

    def _data(self, node: DocumentNode, what: str) -> Any:
        faults = self._source.state.faults
        expr = values.expression(self._source, node, what)
        if self._source.state.faults > faults:
            raise PipelineError  # a bad reference, which has been reported
        return _from_expression(expr)

    def _compiled(
        self, outline: Step, kind: str, given: object, node: DocumentNode, what: str
    ) -> Step:
        try:
            compiled = compile_step(kind, given)
        except InvalidSpec as error:
            raise self._located_error(error.faults, node, what) from None
        return replace(
            outline,
            action=Call(task_name(kind), (), (("spec", _to_expression(compiled.spec)),)),
            options=outline.options.over(_NOT_MEMOIZED),
            reads=(*outline.reads, *map(_to_expression, compiled.reads)),
            writes=(*outline.writes, *map(_to_expression, compiled.writes)),
        )

    def _located_error(
        self, faults: Iterable[tuple[KeyPath, str]], node: DocumentNode, what: str
    ) -> PipelineError:
        location = self._source.location
        problems = (location(_node_at(node, at)).problem(f"{what}: {text}") for at, text in faults)
        return PipelineError(*problems)


def _node_at(node: DocumentNode, location: KeyPath) -> DocumentNode:
    """The deepest node on a key path. A short form has fewer levels than its model has."""
    nearest = node
    for part in location:
        if isinstance(node, Entries) and str(part) in node.entries:
            nearest, node = node.entries[str(part)]
        elif isinstance(node, Items) and isinstance(part, int) and part < len(node.items):
            nearest = node = node.items[part]
    return nearest


def _from_expression(expr: Expr) -> Any:
    """Turn an expression into plain data, with a `RuntimeValue` for each reference."""
    match expr:
        case Const():
            return expr.value
        case Apply("list", items):
            return list(map(_from_expression, items))
        case Apply("dict", parts):
            flat = list(map(_from_expression, parts))
            return dict(zip(flat[::2], flat[1::2], strict=True))
    return RuntimeValue(expr)


def _to_expression(value: object) -> Expr:
    if isinstance(value, dict):
        return dict_expression({key: _to_expression(item) for key, item in value.items()})
    if isinstance(value, list):
        return list_expression(list(map(_to_expression, value)))
    return value.expr if isinstance(value, RuntimeValue) else const(value)
