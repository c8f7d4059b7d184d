"""Sending pieces of a batch to a model, here or through an executor.

A model as workers get it: with the globals, helpers and imports that it has here, now.

A pickle holds what a script or a notebook defines, but only names what a module does. So the
values that the model reads from the user's modules travel beside it, and are set there. One that
cannot travel is compared there, as far as it can be seen.
"""

from __future__ import annotations

import functools
import hashlib
import importlib
import importlib.util
import os
import pickle
import re
import site
import sys
import sysconfig
import time
import types
import uuid
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import Any, Callable, NamedTuple, Union

import numpy as np
import openturns as ot

from .._arrays import Array
from .interrupts import (
    ctrl_c_deferred,
    evaluate,
    guarded,
    leave_ctrl_c_to_the_parent,
    process_group,
    restore_handler,
)
from .python_parts import put_together, taken_apart

#: The clients that have been seen with workers. Others may be waiting in a queue.
_STAFFED: weakref.WeakSet = weakref.WeakSet()


def event(name: str, client: Any = None) -> Any:
    return importlib.import_module("distributed").Event(name, client=client)


class Cluster:
    """For one batch. Once the event `name` is set, none of its calls begins. It waits for the
    cluster as long as Dask itself waits for a connection."""

    def __init__(self, client: Any) -> None:
        dask = importlib.import_module("dask")
        self._client, self.name = client, f"otniss-{uuid.uuid4().hex}"
        self._patience = dask.utils.parse_timedelta(
            dask.config.get("distributed.comm.timeouts.connect")
        )
        self._last_at_work, self._told = time.monotonic(), False

    def _ask(self, question: str, **arguments: Any) -> Any:
        if self._client.status != "running" or self._client.scheduler is None:
            raise ConnectionError("the client has lost its scheduler")
        ask = getattr(self._client.scheduler, question)
        return self._client.sync(ask, callback_timeout=self._patience, **arguments)

    def key(self, position: int) -> str:
        return f"{self.name}-{position}"

    def fault(self, awaited: int) -> Exception | None:
        """Why no answer will come for that position, if none will. A restart makes the scheduler
        forget calls, and not every one is reported as cancelled."""
        try:
            staffed = bool(self._ask("ncores"))
            known = any(self._ask("get_task_status", keys=[self.key(awaited)]).values())
        except Exception as error:  # Dask has several kinds for a connection that is gone.
            return ConnectionError(f"the Dask scheduler does not answer ({error})")
        if staffed and known:
            self.at_work()
        if time.monotonic() - self._last_at_work <= self._patience:
            return None
        if not known:
            return ConnectionError("the Dask scheduler has lost a call")
        if self._client in _STAFFED and not getattr(self._client.cluster, "_adaptive", None):
            return ConnectionError(f"Dask has had no worker for {self._patience:g} s")
        if not self._told:
            ot.Log.Warn("otniss: waiting for a worker of the Dask cluster")
        self._told = True
        return None

    def at_work(self) -> None:
        _STAFFED.add(self._client)
        self._last_at_work = time.monotonic()

    def call_off(self) -> None:
        """Dask would cancel even a call that has begun, so its calls are told to skip instead."""
        with suppress(Exception):  # A cluster that cannot be told makes no more calls.
            self._ask("event_set", name=self.name)


#: A module, and the attributes that lead from it to a value.
Address = tuple[str, ...]

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.ndarray, ot.Point)
#: On Windows, `site` also lists the environment's own folder, which may be the project's.
_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")),
        site.getusersitepackages(),
        *(own for own in getattr(site, "getsitepackages", list)() if own.endswith("-packages")),
    )
)


class WorkerFault(RuntimeError):
    """The model does not run on a worker as it does here: no point is to blame."""


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, set, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return isinstance(value, _PLAIN)


def _is_users(name: str | None) -> bool:
    if name == "__main__":
        return True
    path = getattr(sys.modules.get(name or ""), "__file__", None)
    return (
        bool(path) and not str(path).startswith(_LIBRARIES) and not str(name).startswith("otniss.")
    )


def _names(code: types.CodeType) -> set[str]:
    inner = (co_const for co_const in code.co_consts if isinstance(co_const, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _held(value: Any) -> Iterator[Any]:
    """The objects through which a callable may lead to further code."""
    if isinstance(value, types.FunctionType):
        for cell in value.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # It is still empty.
                continue
        yield from value.__defaults__ or ()
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, (types.MethodType, staticmethod, classmethod)):
        yield from (value.__func__, getattr(value, "__self__", None))
    elif isinstance(value, (list, tuple, dict)):
        yield from value.values() if isinstance(value, dict) else value
    elif isinstance(value, type):
        yield from (*vars(value).values(), *value.__bases__) if _is_users(value.__module__) else ()
    elif isinstance(value, ot.OpenTURNSPythonFunction) or _is_users(type(value).__module__):
        yield from (type(value), *getattr(value, "__dict__", {}).values())
    elif hasattr(value, "__wrapped__") and callable(value):
        yield value.__wrapped__


def _is_definition(value: Any, address: Address) -> bool:
    """A function or a class under its own name, which an import gives it too."""
    defined = isinstance(value, (types.FunctionType, type, staticmethod, classmethod, property))
    return defined and getattr(value, "__name__", address[-1]) == address[-1]


def module_state(parts: list[Any], main_too: bool) -> dict[Address, Any]:
    """The values in the user's modules that the code of `parts` names."""
    state: dict[Address, Any] = {}
    waiting, seen = list(parts), {}

    def read(address: Address, space: Any, names: set[str]) -> None:
        for name in sorted(name for name in names & set(space) if not name.startswith("__")):
            value, place = space[name], (*address, name)
            if isinstance(value, types.ModuleType):
                if _is_users(value.__name__):
                    read((value.__name__,), vars(value), names - {name})
                continue
            if (main_too or address[0] != "__main__") and not _is_definition(value, place):
                state[place] = value
            if not _is_plain(value):
                waiting.append(value)
                kind = value if isinstance(value, type) else type(value)
                if _is_users(kind.__module__) or kind is types.SimpleNamespace:
                    # Its own methods may read any of its attributes.
                    attributes = getattr(value, "__dict__", {})
                    read(place, attributes, set(attributes) if len(place) < 4 else set())

    while waiting:
        if id(value := waiting.pop()) not in seen and not _is_plain(value):
            seen[id(value)] = value
            waiting += _held(value)
            if isinstance(value, types.FunctionType) and _is_users(value.__module__):
                read((value.__module__,), value.__globals__, _names(value.__code__))
    return state


def _pickler() -> tuple[Callable[[Any], bytes], bool]:
    """The best there is, and whether it carries what a script defines."""
    if importlib.util.find_spec("cloudpickle"):
        return importlib.import_module("cloudpickle").dumps, True
    if importlib.util.find_spec("dill"):
        return functools.partial(importlib.import_module("dill").dumps, recurse=True), True
    return pickle.dumps, False


class _Outline(NamedTuple):
    """Stands for a value that cannot be pickled: a digest of the plain values and code in it."""

    digest: bytes

    @classmethod
    def of(cls, value: Any) -> _Outline:
        def seen(own: Any, depth: int) -> Any:
            if _is_plain(own) and not isinstance(own, (set, dict, list, tuple)):
                return np.asarray(own).tolist()
            if isinstance(own, (dict, list, tuple)) and depth:
                return [
                    seen(item, depth - 1)
                    for item in (own.items() if isinstance(own, dict) else own)
                ]
            if isinstance(own, types.FunctionType):
                return own.__code__.co_code, seen(own.__code__.co_consts, 1)
            return None

        return cls(hashlib.sha256(repr(seen(value, 6)).encode()).digest())


def _for_travel(state: dict[Address, Any], dumps: Callable[[Any], bytes]) -> bytes:
    def travelling(value: Any) -> Any:
        try:
            return value if _is_plain(value) or dumps(value) else None
        except Exception:  # Pickling runs the user's own code, which may raise anything.
            return _Outline.of(value)

    return dumps({address: travelling(value) for address, value in state.items()})


def packed(model: ot.Function) -> bytes:
    (frame, parts), (dumps, by_value) = taken_apart(model), _pickler()
    try:
        state = _for_travel(module_state(parts, not by_value), dumps)
        return pickle.dumps((frame, dumps(parts), state))
    except Exception as error:  # Pickling runs the user's own code, which may raise anything.
        raise TypeError(
            "the model cannot be pickled for the workers: define it at the top of a module, or "
            f"install cloudpickle, as the extra 'dask' does ({error})"
        ) from error


@functools.lru_cache(maxsize=8)
def _unpickled(package: bytes) -> tuple[ot.Function, dict[Address, Any]]:
    frame, parts, state = pickle.loads(package)
    return put_together(frame, pickle.loads(parts)), pickle.loads(state)


_applied: list[bytes] = []
_as_imported: dict[Address, _Outline] = {}


def unpacked(package: bytes) -> ot.Function:
    try:
        model, state = _unpickled(package)
        for (module, *path, name), value in state.items() if _applied != [package] else ():
            owner = functools.reduce(getattr, path, importlib.import_module(module))
            if isinstance(value, _Outline):
                here = _Outline.of(getattr(owner, name, None))
                if value not in (here, _as_imported.setdefault((module, *path, name), here)):
                    raise ValueError(
                        f"{'.'.join([module, *path, name])} has changed since its module was "
                        "imported, and cannot be pickled"
                    )
                continue
            # Unlike plain assignment, this also serves a frozen dataclass.
            (setattr if isinstance(owner, type) else object.__setattr__)(owner, name, value)
    except Exception as error:
        raise WorkerFault(
            f"the model cannot be rebuilt on a worker ({type(error).__name__}: {error}). Workers "
            "need the same modules on their path, and the same versions"
        ) from error
    _applied[:] = [package]
    return model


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
