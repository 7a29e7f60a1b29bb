"""Carry what a run has stored over to its edited graph, where a step may have another key."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from functools import cache

from msgspec import structs

from dagrun.model.actions import Split
from dagrun.model.expressions import Const, Expr, Stored
from dagrun.model.graph import ITEM_SUFFIX, Map, local_key
from dagrun.model.records import StepRecord
from dagrun.scheduling.resuming.matching import Matching, Version
from dagrun.values import Encoded
from dagrun.values.comparing import members_of


class Carried:
    """A run's records and values, under the keys of the new graph.

    Attributes:
        origins: the old key of each step and item that the new graph still has.
        records: those steps' records.
        stored: the keys among them that have a value.
        relisted: the splits whose list was edited. Their instances have followed their items.
        displaced: the maps in which an index now stands for another item than one that has run.
    """

    def __init__(
        self,
        old: Version,
        new: Version,
        matching: Matching,
        records: Mapping[str, StepRecord],
        stored: Collection[str],
    ) -> None:
        self.origins: dict[str, str] = {}
        self.records: dict[str, StepRecord] = {}
        self.relisted: set[int] = set()
        self.displaced: set[int] = set()
        self._old, self._new, self._matching, self._old_records = old, new, matching, records
        self._blocks = new.graph.blocks()
        self._splits = {map.split: number for number, map in enumerate(new.graph.maps)}
        self._items = cache(self._read_items)
        self._outputs = cache(self._read_outputs)
        self._carry(None, "", "")
        self.stored = {key for key, origin in self.origins.items() if origin in stored}

    def recover_item(self, split: int, instance_keys: Sequence[str]) -> Encoded | None:
        """A released item, from the list that it came from."""
        match self._list_of(split):
            case Stored(key, depth) if depth:
                items = self._items(Stored(instance_keys[depth - 1] + key))
            case whole:
                items = self._items(whole)
        return items[int(instance_keys[-1].rpartition("[")[2][:-1])] if items else None

    def recover_output(self, instance: str) -> Encoded | None:
        """An instance's released output, from the list that its map gave."""
        origin = self.origins.get(instance, "")
        return self._outputs(origin.rpartition("[")[0]).get(origin) if origin else None

    def _carry(self, number: int | None, old_instance: str, instance: str) -> None:
        for index in self._blocks[number]:
            if index in self._matching.pairs:
                key, origin = self._keys(index, old_instance, instance)
                if record := self._old_records.get(origin):
                    self.origins[key], self.records[key] = origin, _renamed(record, origin, key)
                    if index in self._splits and record.status == "succeeded":
                        self._carry_instances(self._splits[index], old_instance, instance)

    def _carry_instances(self, number: int, old_instance: str, instance: str) -> None:
        map = self._new.graph.maps[number]
        split, _ = self._keys(map.split, old_instance, instance)
        gather, old_gather = self._keys(map.gather, old_instance, instance)
        places: Sequence[int | None] = range(self.records[split].items)
        if (followed := self._follow_items(map)) is not None:
            places = followed
            self.relisted.add(map.split)
            if self._displaces(places, old_gather):
                self.displaced.add(number)
            self.records[split] = structs.replace(self.records[split], items=len(places))
        for place, old_place in enumerate(places):
            if old_place is not None:
                key, origin = f"{gather}[{place}]", f"{old_gather}[{old_place}]"
                self.origins[key + ITEM_SUFFIX] = origin + ITEM_SUFFIX
                self._carry(number, origin, key)

    def _follow_items(self, map: Map) -> list[int | None] | None:
        """The index that each item had. None unless one list of literals has replaced another."""
        if map.split not in self._matching.other_work:
            return None
        old_split = self._old.graph.nodes[self._matching.pairs[map.split]].work.action
        assert isinstance(old_split, Split)
        before = members_of(self._old.literal(old_split.items))
        after = members_of(self._new.literal(self._list_of(map.split)))
        if before is None or after is None:
            return None
        places: dict[bytes, deque[int]] = defaultdict(deque)
        for place, item in enumerate(before):
            places[item].append(place)
        return [places[item].popleft() if places[item] else None for item in after]

    def _displaces(self, places: Sequence[int | None], old_gather: str) -> bool:
        """An item that merely replaces one that did not succeed is taken for its fix."""
        kept = set(places)
        return any(
            place in kept or self._had_succeeded(f"{old_gather}[{place}]")
            for place, old_place in enumerate(places)
            if place != old_place
        )

    def _read_items(self, whole: Expr) -> list[bytes] | None:
        if isinstance(whole, Stored) and whole.key in self.stored:
            return members_of(self._old.read(self.origins[whole.key]))
        return members_of(self._new.literal(whole)) if isinstance(whole, Const | Stored) else None

    def _read_outputs(self, old_gather: str) -> dict[str, bytes]:
        if not self._had_succeeded(old_gather):
            return {}
        count = self._old_records[f"{old_gather}/(items)"].items
        instances = (f"{old_gather}[{place}]" for place in range(count))
        outputs = members_of(self._old.read(old_gather)) or ()
        return dict(zip(filter(self._had_succeeded, instances), outputs, strict=False))

    def _keys(self, index: int, old_instance: str, instance: str) -> tuple[str, str]:
        node, old = self._new.graph.nodes[index], self._old.graph.nodes[self._matching.pairs[index]]
        return instance + local_key(node.id), old_instance + local_key(old.id)

    def _list_of(self, split: int) -> Expr:
        action = self._new.graph.nodes[split].work.action
        assert isinstance(action, Split)
        return action.items

    def _had_succeeded(self, origin: str) -> bool:
        return origin in self._old_records and self._old_records[origin].status == "succeeded"


def _renamed(record: StepRecord, origin: str, key: str) -> StepRecord:
    if key == origin:
        return record
    attempts = [
        structs.replace(each, error=structs.replace(each.error, step=key)) if each.error else each
        for each in record.attempts
    ]
    return structs.replace(record, attempts=tuple(attempts))
