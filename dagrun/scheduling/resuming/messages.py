"""What a resume tells the user: why it is refused, or what it does that they may not expect."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from dagrun.errors import UsageError, did_you_mean
from dagrun.model.graph import EACH, Graph, is_helper, template_of
from dagrun.scheduling.resuming.carrying import Carried
from dagrun.scheduling.resuming.search import Conflict, Search
from dagrun.scheduling.resuming.walking import RunSteps, is_inside_any

_MOST_NAMED, _MOST_FLAGS = 5, 100


def check_step(run_id: str, graph: Graph, step: str) -> None:
    """Raise `UsageError` unless the plan has this step. It may have any index."""
    ids = [node.id for node in graph.nodes if not is_helper(node.id)]
    if template_of(step) not in ids:
        inner = (id for id in ids if id.endswith(f"/{step}"))
        hint = did_you_mean(step, ids) or next((f" Did you mean {id!r}?" for id in inner), "")
        raise UsageError(
            f"run {run_id} has no step {step!r}.{hint or f' Its steps are {_listed(ids)}.'}"
        )


def check_start(run_id: str, steps: RunSteps, start: str) -> None:
    """Raise `UsageError` unless the run has this step, and each instance that it is in."""
    check_step(run_id, steps.graph, start)
    if start == template_of(start):
        return
    for at in (at for at, character in enumerate(start) if character == "["):
        map, index = start[:at], start[at + 1 : start.index("]", at)]
        count = split.items if (split := steps.records.get(f"{map}/(items)")) else 0
        if not (index.isdecimal() and index == str(int(index)) and int(index) < count):
            has = f"the instances [0] to [{count - 1}]" if count else "no instances"
            raise UsageError(
                f"run {run_id} has no step {start!r}: {map!r} has {has}. "
                f"To run the whole map, name {map!r}."
            )


def steps_to_ask_for(conflicts: Iterable[Conflict]) -> list[str]:
    """Many instances of one step are named together."""
    by_id: dict[str, dict[str, None]] = defaultdict(dict)
    for conflict in conflicts:
        by_id[template_of(conflict.step)][conflict.step] = None
    return [
        name
        for id, keys in by_id.items()
        for name in (keys if len(keys) <= _MOST_NAMED else [id.removesuffix(EACH)])
    ]


def refusal(
    run_id: str,
    conflicts: Sequence[Conflict],
    advised: Sequence[str],
    steps: RunSteps,
    outcome: Search,
) -> UsageError:
    """`outcome` is what asking for the `advised` steps would do."""
    reasons = list(dict(conflicts).items())
    lines = [f"run {run_id} is not resumed, because that would repeat work or misuse its result:"]
    lines += [f"  step {step!r} {why}" for step, why in reasons[:_MOST_NAMED]]
    if len(reasons) > _MOST_NAMED:
        lines.append(f"  and {len(reasons) - _MOST_NAMED:,} more")
    given = dict.fromkeys(advised)
    names = [name for name in given if not is_inside_any(name, given)]
    if len(names) > _MOST_FLAGS:
        lines.append(f"That goes for {len(names):,} steps. Undo the edit, or submit a new run.")
        return UsageError("\n".join(lines))
    flags = " ".join(f"--from {shlex.quote(name)}" for name in names)
    lines.append(f"Undo any edit that caused this, or ask for it with: {flags}")
    lines.append(f"In Python, that is from_step={names!r}.")
    repeated = [
        step.key
        for step in steps.walk()
        if steps.is_done_work(step)
        and (step.key in outcome.again or steps.discarding_split(step, outcome.again))
    ]
    lines.append(f"These steps have succeeded, and would then run again: {_listed(repeated)}.")
    return UsageError("\n".join(lines))


def notes(steps: RunSteps, carried: Carried, search: Search) -> Iterator[str]:
    done = [step.key for step in steps.walk() if steps.is_done_work(step)]
    standing = (key for key in done if key not in search.again)
    if moved := [key for key in standing if carried.origins[key] != key]:
        pairs = [f"{key} (was {carried.origins[key]})" for key in moved]
        yield f"these steps have new ids, and keep their results: {_listed(pairs)}."
    if recomputed := [key for key in done if key in search.recomputed]:
        yield f"these steps run again, as their outputs were released: {_listed(recomputed)}."
    if edited := [steps.graph.nodes[index].id for index in sorted(search.mixed)]:
        yield f"the succeeded instances of {_listed(edited)} are not run with the edit."
    if search.left_out:
        yield (
            "these teardown steps do not run again, as their inputs were released: "
            f"{_listed(search.left_out)}."
        )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
