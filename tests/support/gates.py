"""Tasks that wait at a gate until a test opens it, and a pipeline file made of them."""

import textwrap

TASKS = """
import logging, os, subprocess, time
from pathlib import Path
from dagrun import context, task

@task
def echo(value=None):
    return value

@task
def gate(name):
    print("at the gate")
    Path(f"{name}.at").write_text(str(os.getpid()))
    while not Path(f"{name}.open").exists():
        time.sleep(0.01)
    print("through the gate")
    return name

@task
def sleeper(name):
    child = subprocess.Popen(["sleep", "600"])
    Path(f"{name}.tmp").write_text(str(child.pid))
    Path(f"{name}.tmp").rename(f"{name}.at")
    child.wait()

@task
def count(name):
    with open(f"{name}.count", "a") as file:
        file.write("x")
    return name

@task(retries=1, backoff=0)
def lucky():
    return 1 / (context().attempt - 1)

@task
def flaky(name):
    print("printed on attempt", context().attempt)
    logging.getLogger("mine").info("logged")
    subprocess.run(["sh", "-c", "echo from a subprocess >&2"])
    if not Path(f"{name}.open").exists():
        raise ValueError(f"{name} is shut")
    return name
"""


def write_pipeline(folder, text, name="pipeline"):
    """Write a pipeline file that includes the tasks above, and return its name."""
    if not (tasks := folder / "gates.py").exists():
        tasks.write_text(TASKS)
    (folder / f"{name}.yaml").write_text("include: [gates.py]\n" + textwrap.dedent(text))
    return f"{name}.yaml"
