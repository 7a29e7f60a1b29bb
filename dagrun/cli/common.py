"""What the commands share: options, exit statuses, standard output and standard error."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dagrun.display.text import printable
from dagrun.errors import DagrunError, UsageError, did_you_mean

if TYPE_CHECKING:
    from dagrun.authoring.loaded import LoadedPipeline
    from dagrun.client.connection import Connection
    from dagrun.client.reader import RunReader
    from dagrun.local.destinations import Destination

RUN_FAILED, USAGE, OUT_OF_REACH, INTERRUPTED = 1, 2, 3, 130


def _complete_run(ctx: click.Context, param: click.Parameter, start: str) -> list[str]:
    with suppress(DagrunError), connect(ctx.params.get("redis")) as connection:
        return [id for id in ["last", *connection.reader.run_ids()] if id.startswith(start)][:50]
    return []


run_argument = click.argument("run", shell_complete=_complete_run)
step_argument = click.argument("step", required=False)
file_argument = click.argument("file", metavar="FILE[:DAG]", type=click.Path(readable=False))
redis_option = click.option(
    "--redis", metavar="URL", help="The cluster's Redis, in place of DAGRUN_REDIS_URL."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
pickle_option = click.option(
    "--allow-pickle", is_flag=True, help="Trust pickled values from the cluster."
)
include_option = click.option(
    "-I",
    "--include",
    metavar="MODULE|FILE",
    type=click.Path(readable=False),
    multiple=True,
    help="Import the tasks and policies in a module or a .py file.",
)
slots_option = click.option(
    "-j",
    "--slots",
    type=click.IntRange(1, 4096),
    metavar="SLOTS",
    help="How many steps run at once. The default is one for each core.",
)
param_option = click.option(
    "-p", "--param", "assignments", metavar="NAME=VALUE", multiple=True, help="Set a parameter."
)
params_option = click.option(
    "--params", "params_file", type=click.Path(path_type=Path), help="Read parameters from a file."
)


def say(text: str, colour: str | None = None) -> None:
    """Write to standard error, for people."""
    click.secho(printable(text), fg=colour, err=True, color=_colour())


def show(text: str, colour: str | None = None) -> None:
    """Write a result to standard output, for people."""
    click.echo(
        _encodable(click.style(printable(text), fg=colour) if colour else printable(text)),
        color=_colour(),
    )


def show_json(document: object, *, indent: int | None = 2) -> None:
    click.echo(json.dumps(document, indent=indent, allow_nan=False))


def show_value(value: object) -> None:
    """Text and bytes go out as they are, unless to a terminal. All else is JSON."""
    from dagrun.display.documents import jsonable

    if isinstance(value, bytes | str) and not sys.stdout.isatty():
        with suppress(UnicodeEncodeError):
            data = (
                value if isinstance(value, bytes) else f"{value}\n".encode(errors="surrogateescape")
            )
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
            return
    if isinstance(value, str):
        show(value)
    else:
        text = json.dumps(jsonable(value), indent=2, ensure_ascii=False)
        is_plain = printable(text) == text == _encodable(text)
        click.echo(text if is_plain else json.dumps(jsonable(value), indent=2))


def duration(option: str, text: str | None) -> float | None:
    from dagrun.model.durations import parse_duration

    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from None


def write_file(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}. Check the path.") from None
    say(f"wrote {path}")


def kind_of_file(path: Path, kinds: Sequence[str]) -> str:
    if (suffix := path.suffix.lower()) not in kinds:
        raise UsageError(f"{path}: the name must end in one of {', '.join(kinds)}.")
    return suffix


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Keep standard output for the result while a user's code runs in this process."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def given_params(
    loaded: LoadedPipeline, file: Path | None, assignments: Sequence[str]
) -> dict[str, Any]:
    """The parameters from --params, with those from -p on top."""
    params: dict[str, Any] = {}
    if file:
        from dagrun.authoring.files import read_params

        params = read_params(file, loaded.pipeline.params)
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            hint = did_you_mean(name, (param.name for param in loaded.pipeline.params))
            raise UsageError(f"-p {assignment}: write it as NAME=VALUE.{hint}")
        params[name.strip()] = value
    return params


def find_destination(url: str | None, allow_pickle: bool = False) -> Destination:
    from dagrun.local.destinations import Destination

    return Destination.find(url, allow_pickle=allow_pickle)


def connect(url: str | None, allow_pickle: bool = False) -> Connection:
    """Connect to a store that exists. A command that only reads must not create one."""
    destination = find_destination(url, allow_pickle)
    if destination.is_unused:
        raise UsageError(
            f"there are no runs in {destination.home}. Start one with `dagrun submit`, or name a "
            "cluster with --redis."
        )
    return destination.connect()


@contextmanager
def open_run(url: str | None, run: str, allow_pickle: bool = False) -> Iterator[RunReader]:
    with connect(url, allow_pickle) as connection:
        yield connection.reader.find(run)


def _colour() -> bool | None:
    return False if os.environ.get("NO_COLOR") else None


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
