"""What the planner makes of `concurrency`."""

import pytest

TASKS = """
from dagrun import task

@task
def plain_call(): ...

@task(concurrency=4)
def shared_call(): ...
"""
INCLUDE = "include: [concurrent_api.py]\n"


@pytest.fixture(autouse=True)
def _tasks(tmp_path):
    (tmp_path / "concurrent_api.py").write_text(TASKS)


@pytest.mark.parametrize(
    "text",
    [
        "steps: {it: {task: plain_call, env: {A: b}, concurrency: 4}}",
        "steps: {it: {task: shared_call, env: {A: b}}}",
        "steps: {it: {task: shared_call, for_each: [4], env: {A: b}}}",
        "steps: {it: {task: plain_call, env: {A: b}}}\ndefaults: {concurrency: 4}",
        "steps: {it: {task: shared_call}}\ndefaults: {env: {A: b}}",
    ],
)
def test_a_task_cannot_have_an_env_too(problems, text):
    [problem] = problems(INCLUDE + text)
    assert problem.startswith("p.yaml:2: step 'it' has both env and concurrency: 4, but")


def test_commands_and_steps_that_opt_out_may(plan):
    defaults = "defaults: {concurrency: 4, env: {A: b}}\n"
    steps = "steps: {script: {shell: pwd, cwd: /}, alone: {task: shared_call, concurrency: 1}}"
    assert len(plan(INCLUDE + defaults + steps).steps) == 2
