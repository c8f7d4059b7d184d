"""Sending pieces of a batch to a model, here or through an executor."""

from __future__ import annotations

import os
import pickle
import re
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import Any, Callable, Union

import openturns as ot

from .._typing import Array
from .cluster import Cluster, event
from .interrupts import (
    ctrl_c_deferred,
    evaluate,
    guarded,
    leave_ctrl_c_to_the_parent,
    process_group,
    restore_handler,
)
from .shipping import WorkerFault, packed, unpacked

#: The outputs for some points, or why there are none.
Answer = Union[Array, str]

_MOST_PENDING = 4096
#: The seconds between two looks at an executor that gives no answer.
_POLL = 0.5
#: On a worker, these errors mean that it lacks something, whatever the point.
_LACKING = re.compile(r"name '\w+' is not defined|No module named '|cannot import name '")
_NAMED_POINTS = 4


class Task:
    """The model for one batch. Threads share it; it is only packed if an executor pickles it."""

    def __init__(self, model: ot.Function) -> None:
        self.model = model

    def __call__(self, x: Array) -> Answer:
        return evaluate(self.model, x)

    @cached_property
    def _package(self) -> bytes:
        return packed(self.model)

    def __reduce__(self) -> tuple:
        return _Shipped, (self._package, os.getpid(), process_group())


class _Shipped:
    """It is unpacked by the call, so that a fault there comes back as that call's exception."""

    def __init__(self, package: bytes, parent: int, group: tuple[str, int] | None) -> None:
        self._package, self._parent, self._group = package, parent, group

    def __call__(self, x: Array) -> Answer:
        if self._group and self._group == process_group() and self._parent != os.getpid():
            leave_ctrl_c_to_the_parent()
        try:
            answer = evaluate(unpacked(self._package), x)
        except KeyboardInterrupt:  # Dask would take it for the end of the worker.
            raise WorkerFault("a call was interrupted on its worker, and so not made") from None
        if isinstance(answer, str) and _LACKING.search(answer):
            raise WorkerFault(f"a worker lacks something that the model needs: {answer}")
        return answer


def _revive(pickled: bytes) -> Task:
    """Pickles of version 0.1 call this."""
    return Task(pickle.loads(pickled))


def _call(task: Task, x: Array, stop: str = "") -> Answer | None:
    """`stop` names an event of Dask: once that is set, no further call begins."""
    return None if stop and event(stop).is_set() else task(x)


class _Batch:
    """A fault says nothing about a point. It ends the submitting, and is raised once the calls
    under way, which are paid for, have been delivered."""

    def __init__(self, executor: Any, pieces: Sequence[Array], deliver: Callable) -> None:
        self._executor, self._pieces, self._deliver = executor, pieces, deliver
        client = getattr(executor, "_client", None)
        self._cluster = None if client is None else Cluster(client)
        self._pending: dict[Future, int] = {}
        #: Each call as it ends; and None for Ctrl-C.
        self._ended: SimpleQueue[Future | None] = SimpleQueue()
        self._fault: BaseException | None = None
        self._crash: BaseException | None = None
        self._suspects: list[int] = []

    def _take(self, future: Future) -> None:
        position = self._pending[future]
        if future.cancelled():
            self._crash = self._crash or CancelledError("a call was cancelled, and so not made")
        elif (error := future.exception()) is not None:
            self._crash = self._crash or error
            self._suspects.append(position)
        elif (answer := future.result()) is not None:
            try:
                self._deliver(position, answer)
            except OSError as full:
                self._fault = self._fault or full
        del self._pending[future]

    def _collect(self) -> None:
        """Take the next call that ends, or see why none does."""
        try:
            future = self._ended.get(timeout=_POLL)
        except Empty:
            self._check_executor()
            return
        if future is not None and future in self._pending:
            self._take(future)
            if self._cluster is not None:
                self._cluster.at_work()

    def _check_executor(self) -> None:
        if broken := getattr(self._executor, "_broken", False):
            # A pool that breaks while calls are being cancelled may never report the others.
            self._crash = self._crash or BrokenExecutor(broken)
            self._pending.clear()
        if self._cluster is None or not self._pending:
            return
        if error := self._cluster.fault(min(self._pending.values())):
            self._crash = self._crash or error
            self._drop()

    def _drop(self) -> None:
        for future in reversed(list(self._pending)):
            if future.cancel():
                del self._pending[future]

    def _drain(self) -> None:
        """Drop the calls that have not begun, and wait for the others."""
        if self._pending and self._cluster is not None:
            self._cluster.call_off()
        else:
            self._drop()
        while self._pending:
            self._collect()

    def _submit(self, task: Task, position: int) -> None:
        cluster = self._cluster
        options = {} if cluster is None else {"key": cluster.key(position), "stop": cluster.name}
        try:
            future = self._executor.submit(_call, task, self._pieces[position], **options)
        except Exception as error:  # Each kind of executor has its own; it is raised below.
            self._crash = error
        else:
            self._pending[future] = position
            future.add_done_callback(self._ended.put)

    def _work(self, task: Task, pressed: list[KeyboardInterrupt]) -> None:
        submitted, total = 0, len(self._pieces)
        while (self._pending or submitted < total) and not (self._fault or self._crash or pressed):
            if submitted < total and len(self._pending) < _MOST_PENDING:
                self._submit(task, submitted)
                submitted += 1
            else:
                self._collect()
        # The other workers are sound, so their calls are worth having.
        while self._pending and self._killed and not (self._fault or pressed):
            self._collect()

    def run(self, task: Task) -> None:
        """Ctrl-C waits for the calls under way, and a second one does not."""
        try:
            with ctrl_c_deferred(lambda: self._ended.put(None)) as pressed:
                self._work(task, pressed)
                self._drain()
        finally:
            self._drop()
            restore_handler()
        if self._fault is not None:
            raise self._fault
        if self._crash is not None:
            raise RuntimeError(
                f"the executor failed{self._where()}: {type(self._crash).__name__}: {self._crash}"
            ) from self._crash

    @property
    def _killed(self) -> bool:
        return type(self._crash).__name__ == "KilledWorker"

    def _where(self) -> str:
        if not self._killed and type(self._crash).__name__ != "BrokenProcessPool":
            return ""
        points = [self._pieces[i][0].tolist() for i in sorted(self._suspects)[:_NAMED_POINTS]]
        return f", as a worker died at or about {' or '.join(map(str, points))}" if points else ""


def dispatch(
    model: ot.Function,
    pieces: Sequence[Array],
    executor: Executor | None,
    deliver: Callable[[int, Answer], None],
) -> None:
    """`deliver` gets the position and the answer of each piece, as it completes. It raises an
    OSError if no further call can be kept."""
    with guarded():
        if executor is not None:
            _Batch(executor, pieces, deliver).run(Task(model))
            return
        for position, piece in enumerate(pieces):
            answer = evaluate(model, piece)
            with ctrl_c_deferred():
                deliver(position, answer)
