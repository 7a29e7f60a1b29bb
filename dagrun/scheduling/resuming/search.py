"""Work out which steps a resume runs, and which succeeded steps stand in its way.

Going down the graph finds the steps that are asked for, unfinished, or out of date. Going back up
finds the released values that those need. A step that runs none of the user's code is evaluated
again whenever that is needed. Any other that has succeeded is a *conflict*, unless it is asked for.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple, TypeAlias

from dagrun.model.graph import (
    ITEM_SUFFIX,
    OUTPUT_KEY,
    Edge,
    is_helper,
    owner_of,
    template_of,
)
from dagrun.model.options import Options
from dagrun.model.plan import READS
from dagrun.model.records import StepRecord
from dagrun.scheduling.resuming.carrying import Carried
from dagrun.scheduling.resuming.matching import Matching
from dagrun.scheduling.resuming.walking import RunStep, RunSteps, is_named
from dagrun.scheduling.traversal import blocks
from dagrun.values import Encoded

_ParentEdges: TypeAlias = Sequence[tuple[RunStep, Edge]]


class Conflict(NamedTuple):
    """A step whose success can neither be used nor thrown away. `why` follows its name."""

    step: str
    why: str


class _Input(NamedTuple):
    key: str
    maker: RunStep


class Search:
    """What a resume does if it is asked for `starts`. Each set holds keys.

    Attributes:
        again: the steps that run.
        recomputed: those among them that run only because their output was released.
        recovered: released values that were found again in others.
        left_out: the teardown steps that cannot run again, as an input of theirs is gone.
        mixed: the edited nodes of a map whose succeeded instances stand all the same.
    """

    def __init__(
        self, steps: RunSteps, matching: Matching, carried: Carried, starts: Set[str]
    ) -> None:
        self.again: dict[str, RunStep] = {}
        self.recomputed: set[str] = set()
        self.recovered: dict[str, Encoded] = {}
        self.left_out: list[str] = []
        self.mixed: set[int] = set()
        self.conflicts: list[Conflict] = []
        self._steps, self._graph, self._records = steps, steps.graph, carried.records
        self._matching, self._carried = matching, carried
        self._asked: set[str] = set()
        self._changing: set[str] = set()  # their readers have seen another output, or none
        self._uncertain: set[str] = set()  # a condition may have them skipped this time
        self._active: set[str] = set()  # a teardown that waits for one has new work behind it
        self._failed_ids = {
            template_of(key) for key, record in self._records.items() if record.status == "failed"
        }

        for step in steps.walk(self.again):
            self._decide(step, starts)
        # What is asked for goes first, since its inputs may be computed again.
        for step in sorted(self.again.values(), key=lambda step: step.key not in self._asked):
            self._supply(step, may_recompute=step.key in self._asked)
        self._supply_output()
        self._check_discarded_instances()

    # Down the graph

    def _decide(self, step: RunStep, starts: Set[str]) -> None:
        key, parents = step.key, list(self._steps.parents(step, self.again))
        follows_work = any(parent.key in self._active for parent, _ in parents)
        is_due_teardown = follows_work and self._is_teardown(step)
        if is_named(key, starts) or any(parent.key in self._asked for parent, _ in parents):
            self._ask(step)
        elif why := self._why_outdated(step, parents):
            if self._steps.is_done_work(step) and not is_due_teardown:
                self.conflicts.append(Conflict(key, why))
                self._ask(step)  # so that its dependants are not reported too
            else:
                self._run(step, is_changing=True)
        elif not self._is_finished(step, parents):
            # If it has succeeded before, a resume was computing it again for one of its readers.
            attempts = self._records[key].attempts if key in self._records else ()
            self._run(step, is_changing=all(each.outcome != "succeeded" for each in attempts))
        elif is_due_teardown:
            if all(self._is_at_hand(input, step) for input in self._inputs(step)):
                self._run(step, is_changing=self._steps.runs_code(step) or self._has_when(step))
            else:
                self.left_out.append(key)
        if key in self._changing and (self._has_when(step) or self._may_be_ruled_out(parents)):
            self._uncertain.add(key)
        if follows_work and self._is_structure(step):
            self._active.add(key)

    def _ask(self, step: RunStep) -> None:
        self._asked.add(step.key)
        self._run(step, is_changing=True)

    def _run(self, step: RunStep, *, is_changing: bool) -> None:
        self.again[step.key] = step
        if is_changing:
            self._changing.add(step.key)
        if not is_helper(step.key):
            self._active.add(step.key)

    def _why_outdated(self, step: RunStep, parents: _ParentEdges) -> str | None:
        """Why the step's record is not one of the work that it would do now."""
        if (record := self._records.get(step.key)) is None:
            return "is new"
        if why := self._describe_edit(step, record):
            is_fix = self._graph.nodes[step.node].id in self._failed_ids
            is_same_task = step.node not in self._matching.other_task
            if not (is_fix and is_same_task and self._steps.is_done_work(step)):
                return why
            self.mixed.add(step.node)  # the edit is for the instances that have failed
        for parent, edge in parents:
            if parent.key in self._changing and (edge.reads or READS in edge.why):
                return f"has succeeded, but reads from {owner_of(parent.key)!r}, which is to run"
            # A step that ran may be skipped this time, and one that was skipped may run.
            doubtful = self._uncertain if record.status == "succeeded" else self._changing
            if edge.needs_output and parent.key in doubtful:
                return f"has succeeded, but the condition of {owner_of(parent.key)!r} may not hold"
        return None

    def _describe_edit(self, step: RunStep, record: StepRecord) -> str | None:
        if step.node in self._matching.other_condition and (
            self._has_when(step) or record.status != "succeeded"
        ):
            return "has succeeded, but under another condition"
        if not self._is_edited(step) or (record.status == "skipped" and not record.blocks):
            return None
        if step.node in self._matching.other_task:
            return "has succeeded, but with another task"
        return "has succeeded, but with another command, arguments, env or cwd"

    def _may_be_ruled_out(self, parents: _ParentEdges) -> bool:
        return any(edge.needs_output and parent.key in self._uncertain for parent, edge in parents)

    def _is_edited(self, step: RunStep) -> bool:
        relisted, edited = self._carried.relisted, self._matching.other_work
        if (number := self._steps.map_ended_by.get(step.node)) is not None:
            split = self._steps.step(self._graph.maps[number].split, step.instance_keys)
            return step.node in edited or split.node in relisted or split.key in self._changing
        return step.node in edited and step.node not in relisted

    def _is_finished(self, step: RunStep, parents: _ParentEdges) -> bool:
        record = self._records[step.key]
        if record.status == "failed":
            return self._options(step).on_failure == "warn"
        if record.status == "skipped" and record.blocks:
            # It would only be skipped again, if it needs an optional step that has failed.
            return any(
                edge.needs_success
                and parent.key not in self.again
                and blocks(self._records[parent.key])
                for parent, edge in parents
            )
        return record.status in ("succeeded", "skipped")

    def _is_teardown(self, step: RunStep) -> bool:
        if not self._options(step).always or self._is_structure(step):
            return False
        record = self._records.get(step.key)
        return self._has_when(step) or not (record and record.status == "skipped")

    def _is_structure(self, step: RunStep) -> bool:
        return is_helper(step.key) or self._steps.ends_others(step)

    def _has_when(self, step: RunStep) -> bool:
        return self._graph.nodes[step.node].work.when is not None

    def _options(self, step: RunStep) -> Options:
        return self._graph.options[self._graph.nodes[step.node].options]

    # Back up the graph

    def _inputs(self, step: RunStep) -> Iterator[_Input]:
        """The values that a step reads. A split's include those of the instances that it makes."""
        readers = [step.node]
        if (number := self._steps.map_started_by.get(step.node)) is not None:
            readers += self._steps.nodes_in(number)
        for source in self._steps.sources(step, readers, self.again):
            if self._steps.has_succeeded(source):
                yield _Input(source.key, source)
        for depth in {depth for reader in readers for depth in self._graph.nodes[reader].items}:
            if depth <= len(step.instance_keys):
                split = self._steps.split_around(step, depth)
                yield _Input(step.instance_keys[depth - 1] + ITEM_SUFFIX, split)

    def _is_at_hand(self, input: _Input, reader: RunStep) -> bool:
        """Whether a value is stored, is about to be made, or can be found in another."""
        key, maker = input
        if key in self._carried.stored or key in self.recovered or maker.key in self.again:
            return True
        found = None
        if key.endswith(ITEM_SUFFIX):
            around = reader.instance_keys[: len(maker.instance_keys) + 1]
            found = self._carried.recover_item(maker.node, around)
        elif key.endswith("]"):
            found = self._carried.recover_output(key)
        if found is not None:
            self.recovered[key] = found
        return found is not None

    def _supply(self, first: RunStep, *, may_recompute: bool) -> None:
        """Have the released inputs of a step made again, and theirs in turn."""
        reader = "the run" if first.key == OUTPUT_KEY else f"step {owner_of(first.key)!r}"
        pending = [(first, may_recompute)]
        while pending:
            step, is_allowed = pending.pop()
            for input in list(self._inputs(step)):
                if not self._is_at_hand(input, step):
                    # To ask for one instance is not to ask for the others, which its map lists.
                    is_sibling = len(input.maker.instance_keys) > len(step.instance_keys)
                    is_covered = is_allowed and (not is_sibling or step.key in self.recomputed)
                    remade = self._remake(input.maker, reader, is_allowed=is_covered)
                    pending += [(each, is_covered) for each in remade]

    def _supply_output(self) -> None:
        output = self._steps.step(self._graph.output, ())
        if self._steps.has_succeeded(output) and not self._is_at_hand(
            _Input(output.key, output), output
        ):
            for step in self._remake(output, "the run", is_allowed=False):
                self._supply(step, may_recompute=False)

    def _remake(self, step: RunStep, reader: str, *, is_allowed: bool) -> list[RunStep]:
        """Have a step give its released output again. Return the steps that run for that."""
        if self._steps.runs_code(step) and not is_allowed:
            why = f"has succeeded, but {reader} needs its output, which was released"
            self.conflicts.append(Conflict(step.key, why))
            return []
        remade = [step]
        if (number := self._steps.map_started_by.get(step.node)) is not None:
            remade.append(self._steps.step(self._graph.maps[number].gather, step.instance_keys))
        self.again.update((each.key, each) for each in remade)
        self.recomputed.add(step.key)
        return remade

    def _check_discarded_instances(self) -> None:
        """A map whose items are made anew starts from nothing."""
        if not any(step.node in self._steps.map_started_by for step in self.again.values()):
            return
        for step in filter(self._steps.is_done_work, self._steps.walk()):
            split = self._steps.discarding_split(step, self.again)
            if split and split.key not in self._asked and step.key not in self.again:
                why = "has instances that have succeeded, but its items are to be made anew"
                self.conflicts.append(Conflict(owner_of(split.key), why))
