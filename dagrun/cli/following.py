"""Follow a run to its end at the terminal, and say how it went."""

from __future__ import annotations

import math
import re
import shlex
import signal
import sys
import time
from typing import NoReturn

from dagrun.cli import common
from dagrun.cli.signals import treat_as_ctrl_c
from dagrun.client.connection import Connection
from dagrun.client.pickle_warning import take_warning
from dagrun.client.reader import RunReader, SummaryAndResult
from dagrun.display import documents, summaries
from dagrun.display.progress import ProgressView, progress_view
from dagrun.errors import DagrunError, Unreachable
from dagrun.model.actions import Value
from dagrun.model.expressions import Apply
from dagrun.model.graph import Graph
from dagrun.model.result import RunResult
from dagrun.model.runs import RunSummary
from dagrun.pacing import Interval
from dagrun.settings import masked
from dagrun.submitting.submission import Submission

_QUIET_SECONDS = 3.0
# Explaining loads the whole run, so a large one is explained less often.
_EXPLAINING_SHARE_OF_TIME = 0.05


def handle_signals(*, owns_workers: bool) -> None:
    """If the workers end with this command, SIGTERM and SIGHUP cancel the run as Ctrl-C does."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP) if owns_workers else ():
        if signal.getsignal(number) is not signal.SIG_IGN:
            treat_as_ctrl_c(number)


def follow(
    connection: Connection,
    run: RunReader,
    *,
    as_json: bool,
    url: str | None,
    detach: bool = False,
    cancel_on_ctrl_c: bool = False,
    timeout: float | None = None,
) -> NoReturn:
    """Show the run's progress and its output, and exit with its status. `url` is for hints."""
    if detach:
        if as_json:
            common.show_json(documents.of_run(run.result()))
        else:
            common.show(run.id)
        sys.exit(0)
    deadline, is_interrupted = time.monotonic() + (math.inf if timeout is None else timeout), False
    with progress_view(sys.stderr) as view:
        try:
            summary, result = run.wait(deadline, _Watcher(run, view), prefetch="output")
        except KeyboardInterrupt:
            if not cancel_on_ctrl_c:
                raise
            (summary, result), is_interrupted = _cancel(connection, run, view), True
    _show_log_steps(run, run.graph())
    _show_reuse(result, since=summary.began_at if summary.began_at > summary.submitted_at else 0)
    if connection.is_embedded and (warning := take_warning(result)):
        common.say(warning, "yellow")
    if summary.progress.failed or result.status != "succeeded":
        logs = run.logs(result.error.step) if result.error and result.error.step else {}
        _show_failures(result, list(logs.values())[-1:])
    if result.status != "succeeded":
        flag = f" --redis {shlex.quote(masked(url))}" if url else ""
        common.say(f"To go on from here: dagrun resume {run.id}{flag}")
    common.say(summaries.of_summary(summary), summaries.COLOURS[summary.status])
    _show_output_and_exit(result, as_json=as_json, is_interrupted=is_interrupted)


def follow_inline(submission: Submission, *, as_json: bool) -> NoReturn:
    from dagrun.local.inline import InlineRun

    inline = InlineRun(submission)
    with common.prints_to_stderr():
        result = inline.to_end()
    _show_reuse(result)
    if warning := take_warning(result):
        common.say(warning, "yellow")
    _show_failures(result, [])
    common.say(summaries.of_result(result), summaries.COLOURS[result.status])
    _show_output_and_exit(result, as_json=as_json, is_interrupted=inline.was_interrupted)


class _Watcher:
    """Shows progress, and says why when nothing has been running for a while."""

    def __init__(self, run: RunReader, view: ProgressView) -> None:
        self._run, self._view = run, view
        self._ended_steps, self._last_progress_at = 0, time.monotonic()
        self._explanations = Interval(_QUIET_SECONDS)
        self._said: list[str] = []

    def __call__(self, update: RunSummary | Unreachable) -> None:
        if isinstance(update, Unreachable):
            self._say([f"{update} Still waiting."])
            return
        running = self._run.running_steps()
        self._view.update(update, running)
        if running or update.progress.ended != self._ended_steps:
            self._ended_steps, self._last_progress_at, self._said = (
                update.progress.ended,
                time.monotonic(),
                [],
            )
        elif (
            time.monotonic() - self._last_progress_at > _QUIET_SECONDS
            and self._explanations.is_due()
        ):
            started = time.monotonic()
            self._say(self._run.why(summary=update))
            cost = time.monotonic() - started
            self._explanations.seconds = max(_QUIET_SECONDS, cost / _EXPLAINING_SHARE_OF_TIME)

    def _say(self, lines: list[str]) -> None:
        # A countdown that has moved on is no reason to say the same lines again.
        gist = [re.sub(r"retry in \S+", "", line) for line in lines]
        if gist != self._said:
            self._said = gist
            for line in lines:
                self._view.note(line)


def _cancel(connection: Connection, run: RunReader, view: ProgressView) -> SummaryAndResult:
    try:
        connection.cancel(run)
        view.note("Cancelling. Press Ctrl-C again to leave at once.")
        # With no coordinator the wait would not end. The next one finds the stored cancel.
        if not connection.reader.has_coordinator():
            raise KeyboardInterrupt
        return run.wait(watch=_Watcher(run, view), prefetch="output")
    except KeyboardInterrupt:
        connection.abort()
        raise


def _show_log_steps(run: RunReader, graph: Graph) -> None:
    """Print the message of each `log` step that is not inside a map."""
    for node in graph.nodes:
        match node.work.action:
            case Value(Apply("log")) if node.map is None:
                for text in list(run.logs(node.id).values())[-1:]:
                    common.say(text.rstrip("\n"))


def _show_reuse(result: RunResult, since: float = 0) -> None:
    for line in summaries.of_reuse(result, since):
        common.say(line)


def _show_failures(result: RunResult, log: list[str]) -> None:
    for text, colour in summaries.of_failures(result, "".join(log)):
        common.say(text, colour)


def _show_output_and_exit(result: RunResult, *, as_json: bool, is_interrupted: bool) -> NoReturn:
    if as_json:
        common.show_json(documents.of_run(result))
    elif result.has_output:
        try:
            common.show_value(result.output)
        except DagrunError as error:
            common.say(f"The output cannot be shown: {error}", "yellow")
    if is_interrupted:
        sys.exit(common.INTERRUPTED)
    sys.exit(0 if result.status == "succeeded" else common.RUN_FAILED)
