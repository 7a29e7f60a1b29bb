"""Reads a step list, the form that tool gateways use, into an ordinary pipeline."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache

from msgspec.structs import replace

from dagrun import limits
from dagrun.authoring.files import parts, shapes, values
from dagrun.authoring.files.nodes import Entries, Node, Scalar, describe
from dagrun.authoring.files.pipelines import placeholder
from dagrun.authoring.files.source import Fields, Source
from dagrun.authoring.references import dict_expression
from dagrun.errors import did_you_mean
from dagrun.model.expressions import NULL, Expr, Ref, apply, const
from dagrun.model.pipeline import Call, Nested, Options, Pipeline, Place, Step

_INPUT, _ITEM = Ref("input"), Ref("item")
_WHOLE = "$"


def is_step_list(root: Node) -> bool:
    return isinstance(root, Entries) and any(key.lower() == "pipeline" for key in root.entries)


def read_step_list(source: Source, root: Node) -> Pipeline:
    fields = source.fields(root, shapes.STEP_LIST_FILE, "a step list")
    name = source.optional(fields, "name", Source.text) or source.path.stem
    include = source.optional(fields, "include", parts.includes) or ()
    return replace(_pipeline(source, name, fields["pipeline"]), include=include)


def _pipeline(source: Source, name: str, node: Node) -> Pipeline:
    listed = source.items(source.fields(node, shapes.STEP_LIST, "pipeline")["steps"], "steps")
    source.tally.count_steps(len(listed), source.place(node))
    steps: list[Step] = []
    earlier: dict[str, None] = {}
    for item in listed:
        previous = Ref("steps", steps[-1].id) if steps else _INPUT
        step = source.attempt(_listed_step, source, item, previous, earlier)
        if step := step or _placeholder_for(source, item):
            steps.append(step)
            earlier[step.id] = None
    return Pipeline(name, tuple(steps), place=source.place(node))


def _placeholder_for(source: Source, node: Node) -> Step | None:
    _, id = node.entries.get("id", (None, None)) if isinstance(node, Entries) else (None, None)
    return placeholder(id.text, source.place(node)) if isinstance(id, Scalar) else None


def _listed_step(source: Source, node: Node, previous: Expr, earlier: Collection[str]) -> Step:
    fields = source.fields(node, shapes.LISTED_STEP, "a step")
    id = source.name(fields["id"], "step")
    given = previous
    if "input" in fields:
        given = source.attempt(_binding, source, fields["input"], earlier, 1) or NULL
    return _operation(source, id, fields["operation"], given, source.place(fields["id"]))


def _operation(source: Source, id: str, node: Node, given: Expr, place: Place) -> Step:
    """The step that runs a tool or a pattern on `given`."""
    what = f"step {id!r}"
    operation = source.fields(node, shapes.OPERATION, what)
    if operation.kind == "tool":
        tool = operation["tool"]
        if isinstance(tool, Entries):
            tool = source.fields(tool, shapes.TOOL, "tool")["name"]
        return Step(id, Call(source.text(tool, "a tool's name"), (given,)), place=place)
    pattern = source.fields(operation["pattern"], shapes.PATTERN, what)
    body = pattern[pattern.kind]
    with source.tally.deeper(place):
        if pattern.kind == "mapEach":
            return _map_each(source, id, body, given, place)
        read = _pipeline if pattern.kind == "pipeline" else _scatter_gather
        return Step(id, Nested(read(source, id, body), input=given), place=place)


def _map_each(source: Source, id: str, node: Node, items: Expr, place: Place) -> Step:
    inner = source.fields(node, shapes.MAP_EACH, "mapEach")["inner"]
    step = _operation(source, id, inner, _ITEM, place)
    if step.for_each is not None:
        # A step has one for_each, so a map of maps needs a pipeline between the two.
        between = Pipeline(id, (replace(step, id="each", for_each=_INPUT),), place=place)
        step = Step(id, Nested(between, input=_ITEM), place=place)
    return replace(step, for_each=items)


def _scatter_gather(source: Source, name: str, node: Node) -> Pipeline:
    fields = source.fields(node, shapes.SCATTER_GATHER, "scatterGather")
    fail_fast = source.optional(fields, "failFast", _flag)
    milliseconds = source.optional(fields, "timeoutMs", parts.count)
    options = Options(
        on_failure=None if fail_fast else "warn",
        timeout=milliseconds / 1000 if milliseconds else None,
    )
    targets = source.items(fields["targets"], "targets")
    if not targets:
        source.fail(fields["targets"], "scatterGather needs at least one target.")
    source.tally.count_steps(len(targets), source.place(node))
    steps = []
    for number, target in enumerate(targets, 1):
        id, place = f"target-{number}", source.place(target)
        step = source.attempt(_operation, source, id, target, _INPUT, place)
        steps.append(replace(step or placeholder(id, place), options=options))
    output: Expr = apply("list" if fail_fast else "successes", *(Ref("steps", s.id) for s in steps))
    for op in source.optional(fields, "aggregation", _aggregation_ops) or ():
        output = source.attempt(_aggregate, source, op, output) or output
    return Pipeline(name, tuple(steps), output, place=source.place(node))


def _aggregation_ops(source: Source, node: Node, key: str) -> list[Node]:
    fields = source.fields(node, shapes.AGGREGATION, key)
    ops = source.optional(fields, "ops", Source.items) or []
    if len(ops) > limits.EXPRESSION_DEPTH:
        source.fail(node, f"an aggregation has over {limits.EXPRESSION_DEPTH} ops.")
    return ops


def _aggregate(source: Source, node: Node, gathered: Expr) -> Expr:
    op = source.fields(node, shapes.AGGREGATION_OP, "ops")
    kind, body = op.kind, op[op.kind]
    if kind == "sort":
        fields = source.fields(body, shapes.SORT, kind)
        descending = source.optional(fields, "order", _sort_order) == "desc"
        return apply(kind, gathered, const(_path(source, fields, "field")), const(descending))
    if kind == "dedupe":
        fields = source.fields(body, shapes.DEDUPE, kind)
        return apply(kind, gathered, const(_path(source, fields, "field")))
    if kind == "limit":
        count = source.fields(body, shapes.LIMIT, kind)["count"]
        return apply(kind, gathered, const(parts.count(source, count, "count", least=0)))
    return apply(kind, gathered) if _flag(source, body, kind) and kind != "concat" else gathered


def _sort_order(source: Source, node: Node, key: str) -> str:
    order = source.text(node, key)
    if order not in shapes.SORT_ORDERS:
        source.fail(node, f"{key} is asc or desc, not {describe(node)}.")
    return order


def _flag(source: Source, node: Node, key: str) -> bool:
    return bool(values.typed_data(source, node, key, "bool"))


def _binding(source: Source, node: Node, earlier: Collection[str], depth: int) -> Expr:
    if depth > limits.EXPRESSION_DEPTH:
        source.fail(node, f"construct is nested over {limits.EXPRESSION_DEPTH} deep. Flatten it.")
    binding = source.fields(node, shapes.BINDING, "an input")
    body = binding[binding.kind]
    match binding.kind:
        case "constant":
            return const(values.data(source, body, "constant"))
        case "path":
            return _select(source, _INPUT, binding)
        case "input":
            return _select(source, _INPUT, source.fields(body, shapes.INPUT_BINDING, "input"))
        case "step":
            fields = source.fields(body, shapes.STEP_BINDING, "a step binding")
            return _select(source, _earlier_step(source, fields["stepId"], earlier), fields)
    return dict_expression(
        {
            key.text: source.attempt(_binding, source, field, earlier, depth + 1) or NULL
            for key, field in source.entries(_unwrapped(body), "construct")
        }
    )


def _unwrapped(construct: Node) -> Node:
    """Look under a lone `fields` key, unless it can only be a field of that name."""
    if not isinstance(construct, Entries) or list(construct.entries) != ["fields"]:
        return construct
    _, inner = construct.entries["fields"]
    if not isinstance(inner, Entries):
        return construct
    holds_bindings = all(_is_binding(field) for _, field in inner.entries.values())
    return inner if holds_bindings or not _is_binding(inner) else construct


def _is_binding(node: Node) -> bool:
    return isinstance(node, Entries) and not node.entries.keys().isdisjoint(shapes.BINDING.kinds)


def _earlier_step(source: Source, node: Node, earlier: Collection[str]) -> Expr:
    id = source.text(node, "stepId")
    if id in earlier:
        return Ref("steps", id)
    hint = did_you_mean(id, earlier) or " A step can read only those before it in its own list."
    source.report(node, f"stepId {id!r} is not an earlier step.{hint}")
    return NULL


def _select(source: Source, value: Expr, fields: Fields) -> Expr:
    path = _path(source, fields, "path")
    return value if path == _WHOLE else apply("jsonpath", value, const(path))


def _path(source: Source, fields: Fields, key: str) -> str:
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
