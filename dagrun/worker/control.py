"""Replacements for some of Celery's remote control commands, which Flower sends."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from celery.worker.control import Panel, control_command

from dagrun import broker
from dagrun.execution.secrets import mask
from dagrun.worker.supervisor import Supervisor


def replace_commands(supervisor: Supervisor, passwords: Sequence[str]) -> None:
    def revoke(state: Any, task_id: str | list[str], **options: Any) -> dict[str, str]:
        """Cancel the step. Celery's own revoke could kill a slot that has moved on to another."""
        ids = [task_id] if isinstance(task_id, str) else task_id
        steps = [step for id in ids for step in supervisor.cancel(*broker.split_task_id(id))]
        return {"ok": f"cancelled {', '.join(steps) or 'nothing'}"}

    control_command(variadic="task_id", signature="[id1 [id2 [... [idN]]]]")(revoke)
    Panel.data["terminate"] = revoke
    # Behind Sentinel, the reply to `stats` contains the broker's passwords.
    Panel.data["stats"] = _with_masked_reply(Panel.data["stats"], passwords)


def _with_masked_reply(command: Callable[..., Any], passwords: Sequence[str]) -> Callable[..., Any]:
    def masked(reply: Any) -> Any:
        if isinstance(reply, Mapping):
            return {key: masked(value) for key, value in reply.items()}
        if isinstance(reply, list | tuple):
            return [masked(item) for item in reply]
        return mask(reply, passwords) if isinstance(reply, str) else reply

    return lambda *args, **options: masked(command(*args, **options))
