"""The Celery worker.

Each pool child is a *slot*: it claims a batch, runs it and commits it. The parent process runs no
user's code, so it can always *supervise*: renew the lease, stop a step, and commit for a slot
that has died.
"""

from dagrun.worker.config import celery_app

__all__ = ["celery_app"]
