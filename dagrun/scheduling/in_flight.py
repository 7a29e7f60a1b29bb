"""The batches that a run has out, and the places that they take."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from dagrun.model.batches import Batch
from dagrun.scheduling.steps import Requirements, StepState


@dataclass(slots=True)
class InFlightBatch:
    """A batch that is out: `steps` maps the indexes not yet reported to their steps."""

    worker: str
    is_teardown: bool
    steps: dict[int, StepState]
    end: int
    places: int  # what it takes of a pool: one for each step in a shared slot, or else one in all
    inbox: str
    is_message: bool
    requirements: Requirements  # of its first step


class InFlightBatches(dict[str, InFlightBatch]):
    """By token."""

    def __init__(self) -> None:
        self.places = 0
        self._places_by_concurrency: Counter[int] = Counter()

    def slots_used(self) -> float:
        return sum(places / each for each, places in self._places_by_concurrency.items())

    def add(
        self, batch: Batch, requirements: Requirements, steps: int, *, end: int
    ) -> InFlightBatch:
        """The caller fills in its `steps`, of which it has this many."""
        sent = self[batch.token] = InFlightBatch(
            worker=batch.worker,
            is_teardown=batch.is_teardown,
            steps={},
            end=end,
            places=0,
            inbox=batch.inbox,
            is_message=batch.is_message,
            requirements=requirements,
        )
        self._set_places(sent, steps)
        return sent

    def note_report(self, token: str) -> None:
        """Free the places of the steps that have left a batch, and drop it once all have."""
        sent = self[token]
        self._set_places(sent, len(sent.steps))
        if not sent.places:
            del self[token]

    def _set_places(self, sent: InFlightBatch, steps: int) -> None:
        change = (steps if sent.inbox else min(steps, 1)) - sent.places
        sent.places += change
        self.places += change
        self._places_by_concurrency[sent.requirements.concurrency] += change
