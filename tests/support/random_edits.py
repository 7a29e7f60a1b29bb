"""Edit a document from `random_pipelines`, as a user might between a failure and a resume.

Each call has a *tag* as its first value, which no other call has. It follows the call wherever an
edit puts it, so a test can tell what work was done without trusting any id.
"""

import json
import re
from copy import deepcopy
from itertools import count

from tests.support.random_pipelines import call

_SIDES = ("pre", "post")


def parts_of(part):
    """A pipeline or a step, and every step and hook inside it."""
    yield part
    for inner in (*_steps_of(part).values(), *(h for _, hooks in _hooks_of(part) for h in hooks)):
        yield from parts_of(inner)


def calls_in(document):
    return [part for part in parts_of(document) if "task" in part]


def tag_of(part):
    return part["with"]["values"][0]


def without_hook_ids(document):
    copy = deepcopy(document)
    for part in parts_of(copy):
        part.pop("id", None)
    return copy


def with_hook_ids(document):
    """A copy whose hooks have the ids that dagrun gives them, for the reference."""
    copy = deepcopy(document)
    for part in parts_of(copy):
        for side, hooks in _hooks_of(part):
            for number, hook in enumerate(hooks, 1):
                hook["id"] = f"{side}-{number}"
    return copy


def _steps_of(part):
    return part.get("steps") or part.get("stages") or {}


def _hooks_of(part):
    return [(side, part[f"{side}_steps"]) for side in _SIDES if f"{side}_steps" in part]


class Editor:
    """It changes `document` in place. No edit makes a step fail, or touches a `spared` call."""

    def __init__(self, rng, document):
        self.rng, self.document, self.spared = rng, document, set()
        self._numbers = count(1000)
        self.has_removed_items = False
        for part in calls_in(document):
            part["with"]["values"][0] = next(self._numbers)

    def edit(self):
        edits = [getattr(self, name) for name in dir(self) if name.startswith("edit_")]
        self.rng.choice(edits)()

    def edit_insert_hook(self):
        owners = self._parts(lambda part: "id" not in part and not part.get("always"))
        hooks = self.rng.choice(owners).setdefault(f"{self.rng.choice(_SIDES)}_steps", [])
        hook = self._new_call() if self.rng.random() < 0.7 else {"check": "${param.seed} < 100"}
        hooks.insert(self.rng.randint(0, len(hooks)), hook | {"id": "new"})

    def edit_remove_hook(self):
        for part in self._one(_hooks_of):
            side, hooks = self.rng.choice(_hooks_of(part))
            hooks.remove(self.rng.choice(hooks))
            if not hooks:
                del part[f"{side}_steps"]

    def edit_reorder_hooks(self):
        for part in self._one(lambda part: any(len(hooks) > 1 for _, hooks in _hooks_of(part))):
            for _, hooks in _hooks_of(part):
                hooks.reverse()

    def edit_insert_reader(self):
        for part in self._one(lambda part: "steps" in part):
            step = self._new_call(self._reference(part))
            part["steps"] = {f"s{next(self._numbers)}": step} | part["steps"]

    def edit_insert_parent(self):
        for part in self._one(lambda part: "steps" in part):
            id = "s" + "0" * (
                next(self._numbers) - 999
            )  # the reference evaluates the lowest number first
            later = [step for name, step in part["steps"].items() if int(name[1:])]
            for step in self.rng.sample(later, min(1, len(later))):
                step.setdefault("needs", []).append(id)
            part["steps"] = {id: self._new_call()} | part["steps"]

    def edit_remove_step(self):
        for part in self._one(lambda part: len(part.get("steps", ())) > 1):
            id, step = self.rng.choice(list(part["steps"].items()))
            is_unused = len(re.findall(rf"\b{id}\b", json.dumps(self.document))) == 1
            if is_unused and "steps" not in step:
                del part["steps"][id]

    def edit_reorder_steps(self):
        if "variables" not in self.document:  # they follow the order of declaration
            for part in self._one(lambda part: "steps" in part):
                part["steps"] = dict(reversed(part["steps"].items()))

    def rename_step(self):
        """Not among the edits, since a step that is renamed and changed at once is a new one."""
        id = self.rng.choice(list(_steps_of(self.rng.choice(self._parts(_steps_of)))))
        self.document.update(json.loads(re.sub(rf"\b{id}\b", f"t{id[1:]}", self._text())))

    def edit_arguments(self):
        for part in self._one(lambda part: "task" in part and tag_of(part) not in self.spared):
            part["with"]["values"][0] = next(self._numbers)

    def edit_options(self):
        for part in self._one(lambda part: "task" in part):
            part["timeout"] = self.rng.randint(100, 200)

    def edit_items(self):
        for part in self._one(lambda part: isinstance(part.get("for_each"), list)):
            items = [*part["for_each"], self.rng.randrange(100)]
            self.rng.shuffle(items)
            if self.rng.random() < 0.3:
                items, self.has_removed_items = items[1:], True
            part["for_each"] = items

    def edit_output(self):
        outputs = [self._reference(self.document) for _ in range(2)]
        self.document["output"] = self.rng.choice([outputs, outputs[0]])

    def _text(self):
        return json.dumps({key: value for key, value in self.document.items() if key != "include"})

    def _parts(self, is_fit):
        return [part for part in parts_of(self.document) if is_fit(part)]

    def _one(self, is_fit):
        fit = self._parts(is_fit)
        return [self.rng.choice(fit)] if fit else []

    def _reference(self, pipeline):
        return f"${{steps.{self.rng.choice(list(_steps_of(pipeline)))}}}"

    def _new_call(self, *values):
        arguments = {"shape": "number", "values": [next(self._numbers), *values]}
        return {"task": call.name, "with": arguments}
