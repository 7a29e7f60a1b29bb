"""What `Dag.run` does."""

from __future__ import annotations

from dagrun.authoring.program import Program
from dagrun.client.options import RunOptions
from dagrun.client.request import prepare
from dagrun.errors import RunFailed
from dagrun.local.inline import InlineRun
from dagrun.local.places import Place
from dagrun.model.result import RunResult


def run_to_end(
    program: Program, options: RunOptions, *, inline: bool, check: bool, slots: int | None
) -> RunResult:
    """Ctrl-C cancels the run, waits for it to stop, and is then raised again."""
    request = prepare(program, options)
    if inline:
        result = (inline_run := InlineRun(request)).to_end()
        if inline_run.was_interrupted:
            raise KeyboardInterrupt
    else:
        with Place.find().runner(slots) as client:
            run = client._submit(request)
            try:
                result = run.wait(check=False)
            except KeyboardInterrupt:
                run.cancel()
                raise
    if check and result.status != "succeeded":
        raise RunFailed(result)
    return result
