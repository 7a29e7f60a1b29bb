"""What a step is expected to take, which decides whether it joins a batch."""

from dagrun.authoring.dag import Dag
from dagrun.model.batches import ExecutionInfo
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.steps import lay_out


def steps_that_took(*history):
    dag = Dag()
    for _ in history:
        dag.add(abs, 0)
    templates = lay_out(dag.plan()._graph, ExecutionInfo(), False)[1]
    for template, seconds in zip(templates, history, strict=True):
        template.seconds = seconds
    return templates


def test_a_step_known_to_be_short_is_so_even_if_its_task_has_long_ones():
    long, short, new = steps_that_took(5.0, 0.001, None)
    (durations := DurationEstimates()).observe(long, 5.0)
    assert (durations.at_worst(short), durations.at_worst(new)) == (0.001, 5.0)


def test_history_is_distrusted_while_its_tasks_steps_outrun_it():
    surprise, *others, last = steps_that_took(*[0.001] * 30)
    (durations := DurationEstimates()).observe(surprise, 1.0)
    assert durations.at_worst(last) > 0.5
    for step in others:
        durations.observe(step, 0.001)
    assert durations.at_worst(last) < 0.002
