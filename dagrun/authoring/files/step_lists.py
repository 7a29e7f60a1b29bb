"""Reads a step list, the form that tool gateways use, into an ordinary pipeline."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache

from msgspec.structs import replace

from dagrun import limits
from dagrun.authoring.files import grammar, parts, values
from dagrun.authoring.files.nodes import DocumentNode, Entries, Scalar, describe
from dagrun.authoring.files.pipelines import placeholder
from dagrun.authoring.files.source import MappingFields, SourceFile
from dagrun.authoring.references import dict_expression
from dagrun.errors import did_you_mean
from dagrun.model.actions import Call
from dagrun.model.expressions import NULL, Expr, Ref, apply, const
from dagrun.model.options import Options
from dagrun.model.pipeline import Location, Nested, Pipeline, Step

_INPUT, _ITEM = Ref("input"), Ref("item")
_WHOLE = "$"


def is_step_list(root: DocumentNode) -> bool:
    return isinstance(root, Entries) and any(key.lower() == "pipeline" for key in root.entries)


def read_step_list(source: SourceFile, root: DocumentNode) -> Pipeline:
    fields = source.fields(root, grammar.STEP_LIST_FILE, "a step list")
    name = source.optional(fields, "name", SourceFile.text) or source.path.stem
    include = source.optional(fields, "include", parts.includes) or ()
    return replace(_pipeline(source, name, fields["pipeline"]), include=include)


def _pipeline(source: SourceFile, name: str, node: DocumentNode) -> Pipeline:
    listed = source.items(source.fields(node, grammar.STEP_LIST, "pipeline")["steps"], "steps")
    source.state.count_steps(len(listed), source.location(node))
    steps: list[Step] = []
    earlier: dict[str, None] = {}
    for item in listed:
        previous = Ref("steps", steps[-1].id) if steps else _INPUT
        step = source.attempt(_listed_step, source, item, previous, earlier)
        if step := step or _placeholder_for(source, item):
            steps.append(step)
            earlier[step.id] = None
    return Pipeline(name, tuple(steps), location=source.location(node))


def _placeholder_for(source: SourceFile, node: DocumentNode) -> Step | None:
    _, id = node.entries.get("id", (None, None)) if isinstance(node, Entries) else (None, None)
    return placeholder(id.text, source.location(node)) if isinstance(id, Scalar) else None


def _listed_step(
    source: SourceFile, node: DocumentNode, previous: Expr, earlier: Collection[str]
) -> Step:
    fields = source.fields(node, grammar.LISTED_STEP, "a step")
    id = source.name(fields["id"], "step")
    given = previous
    if "input" in fields:
        given = source.attempt(_binding, source, fields["input"], earlier, 1) or NULL
    return _operation(source, id, fields["operation"], given, source.location(fields["id"]))


def _operation(
    source: SourceFile, id: str, node: DocumentNode, given: Expr, location: Location
) -> Step:
    """The step that runs a tool or a pattern on `given`."""
    what = f"step {id!r}"
    operation = source.fields(node, grammar.OPERATION, what)
    if operation.kind == "tool":
        tool = operation["tool"]
        if isinstance(tool, Entries):
            tool = source.fields(tool, grammar.TOOL, "tool")["name"]
        return Step(id, Call(source.text(tool, "a tool's name"), (given,)), location=location)
    pattern = source.fields(operation["pattern"], grammar.PATTERN, what)
    body = pattern[pattern.kind]
    with source.state.deeper(location):
        if pattern.kind == "mapEach":
            return _map_each(source, id, body, given, location)
        read = _pipeline if pattern.kind == "pipeline" else _scatter_gather
        return Step(id, Nested(read(source, id, body), input=given), location=location)


def _map_each(
    source: SourceFile, id: str, node: DocumentNode, items: Expr, location: Location
) -> Step:
    inner = source.fields(node, grammar.MAP_EACH, "mapEach")["inner"]
    step = _operation(source, id, inner, _ITEM, location)
    if step.for_each is not None:
        # A step has one for_each, so a map of maps needs a pipeline between the two.
        between = Pipeline(id, (replace(step, id="each", for_each=_INPUT),), location=location)
        step = Step(id, Nested(between, input=_ITEM), location=location)
    return replace(step, for_each=items)


def _scatter_gather(source: SourceFile, name: str, node: DocumentNode) -> Pipeline:
    fields = source.fields(node, grammar.SCATTER_GATHER, "scatterGather")
    fail_fast = source.optional(fields, "failFast", _flag)
    milliseconds = source.optional(fields, "timeoutMs", parts.count)
    options = Options(
        on_failure=None if fail_fast else "warn",
        timeout=milliseconds / 1000 if milliseconds else None,
    )
    targets = source.items(fields["targets"], "targets")
    if not targets:
        source.fail(fields["targets"], "scatterGather needs at least one target.")
    source.state.count_steps(len(targets), source.location(node))
    steps = []
    for number, target in enumerate(targets, 1):
        id, location = f"target-{number}", source.location(target)
        step = source.attempt(_operation, source, id, target, _INPUT, location)
        steps.append(replace(step or placeholder(id, location), options=options))
    output: Expr = apply("list" if fail_fast else "successes", *(Ref("steps", s.id) for s in steps))
    for op in source.optional(fields, "aggregation", _aggregation_ops) or ():
        output = source.attempt(_aggregate, source, op, output) or output
    return Pipeline(name, tuple(steps), output, location=source.location(node))


def _aggregation_ops(source: SourceFile, node: DocumentNode, key: str) -> list[DocumentNode]:
    fields = source.fields(node, grammar.AGGREGATION, key)
    ops = source.optional(fields, "ops", SourceFile.items) or []
    if len(ops) > limits.EXPRESSION_DEPTH:
        source.fail(node, f"an aggregation has over {limits.EXPRESSION_DEPTH} ops.")
    return ops


def _aggregate(source: SourceFile, node: DocumentNode, gathered: Expr) -> Expr:
    op = source.fields(node, grammar.AGGREGATION_OP, "ops")
    kind, body = op.kind, op[op.kind]
    if kind == "sort":
        fields = source.fields(body, grammar.SORT, kind)
        descending = source.optional(fields, "order", _sort_order) == "desc"
        return apply(kind, gathered, const(_path(source, fields, "field")), const(descending))
    if kind == "dedupe":
        fields = source.fields(body, grammar.DEDUPE, kind)
        return apply(kind, gathered, const(_path(source, fields, "field")))
    if kind == "limit":
        count = source.fields(body, grammar.LIMIT, kind)["count"]
        return apply(kind, gathered, const(parts.count(source, count, "count", least=0)))
    return apply(kind, gathered) if _flag(source, body, kind) and kind != "concat" else gathered


def _sort_order(source: SourceFile, node: DocumentNode, key: str) -> str:
    order = source.text(node, key)
    if order not in grammar.SORT_ORDERS:
        source.fail(node, f"{key} is asc or desc, not {describe(node)}.")
    return order


def _flag(source: SourceFile, node: DocumentNode, key: str) -> bool:
    return bool(values.typed_data(source, node, key, "bool"))


def _binding(source: SourceFile, node: DocumentNode, earlier: Collection[str], depth: int) -> Expr:
    if depth > limits.EXPRESSION_DEPTH:
        source.fail(node, f"construct is nested over {limits.EXPRESSION_DEPTH} deep. Flatten it.")
    binding = source.fields(node, grammar.BINDING, "an input")
    body = binding[binding.kind]
    match binding.kind:
        case "constant":
            return const(values.data(source, body, "constant"))
        case "path":
            return _select(source, _INPUT, binding)
        case "input":
            return _select(source, _INPUT, source.fields(body, grammar.INPUT_BINDING, "input"))
        case "step":
            fields = source.fields(body, grammar.STEP_BINDING, "a step binding")
            return _select(source, _earlier_step(source, fields["stepId"], earlier), fields)
    return dict_expression(
        {
            key.text: source.attempt(_binding, source, field, earlier, depth + 1) or NULL
            for key, field in source.entries(_unwrapped(body), "construct")
        }
    )


def _unwrapped(construct: DocumentNode) -> DocumentNode:
    """Look under a lone `fields` key, unless it can only be a field of that name."""
    if not isinstance(construct, Entries) or list(construct.entries) != ["fields"]:
        return construct
    _, inner = construct.entries["fields"]
    if not isinstance(inner, Entries):
        return construct
    holds_bindings = all(_is_binding(field) for _, field in inner.entries.values())
    return inner if holds_bindings or not _is_binding(inner) else construct


def _is_binding(node: DocumentNode) -> bool:
    return isinstance(node, Entries) and not node.entries.keys().isdisjoint(grammar.BINDING.kinds)


def _earlier_step(source: SourceFile, node: DocumentNode, earlier: Collection[str]) -> Expr:
    id = source.text(node, "stepId")
    if id in earlier:
        return Ref("steps", id)
    hint = did_you_mean(id, earlier) or " A step can read only those before it in its own list."
    source.report(node, f"stepId {id!r} is not an earlier step.{hint}")
    return NULL


def _select(source: SourceFile, value: Expr, fields: MappingFields) -> Expr:
    path = _path(source, fields, "path")
    return value if path == _WHOLE else apply("jsonpath", value, const(path))


def _path(source: SourceFile, fields: MappingFields, key: str) -> str:
    if key not in fields:
        return _WHOLE
    node = fields[key]
    path = source.text(node, key)
    if path != _WHOLE and (fault := _fault_in_path(path)):
        source.fail(
            node, f"bad JSONPath {describe(node)}: {fault}. Write it like $.a.b[0] or $['odd key']."
        )
    return path


@lru_cache(maxsize=1024)
def _fault_in_path(path: str) -> str | None:
    import jsonpath_rfc9535  # slow to import, and only step lists need it

    try:
        jsonpath_rfc9535.compile(path)
    except RecursionError:
        return "it is nested too deeply"
    except (jsonpath_rfc9535.JSONPathError, ValueError, OverflowError) as error:
        return str(error.args[0])[:200]
    return None
