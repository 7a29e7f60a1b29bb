"""An open store, with the means to read and change its runs.

The command line uses a `Connection` directly. `Client` and `Run` are its face for users.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

from dagrun.client.reader import RunReader, StoreReader
from dagrun.client.results import Prefetch
from dagrun.errors import UsageError
from dagrun.settings import Settings
from dagrun.store import Store
from dagrun.store.link import RETRY_SECONDS, retrying
from dagrun.submitting.submission import Submission
from dagrun.submitting.submitter import Submitter
from dagrun.tasks import warning


class SubmittedRun(NamedTuple):
    run: RunReader
    is_new: bool  # False if a run had the id already, so that nothing was started


class Connection:
    """Threads may share one."""

    # Whether the store is a folder's own, which may stop as soon as this is closed.
    is_embedded = False

    def __init__(self, store: Store, submitter: Submitter, *, allow_pickle: bool) -> None:
        self.store = store
        self.submitter = submitter
        self.reader = StoreReader(store, allow_pickle=allow_pickle)

    @property
    def settings(self) -> Settings:
        return self.store.settings

    @property
    def prefetch(self) -> Prefetch:
        """What a result must fetch at once, if it is to be read after this is closed."""
        return "all" if self.is_embedded else "nothing"

    def submit(
        self, submission: Submission, warn: Callable[[str], None] = warning.warn
    ) -> SubmittedRun:
        """`warn` is called if a run has the id already, and was given something else."""
        is_new = self.submitter.submit(submission)
        run = self.reader.run(submission.run_id, submission if is_new else None)
        if not is_new and (differences := run.differences_from(submission)):
            warn(
                f"run {run.id} exists already, and differs in {' and '.join(differences)}. "
                "Its result is not for what was given now. For a new run, choose another id."
            )
        return SubmittedRun(run, is_new)

    def cancel(self, run: RunReader, step: str | None = None) -> bool:
        """Ask for the run or one step to be cancelled. Return False if the run had ended."""
        summary = run.summary()
        if step is not None:
            run.check_step(step)
        return retrying(lambda: self.store.runs.cancel(summary, step), RETRY_SECONDS)

    def delete(self, run: RunReader) -> None:
        """Remove all that is stored of an ended run."""
        removal = self.store.removal
        if run.summary().has_blobs and not self.store.values.blobs:
            raise UsageError(f"run {run.id} has blobs. Set DAGRUN_BLOB_URL, so that they go too.")
        if not retrying(lambda: removal.delete(run.id), RETRY_SECONDS):
            raise UsageError(f"run {run.id} has not ended. Cancel it first.")
        removal.empty_trash()

    def close(self) -> None:
        self.store.close()

    def abort(self) -> None:
        """Close without waiting for any run."""
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def connect(url: str, *, namespace: str | None = None, allow_pickle: bool = False) -> Connection:
    """A connection to the cluster at a Redis URL. Nothing is sent until it is first used."""
    store = Store(Settings.from_env(url, namespace))
    return Connection(store, Submitter(store, allow_pickle=allow_pickle), allow_pickle=allow_pickle)
