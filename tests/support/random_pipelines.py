"""Random pipeline documents, and the tasks that they call.

    document = random_pipeline(random.Random(seed))
    result = client.submit(write(document, folder)).wait(check=False)
    reference.evaluate(document).check(result)

Workers get the tasks with `-I TASKS`. Steps and hooks are numbered through the whole document, and
each refers only to lower numbers, whatever order they are written in.
"""

import json
import time
import zlib
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from dagrun.authoring.task import task
from dagrun.execution.context import context

TASKS = str(Path(__file__).resolve())
POLICIES = ("critical-path", "fifo", "priority", "waves")
POOLS = {"one": 1, "two": 2, "paced": {"size": 2, "rate": 400}}


@task(name="random_pipelines.call")
def call(shape, values, fail_one_in=0, flaky=0, pause=0):
    """A number below 100, a list of up to four, or a record that may have the key `maybe`.

    The result depends on every value, and so does whether it fails.
    """
    if pause:
        time.sleep(pause)
    if flaky and context().attempt <= flaky:
        raise ConnectionError("try again")
    luck, n = divmod(zlib.crc32(json.dumps(values, sort_keys=True).encode()), 100)
    if fail_one_in and luck % fail_one_in == 0:
        raise ValueError("unlucky values")
    if shape == "list":
        return [(n * place) % 100 for place in range(1, n % 5 + 1)]
    return n if shape == "number" else {"n": n} | ({"maybe": n // 2} if n % 2 else {})


def random_pipeline(rng, *, size=8, failures=True, halts=True, pause=0.0, queues=()):
    """Make a document with up to `size` steps at its top, from a `random.Random`.

    Without `halts`, no failure stops the run, so every state is certain. Each task sleeps up to
    `pause` seconds. Some steps are routed to `queues`.
    """
    return _Generator(rng, failures, halts, pause, queues).document(size)


def write(document, folder, name="random"):
    path = Path(folder, f"{name}.json")
    path.write_text(json.dumps(document, indent=1))
    return path


@dataclass(frozen=True)
class _Scope:
    """What may be referred to. Steps are (name, shape); a shape of None is any value."""

    steps: tuple = ()
    numbers: tuple = ()  # parameters and items
    variables: tuple = ()
    writable: tuple = ()
    depth: int = 0

    def knowing(self, *steps):
        return replace(self, steps=(*self.steps, *steps))


class _Generator:
    def __init__(self, rng, failures, halts, pause, queues):
        self.rng, self.pause, self.queues = rng, pause, queues
        self.ids = count(1)
        self.fails = failures and self.chance(60)
        self.halts = halts and self.chance(40)
        # Variables follow the order of declaration, so only a document without them is shuffled.
        self.has_variables = self.chance(50)

    def chance(self, percent):
        return self.rng.randrange(100) >= 100 - percent  # Hypothesis shrinks towards "no"

    def document(self, size):
        document = {
            "name": "random",
            "include": [TASKS],
            "params": {"seed": {"type": "int", "default": self.rng.randrange(100)}},
            "pools": POOLS,
            "policy": self.rng.choice(POLICIES),
            "on_failure": self.failure_policy(),
        }
        if self.chance(25):
            document["max_concurrent"] = self.rng.randint(1, 3)
        scope = _Scope(numbers=("param.seed",))
        return document | self.pipeline(scope, size, is_staged=self.chance(20))[0]

    def pipeline(self, scope, size, is_staged=False):
        """Return a pipeline, and the steps in it that others may refer to."""
        pipeline, known_before = {}, len(scope.steps)
        if self.has_variables and self.chance(60 if scope.depth else 100):
            name = f"v{next(self.ids)}"
            pipeline["variables"] = {name: {"type": "int", "default": self.rng.randrange(100)}}
            names = {key: (*getattr(scope, key), name) for key in ("variables", "writable")}
            scope = replace(scope, **names)
        if scope.depth and self.chance(20):
            pipeline["defaults"] = {"on_failure": self.failure_policy()}
        if self.chance(25):
            pipeline["pre_steps"] = self.hooks(scope)
        steps = {}
        for _ in range(self.rng.randint(1, min(size, 3) if is_staged else size)):
            id = f"s{next(self.ids)}"
            steps[id], offers = (self.stage if is_staged else self.step)(id, scope)
            scope = scope.knowing(*offers)
        if not (is_staged or self.has_variables) and self.chance(40):
            steps = dict(self.rng.sample(list(steps.items()), len(steps)))
        pipeline["stages" if is_staged else "steps"] = steps
        if self.chance(20):
            pipeline["post_steps"] = self.hooks(scope)
        if self.chance(30):
            pipeline["output"] = [self.step_reference(scope) for _ in range(2)]
        return pipeline, scope.steps[known_before:]

    def stage(self, id, scope):
        stage = {"when": self.condition(scope)} if self.chance(30) else {}
        pipeline, inner = self.pipeline(replace(scope, depth=1), 3)
        return stage | pipeline, [(id, None), *inner]

    def step(self, id, scope):
        step, inside = {}, scope
        if scope.steps and self.chance(25):
            step["needs"] = sorted({self.rng.choice(scope.steps)[0] for _ in range(2)})
        if self.chance(8):
            values = [self.step_reference(scope, defaults=False)] if self.chance(25) else []
            return step | self.call("number", values) | {"always": True}, [(id, "number")]
        if is_map := self.chance(25):
            step["for_each"] = self.items(scope)
            inside = replace(scope, numbers=(*scope.numbers, "item"), writable=())
        if self.chance(20):
            step["when"] = self.condition(inside)
        step |= self.options()
        if scope.depth < 2 and self.chance(45 if is_map else 15):
            nested, inner = self.nested(inside)
            paths = [] if is_map else [(f"{id}/{name}", shape) for name, shape in inner]
            return step | nested, [(id, None), *paths]

        shape = None
        if self.chance(12):
            step["value"] = {"parts": self.values(inside)}
        else:
            shape = self.rng.choice(("number", "number", "list", "record"))
            step |= self.call(shape, self.values(inside), step.get("retries", 0))
        shape = {"number": "list"}.get(shape) if is_map else shape
        if self.chance(10):
            step["pre_steps"] = self.hooks(scope)
        if self.chance(12):
            step["post_steps"] = self.hooks(scope.knowing((id, shape)))
        return step, [(id, shape)]

    def nested(self, scope):
        step = {}
        numbers = scope.numbers
        if self.chance(50):
            name = f"p{next(self.ids)}"
            step["params"] = {name: {"type": "int"}}
            step["with"] = {name: self.number(replace(scope, variables=()))}
            numbers = (*numbers, f"param.{name}")
        pipeline, inner = self.pipeline(replace(scope, numbers=numbers, depth=scope.depth + 1), 3)
        return step | pipeline, inner

    def call(self, shape, values, retries=0):
        arguments = {"shape": shape, "values": [self.rng.randrange(100), *values]}
        if self.fails and self.chance(15):
            arguments["fail_one_in"] = self.rng.choice((1, 2, 3))
        if retries and self.chance(60):
            arguments["flaky"] = self.rng.randint(1, retries)
        if self.pause and self.chance(60):
            arguments["pause"] = self.pause * self.rng.randint(1, 10) / 10
        return {"task": call.name, "with": arguments}

    def hooks(self, scope):
        return [self.hook(scope) for _ in range(self.rng.randint(1, 2))]

    def hook(self, scope):
        hook = {"id": f"h{next(self.ids)}"}
        if not self.halts:
            hook["on_failure"] = "warn"
        elif self.chance(40):
            hook["on_failure"] = self.rng.choice(("abort", "warn"))
        if self.chance(15):
            hook["when"] = self.condition(scope)
        if self.fails and self.chance(20):
            return hook | {"check": self.condition(scope)}
        if scope.writable and self.chance(70):
            hook["set_var"] = self.rng.choice(scope.writable)
        return hook | self.call("number", self.values(scope))

    def options(self):
        choices = {
            "on_failure": (15, self.failure_policy),
            "pool": (15, lambda: self.rng.choice(list(POOLS))),
            "priority": (15, lambda: self.rng.randint(-2, 2)),
            "estimate": (10, lambda: self.rng.choice((0.001, 5))),
            "queue": (15 if self.queues else 0, lambda: self.rng.choice(self.queues)),
            "keep": (8, lambda: True),
            "cache": (5, lambda: False),
            "batch": (8, lambda: False),
        }
        options = {key: make() for key, (odds, make) in choices.items() if self.chance(odds)}
        if self.chance(15):
            options |= {"retries": self.rng.randint(1, 2), "backoff": self.rng.choice((0, 0.005))}
        return options

    def failure_policy(self):
        halting = ("abort", "finish_running") if self.halts else ()
        return self.rng.choice(("skip_downstream", "continue", *halting))

    def items(self, scope):
        lists = [name for name, shape in scope.steps if shape == "list"]
        if lists and self.chance(65):
            return f"${{steps.{self.rng.choice(lists)}{' ?? []' if self.chance(25) else ''}}}"
        return [self.rng.randrange(100) for _ in range(self.rng.randint(0, 4))]

    def condition(self, scope):
        symbol = self.rng.choice(("<", ">="))
        return f"{self.number(scope)} {symbol} {70 if symbol == '<' else 30}"

    def values(self, scope):
        make = (self.step_reference, self.number)
        return [self.rng.choice(make)(scope) for _ in range(self.rng.randint(0, 3))]

    def number(self, scope):
        parts = {"number": ("", " ?? 50"), "record": (".n", ".maybe ?? 50")}
        steps = [f"steps.{n}{part}" for n, shape in scope.steps for part in parts.get(shape, ())]
        kinds = [scope.numbers, steps, [f"var.{name}" for name in scope.variables]]
        return f"${{{self.rng.choice(self.rng.choice([kind for kind in kinds if kind]))}}}"

    def step_reference(self, scope, defaults=True):
        if not scope.steps:
            return 0
        default = " ?? 0" if defaults and self.chance(30) else ""
        return f"${{steps.{self.rng.choice(scope.steps[-5:])[0]}{default}}}"
