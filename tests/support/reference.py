"""What a document from `random_pipelines` must give, by a plain sequential evaluation.

It shares no code with dagrun's reader, planner, scheduler or evaluator. It evaluates as if no
failure stopped the run; where one does, any step but a teardown may be cut short instead.
"""

import json
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tests.support.random_pipelines import call

_REFERENCE = re.compile(r"\$\{(\w+)(?:\.([\w/]+))?(?:\.(\w+))?(?: \?\? ([^}]+))?\}")
_CUT_SHORT = ("skipped", "cancelled")
# How much an ending holds up a dependant. The worst of a step's parents decides.
_CLEAR, _UNMET, _BLOCKED = range(3)


@dataclass
class Expected:
    status: str = "succeeded"
    output: object = None
    states: dict = field(default_factory=dict)
    outputs: dict = field(default_factory=dict)
    calls: dict = field(default_factory=dict)  # the values that each step gives its task
    teardown: set = field(default_factory=set)  # steps that run whatever stops the run
    kept: set = field(default_factory=set)  # outputs that must outlast the run
    released: set = field(default_factory=set)  # outputs that a run with no failure must not keep

    def check(self, result):
        """Assert that a finished `RunResult` is as expected."""
        from dagrun.errors import UsageError

        outputs = {}
        for id in result.steps:
            try:
                outputs[id] = result[id]
            except UsageError:
                continue
        states = {id: step.status for id, step in result.steps.items()}
        faults = self.differences(result.status, states, outputs)
        faults += [
            f"{id} is skipped for no reason"
            for id, step in result.steps.items()
            if step.status == "skipped" and not step.reason
        ]
        if self.status != "failed" and result.output != self.output:
            faults.append(f"the run's output is {result.output!r}, not {self.output!r}")
        assert not faults, "\n".join([f"run {result.run_id} ({result.error}):", *faults])

    def differences(self, status, states, outputs, *, was_cancelled=False):
        """Compare a run's status, its steps' states and the outputs that it still holds."""
        faults = []
        if status != self.status and not was_cancelled:
            faults.append(f"the run is {status}, not {self.status}")
        is_halted = was_cancelled or self.status == "failed"
        for id in sorted(self.states.keys() | states.keys()):
            state, expected = states.get(id), self.states.get(id)
            may_be_cut_short = is_halted and id not in self.teardown
            if state != expected and not (may_be_cut_short and state in (*_CUT_SHORT, None)):
                faults.append(f"{id} is {state}, not {expected}")
            elif id in outputs and outputs[id] != self.outputs.get(id):
                faults.append(f"{id} gave {outputs[id]!r}, not {self.outputs.get(id)!r}")
            elif state == "succeeded" and id in self.kept and id not in outputs:
                faults.append(f"the output of {id} is gone")
        if status == "succeeded":
            faults += [f"the output of {id} is still held" for id in self.released & outputs.keys()]
        return faults


def evaluate(document):
    return _Evaluation(document).expected


class _Ending(NamedTuple):
    key: str
    level: int
    value: object = None
    is_optional: bool = False
    hooks: tuple = ()  # the endings of its post hooks, which its dependants wait for too

    @property
    def obstacle(self):
        """What it means for a step that only comes after it."""
        return _BLOCKED if self.level == _BLOCKED and not self.is_optional else _CLEAR


@dataclass(frozen=True)
class _Place:
    prefix: str = ""
    on_failure: str = "abort"
    gate: int = _CLEAR  # what holds up every step here
    guard: int = _CLEAR  # what holds up teardown too
    is_certain: bool = True  # under no condition, and in no map
    steps: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)  # by (root, name): parameters and the item
    variables: dict = field(default_factory=dict)  # by name: the default, then each write

    def behind(self, *levels):
        return replace(self, gate=max(self.gate, *levels, _CLEAR))


class _Evaluation:
    def __init__(self, document):
        self.expected = expected = Expected()
        self._pinned, self._read_unnamed = set(), set()
        values = {("param", name): p["default"] for name, p in document["params"].items()}
        place = _Place(on_failure=document["on_failure"], values=values)
        place, _ = self._pipeline(document, place)
        output = _output_of(document)
        if not self._obstacle(output, place) or "output" not in document:
            expected.output = self._value(output, place)
        if "output" not in document:
            self._pinned.add(place.steps[_last_step(document)].key)

        references = _REFERENCE.findall(json.dumps(document))
        consumed = {name.rpartition("/")[2] for _, name, _, _ in references}
        consumed |= self._read_unnamed
        unread = {k for k in expected.outputs if k[-1] != "]" and k.split("/")[-1] not in consumed}
        expected.kept = unread | self._pinned
        expected.released -= self._pinned

    def _pipeline(self, pipeline, place):
        """Evaluate hooks and steps. Return the place inside, and their worst obstacle."""
        declared = pipeline.get("variables", {})
        place = replace(
            place,
            on_failure=pipeline.get("defaults", {}).get("on_failure", place.on_failure),
            steps=dict(place.steps),
            variables=place.variables | {name: [v["default"]] for name, v in declared.items()},
        )
        endings = self._hooks(pipeline.get("pre_steps", ()), "abort", place)
        step_place = started = place.behind(*(hook.obstacle for hook in endings))
        steps = pipeline.get("steps") or pipeline["stages"]
        for id in sorted(steps, key=lambda id: int(id[1:])):
            ending = self._step(id, steps[id], step_place, is_stage="stages" in pipeline)
            place.steps[id] = ending
            endings += [ending, *ending.hooks]
            if "stages" in pipeline:
                step_place = started.behind(ending.obstacle)
        after = place.behind(*(ending.obstacle for ending in endings))
        endings += self._hooks(pipeline.get("post_steps", ()), "warn", after)
        return place, max(ending.obstacle for ending in endings)

    def _hooks(self, hooks, on_failure, place):
        endings = []
        for hook in hooks:
            hook = {"on_failure": on_failure} | hook
            ending = self._single(place.prefix + hook["id"], hook, place)
            ending = ending._replace(is_optional=hook["on_failure"] == "warn")
            if "set_var" in hook:
                place.variables[hook["set_var"]].append(ending)
                self._read_unnamed.add(hook["id"])
            place = place.behind(ending.obstacle)
            endings.append(ending)
        return endings

    def _step(self, id, step, place, is_stage):
        key = place.prefix + id
        has_hooks = "steps" not in step and ("pre_steps" in step or "post_steps" in step)
        if has_hooks:
            place, step = self._start(step, place)
            before = self._hooks(
                step.get("pre_steps", ()), "abort", replace(place, prefix=key + "/")
            )
            started, place = place, place.behind(*(hook.obstacle for hook in before))
        if "for_each" in step:
            ending = self._map(key, step, place)
        else:
            ending = self._single(key, step, place, is_stage)
        if step.get("keep"):
            self._pinned.add(key)
        if has_hooks:
            place = replace(started, prefix=key + "/", steps=place.steps | {id: ending})
            after = self._hooks(step.get("post_steps", ()), "warn", place.behind(ending.level))
            ending = ending._replace(hooks=tuple(after))
        return ending

    def _start(self, step, place):
        """A step of several parts starts as a whole. Return its place, and what is left of it."""
        when = step.get("when", "")
        when = "" if "for_each" in step and "${item}" in when else when
        data = [step.get(key) for key in ("with", "value", "for_each")]
        level = max(
            place.gate,
            self._needs(step, place),
            self._obstacle(data, replace(place, variables={})),
            self._obstacle(when, place),
        )
        if when and not level and not self._holds(when, place):
            level = _UNMET
        place = place.behind(level)
        if when or level == _UNMET:
            place = replace(place, guard=max(place.guard, level))
        is_certain = place.is_certain and not when and not _REFERENCE.search(json.dumps(data))
        rest = {k: v for k, v in step.items() if k != "needs" and not (k == "when" and when)}
        return replace(place, is_certain=is_certain), rest

    def _map(self, key, step, place):
        place, step = self._start(step, place)
        level = max(place.gate, self._obstacle(step["for_each"], place))
        body = {k: v for k, v in step.items() if k != "for_each"}
        instances = []
        for index, item in enumerate(() if level else self._value(step["for_each"], place)):
            values = place.values | {("item", ""): item}
            inside = replace(place, values=values, steps=dict(place.steps), is_certain=False)
            instances.append(self._single(f"{key}[{index}]", body, inside))
        self.expected.released.update(instance.key for instance in instances)
        level = max([level, *(instance.obstacle for instance in instances)])
        return self._end(key, level, lambda: [i.value for i in instances if not i.level])

    def _single(self, key, step, place, is_stage=False):
        if "steps" in step:
            return self._nested(key, step, place, is_stage)
        data = [step.get(part) for part in ("with", "value", "when", "check")]
        waiting = place.guard if step.get("always") else max(place.gate, self._needs(step, place))
        level = max(waiting, self._obstacle(data, place))
        if "when" in step and not level and not self._holds(step["when"], place):
            level = _UNMET
        if step.get("always") and place.is_certain and not _REFERENCE.search(json.dumps(data)):
            self.expected.teardown.add(key)
        try:
            return self._end(key, level, lambda: self._perform(key, step, place))
        except ValueError:
            self.expected.states[key] = "failed"
            on_failure = step.get("on_failure", place.on_failure)
            if on_failure in ("abort", "finish_running"):
                self.expected.status = "failed"
            elif on_failure != "warn" and self.expected.status == "succeeded":
                self.expected.status = "partial"
            return _Ending(key, _BLOCKED)

    def _nested(self, key, step, outer, is_stage):
        place, step = self._start(step, outer)
        given = {} if place.gate else step.get("with", {})
        # Passing a value on is not reading it: the pipeline may never use its parameter.
        released = set(self.expected.released)
        params = {("param", name): self._value(value, place) for name, value in given.items()}
        self.expected.released = released
        place = replace(
            place,
            prefix=key + "/",
            on_failure=step.get("on_failure", place.on_failure),
            values=place.values | params,
        )
        inside, obstacle = self._pipeline(step, place)
        for name in inside.steps.keys() - outer.steps.keys():
            outer.steps[name if is_stage else f"{key.split('/')[-1]}/{name}"] = inside.steps[name]
        self._read_unnamed.add(_last_step(step) if "output" not in step else None)
        output = _output_of(step)
        lacking = self._obstacle(output, inside)
        if is_stage and lacking == _UNMET:
            output, lacking = None, _CLEAR
        level = max(place.gate, obstacle, lacking)
        return self._end(key, level, lambda: self._value(output, inside))

    def _perform(self, key, step, place):
        if "value" in step:
            return self._value(step["value"], place)
        if "check" in step:
            if not self._holds(step["check"], place):
                raise ValueError("the check failed")
            return True
        arguments = self._value(step["with"], place)
        self.expected.calls[key] = arguments["values"]
        return call(arguments["shape"], arguments["values"], arguments.get("fail_one_in", 0))

    def _end(self, key, level, make):
        if level:
            self.expected.states[key] = "skipped"
            return _Ending(key, level)
        value = self.expected.outputs[key] = make()
        self.expected.states[key] = "succeeded"
        return _Ending(key, _CLEAR, value)

    def _needs(self, step, place):
        needed = [place.steps[name] for name in step.get("needs", ())]
        return max((e.obstacle for step in needed for e in (step, *step.hooks)), default=_CLEAR)

    def _obstacle(self, data, place):
        levels = [_CLEAR]
        for root, name, _, default in _REFERENCE.findall(json.dumps(data)):
            if root == "steps":
                ending = place.steps[name]
                levels += [ending.obstacle if default else ending.level]
                levels += [hook.obstacle for hook in ending.hooks]
            elif root == "var":
                levels += [write.obstacle for write in place.variables.get(name, ())[1:]]
        return max(levels)

    def _holds(self, condition, place):
        reference, symbol, limit = condition.rsplit(" ", 2)
        return (self._value(reference, place) < int(limit)) == (symbol == "<")

    def _value(self, data, place):
        if isinstance(data, list):
            return [self._value(item, place) for item in data]
        if isinstance(data, dict):
            return {key: self._value(item, place) for key, item in data.items()}
        if not (isinstance(data, str) and (reference := _REFERENCE.fullmatch(data))):
            return data
        root, name, part, default = reference.groups("")
        if root == "var":
            initial, *writes = place.variables[name]
            return next((write.value for write in reversed(writes) if not write.level), initial)
        if root != "steps":
            return place.values[root, name]
        ending = place.steps[name]
        if not ending.level:
            self.expected.released.add(ending.key)
        if ending.level or (part and part not in ending.value):
            return json.loads(default or "null")
        return ending.value[part] if part else ending.value


def _last_step(pipeline):
    return list(pipeline.get("steps") or pipeline["stages"])[-1]


def _output_of(pipeline):
    return pipeline.get("output", f"${{steps.{_last_step(pipeline)}}}")
