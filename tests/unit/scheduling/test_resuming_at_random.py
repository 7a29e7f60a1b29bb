"""Fail, edit and resume random pipelines, and compare with the sequential reference."""

import json
import os
import random
from collections import Counter

import pytest

from dagrun import PermanentError
from dagrun.model.graph import is_within, template_of
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import decode
from tests.support import random_edits, reference
from tests.support.random_pipelines import call, random_pipeline, write
from tests.unit.scheduling.simulation import QUICK, Simulation, worker

EXAMPLES = int(os.environ.get("DAGRUN_TEST_EXAMPLES", "120"))


def work_in(expected):
    return Counter(map(json.dumps, expected.calls.values()))


class Story:
    """One run, whose task keeps account of all the work that it completes."""

    def __init__(self, rng, folder):
        self.rng, self.folder = rng, folder
        self.document = random_pipeline(rng, failures=False, size=6)
        self.editor = random_edits.Editor(rng, self.document)
        self.done = Counter()  # by the task's values, as JSON
        self.outages = set()  # the tags of the calls that fail for now, whatever their arguments
        self.sim = Simulation(worker(slots=2), known={call.name: rng.choice([QUICK, 1])})
        self.needed = work_in(self.expected())
        self.break_something()
        self.run = self.sim.submit(self.file(), keep_all=rng.random() < 0.3)
        self.run.tasks = {call.name: TaskDefinition(self.task, call.name)}
        self.sim.settle()

    def task(self, shape, values, fail_one_in=0, flaky=0):
        if values[0] in self.outages and call("number", values) % 3:
            raise PermanentError("an outage")
        output = call(shape, values, fail_one_in)
        self.done[json.dumps(values)] += 1
        return output

    def break_something(self):
        calls = random_edits.calls_in(self.document)
        for part in self.rng.sample(calls, min(len(calls), self.rng.randint(1, 2))):
            self.editor.spared.add(tag := random_edits.tag_of(part))
            if "id" in part or self.rng.random() < 0.4:  # an optional hook's failure would stand
                part["with"]["fail_one_in"] = 1
            else:
                self.outages.add(tag)

    def mend(self):
        self.outages.clear()
        for part in random_edits.calls_in(self.document):
            part["with"].pop("fail_one_in", None)

    def file(self):
        return write(random_edits.without_hook_ids(self.document), self.folder)

    def resume(self, starts):
        """Return what had to be asked for."""
        self.done_before = self.done.copy()
        starts = self.sim.resume_as_advised(self.run, starts, self.file())
        if self.rng.random() < 0.3:
            self.sim.take_over()
        self.sim.settle()
        return starts

    def expected(self):
        """What a fresh run gives, once all is mended."""
        document = random_edits.with_hook_ids(self.document)
        for part in random_edits.calls_in(document):
            part["with"].pop("fail_one_in", None)
        return reference.evaluate(document)

    def check_repeats(self, starts, expected):
        """Only as much of each work may be done as the run did not have yet."""
        had, self.needed = self.done_before & self.needed, work_in(expected)
        missing = self.needed - had
        allowed = self.may_run_again(starts)
        for key in expected.calls.keys() & set(self.run.started):
            if "[" in key and self.editor.has_removed_items:
                continue  # a step that ignores its item does the same work for another one
            work = json.dumps(expected.calls[key])
            is_repeat = self.done[work] - self.done_before[work] > missing[work]
            assert template_of(key) in allowed or not is_repeat, f"{key} ran again unasked"

    def may_run_again(self, starts):
        """The ids of the teardown steps, of what is asked for, and of what that may need."""
        graph, asked = self.run.graph, set()
        for index, node in enumerate(graph.nodes):
            is_named = any(is_within(node.id, template_of(start)) for start in starts)
            if is_named or any(edge.parent in asked for edge in node.edges):
                asked.add(index)
        for index in () if self.run.config.keep_all else reversed(range(len(graph.nodes))):
            if index in asked:
                node = graph.nodes[index]
                asked.update(edge.parent for edge in node.edges if edge.reads)
                asked.update(m.split for m in graph.maps if m.gather == index)
        ids = {graph.nodes[index].id for index in asked}
        return ids | {node.id for node in graph.nodes if graph.options[node.options].always}


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_a_resume_repeats_nothing_unasked_and_ends_as_a_fresh_run_would(seed, tmp_path):
    story = Story(rng := random.Random(seed), tmp_path)
    run = story.run
    if rng.random() < 0.4:  # a resume with nothing mended, which fails in the same way
        story.editor.rename_step()
        story.check_repeats(story.resume([]), story.expected())
    for _ in range(rng.choice((1, 1, 2))):
        story.mend()
        for _ in range(rng.choice((0, 1, 1, 2, 4))):
            story.editor.edit()
        expected = story.expected()
        shared = run.states.keys() & expected.states.keys()
        named = sorted(key for key in shared if key.count("[") < 2)
        starts = [rng.choice(named)] if named and rng.random() < 0.3 else []

        starts = story.resume(starts)

        assert (run.finish.status, run.states) == ("succeeded", expected.states)
        assert run.outputs.items() <= expected.outputs.items()
        output = run.values.get(run.graph.nodes[run.graph.output].id)
        assert (output and decode(output)) == expected.output
        assert work_in(expected) <= story.done, "a step has the record of other work"
        for key in expected.calls:
            is_named = any(is_within(key, start) for start in starts)
            assert key in run.started or not is_named, f"{key} was asked for, and did not run"
        story.check_repeats(starts, expected)
