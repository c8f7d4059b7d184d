"""Calling an OpenTURNS function so that Ctrl-C is an ordinary KeyboardInterrupt.

During a call OpenTURNS replaces the SIGINT handler by one that throws a C++ exception. That crashes
the process if the model is waiting, on a subprocess say, as costly models mostly are. Older
versions do so in every method, from whichever thread, and never put Python's handler back.

This module also tells a failure of the model from a call that was stopped from outside.
"""

from __future__ import annotations

import ctypes
import os
import re
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import CalledProcessError
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import DROPS_EXCEPTIONS

#: Time between two restorations of Python's handler by `ctrl_c_guarded`, in seconds.
_GUARD_INTERVAL = 0.01
#: How versions of OpenTURNS begin their own text for Ctrl-C; a model's message can only follow it.
_INTERRUPTION = re.compile(
    r"(\w+Exception : )?(Python exception: KeyboardInterrupt(:|$)|Interruption in OT::)",
    re.MULTILINE,
)
#: The signals by which a user, a queue or the system ends a solver.
_SIGNALS = {
    "HUP": 1,
    "INT": 2,
    "QUIT": 3,
    "KILL": 9,
    "USR1": 10,
    "USR2": 12,
    "TERM": 15,
    "XCPU": 24,
}
#: Their exit statuses: Python negates the number, and a shell adds 128.
_STATUSES = [f"-{number}|{128 + number}" for number in _SIGNALS.values()]
#: How a model reports that its solver or its workers were stopped from outside. OpenTURNS may
#: only pass on the text of an exception, so its class cannot be used.
_ABORTED = re.compile(
    r"^(\w+: (\w+Exception : )?Python exception: )?"
    r"(\w*CancelledError|KilledWorker|BrokenProcessPool|CommClosedError)"
    rf"|died with <Signals\.SIG({'|'.join(_SIGNALS)}):"
    rf"|\b(exit|return) ?(status|code):? ?=? ?({'|'.join(_STATUSES)})\b"
)

# The signal module neither sees a handler that C++ has set, nor works outside the main thread.
_get_c_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_c_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
#: The address of Python's handler. A worker of Dask never calls from its main thread, so at first
#: it is whatever is there at import.
_python_handler: int = _get_c_handler(signal.SIGINT)
#: Whether the thread of `ctrl_c_guarded` is running.
_guarding = False


class CallAborted(RuntimeError):
    """A call was stopped from outside. No error policy may count it as a failed point."""


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def restore_handler() -> None:
    """Put Python's handler of Ctrl-C back. Any thread may call this."""
    global _python_handler
    if not _in_main_thread():
        _set_c_handler(signal.SIGINT, _python_handler)
    elif (handler := signal.getsignal(signal.SIGINT)) is not None:
        signal.signal(signal.SIGINT, handler)
        _python_handler = _get_c_handler(signal.SIGINT)


def process_group() -> tuple[str, int] | None:
    """The host and the process group, which Ctrl-C in a terminal reaches; None on Windows."""
    return (socket.gethostname(), os.getpgrp()) if hasattr(os, "getpgrp") else None


def leave_ctrl_c_to_the_parent() -> None:
    """Make a worker survive Ctrl-C, so that it delivers the call that it is making.

    It gets a handler that does nothing. Were the signal ignored instead, the solvers that the
    worker starts would ignore it too.
    """
    global _python_handler
    if _in_main_thread():
        signal.signal(signal.SIGINT, lambda number, frame: None)
    else:  # Only a C function can be set from here, and `getpid` is harmless.
        _python_handler = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p).value or 0
    restore_handler()


def _openturns_leaves_its_handler() -> bool:
    restore_handler()
    ot.Point(1)
    return _get_c_handler(signal.SIGINT) != _python_handler


@contextmanager
def ctrl_c_guarded() -> Iterator[None]:
    """Within the block, a thread keeps putting Python's handler back, if OpenTURNS needs that."""
    global _guarding
    if _guarding or not _in_main_thread() or not _openturns_leaves_its_handler():
        yield
        return
    finished = threading.Event()

    def keep_restoring() -> None:
        while not finished.wait(_GUARD_INTERVAL):
            restore_handler()

    thread = threading.Thread(target=keep_restoring, daemon=True)
    try:
        _guarding = True
        thread.start()
        yield
    finally:
        _guarding = False
        finished.set()
        thread.join()


def _in_openturns(frame: Any) -> bool:
    return frame is not None and frame.f_globals.get("__name__", "").startswith("openturns")


def _call(function: ot.Function, argument: Any) -> Any:
    """Call the function, and restore Python's handler as OpenTURNS enters the user's code.

    A profile hook is the only way to run code at that moment. A profiler keeps its own hook.
    """
    if sys.getprofile() is not None:
        return function(argument)
    usual = _python_handler

    def hook(frame: Any, event: str, value: Any) -> None:
        if event == "call" and not _in_openturns(frame) and _get_c_handler(signal.SIGINT) != usual:
            sys.setprofile(None)
            restore_handler()

    sys.setprofile(hook)
    try:
        return function(argument)
    finally:
        sys.setprofile(None)


@contextmanager
def _noting_exceptions() -> Iterator[list[BaseException]]:
    """Yield a list of the exceptions that Python models raise, if OpenTURNS would drop them."""
    raised: list[BaseException] = []
    outer = sys.gettrace()
    # A debugger keeps its trace function. That of an enclosing call of ours is replaced.
    if not DROPS_EXCEPTIONS or (outer and getattr(outer, "__module__", "") != __name__):
        yield raised
        return

    seen: dict[int, BaseException] = {}

    def note(frame: Any, event: str, value: Any) -> Any:
        if event == "exception":
            seen[id(frame)] = value[1]
        # A function that has caught its exception goes on to return a value.
        elif event == "return" and (error := seen.pop(id(frame), None)) and value is None:
            raised.append(error)
        return note

    def enter(frame: Any, event: str, value: Any) -> Any:
        if _in_openturns(frame.f_back) and not _in_openturns(frame):
            frame.f_trace_lines = False
            return note
        return None

    sys.settrace(enter)
    try:
        yield raised
    finally:
        sys.settrace(outer)


@contextmanager
def _around_handler(wrapper: Callable[[Callable[[], Any]], None]) -> Iterator[None]:
    """Within the block, Ctrl-C calls `wrapper` with the handler that it replaces."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or not _in_main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: wrapper(lambda: handler(*arguments)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def ctrl_c_deferred(wake: Callable[[], None] = lambda: None) -> Iterator[list[KeyboardInterrupt]]:
    """Put off the first Ctrl-C until the block ends. It joins the yielded list, and calls `wake`.

    Raised at any line, it could leave an executor's lock held for good, or a paid call unrecorded.
    """
    pressed: list[KeyboardInterrupt] = []

    def hold(handler: Callable[[], Any]) -> None:
        try:
            handler()
        except KeyboardInterrupt as interrupt:
            if pressed:
                raise
            pressed.append(interrupt)
            wake()

    with _around_handler(hold):
        yield pressed
    if pressed:
        raise pressed[0]


def _text(error: BaseException) -> str:
    try:
        return str(error).strip()
    except TypeError:  # OpenTURNS 1.24 cannot print the error of its own coupling_tools.
        return CalledProcessError.__str__(error) if isinstance(error, CalledProcessError) else ""


def _cause(error: BaseException, outer: BaseException | None) -> str:
    """The text of a model's exception.

    Raises instead if the point is not to blame: for Ctrl-C, a lack of memory, or a solver that was
    stopped from outside. `outer` is the exception that was being handled before the call.
    """
    cause = _text(error)
    if isinstance(error, MemoryError):
        raise error
    if isinstance(error, KeyboardInterrupt) or _INTERRUPTION.match(cause):
        raise KeyboardInterrupt from error
    link: BaseException | None = error
    while link is not None and link is not outer:
        text = _text(link)
        if _ABORTED.search(f"{type(link).__name__}: {text}"):
            raise CallAborted(
                f"a call was stopped from outside, and so not made: {text}"
            ) from error
        link = link.__cause__ or link.__context__
    return cause or type(error).__name__


@contextmanager
def _calling(function: ot.Function) -> Iterator[Callable[[Any], Any]]:
    """Yield a callable that returns the outputs, or the text of the model's exception."""
    pressed: list[bool] = []
    outer = sys.exc_info()[1]

    def note(handler: Callable[[], Any]) -> None:
        pressed.append(True)
        handler()

    def call(argument: Any) -> Any:
        raised.clear()
        try:
            return _call(function, argument)
        except Exception as error:  # A model may raise anything; the caller reports its text.
            if pressed:
                raise KeyboardInterrupt from error
            return _cause(raised[0] if raised else error, outer)
        finally:
            restore_handler()

    with _around_handler(note), _noting_exceptions() as raised:
        yield call


def evaluate(function: ot.Function, x: Array) -> Array | str:
    """The outputs, or the text of the model's exception."""
    with _calling(function) as call:
        answer = call(ot.Sample(x))
        return answer if isinstance(answer, str) else np.array(answer)


def evaluate_each(function: ot.Function, x: Array, answers: list, tolerant: bool) -> None:
    """Append to `answers` the outputs at each point, or the text of its exception.

    Unless `tolerant`, it stops after the first exception.
    """
    with _calling(function) as call:
        for point in x.tolist():
            answers.append(call(point))
            if isinstance(answers[-1], str) and not tolerant:
                return
