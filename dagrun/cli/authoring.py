"""Commands that need no store: `plan` and `schema`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click

from dagrun.cli import common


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
        loaded = load(file, include)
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


@click.command()
def schema() -> None:
    """Print the JSON Schema of pipeline files, for editors."""
    from dagrun.authoring.files import json_schema

    common.show_json(json_schema())
