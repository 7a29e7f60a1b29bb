"""A pipeline whose steps a test directs and observes through files."""

import json
from types import SimpleNamespace
from uuid import uuid4

from dagrun import Dag
from tests.reliability import tasks
from tests.support.waiting import wait_until


class Stage:
    def __init__(self, folder, **options):
        self.folder = folder
        folder.mkdir()
        self.dag = Dag(uuid4().hex, **options)  # so that it has no history

    def add(self, id, *deeds, after=(), task=tasks.act, **options):
        """Add a step that does one of `deeds` in each attempt. `tasks.py` names them."""
        step = task.options(id=id, **options)
        return self.dag.add(step, str(self.folder), deeds or ["pass"], *after)

    def add_party(self, queues):
        """Add a step on each queue, of which none can end until all have started."""
        (self.folder / "party").write_text(str(len(queues)))
        for number, queue in enumerate(queues):
            self.add(f"guest-{number}", "meet", queue=queue)

    def starts(self, id):
        """Each time that a step's body began: its `pid`, `worker`, Celery `message`, and `at`."""
        file = self.folder / f"{id}.starts"
        lines = file.read_text().split("\n")[:-1] if file.exists() else []
        return [SimpleNamespace(**json.loads(line)) for line in lines]

    def counts(self):
        ids = (file.stem for file in self.folder.glob("*.starts"))
        return {id: len(self.starts(id)) for id in ids}

    def await_start(self, id, number=1):
        return wait_until(lambda: self.starts(id)[number - 1 :])[0]

    def await_children(self, id):
        wait_until((file := self.folder / f"{id}.children").exists)
        return json.loads(file.read_text())

    def release(self, *ids):
        for id in ids:
            (self.folder / f"{id}.go").touch()


def outcomes(result, id):
    return [attempt.outcome for attempt in result.steps[id].history]


def statuses(result):
    return {id: step.status for id, step in result.steps.items()}


def await_status(run, id, status):
    wait_until(lambda: (step := run.result().steps.get(id)) and step.status == status)
