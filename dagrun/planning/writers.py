"""Which of a path's writers a reader has to wait for.

If each of n steps updates one path, an edge from every writer to every later reader would make
n * n / 2 edges. But a step that waits for the others can stand in for them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from dagrun.planning.drafts import DraftNode, ExpandedStep

# Up to this many writers, a reader gets an edge from each, so that the plan shows them all.
FEW_WRITERS = 16


@dataclass(slots=True, eq=False)
class _WriterEnd:
    """A node that ends a writer: its output, or a post hook."""

    writer: ExpandedStep
    node: DraftNode
    stands_for: list[_WriterEnd] = field(default_factory=list)


class PathWriters:
    """The steps that write one path. Those `in_turn` count only for readers declared after them."""

    def __init__(self, writers: Sequence[ExpandedStep], in_turn: Sequence[ExpandedStep]) -> None:
        self._are_many = len(writers) + len(in_turn) > FEW_WRITERS
        self._later = deque(sorted(in_turn, key=lambda writer: writer.head.index))
        # The ends that no other stands for, by index. A reader that needs its parents to succeed
        # has its own set, since only a step that passes a failure on can stand in for another.
        self._last: dict[bool, dict[int, _WriterEnd]] = {True: {}, False: {}}
        self._add(writers)

    def to_follow(
        self, reader: DraftNode, may_follow: Callable[[ExpandedStep], bool]
    ) -> Iterator[DraftNode]:
        """The nodes for a reader to wait for. Readers must ask in their declared order."""
        while self._later and self._later[0].head.index < reader.index:
            self._add([self._later.popleft()])
        ends = list(self._last[not reader.options.always].values())
        for end in ends:
            if is_followed := may_follow(end.writer):
                yield end.node
            if not is_followed or end.node.map not in (None, reader.map):  # a map may be empty
                ends += end.stands_for

    def _add(self, writers: Sequence[ExpandedStep]) -> None:
        for needs_success, last in self._last.items():
            ends = [end for writer in writers for end in _ends_of(writer)]
            last.update((end.node.index, end) for end in ends)
            for end in ends if self._are_many else ():
                if end.node is end.writer.output:
                    end.stands_for = [
                        last.pop(parent)
                        for parent in end.writer.head.edges
                        if parent in last
                        and (not needs_success or _passes_on_failure(end.writer, last[parent]))
                    ]


def _ends_of(writer: ExpandedStep) -> list[_WriterEnd]:
    return [_WriterEnd(writer, node) for node in (writer.output, *writer.exits)]


def _passes_on_failure(writer: ExpandedStep, parent: _WriterEnd) -> bool:
    """Whether the writer's readers are skipped whenever the parent's own readers would be."""
    if parent.node.is_optional:
        return True
    is_skipped = writer.head.edges[parent.node.index].needs_success
    return is_skipped and not (writer.output.is_optional or writer.output.options.always)
