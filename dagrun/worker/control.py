"""The remote commands of Celery that a worker answers in its own way. Flower sends them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from celery.worker.control import Panel, control_command

from dagrun import broker
from dagrun.execution.secrets import mask
from dagrun.worker.supervisor import Supervisor


def replace_commands(supervisor: Supervisor, passwords: Sequence[str]) -> None:
    def revoke(state: Any, task_id: str | list[str], **options: Any) -> dict[str, str]:
        """Celery's own would signal a child, whatever it is running by then."""
        ids = [task_id] if isinstance(task_id, str) else task_id
        steps = [step for id in ids if (step := supervisor.cancel(*broker.split_task_id(id)))]
        return {"ok": f"cancelled {', '.join(steps) or 'nothing'}"}

    control_command(variadic="task_id", signature="[id1 [id2 [... [idN]]]]")(revoke)
    Panel.data["terminate"] = revoke
    # Behind Sentinel, its reply quotes the broker's passwords.
    Panel.data["stats"] = _discreet(Panel.data["stats"], passwords)


def _discreet(command: Callable[..., Any], passwords: Sequence[str]) -> Callable[..., Any]:
    def masked(reply: Any) -> Any:
        if isinstance(reply, Mapping):
            return {key: masked(value) for key, value in reply.items()}
        if isinstance(reply, list | tuple):
            return [masked(item) for item in reply]
        return mask(reply, passwords) if isinstance(reply, str) else reply

    return lambda *args, **options: masked(command(*args, **options))
