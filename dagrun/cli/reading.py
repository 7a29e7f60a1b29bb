"""Commands that look at runs."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dagrun.cli import common

if TYPE_CHECKING:
    from dagrun.client.reader import RunReader

_STATUSES = ("pending", "running", "succeeded", "partial", "failed", "cancelled")
_FOLLOW_SECONDS = 0.3
_MOST_PREVIEWS = 2000


@click.command()
@click.option("--status", "statuses", type=click.Choice(_STATUSES), multiple=True)
@click.option("--name", metavar="PATTERN", help="Only this pipeline's. * matches anything.")
@click.option("--since", metavar="DURATION", help="Only those submitted in the last 2h, 7d, ...")
@click.option("-n", "--limit", type=click.IntRange(0), default=20, help="How many. 0 lists all.")
@common.json_option
@common.redis_option
def runs(
    statuses: Sequence[str],
    name: str | None,
    since: str | None,
    limit: int,
    as_json: bool,
    redis: str | None,
) -> None:
    """List runs, newest first."""
    from dagrun.display import documents, listings

    seconds, summaries = common.duration("--since", since), []
    if not common.find_destination(redis).is_unused:
        with common.connect(redis) as connection:
            summaries = connection.reader.list_runs(
                statuses=statuses, name=name, within_seconds=seconds, limit=limit or None
            )
    if as_json:
        common.show_json([documents.of_summary(summary) for summary in summaries])
    elif summaries:
        common.show(listings.of_runs(summaries))
    else:
        common.say("no runs")


@click.command()
@common.run_argument
@click.option("--all", "show_all", is_flag=True, help="List every step, however many there are.")
@common.json_option
@common.redis_option
@common.pickle_option
def status(run: str, show_all: bool, as_json: bool, redis: str | None, allow_pickle: bool) -> None:
    """Show how a run and its steps stand."""
    from dagrun.display import documents, listings, summaries

    with common.open_run(redis, run, allow_pickle) as found:
        summary, result = found.view()
        if as_json:
            common.show_json(documents.of_run(result))
        else:
            common.show(
                summaries.of_result(result, summary.began_at), summaries.COLOURS[result.status]
            )
            common.show(listings.of_steps(result, is_whole=show_all))
    sys.exit(0 if summary.is_live or summary.status == "succeeded" else common.RUN_FAILED)


@click.command()
@common.run_argument
@common.step_argument
@common.json_option
@common.redis_option
@common.pickle_option
def output(
    run: str, step: str | None, as_json: bool, redis: str | None, allow_pickle: bool
) -> None:
    """Print the output of a run, or of one step."""
    from dagrun.display.documents import jsonable

    with common.open_run(redis, run, allow_pickle) as found:
        result = found.result()
        if step is None and not result.has_output:
            common.say(f"run {found.id} has no output: its status is {result.status}.", "red")
            sys.exit(0 if result.status == "succeeded" else common.RUN_FAILED)
        value = result.output if step is None else result[step]
    if as_json:
        common.show_json(jsonable(value))
    else:
        common.show_value(value)


@click.command()
@common.run_argument
@common.step_argument
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the run ends.")
@common.json_option
@common.redis_option
def logs(run: str, step: str | None, follow: bool, as_json: bool, redis: str | None) -> None:
    """Print what steps have printed and logged."""
    from dagrun.display import listings

    shown: dict[tuple[str, int], str] = {}
    with common.open_run(redis, run) as found:
        order = found.graph().sort_key()
        while True:
            is_last_poll = not (follow and found.summary().is_live)
            texts = sorted(found.logs(step).items(), key=lambda log: (order(log[0][0]), log[0][1]))
            unseen = [(*key, listings.unseen(text, shown.get(key, ""))) for key, text in texts]
            entries = [{"step": id, "attempt": n, "text": text} for id, n, text in unseen if text]
            if not as_json:
                for id, attempt, text in unseen:
                    needs_no_label = id == step and attempt == len(texts) == 1
                    if text:
                        common.show(listings.of_log(None if needs_no_label else id, attempt, text))
            elif follow:
                for entry in entries:
                    common.show_json(entry, indent=None)
            else:
                common.show_json(entries)
            if is_last_poll:
                return
            shown.update(texts)
            time.sleep(_FOLLOW_SECONDS)


@click.command()
@common.run_argument
@common.step_argument
@common.json_option
@common.redis_option
def why(run: str, step: str | None, as_json: bool, redis: str | None) -> None:
    """Say what a run or a step waits for, or why it was skipped."""
    with common.open_run(redis, run) as found:
        reasons = found.why(step)
    if as_json:
        common.show_json({"run_id": found.id, "step": step, "reasons": reasons})
    else:
        common.show("\n".join(reasons) or "nothing holds it up")


@click.command()
@common.run_argument
@click.option(
    "-o",
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="A page (.html), one picture (.svg), or a Chrome trace (.json).",
)
@click.option(
    "--view",
    type=click.Choice(["graph", "timeline", "waterfall"]),
    default="graph",
    help="Which picture an .svg holds.",
)
@common.redis_option
@common.pickle_option
def report(run: str, out: Path, view: str, redis: str | None, allow_pickle: bool) -> None:
    """Draw a run, as a page, a picture or a trace."""
    from dagrun.display import pictures

    kind = common.kind_of_file(out, (".html", ".svg", ".json"))
    with common.open_run(redis, run, allow_pickle) as found:
        result = found.result()
        if kind == ".html":
            text = pictures.report_html(
                result, _logs_by_step(found), found.output_previews(_MOST_PREVIEWS)
            )
        elif kind == ".json":
            text = pictures.chrome_trace(result)
        else:
            views = {"timeline": pictures.timeline_svg, "waterfall": pictures.waterfall_svg}
            text = views.get(view, pictures.run_svg)(result)
    common.write_file(out, text)


def _logs_by_step(run: RunReader) -> dict[str, list[str]]:
    """Each step's logs in order of attempt, with "" for an attempt that wrote nothing."""
    logs: dict[str, list[str]] = {}
    for (step, attempt), text in run.logs().items():
        texts = logs.setdefault(step, [])
        texts += [*[""] * (attempt - 1 - len(texts)), text]
    return logs
