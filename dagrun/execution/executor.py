"""Execute one attempt: its condition, then its action. Whatever happens becomes a record.

An attempt is four acts: `prepare`, the call of the user's code, `finish` and `record`. `execute`
does them all in one thread. For a step that shares an event loop, `concurrent.py` does.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from threading import current_thread, main_thread
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Protocol, assert_never

from msgspec import Struct, structs

from dagrun import limits, raised
from dagrun.errors import PermanentError, Refused
from dagrun.execution import calling, commands, environment, failures, pickling
from dagrun.execution.context import Context, RunningAttempt, context
from dagrun.execution.evaluation import EvaluationError, Evaluator, as_text
from dagrun.execution.secrets import scrub
from dagrun.model.actions import COMMANDS, Call, Command, Gather, Shell, Split, Value
from dagrun.model.batches import Batch, StepRequest
from dagrun.model.expressions import NULL, Const, Stored, apply, const
from dagrun.model.graph import ITEM_SUFFIX, SKIP_MEMO_KEY, filled_in, owner_of
from dagrun.model.records import Attempt, Failure, StepRecord
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import Encoded, Outgoing, encode, encode_output, join_outputs
from dagrun.values.rows import rows_of

if TYPE_CHECKING:  # the memo's modules are imported by the first memoized step
    from dagrun.execution.memo.recipes import Identity
    from dagrun.execution.memo.reuse import Memo, MemoMiss


class StepIO(Protocol):
    """Where a batch's steps find their inputs and their tasks, and put what a split makes."""

    def fetch(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]: ...
    def put(self, values: Mapping[str, Encoded]) -> None: ...
    def task(self, name: str) -> TaskDefinition: ...


class AttemptResult(NamedTuple):
    record: StepRecord
    output: Outgoing | None = None


class StepOutput(Struct, frozen=True, gc=False):
    output: Outgoing
    is_memo_hit: bool = False
    items: int = 0
    ran_because: str | None = None


class PreparedCall(Struct, frozen=True):
    """A step whose task is all that is left to run."""

    definition: TaskDefinition
    args: list[Any]
    kwargs: dict[str, Any]
    env: Mapping[str, str]
    evaluator: Evaluator
    memo_miss: MemoMiss | None = None


_NOTHING = nullcontext()


@dataclass
class StepExecutor:
    """Runs attempts in this thread, for a slot or for an inline run."""

    worker: str
    slot: int
    memo: Memo
    allow_commands: bool = True
    allow_pickle: bool = True
    is_inline: bool = False
    passwords: Sequence[str] = ()
    # Wraps the work of each attempt, as a tracing span does.
    around: Callable[[Batch, StepRequest], AbstractContextManager[object]] | None = None

    def execute(
        self, batch: Batch, request: StepRequest, io: StepIO, attempt: Context
    ) -> AttemptResult:
        started_at, pid = time.time(), os.getpid()
        RunningAttempt.anywhere.add(attempt)
        token = RunningAttempt.here.set(attempt)
        made = error = None
        try:
            try:
                attempt._is_armed = True
                with self.around(batch, request) if self.around else _NOTHING:
                    made = self._work(batch, request, io)
            finally:
                attempt._is_armed = False
        except BaseException as caught:
            error = caught
        if os.getpid() != pid:
            end_fork(error)
        RunningAttempt.here.reset(token)
        RunningAttempt.anywhere.discard(attempt)
        return self.record(request, attempt, started_at, made, error)

    def prepare(
        self, batch: Batch, request: StepRequest, io: StepIO
    ) -> PreparedCall | StepOutput | None:
        """Do all that comes before the call of a task. That is all of any other kind of step.

        Return None if the step's condition is false.
        """
        work, action = request.work, request.work.action
        if isinstance(action, Gather):
            return StepOutput(self._gather(request, io))
        if action.required_task == COMMANDS and not self.allow_commands:
            raise Refused("this worker runs no commands. Start it with --allow-commands.")
        definition = io.task(action.task) if isinstance(action, Call) else None
        evaluator = Evaluator(
            io.fetch(request, request.inputs), request.instance_keys, self.allow_pickle
        )
        if work.alias:
            context()._alias = filled_in(work.alias, request.key)
        if work.when and not evaluator.holds(work.when.expr):
            return None
        env = {name: as_text(evaluator.value(v)) for name, v in work.env} if work.env else {}

        match action:
            case Call():
                assert definition is not None
                args = list(map(evaluator.value, action.args))
                kwargs = {name: evaluator.value(value) for name, value in action.kwargs}
                call = PreparedCall(definition, args, kwargs, env, evaluator)
                return self._unless_memoized(batch, request, call) if request.memoize else call
            case Command(argv):
                made = self._command(batch, request, _words(evaluator.value(argv)), evaluator, env)
            case Shell(script):
                made = self._command(batch, request, commands.shell_argv(script), evaluator, env)
            case Split(items):
                made = self._split(request, evaluator.value(items), io)
            case Value(Const() | Stored() as whole):
                made = StepOutput(evaluator.encoded(whole))
            case Value(expr):
                made = StepOutput(self._encode_in_place(evaluator.value(expr)))
            case _:
                assert_never(action)
        return self._cast(request, evaluator, made)

    def finish(self, request: StepRequest, call: PreparedCall, output: Outgoing) -> StepOutput:
        ran_because = call.memo_miss.store(bytes(output)) if call.memo_miss else None
        return self._cast(request, call.evaluator, StepOutput(output, False, 0, ran_because))

    def record(
        self,
        request: StepRequest,
        attempt: Context,
        started_at: float,
        made: StepOutput | None,
        error: BaseException | None,
    ) -> AttemptResult:
        ended = Attempt(
            outcome="succeeded",
            ready_at=request.ready_at or started_at,
            started_at=started_at,
            ended_at=time.time(),
            worker=self.worker,
            slot=self.slot,
        )
        if error is not None or attempt._stop:
            return AttemptResult(request.ended(self._unsuccessful(request, attempt, error, ended)))
        if made is None:
            assert request.work.when is not None
            reason = f"the condition is false: {request.work.when.text}"
            return AttemptResult(StepRecord("skipped", request.earlier, reason=reason))
        record = StepRecord(
            status="succeeded",
            attempts=(*request.earlier, ended),
            is_memo_hit=made.is_memo_hit,
            items=made.items,
            flow=attempt._flow,
            ran_because=made.ran_because,
            pickled=attempt._pickled,
        )
        return AttemptResult(record, made.output)

    def encode(self, value: object) -> bytes:
        return bytes(self._encode_in_place(value))

    def _encode_in_place(self, value: object) -> Outgoing:
        return encode_output(value, allow_pickle=self.allow_pickle, on_pickle=pickling.note)

    def cleaned(self, request: StepRequest, failure: Failure) -> Failure:
        """A failure with its secrets masked, and short enough to store."""
        message, traceback = (
            failures.storable(scrub(text, request.work, self.passwords))
            for text in (failure.message, failure.traceback)
        )
        return structs.replace(failure, message=message, traceback=traceback)

    def _unsuccessful(
        self,
        request: StepRequest,
        attempt: Context,
        error: BaseException | None,
        ended: Attempt,
    ) -> Attempt:
        can_get_ctrl_c = self.is_inline and current_thread() is main_thread()
        is_ctrl_c = can_get_ctrl_c and failures.holds(error, KeyboardInterrupt)
        if attempt._stop == "cancelled" or (is_ctrl_c and not attempt._stop):
            return structs.replace(ended, outcome="cancelled")
        failure = None if error is None else failures.describe(request, error)
        if failure is None or attempt._stop:
            failure = failures.timed_out(request, failure.traceback if failure else "")
        is_permanent = failures.holds(error, PermanentError) and not attempt._stop
        return structs.replace(
            ended, outcome="failed", error=self.cleaned(request, failure), permanent=is_permanent
        )

    def _work(self, batch: Batch, request: StepRequest, io: StepIO) -> StepOutput | None:
        call = self.prepare(batch, request, io)
        if not isinstance(call, PreparedCall):
            return call
        with self._environment(call.env):
            value = calling.call(call.definition, call.args, call.kwargs)
            # Where other steps run meanwhile, one might change an array before it has been stored.
            is_alone = request.concurrency == 1 and not self.is_inline
            output = self._encode_in_place(value) if is_alone else self.encode(value)
        return self.finish(request, call, output)

    def _unless_memoized(
        self, batch: Batch, request: StepRequest, call: PreparedCall
    ) -> PreparedCall | StepOutput:
        from dagrun.execution.memo.recipes import of_call
        from dagrun.execution.memo.reuse import MemoMiss

        def identify() -> Identity:
            with self._environment(call.env):  # it may import the task's modules
                return of_call(call.definition, call.args, call.kwargs, call.env, request.version)

        found = self._look_up(batch, request, call.evaluator, identify)
        if isinstance(found, MemoMiss):
            return structs.replace(call, memo_miss=found)
        return self._cast(request, call.evaluator, StepOutput(found, is_memo_hit=True))

    def _cast(self, request: StepRequest, evaluator: Evaluator, made: StepOutput) -> StepOutput:
        if not request.work.cast:
            return made
        cast = apply("cast", Const(bytes(made.output)), *map(const, request.work.cast))
        return structs.replace(made, output=self.encode(evaluator.value(cast)))

    def _environment(self, env: Mapping[str, str]) -> AbstractContextManager[None]:
        if self.is_inline:  # other threads may be running tasks too
            return environment.Turn(context(), env)
        return environment.Applied(env) if env else _NOTHING

    def _command(
        self,
        batch: Batch,
        request: StepRequest,
        argv: list[str],
        evaluator: Evaluator,
        env: Mapping[str, str],
    ) -> StepOutput:
        cwd = _folder(evaluator.value(request.work.cwd)) if request.work.cwd else None

        def make() -> bytes:
            whole_env = {"PWD": os.path.abspath(cwd), **env} if cwd else env
            return encode(commands.run(argv, whole_env, log_stdout=not self.is_inline, cwd=cwd))

        if not request.memoize:
            return StepOutput(make())
        from dagrun.execution.memo.recipes import of_command
        from dagrun.execution.memo.reuse import MemoMiss

        identify = partial(of_command, argv, env, cwd, request.version)
        found = self._look_up(batch, request, evaluator, identify)
        if isinstance(found, MemoMiss):
            return StepOutput(output := make(), ran_because=found.store(output))
        return StepOutput(found, is_memo_hit=True)

    def _look_up(
        self,
        batch: Batch,
        request: StepRequest,
        evaluator: Evaluator,
        identify: Callable[[], Identity],
    ) -> Encoded | MemoMiss:
        from dagrun.execution.memo.reuse import MemoizedStep

        step = MemoizedStep(
            memo=self.memo,
            pipeline=batch.execution.pipeline,
            request=request,
            evaluator=evaluator,
            passwords=self.passwords,
            may_reuse=batch.execution.use_memo and SKIP_MEMO_KEY not in request.inputs,
        )
        return step.look_up(identify)

    def _split(self, request: StepRequest, items: object, io: StepIO) -> StepOutput:
        if isinstance(items, set | frozenset):
            items = sorted(items, key=repr)
        elif (rows := rows_of(items, with_index=True)) is not None:
            items = rows
        if not isinstance(items, list | tuple | range):
            raise EvaluationError(f"for_each takes a list, and was given a {type(items).__name__}.")
        if len(items) > limits.MAP_ITEMS:
            raise EvaluationError(
                f"for_each was given {len(items):,} items, over the limit of "
                f"{limits.MAP_ITEMS:,}. Group them into lists."
            )
        step = owner_of(request.key)
        io.put({f"{step}[{i}]{ITEM_SUFFIX}": self.encode(item) for i, item in enumerate(items)})
        return StepOutput(NULL.data, items=len(items))

    def _gather(self, request: StepRequest, io: StepIO) -> Outgoing:
        filtered = set(request.filtered)
        keys = [f"{request.key}[{i}]" for i in range(request.instance_count) if i not in filtered]
        outputs = io.fetch(request, keys)
        return join_outputs([outputs[key] for key in keys])


def end_fork(error: BaseException | None) -> NoReturn:
    """A process that the task has forked must not go on as if it were the slot."""
    status: object = int(error is not None)
    if error is not None and raised.is_a(error, SystemExit):
        status = 0 if (code := raised.exit_code(error)) is None else code
    with suppress(Exception):
        sys.stdout.flush()
    os._exit(status if isinstance(status, int) else 1)


def _folder(cwd: object) -> str:
    if not os.path.isdir(folder := as_text(cwd)):
        raise commands.CommandFailed(
            f"its cwd {folder!r} is not a folder, seen from {os.getcwd()}. "
            "Correct it, or make it in an earlier step."
        )
    return folder


def _words(argv: Any) -> list[str]:
    if not isinstance(argv, list | tuple):
        raise EvaluationError(f"a command is a list, and this is a {type(argv).__name__}.")
    return [as_text(word) for word in argv]
