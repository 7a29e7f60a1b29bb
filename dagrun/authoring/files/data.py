"""Input and parameter files. They are data: `${...}` in them is only text."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dagrun.authoring.files.documents import Document, json_document, load_document
from dagrun.authoring.files.nodes import DocumentNode, is_null, to_data
from dagrun.authoring.files.source import LimitReached, ReadState, SourceFile
from dagrun.authoring.files.values import typed_data
from dagrun.errors import PipelineError, did_you_mean
from dagrun.model.pipeline import Declaration


def read_data(path: Path) -> Any:
    """Read a YAML or JSON file."""
    return to_data(_faultless(load_document(path)))


def parse_json(text: str, source: str) -> Any:
    """Parse JSON text. `source` says in messages where the text came from."""
    return to_data(_faultless(json_document(text, source)))


def read_params(path: Path, declarations: Iterable[Declaration]) -> dict[str, Any]:
    """Read a mapping of parameters, and give each its declared type from the text as typed.

    A typed parameter that is left blank is not given, and so keeps its default.
    """
    root = _faultless(load_document(path))
    types = {declaration.name: declaration.type for declaration in declarations}
    source = SourceFile(path, ReadState())
    params = {}
    with suppress(LimitReached):
        for key, node in [] if is_null(root) else source.entries(root, "a parameter file"):
            name, what = key.text, f"parameter {key.text!r}"
            if name not in types:
                source.report(key, f"unknown {what}.{did_you_mean(name, types)}")
            elif types[name] is None or not is_null(node):
                params[name] = source.attempt(typed_data, source, node, what, types[name])
    if source.state.faults:
        raise PipelineError(*source.state.problems)
    return params


def _faultless(document: Document) -> DocumentNode:
    if document.problems:
        raise PipelineError(*document.problems)
    return document.root
