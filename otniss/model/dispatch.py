"""Sending the pieces of a batch to a model, in this process or through an executor.

Whatever goes wrong (Ctrl-C, a dead worker, a lost scheduler, a full disk), the calls that have
finished are delivered, and the fault is never taken for a failure of the model at a point.
"""

from __future__ import annotations

import functools
import importlib
import os
import pickle
import re
import time
import uuid
import weakref
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Callable, Union

import openturns as ot

from .._arrays import Array
from .interrupts import (
    ctrl_c_deferred,
    ctrl_c_guarded,
    evaluate,
    leave_ctrl_c_to_the_parent,
    process_group,
    restore_handler,
)
from .pickling import pickle_model

#: The outputs for some points, or the text of the model's exception.
Answer = Union[Array, str]

#: Largest number of pieces that are submitted to an executor and not yet answered.
_MAX_PENDING = 4096
#: Time between two checks of an executor that gives no answer, in seconds.
_POLL_INTERVAL = 0.5
#: Largest number of points that the message about a dead worker names.
_MAX_NAMED_POINTS = 4
#: A NameError or an ImportError, of which OpenTURNS only passes on the text.
_MISSING_NAME = re.compile(r"name '\w+' is not defined|No module named '|cannot import name '")

#: The Dask clients that have had workers. Those of any other may still wait in a queue.
_HAD_WORKERS: weakref.WeakSet = weakref.WeakSet()
#: The tasks of this process, by their keys.
_LOCAL_TASKS: weakref.WeakValueDictionary[str, _Task] = weakref.WeakValueDictionary()


class WorkerFault(RuntimeError):
    """The model does not run on a worker as it does here: no point is to blame."""


class _Task:
    """The model for one batch. Threads share it; it is only pickled if an executor needs that."""

    def __init__(self, model: ot.Function) -> None:
        self._model = model
        self._key = uuid.uuid4().hex
        _LOCAL_TASKS[self._key] = self

    def __call__(self, x: Array) -> Answer:
        return evaluate(self._model, x)

    @functools.cached_property
    def _pickled(self) -> bytes:
        return pickle_model(self._model)

    def __reduce__(self) -> tuple:
        return _RemoteTask, (self._pickled, self._key, os.getpid(), process_group())


# Only the latest model is kept: unpickling another one may change the classes of this one.
@functools.lru_cache(maxsize=1)
def _unpickle_model(pickled: bytes) -> ot.Function:
    try:
        return pickle.loads(pickled)
    except Exception as error:  # Unpickling runs the user's own code, which may raise anything.
        raise WorkerFault(
            f"the model cannot be rebuilt on a worker ({type(error).__name__}: {error}). Workers "
            "need the same packages, in the same versions"
        ) from error


class _RemoteTask:
    """A task on a worker. The call unpickles the model, so that it can report a fault there."""

    def __init__(
        self, pickled: bytes, key: str, parent: int, group: tuple[str, int] | None
    ) -> None:
        self._pickled = pickled
        self._key = key
        self._parent = parent
        self._group = group

    def __call__(self, x: Array) -> Answer:
        if self._parent == os.getpid() and self._key in _LOCAL_TASKS:
            # A Dask worker in the user's own process. Unpickling would overwrite the methods of
            # the user's classes with copies that no longer see the globals.
            return _LOCAL_TASKS[self._key](x)
        if self._group and self._group == process_group() and self._parent != os.getpid():
            leave_ctrl_c_to_the_parent()
        try:
            answer = evaluate(_unpickle_model(self._pickled), x)
        except KeyboardInterrupt:  # Dask would take it for the end of the worker.
            raise WorkerFault("a call was interrupted on its worker, and so not made") from None
        if isinstance(answer, str) and _MISSING_NAME.search(answer):
            raise WorkerFault(f"a worker lacks something that the model needs: {answer}")
        return answer


def _call(task: Callable[[Array], Answer], x: Array, stop: str = "") -> Answer | None:
    """What the executor runs. It skips the call once the Dask event named `stop` is set."""
    if stop and importlib.import_module("distributed").Event(stop).is_set():
        return None
    return task(x)


class _DaskCluster:
    """Watches a Dask cluster during one batch, as Dask itself would wait for ever on a dead one."""

    def __init__(self, client: Any) -> None:
        dask = importlib.import_module("dask")
        timeout = dask.config.get("distributed.comm.timeouts.connect")
        self._timeout = dask.utils.parse_timedelta(timeout)
        self._client = client
        self._last_alive = time.monotonic()
        self._warned = False
        #: Names the batch's calls, and the event that makes them skip.
        self.name = f"otniss-{uuid.uuid4().hex}"

    def _ask_scheduler(self, method: str, **arguments: Any) -> Any:
        if self._client.status != "running" or self._client.scheduler is None:
            raise ConnectionError("the client has lost its scheduler")
        request = getattr(self._client.scheduler, method)
        return self._client.sync(request, callback_timeout=self._timeout, **arguments)

    def key(self, position: int) -> str:
        return f"{self.name}-{position}"

    def fault(self, position: int) -> Exception | None:
        """Why no answer will come for the piece at this position, or None if one still may."""
        try:
            has_workers = bool(self._ask_scheduler("ncores"))
            # A restart makes the scheduler forget calls, and not all are reported as cancelled.
            status = self._ask_scheduler("get_task_status", keys=[self.key(position)])
        except Exception as error:  # Dask has several kinds for a connection that is gone.
            return ConnectionError(f"the Dask scheduler does not answer ({error})")
        known = any(status.values())
        if has_workers and known:
            self.mark_alive()
        if time.monotonic() - self._last_alive <= self._timeout:
            return None
        if not known:
            return ConnectionError("the Dask scheduler has lost a call")
        if self._client in _HAD_WORKERS and not getattr(self._client.cluster, "_adaptive", None):
            return ConnectionError(f"Dask has had no worker for {self._timeout:g} s")
        if not self._warned:
            ot.Log.Warn("otniss: waiting for a worker of the Dask cluster")
            self._warned = True
        return None

    def mark_alive(self) -> None:
        _HAD_WORKERS.add(self._client)
        self._last_alive = time.monotonic()

    def skip_remaining(self) -> None:
        """Make the calls that have not begun skip. Cancelling would also lose those that have."""
        with suppress(Exception):  # A cluster that cannot be told makes no more calls.
            self._ask_scheduler("event_set", name=self.name)


class _Batch:
    """Runs the pieces of one batch on an executor.

    An error stops the submitting. It is raised once the calls under way have been delivered.
    """

    def __init__(self, executor: Any, pieces: Sequence[Array], deliver: Callable) -> None:
        self._executor = executor
        self._pieces = pieces
        self._deliver = deliver
        client = getattr(executor, "_client", None)
        self._cluster = None if client is None else _DaskCluster(client)
        #: The position of each piece that is submitted and not yet delivered.
        self._pending: dict[Future, int] = {}
        #: Each call as it ends; and None for Ctrl-C.
        self._ended: SimpleQueue[Future | None] = SimpleQueue()
        self._journal_error: OSError | None = None
        self._executor_error: BaseException | None = None
        #: The positions of the pieces that ended with an error of the executor.
        self._suspects: list[int] = []

    def run(self, task: Callable[[Array], Answer]) -> None:
        """Ctrl-C waits for the calls under way, and a second one does not."""
        try:
            with ctrl_c_deferred(lambda: self._ended.put(None)) as interrupts:
                self._work(task, interrupts)
                self._drain()
        finally:
            self._cancel_waiting()
            restore_handler()
        if self._journal_error is not None:
            raise self._journal_error
        if (error := self._executor_error) is not None:
            raise RuntimeError(
                f"the executor failed{self._fatal_points()}: {type(error).__name__}: {error}"
            ) from error

    def _work(self, task: Callable[[Array], Answer], interrupts: list[KeyboardInterrupt]) -> None:
        submitted = 0
        while not (self._journal_error or self._executor_error or interrupts):
            if submitted < len(self._pieces) and len(self._pending) < _MAX_PENDING:
                self._submit(task, submitted)
                submitted += 1
            elif self._pending:
                self._collect()
            else:
                return
        # If a point has killed a Dask worker, the other workers are sound: let them finish.
        if type(self._executor_error).__name__ == "KilledWorker":
            while self._pending and not (self._journal_error or interrupts):
                self._collect()

    def _submit(self, task: Callable[[Array], Answer], position: int) -> None:
        cluster = self._cluster
        options = {} if cluster is None else {"key": cluster.key(position), "stop": cluster.name}
        try:
            future = self._executor.submit(_call, task, self._pieces[position], **options)
        except Exception as error:  # Each kind of executor has its own.
            self._fail(error)
        else:
            self._pending[future] = position
            future.add_done_callback(self._ended.put)

    def _fail(self, error: BaseException) -> None:
        self._executor_error = self._executor_error or error

    def _collect(self) -> None:
        """Deliver the next call that ends, or find out why none does."""
        try:
            future = self._ended.get(timeout=_POLL_INTERVAL)
        except Empty:
            self._check_executor()
            return
        if future is None or future not in self._pending:
            return
        position = self._pending[future]
        if future.cancelled():
            self._fail(CancelledError("a call was cancelled, and so not made"))
        elif (error := future.exception()) is not None:
            self._fail(error)
            self._suspects.append(position)
        elif (answer := future.result()) is not None:
            try:
                self._deliver(position, answer)
            except OSError as disk_full:
                self._journal_error = self._journal_error or disk_full
        del self._pending[future]
        if self._cluster is not None:
            self._cluster.mark_alive()

    def _check_executor(self) -> None:
        if broken := getattr(self._executor, "_broken", False):
            # A pool that breaks while calls are being cancelled may never report the others.
            self._fail(BrokenExecutor(broken))
            self._pending.clear()
        if self._cluster is None or not self._pending:
            return
        if error := self._cluster.fault(min(self._pending.values())):
            self._fail(error)
            self._cancel_waiting()

    def _cancel_waiting(self) -> None:
        for future in reversed(list(self._pending)):
            if future.cancel():
                del self._pending[future]

    def _drain(self) -> None:
        """Drop the calls that have not begun, and wait for the others."""
        if self._pending and self._cluster is not None:
            self._cluster.skip_remaining()
        else:
            self._cancel_waiting()
        while self._pending:
            self._collect()

    def _fatal_points(self) -> str:
        """The clause of the error message that says where a worker died, if one did."""
        died = type(self._executor_error).__name__ in ("KilledWorker", "BrokenProcessPool")
        if not died or not self._suspects:
            return ""
        positions = sorted(self._suspects)[:_MAX_NAMED_POINTS]
        points = " or ".join(str(self._pieces[i][0].tolist()) for i in positions)
        return f", as a worker died at or about {points}"


def dispatch(
    model: ot.Function,
    pieces: Sequence[Array],
    executor: Executor | None,
    deliver: Callable[[int, Answer], None],
) -> None:
    """Evaluate each piece, and pass its position and its answer to `deliver` as it ends.

    `deliver` raises an OSError if it has no room for further calls.
    """
    with ctrl_c_guarded():
        if executor is not None:
            _Batch(executor, pieces, deliver).run(_Task(model))
            return
        for position, piece in enumerate(pieces):
            answer = evaluate(model, piece)
            with ctrl_c_deferred():
                deliver(position, answer)
