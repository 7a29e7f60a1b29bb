"""What `Dag.run` does."""

from __future__ import annotations

from dagrun.authoring.loaded import LoadedPipeline
from dagrun.authoring.run_options import RunOptions
from dagrun.client.pickle_warning import warn_if_pickled
from dagrun.errors import RunFailed
from dagrun.local.destinations import Destination
from dagrun.local.inline import InlineRun
from dagrun.model.result import RunResult
from dagrun.submitting.submission import prepare


def run_to_end(
    loaded: LoadedPipeline, options: RunOptions, *, inline: bool, check: bool, slots: int | None
) -> RunResult:
    """Ctrl-C cancels the run, waits for it to stop, and is then raised again."""
    submission = prepare(loaded, options)
    if inline:
        result = (inline_run := InlineRun(submission)).to_end()
        if inline_run.was_interrupted:
            raise KeyboardInterrupt
    else:
        with Destination.find().to_wait_on().connect_with_workers(slots) as connection:
            run = connection.submit(submission).run
            try:
                result = run.wait(prefetch=connection.prefetch).result
            except KeyboardInterrupt:
                connection.cancel(run)
                raise
    if inline or connection.is_embedded:
        warn_if_pickled(result)
    if check and result.status != "succeeded":
        raise RunFailed(result)
    return result
