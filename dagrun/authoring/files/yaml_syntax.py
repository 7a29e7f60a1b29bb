"""YAML text to a tree.

PyYAML only parses. Its own composer recurses on the C stack, follows YAML 1.1 (where `no` is false
and `12:30` is 750), and lets aliases expand without bound.
"""

from __future__ import annotations

import re
from typing import Any

import yaml

from dagrun import limits
from dagrun.authoring.files.nodes import TOO_DEEP, DocumentNode, Scalar, TreeBuilder, is_null
from dagrun.errors import did_you_mean

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_CORE = "tag:yaml.org,2002:"
_TEXT_TAGS = ("!", f"{_CORE}str")
_TAGS = (*_TEXT_TAGS, *(_CORE + name for name in ("int", "float", "bool", "null", "map", "seq")))
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")
# What a value counts towards the limit on aliases, besides its text.
_BYTES_PER_VALUE = 16

_QUOTE_IT = "If this is text, put the whole value in single quotes."
_HINTS = {
    "mapping values are not allowed": "Check the indentation, and quote text that holds ': '.",
    "escape": "In double quotes, write a backslash twice; or use single quotes.",
    "hexdecimal": "In double quotes, write a backslash twice; or use single quotes.",
    "end of stream": "A quote is not closed.",
    "expected ':'": "Write each key as `key: value`, with a space after the colon.",
    "expected ','": "Look for a missing comma or bracket, and quote text that holds one.",
    "expected key": f"Check the indentation. {_QUOTE_IT}",
    "expected '-'": "Check the indentation.",
}


def parse_yaml(text: str, tree: TreeBuilder) -> DocumentNode:
    if found := _UNPRINTABLE.search(text):
        tree.fail(
            text.count("\n", 0, found.start()) + 1,
            f"YAML does not allow the control character {found[0]!r}. Remove it.",
        )
    try:
        _Composer(tree).compose(text)
    except yaml.MarkedYAMLError as error:
        tree.fail(*_explain(error, text))
    except (yaml.YAMLError, ValueError) as error:
        tree.fail(1, f"not valid YAML: {error}")
    documents = [root for root in tree.roots if not is_null(root)]
    if len(documents) > 1:
        tree.fail(documents[1].line, "a second document starts here. Keep one to a file.")
    return documents[0] if documents else Scalar("", 1, quoted=False)


class _Composer:
    def __init__(self, tree: TreeBuilder) -> None:
        self._tree = tree
        self._anchors: dict[str, tuple[DocumentNode, int]] = {}
        self._aliased_bytes = 0

    def compose(self, text: str) -> None:
        tree = self._tree
        size = 0  # of the document so far, with its aliases written out
        started: list[tuple[str | None, int]] = []
        event: Any
        for event in iter(_LOADER(text).get_event, None):
            kind, line = type(event), event.start_mark.line + 1
            if kind is yaml.ScalarEvent:
                quoted = self._is_text(event.tag, line) if event.tag else bool(event.style)
                if not quoted and event.value.startswith("\N{NO-BREAK SPACE}"):
                    tree.fail(line, "a no-break space is used for indentation. Use plain spaces.")
                node = tree.scalar(event.value, line, quoted)
                size += (own_size := _BYTES_PER_VALUE + len(event.value))
                if event.anchor:
                    self._anchors[event.anchor] = node, own_size
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                if event.tag:
                    self._check_tag(event.tag, line)
                started.append((event.anchor, size))
                size += _BYTES_PER_VALUE
                tree.open(line, is_mapping=kind is yaml.MappingStartEvent)
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                closed, (anchor, size_before) = tree.close(), started.pop()
                if anchor:
                    self._anchors[anchor] = closed, size - size_before
            elif kind is yaml.AliasEvent:
                size += self._alias(event.anchor, line)

    def _alias(self, name: str, line: int) -> int:
        if name not in self._anchors:
            self._tree.fail(
                line,
                f"*{name} names no anchor that is complete by this line."
                f"{did_you_mean(name, self._anchors) or ' ' + _QUOTE_IT}",
            )
        node, size = self._anchors[name]
        self._aliased_bytes += size
        if self._aliased_bytes > limits.ALIAS_BYTES:
            self._tree.fail(
                line,
                f"aliases expand to over {limits.ALIAS_BYTES // limits.MIB} MiB. "
                "Put shared data in a value step, and refer to that.",
            )
        self._tree.add(node, line)
        return size

    def _is_text(self, tag: str, line: int) -> bool:
        self._check_tag(tag, line)
        return tag in _TEXT_TAGS

    def _check_tag(self, tag: str, line: int) -> None:
        if tag not in _TAGS:
            shown = tag.replace(_CORE, "!!")
            self._tree.fail(line, f"the YAML tag {shown!r} is not supported. {_QUOTE_IT}")


def _explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """Find the line at fault, and say what the author most likely did."""
    problem = error.problem or ""
    mark = error.problem_mark
    # These faults come to light only some way after the line that holds them.
    if error.context_mark and re.search("end of stream|expected ':'|expected ','", problem):
        opened = error.context_mark.line
    else:
        opened = None
    lines = text.split("\n")
    row, column = (min(mark.line, len(lines) - 1), mark.column) if mark else (0, 0)
    line = lines[row]
    if "tab character" in problem or line[column : column + 1] == "\t":
        return row + 1, "a tab is used for indentation, which YAML forbids. Use spaces."
    if "nesting depth" in problem:  # libyaml looks ahead, and so meets its own limit first
        return row + 1, TOO_DEEP
    if line[: column + 1].endswith("!${"):
        return row + 1, f"YAML reads ! as a tag. In a condition, write 'not'. {_QUOTE_IT}"
    if line[: column + 1].endswith("${"):
        return row + 1, 'inside { } or [ ], text that holds ${...} needs quotes: "${...}".'
    for near in range(max(row - 1, 0), row + 1):
        if re.search("[:-]\N{NO-BREAK SPACE}", lines[near]):
            return near + 1, "a no-break space follows a ':' or a '-'. Use a plain space."
    hint = next((hint for sign, hint in _HINTS.items() if sign in problem), _QUOTE_IT)
    return (row if opened is None else opened) + 1, f"not valid YAML: {problem}. {hint}"
