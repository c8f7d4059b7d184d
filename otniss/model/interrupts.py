"""Calling an OpenTURNS function so that Ctrl-C is an ordinary KeyboardInterrupt.

During a call OpenTURNS replaces the SIGINT handler by one that throws. That crashes the process if
the model is waiting, on a subprocess say, as costly models mostly are. Older versions do so in
every method, from whichever thread, and never put Python's handler back.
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

_GET = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_SET = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
#: The address of Python's handler. A worker of Dask never calls from its main thread, so at first
#: it is whatever is there at import.
_main_handler: list[int] = [_GET(signal.SIGINT)]
_guards: list[threading.Thread] = []
#: The seconds for which a handler that OpenTURNS left behind may stay.
_PATROL = 0.01
#: How versions of OpenTURNS begin their own text for Ctrl-C; a model's message can only follow it.
_INTERRUPTION = re.compile(
    r"(\w+Exception : )?(Python exception: KeyboardInterrupt(:|$)|Interruption in OT::)",
    re.MULTILINE,
)
#: The signals by which a user, a queue or the system ends a solver. A shell adds 128 to the number.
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
_STATUSES = [f"-{number}|{128 + number}" for number in _SIGNALS.values()]
#: How a model reports that its own solver, or its own workers, were stopped from outside.
_CALLED_OFF = re.compile(
    r"^(\w+: (\w+Exception : )?Python exception: )?"
    r"(\w*CancelledError|KilledWorker|BrokenProcessPool|CommClosedError)"
    rf"|died with <Signals\.SIG({'|'.join(_SIGNALS)}):"
    rf"|\b(exit|return) ?(status|code):? ?=? ?({'|'.join(_STATUSES)})\b"
)


class CalledOff(RuntimeError):
    """A call was ended from outside. That says nothing of its point, whatever the policy."""


def restore_handler() -> None:
    """Put Python's own handler back, from inside a call.

    Only the main thread may use the signal module, so it leaves the address for the others.
    """
    if threading.current_thread() is not threading.main_thread():
        _SET(signal.SIGINT, _main_handler[0])
    elif (handler := signal.getsignal(signal.SIGINT)) is not None:
        signal.signal(signal.SIGINT, handler)
        _main_handler[:] = [_GET(signal.SIGINT)]


def process_group() -> tuple[str, int] | None:
    """What Ctrl-C in a terminal reaches, where there is such a thing."""
    return (socket.gethostname(), os.getpgrp()) if hasattr(os, "getpgrp") else None


def leave_ctrl_c_to_the_parent() -> None:
    """A worker that died of it would take its finished calls along. Its handler does nothing: were
    the signal ignored instead, the solvers that it starts would ignore it too."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, lambda number, frame: None)
    else:
        _main_handler[0] = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p).value or 0
    restore_handler()


def _leaves_its_handler() -> bool:
    restore_handler()
    ot.Point(1)
    return _main_handler != [_GET(signal.SIGINT)]


@contextmanager
def guarded() -> Iterator[None]:
    """Keep putting Python's handler back, whatever the model or another thread does."""
    main = threading.current_thread() is threading.main_thread()
    if _guards or not main or not _leaves_its_handler():
        yield
        return
    over = threading.Event()

    def patrol() -> None:
        while not over.wait(_PATROL):
            restore_handler()

    _guards.append(threading.Thread(target=patrol, daemon=True))
    try:
        _guards[0].start()
        yield
    finally:
        over.set()
        _guards.pop().join()


def _is_theirs(frame: Any) -> bool:
    return frame is not None and frame.f_globals.get("__name__", "").startswith("openturns")


def _call(function: ot.Function, argument: Any) -> Any:
    """A profile hook is the one way to run code between OpenTURNS and the user's function."""
    if sys.getprofile() is not None:
        return function(argument)
    usual = _main_handler[0]

    def hook(frame: Any, event: str, value: Any) -> None:
        if event == "call" and not _is_theirs(frame) and _GET(signal.SIGINT) != usual:
            sys.setprofile(None)
            restore_handler()

    sys.setprofile(hook)
    try:
        return function(argument)
    finally:
        sys.setprofile(None)


@contextmanager
def _noting_exceptions() -> Iterator[list[BaseException]]:
    """Where OpenTURNS drops the exception of a Python model, a trace function sees it first."""
    raised: list[BaseException] = []
    outer = sys.gettrace()
    # A debugger keeps its own; that of a call around this one gives way.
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
        if _is_theirs(frame.f_back) and not _is_theirs(frame):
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
    """Within, Ctrl-C goes to `wrapper`, which is given the handler that it replaces."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: wrapper(lambda: handler(*arguments)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def ctrl_c_deferred(wake: Callable[[], None] = lambda: None) -> Iterator[list[KeyboardInterrupt]]:
    """The first Ctrl-C joins the list, calls `wake`, and is raised when the block ends.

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
    """Its text; unless it, or an exception that led to it, says nothing of the point. The `outer`
    one was being handled before the call."""
    cause = _text(error)
    if isinstance(error, MemoryError):
        raise error
    if isinstance(error, KeyboardInterrupt) or _INTERRUPTION.match(cause):
        raise KeyboardInterrupt from error
    link: BaseException | None = error
    while link is not None and link is not outer:
        text = _text(link)
        if _CALLED_OFF.search(f"{type(link).__name__}: {text}"):
            raise CalledOff(f"a call was stopped from outside, and so not made: {text}") from error
        link = link.__cause__ or link.__context__
    return cause or type(error).__name__


@contextmanager
def _calling(function: ot.Function) -> Iterator[Callable[[Any], Any]]:
    """Gives a callable that returns the outputs, or the text of the model's exception."""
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
    """Adds the answer for each point as it ends. Unless `tolerant`, an exception is the last."""
    with _calling(function) as call:
        for point in x.tolist():
            answers.append(answer := call(point))
            if isinstance(answer, str) and not tolerant:
                return
