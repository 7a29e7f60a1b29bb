"""Tasks that an operator has added to a deployment's `workers` package."""

import logging
import os
import time
from pathlib import Path

from dagrun import context, task


@task
def greet(name):
    logging.getLogger("chores").info("greeting %s", name)
    return f"hello {name}"


@task
def refuse(reason):
    raise ValueError(reason)


@task
def leak_the_url():
    raise ConnectionError(f"cannot reach {os.environ['DAGRUN_REDIS_URL']}")


@task
def die_once():
    if context().attempt == 1:
        os._exit(1)


@task
def hold(path):
    """Run until there is a file at this path."""
    while not Path(path).exists():
        time.sleep(0.01)
