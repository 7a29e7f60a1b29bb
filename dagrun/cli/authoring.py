"""Commands that need no store: `plan` and `schema`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dagrun.cli import common

if TYPE_CHECKING:
    from dagrun.authoring.loading import WorkerTasks


@click.command()
@common.file_argument
@common.include_option
@common.param_option
@common.params_option
@common.json_option
@click.option(
    "-o", "--out", type=click.Path(path_type=Path), help="Draw it: .svg, .html, .dot or .mmd."
)
def plan(
    file: str,
    include: Sequence[str],
    assignments: Sequence[str],
    params_file: Path | None,
    as_json: bool,
    out: Path | None,
) -> None:
    """Check a pipeline and show its plan, without running it."""
    from dagrun.authoring.loading import load
    from dagrun.display import documents, listings
    from dagrun.pacing import paused_gc

    kind = out and common.kind_of_file(out, (".svg", ".html", ".dot", ".mmd"))
    with common.prints_to_stderr(), paused_gc():
        loaded = load(file, include, _tasks_of_up())
        planned = loaded.plan(common.given_params(loaded, params_file, assignments))
    if out and kind:
        from dagrun.display import pictures

        draw = {
            ".svg": pictures.plan_svg,
            ".html": pictures.plan_html,
            ".dot": pictures.plan_dot,
            ".mmd": pictures.plan_mermaid,
        }
        common.write_file(out, draw[kind](planned))
    if as_json:
        common.show_json(documents.of_plan(planned))
    elif not out:
        common.show(listings.of_plan(planned))


def _tasks_of_up() -> WorkerTasks:
    """What `dagrun up` announces, if it is running for this folder."""
    from dagrun import settings
    from dagrun.authoring.loading import NO_WORKER_TASKS

    if settings.home().exists():  # checked first, since what connects is slow to import
        destination = common.find_destination(None)
        if not destination.url and destination.has_persistent_cluster:
            with destination.connect() as connection:
                return connection.submitter.worker_tasks() or NO_WORKER_TASKS
    return NO_WORKER_TASKS


@click.command()
def schema() -> None:
    """Print the JSON Schema of pipeline files, for editors."""
    from dagrun.authoring.files import json_schema

    common.show_json(json_schema())
