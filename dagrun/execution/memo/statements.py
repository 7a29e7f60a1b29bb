"""Find the statements that set a module's variable up, for a value that cannot be compared.

For `rng = Random(SEED)` they are that line, any `rng.seed(2)`, and whatever sets `SEED`.
"""

from __future__ import annotations

import ast
import importlib.util
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from dagrun.execution.memo.users_code import UsersCode

_FUNCTIONS = ast.FunctionDef | ast.AsyncFunctionDef
_DEFINITIONS = _FUNCTIONS | ast.ClassDef


class _Global(NamedTuple):
    file: str
    package: str | None  # for relative imports
    name: str
    attribute: str = ""  # which part is used, if the variable is a module


class _Statement(NamedTuple):
    text: str  # without comments or layout
    uses: list[tuple[str, str]]  # each a name, and an attribute of it or ""


class _ModuleText(NamedTuple):
    statements: dict[str, list[_Statement]]  # by the name that each sets or changes
    imports: dict[str, list[tuple[str, str]]]  # by name or `*`: a module, and a name in it or ""


def statements_behind(users: UsersCode, namespace: Mapping[str, Any], name: str) -> list[str]:
    """Those in the user's modules whose source is at hand."""
    found: list[str] = []
    queue = [_Global(namespace.get("__file__") or "", namespace.get("__package__"), name)]
    for variable in queue:
        source = _source(variable.file)
        further = list(_imported(users, source, variable))
        for text, uses in source.statements.get(variable.name, ()):
            found.append(text)
            further += [_Global(variable.file, variable.package, *use) for use in uses]
        queue += [each for each in dict.fromkeys(further) if each not in queue]
    return found


def _imported(users: UsersCode, source: _ModuleText, variable: _Global) -> Iterator[_Global]:
    """The variables of other modules that this one may stand for."""
    starred = [(module, variable.name) for module, _ in source.imports.get("*", ())]
    for module, name in source.imports.get(variable.name, starred):
        # `from a import b` gives a variable or a module.
        inner = f"{module.removesuffix('.')}.{name}" if name else module
        for path, wanted in ((module, name), (inner, variable.attribute)):
            try:
                path = importlib.util.resolve_name(path, variable.package)
                spec = importlib.util.find_spec(path) if wanted and users.has_module(path) else None
            except (ImportError, ValueError):
                continue
            if spec and spec.origin:
                yield _Global(spec.origin, spec.parent, wanted)


def _source(file: str) -> _ModuleText:
    try:
        status = os.stat(file)
        return _parsed(file, status.st_mtime_ns, status.st_size)
    except (OSError, SyntaxError, ValueError):
        return _ModuleText({}, {})


@lru_cache(maxsize=256)
def _parsed(file: str, *version: int) -> _ModuleText:
    module = ast.parse(Path(file).read_bytes())
    nodes = list(_inside(module))
    functions = {node.name: node for node in nodes if isinstance(node, _FUNCTIONS)}
    source = _ModuleText(defaultdict(list), defaultdict(list))
    for node in nodes:
        names = _changed_by(node)
        match node:
            case ast.Import(aliases):
                for alias in aliases:
                    source.imports[alias.asname or alias.name].append((alias.name, ""))
            case ast.ImportFrom(name, aliases, level):
                origin = "." * level + (name or "")
                for alias in aliases:
                    source.imports[alias.asname or alias.name].append((origin, alias.name))
            case ast.Expr(ast.Call(ast.Name(name), args, keywords)) if name in functions:
                if args or keywords or node in module.body:  # and so not a guarded `main()`
                    names = _changed_inside(functions[name]) - _locals(functions[name])
        for name in names:
            source.statements[name].append(_Statement(ast.dump(node), _uses(node)))
    return source


def _inside(parent: ast.AST) -> Iterator[ast.AST]:
    """The statements that run in the same scope."""
    for node in ast.iter_child_nodes(parent):
        if not isinstance(node, ast.expr):
            yield node
            if not isinstance(node, _DEFINITIONS):
                yield from _inside(node)


def _changed_by(node: ast.AST) -> set[str]:
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
            return {node.name}
        case ast.Assign(parts) | ast.Tuple(parts):
            return {name for part in parts for name in _changed_by(part)}
        case ast.AnnAssign(part) | ast.AugAssign(part) | ast.Subscript(part) | ast.Attribute(part):
            return _changed_by(part)
        case ast.Expr(ast.Call(ast.Attribute(owner))):
            return _changed_by(owner)
        case ast.For():
            return _changed_inside(node)
        case ast.Name(name):
            return {name}
    return set()


def _changed_inside(parent: ast.AST) -> set[str]:
    return {name for node in _inside(parent) for name in _changed_by(node)}


def _locals(definition: ast.AST) -> set[str]:
    names, declared = set(), set()
    for node in ast.walk(definition):
        match node:
            case ast.Name(name, ast.Store()) | ast.arg(name):
                names.add(name)
            case ast.Global(several):
                declared.update(several)
    return names - declared


def _uses(statement: ast.AST) -> list[tuple[str, str]]:
    found = set()
    for node in ast.walk(statement):
        match node:
            case ast.Attribute(ast.Name(name), attribute):
                found.add((name, attribute))
            case ast.Name(name, ast.Load()):
                found.add((name, ""))
    own = _locals(statement) if isinstance(statement, _DEFINITIONS) else set()
    return sorted(use for use in found if use[0] not in own)
