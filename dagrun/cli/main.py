"""The group of commands, and how errors become messages and exit statuses."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from typing import Any

import click

import dagrun
from dagrun.cli import authoring, reading, running, serving
from dagrun.cli.common import INTERRUPTED, OUT_OF_REACH, RUN_FAILED, USAGE, say
from dagrun.errors import DagrunError, Unreachable, WaitTimeout

_SECTIONS = {
    "Run pipelines": [running.submit, running.wait, running.cancel, running.resume, running.delete],
    "Write pipelines": [authoring.plan, authoring.schema],
    "Look at runs": [
        *(reading.runs, reading.status, reading.output),
        *(reading.logs, reading.why, reading.report),
    ],
    "Run a cluster": [serving.up, serving.coordinator, serving.worker],
    "Watch a cluster": [serving.doctor, serving.flower, serving.probe],
}


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except DagrunError as error:
            say(str(error), "red")
            statuses = {Unreachable: OUT_OF_REACH, WaitTimeout: RUN_FAILED}
            ctx.exit(next((n for kind, n in statuses.items() if isinstance(error, kind)), USAGE))
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED)
        except BrokenPipeError:  # as with `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                rows = [
                    (f"{command.name:<11}", command.get_short_help_str(70)) for command in commands
                ]
                formatter.write_dl(rows)


@click.group(
    cls=_Commands,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="RUN is a run's id, a unique prefix of it, or `last`.\n\nExit status: 0 succeeded, "
    "1 the run did not succeed, 2 bad usage or pipeline, 3 store or broker out of reach, "
    "130 interrupted.",
)
@click.version_option(dagrun.__version__, prog_name="dagrun")
def main() -> None:
    """Run a graph of steps, on this machine or on a Celery cluster."""
    atexit.register(gc.freeze)  # skips the last garbage collection, which takes 0.2 s
