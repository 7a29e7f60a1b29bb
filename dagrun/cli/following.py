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
from dagrun.client.explanation import Explanation
from dagrun.client.run import Run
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
from dagrun.store.link import retrying
from dagrun.submitting.submission import Submission

_QUIET_SECONDS = 3.0
_MOST_SHARE_OF_TIME = 0.05


def handle_signals(*, is_owner: bool) -> None:
    """A command whose workers go when it does takes any request to end as Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP) if is_owner else ():
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)


def follow(
    run: Run,
    *,
    as_json: bool,
    url: str | None,
    detach: bool = False,
    is_ours: bool = False,
    timeout: float | None = None,
) -> NoReturn:
    """Ctrl-C cancels a run that `is_ours`. Any other goes on."""
    if detach:
        if as_json:
            common.show_json(documents.of_run(run.result()))
        else:
            common.show(run.id)
        sys.exit(0)
    deadline, is_interrupted = time.monotonic() + (math.inf if timeout is None else timeout), False
    with progress_view(sys.stderr) as view:
        try:
            summary = run._await_end(deadline, _Watcher(run, view))
        except KeyboardInterrupt:
            if not is_ours:
                raise
            summary, is_interrupted = _cancel(run, view), True
    result = retrying(lambda: run._result(summary))
    _show_hooks_messages(run, result)
    if summary.progress.failed or result.status != "succeeded":
        logs = run.logs(result.error.step) if result.error and result.error.step else {}
        _explain(result, list(logs.values())[-1:])
    if result.status != "succeeded":
        flag = f" --redis {shlex.quote(masked(url))}" if url else ""
        common.say(f"To go on from here: dagrun resume {run.id}{flag}")
    common.say(summaries.of_summary(summary), summaries.COLOURS[summary.status])
    _conclude(result, as_json=as_json, is_interrupted=is_interrupted)


def follow_inline(submission: Submission, *, as_json: bool) -> NoReturn:
    from dagrun.local.inline import InlineRun

    inline = InlineRun(submission)
    with common.prints_to_stderr():
        result = inline.to_end()
    _explain(result, [])
    common.say(summaries.of_result(result), summaries.COLOURS[result.status])
    _conclude(result, as_json=as_json, is_interrupted=inline.was_interrupted)


class _Watcher:
    """Shows progress, and says why when nothing has been running for a while."""

    def __init__(self, run: Run, view: ProgressView) -> None:
        self._store, self._view = run._store, view
        self._ended, self._moved_at = 0, time.monotonic()
        self._explanations = Interval(_QUIET_SECONDS)
        self._said: list[str] = []

    def __call__(self, news: RunSummary | Unreachable) -> None:
        if isinstance(news, Unreachable):
            self._say([f"{news} Still waiting."])
            return
        running = [a for a in self._store.batches.activities(news.run_id) if a.since]
        self._view.update(news, running)
        if running or news.progress.ended != self._ended:
            self._ended, self._moved_at, self._said = news.progress.ended, time.monotonic(), []
        elif time.monotonic() - self._moved_at > _QUIET_SECONDS and self._explanations.is_due():
            started = time.monotonic()
            self._say(Explanation(self._store, news).of_run())
            cost = time.monotonic() - started
            self._explanations.seconds = max(_QUIET_SECONDS, cost / _MOST_SHARE_OF_TIME)

    def _say(self, lines: list[str]) -> None:
        gist = [re.sub(r"retry in \S+", "", line) for line in lines]
        if gist != self._said:
            self._said = gist
            for line in lines:
                self._view.note(line)


def _cancel(run: Run, view: ProgressView) -> RunSummary:
    try:
        run.cancel()
        view.note("Cancelling. Press Ctrl-C again to leave at once.")
        if not run._store.members.leader():  # nobody will end it now, and the request is stored
            raise KeyboardInterrupt
        return run._await_end(watch=_Watcher(run, view))
    except KeyboardInterrupt:
        run._client._abort()
        raise


def _show_hooks_messages(run: Run, result: RunResult) -> None:
    graph: Graph = result._contents.graph()
    for node in graph.nodes:
        match node.work.action:
            case Value(Apply("log")) if node.map is None:
                for text in list(run.logs(node.id).values())[-1:]:
                    common.say(text.rstrip("\n"))


def _explain(result: RunResult, log: list[str]) -> None:
    for text, colour in summaries.of_failures(result, "".join(log)):
        common.say(text, colour)


def _conclude(result: RunResult, *, as_json: bool, is_interrupted: bool) -> NoReturn:
    if as_json:
        common.show_json(documents.of_run(result))
    elif result._contents.output_key in result._contents.outputs:
        try:
            common.show_value(result.output)
        except DagrunError as error:
            common.say(f"The output cannot be shown: {error}", "yellow")
    if is_interrupted:
        sys.exit(common.INTERRUPTED)
    sys.exit(0 if result.status == "succeeded" else common.RUN_FAILED)
