"""Shared slots: those that run many steps at once, and how they make way for other work.

A shared slot lasts while it has steps, which could be for ever. So when other steps wait for a
slot, some shared slots get no new steps, and are free once they have ended those that they have.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from dagrun.scheduling.steps import Requirements
from dagrun.scheduling.waiting import Line
from dagrun.scheduling.workers import Workers

# While steps wait for a worker, it frees a slot for them at least this often, if its steps allow.
# They may then keep that slot for as long.
TURN_SECONDS = 1.0


@dataclass(slots=True, eq=False)
class SharedSlot:
    inbox: str
    worker: str
    group: str
    heard_at: float  # when it opened, or last reported on a step
    batches: dict[str, str] = field(default_factory=dict)  # the run of each token that is out
    steps: Counter[tuple[str | None, int]] = field(default_factory=Counter)  # by task and limit
    is_yielding: bool = False
    is_closed: bool = False  # by its worker

    def room(self, requirements: Requirements) -> int:
        """Negative if steps have been sent ahead, and wait in the slot."""
        return requirements.concurrency - self.steps[_limit_of(requirements)]

    def count(self, requirements: Requirements, steps: int) -> None:
        self.steps[_limit_of(requirements)] += steps


class SharedSlots:
    def __init__(self, workers: Workers) -> None:
        self.by_inbox: dict[str, SharedSlot] = {}
        self._workers = workers
        self._rivals: Sequence[Line] = ()
        self._handed_out_at: dict[str, float] = {}  # when each worker last gave a slot to a batch
        # The group that must let others go first there, and until when.
        self._just_yielded: dict[str, tuple[str, float]] = {}

    def open(self, inbox: str, worker: str, group: str, now: float) -> SharedSlot:
        self._workers.occupy(worker, 1)
        slot = self.by_inbox[inbox] = SharedSlot(inbox, worker, group, now)
        return slot

    def close_empty(self, now: float) -> list[str]:
        """Free the slots that have no steps, and return their inboxes."""
        empty = [slot for slot in self.by_inbox.values() if not slot.batches]
        for slot in empty:
            del self.by_inbox[slot.inbox]
            self._workers.occupy(slot.worker, -1)
            if slot.is_yielding:
                self._just_yielded[slot.worker] = slot.group, now + TURN_SECONDS
        return [slot.inbox for slot in empty]

    def note_handed_out(self, worker: str, now: float) -> None:
        self._handed_out_at[worker] = now

    def forget_lost_workers(self) -> None:
        for by_worker in (self._handed_out_at, self._just_yielded):
            for name in by_worker.keys() - self._workers.by_name.keys():
                del by_worker[name]

    def groups(self) -> Iterable[str]:
        return dict.fromkeys(slot.group for slot in self.by_inbox.values())

    def with_room(self, requirements: Requirements, ahead: int) -> tuple[SharedSlot, int] | None:
        """The open slot that should get such steps next, and how many it takes.

        It takes `ahead` more than it can start only if they could start nowhere else.
        """
        taking = (slot for slot in self._serving(requirements) if not slot.is_yielding)
        rooms = {slot: slot.room(requirements) for slot in taking}
        not_full = [slot for slot, room in rooms.items() if room > 0]
        if len(not_full) > 1 or self.may_open_on(requirements):
            # The fullest comes first, so that the others can empty and be freed.
            fullest = min(not_full, key=rooms.__getitem__, default=None)
            return (fullest, rooms[fullest]) if fullest else None
        emptiest = max(rooms, key=rooms.__getitem__, default=None)
        # Topping up by halves makes fewer and larger batches.
        if emptiest and (count := rooms[emptiest] + ahead) > ahead // 2:
            return emptiest, count
        return None

    def may_open_on(self, requirements: Requirements) -> list[str]:
        """The workers where such steps may take a free slot."""
        workers, group = self._workers, requirements.group
        return [
            name
            for name in workers.able(requirements)
            if workers.free_slots(name) and not self._must_leave_free(name, group)
        ]

    def make_way(self, lines: Iterable[Line], now: float) -> None:
        """Choose the slots that yield to the steps of these lines."""
        if self._just_yielded:
            turns = self._just_yielded.items()
            self._just_yielded = {name: (group, end) for name, (group, end) in turns if now < end}
        self._rivals = [
            line
            for line in lines
            if not (line.requirements.shares_slot and self._serving(line.requirements))
        ]
        for slot in self.by_inbox.values():
            slot.is_yielding = False
        for line in self._rivals if self.by_inbox else ():
            wanted = 1 if line.requirements.shares_slot else max(1, line.allowed)
            if (lacking := wanted - self._workers.free_for(line.requirements)) > 0:
                names = self._workers.able(line.requirements)
                spare = [slot for name in names for slot in self._spare_slots(name, now)]
                for slot in _first_to_empty(spare, lacking, now):
                    slot.is_yielding = True

    def _spare_slots(self, worker: str, now: float) -> list[SharedSlot]:
        """Those above half of the worker's slots. At least one, if none has been freed lately."""
        slots = [slot for slot in self.by_inbox.values() if slot.worker == worker]
        above_half = len(slots) - self._half_of(worker)
        if now >= self._handed_out_at.get(worker, 0.0) + TURN_SECONDS:
            return _first_to_empty(slots, max(1, above_half), now)
        return sorted(slots, key=_step_count)[: max(0, above_half)]

    def _must_leave_free(self, worker: str, group: str) -> bool:
        rivals = (line.requirements for line in self._rivals)
        others = (rival for rival in rivals if not (rival.shares_slot and rival.group == group))
        if not any(worker in self._workers.able(rival) for rival in others):
            return False
        held = sum((s.worker, s.group) == (worker, group) for s in self.by_inbox.values())
        yielded, _ = self._just_yielded.get(worker, (None, 0.0))
        return held >= self._half_of(worker) or yielded == group

    def _half_of(self, worker: str) -> int:
        return max(1, self._workers.by_name[worker].slots // 2)

    def _serving(self, requirements: Requirements) -> list[SharedSlot]:
        able = self._workers.able(requirements)
        return [
            slot
            for slot in self.by_inbox.values()
            if slot.group == requirements.group
            and slot.worker in able
            and not (slot.is_closed or slot.worker in self._workers.paused)
        ]


def _limit_of(requirements: Requirements) -> tuple[str | None, int]:
    return requirements.required_task, requirements.concurrency


def _step_count(slot: SharedSlot) -> int:
    return slot.steps.total()


def _first_to_empty(slots: Iterable[SharedSlot], count: int, now: float) -> list[SharedSlot]:
    """The `count` with the fewest steps. One that has fallen silent is taken but not counted,
    since its last step may run for hours.
    """
    chosen = []
    for slot in sorted(slots, key=_step_count):
        if count <= 0:
            break
        chosen.append(slot)
        count -= now < slot.heard_at + TURN_SECONDS
    return chosen
