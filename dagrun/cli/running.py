"""Commands that start, await and end runs."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dagrun.cli import common
from dagrun.errors import UsageError

if TYPE_CHECKING:
    from dagrun.local.destinations import Destination

_detach_option = click.option("--detach", is_flag=True, help="Print the run's id, and do not wait.")


@click.command()
@common.file_argument
@common.param_option
@common.params_option
@click.option("--input", "input_text", metavar="JSON|@FILE", help="The run's input. @- is stdin.")
@common.include_option
@common.slots_option
@click.option("--policy", metavar="NAME", help="critical-path, fifo, priority, waves, or a class.")
@click.option(
    "--max-concurrent", type=click.IntRange(1), metavar="N", help="Limit this run's steps."
)
@click.option("--run-id", metavar="ID", help="Name the run. The same id twice makes one run.")
@_detach_option
@click.option("--inline", is_flag=True, help="Run in this process, and store nothing.")
@click.option("--keep-all", is_flag=True, help="Keep every step's output.")
@click.option("--no-memo", is_flag=True, help="Run memoized steps afresh.")
@common.json_option
@common.redis_option
@common.pickle_option
def submit(
    file: str,
    assignments: Sequence[str],
    params_file: Path | None,
    input_text: str | None,
    include: Sequence[str],
    slots: int | None,
    policy: str | None,
    max_concurrent: int | None,
    run_id: str | None,
    detach: bool,
    inline: bool,
    keep_all: bool,
    no_memo: bool,
    as_json: bool,
    redis: str | None,
    allow_pickle: bool,
) -> None:
    """Run a pipeline file, or a Dag in a Python file, and print its output."""
    import atexit
    from contextlib import ExitStack

    from dagrun.authoring.loading import NO_WORKER_TASKS, load
    from dagrun.cli import following
    from dagrun.execution.finalizing import finalize_users_objects
    from dagrun.pacing import paused_gc
    from dagrun.submitting.submission import prepare

    destination = common.find_destination(redis, allow_pickle)
    destination = destination if detach else destination.to_wait_on()
    if inline and detach:
        raise UsageError("--inline runs in this process, so it cannot --detach. Drop one of them.")
    _check_destination(destination, detach=detach, slots=None if inline else slots)
    following.handle_signals(owns_workers=inline or not destination.has_persistent_cluster)
    if inline:
        atexit.register(finalize_users_objects)
    with ExitStack() as stack:
        # A cluster is first asked which tasks it has. An embedded one starts after the checks.
        connection = None
        if destination.has_persistent_cluster and not inline:
            connection = stack.enter_context(destination.connect())
        with common.prints_to_stderr(), paused_gc():
            worker_tasks = connection.submitter.worker_tasks() if connection else NO_WORKER_TASKS
            loaded = load(file, include, worker_tasks)
            submission = prepare(
                loaded,
                {
                    "params": common.given_params(loaded, params_file, assignments),
                    "input": _read_input(input_text),
                    "policy": policy,
                    "max_concurrent": max_concurrent,
                    "run_id": run_id,
                    "keep_all": keep_all,
                    "memo": not no_memo,
                },
            )
            if not destination.has_persistent_cluster:
                submission.local_policy()  # an unknown policy fails before any worker starts
        if inline:
            following.follow_inline(submission, as_json=as_json)
        connection = connection or stack.enter_context(destination.connect_with_workers(slots))
        run, is_new = connection.submit(submission, partial(common.say, colour="yellow"))
        if not is_new:
            common.say(f"run {run.id} exists already, so nothing new was started.", "yellow")
        following.follow(
            connection, run, as_json=as_json, detach=detach, cancel_on_ctrl_c=True, url=redis
        )


@click.command()
@common.run_argument
@click.option("--timeout", metavar="DURATION", help="Give up waiting after this long.")
@common.json_option
@common.redis_option
@common.pickle_option
def wait(
    run: str, timeout: str | None, as_json: bool, redis: str | None, allow_pickle: bool
) -> None:
    """Wait for a run to end, and print its output."""
    from dagrun.cli import following

    seconds = common.duration("--timeout", timeout)
    following.handle_signals(owns_workers=False)
    with common.connect(redis, allow_pickle) as connection:
        found = connection.reader.find(run)
        following.follow(connection, found, as_json=as_json, timeout=seconds, url=redis)


@click.command()
@common.run_argument
@common.step_argument
@common.redis_option
def cancel(run: str, step: str | None, redis: str | None) -> None:
    """Cancel a run, or one step of it."""
    with common.connect(redis) as connection:
        found = connection.reader.find(run)
        what = f"run {found.id}" if step is None else f"step {step!r} of run {found.id}"
        if connection.cancel(found, step):
            common.say(f"{what} is being cancelled.")
        else:
            common.say(f"run {found.id} has already ended.", "yellow")


@click.command()
@common.run_argument
@click.option(
    "--from",
    "from_steps",
    metavar="STEP",
    multiple=True,
    help="Also run this step, its dependants and their released inputs. It may be repeated.",
)
@common.include_option
@common.slots_option
@_detach_option
@common.json_option
@common.redis_option
@common.pickle_option
def resume(
    run: str,
    from_steps: Sequence[str],
    include: Sequence[str],
    slots: int | None,
    detach: bool,
    as_json: bool,
    redis: str | None,
    allow_pickle: bool,
) -> None:
    """Run the unfinished steps of a run, with the current code."""
    from dagrun.cli import following

    destination = common.find_destination(redis, allow_pickle)
    destination = destination if detach else destination.to_wait_on()
    _check_destination(destination, detach=detach, slots=slots)
    following.handle_signals(owns_workers=not destination.has_persistent_cluster)
    # The run is looked up first, so that a wrong id starts no workers.
    with (
        common.open_run(redis, run, allow_pickle) as stored,
        destination.connect_with_workers(slots) as connection,
    ):
        found = connection.reader.run(stored.id)
        with common.prints_to_stderr():
            notes = connection.submitter.resume(
                found.summary(), from_steps=from_steps, include=include
            )
        for note in notes:
            common.say(note, "yellow")
        following.follow(
            connection, found, as_json=as_json, detach=detach, cancel_on_ctrl_c=True, url=redis
        )


@click.command()
@common.run_argument
@common.redis_option
def delete(run: str, redis: str | None) -> None:
    """Remove all that is stored of an ended run."""
    with common.connect(redis) as connection:
        found = connection.reader.find(run)
        connection.delete(found)
        common.say(f"run {found.id} is deleted.")


def _check_destination(destination: Destination, *, detach: bool, slots: int | None) -> None:
    if detach and not destination.has_persistent_cluster:
        raise UsageError(
            "--detach needs a cluster that outlasts this command. Run `dagrun up` in this "
            "folder first, or pass --redis URL."
        )
    if slots and destination.has_persistent_cluster:
        common.say("-j is ignored: the cluster has its own slots. See --max-concurrent.", "yellow")


def _read_input(text: str | None) -> object:
    if text is None:
        return None
    from dagrun.authoring.files import parse_json, read_data

    if text == "@-":
        return parse_json(sys.stdin.buffer.read().decode("utf-8-sig", "replace"), "standard input")
    return read_data(Path(text[1:])) if text.startswith("@") else parse_json(text, "--input")
