"""The limits of one run (calls, time, the stop callback, Ctrl-C) and its progress."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from shutil import get_terminal_size
from typing import Any, Callable, TypeVar

import openturns as ot

from .._arrays import Array
from .kept_calls import Remembered

T = TypeVar("T")

#: In seconds: a line that nobody asked for waits so long, and any is redrawn this often.
_DELAY, _PAUSE = 2.0, 0.5


def _in_a_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def is_watched() -> bool:
    return _in_a_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


class Line:
    def __init__(self, asked: bool) -> None:
        self._start, self._width = time.monotonic(), 0
        self._next = self._next_bounds = self._start + (0 if asked else _DELAY)
        # A notebook paints its error stream red.
        self._stream = sys.stdout if _in_a_notebook() else sys.stderr

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def wants_bounds(self) -> bool:
        """By a clock of its own, as the line is mostly redrawn where no bounds are at hand."""
        if wanted := (now := time.monotonic()) >= self._next_bounds:
            self._next_bounds, self._next = now + _PAUSE, now
        return wanted

    @property
    def begun(self) -> bool:
        return self._width > 0

    def show(self, percent: float | None, calls: int | None, message: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        text = ("" if percent is None else f"{percent:3.0f}% ") + f"{minutes}:{seconds:02}"
        text += ("" if calls is None else f", {calls:,} calls") + f"; {message}" * bool(message)
        text = text if _in_a_notebook() else text[: get_terminal_size().columns - 1]
        self._stream.write(f"\r{text.ljust(self._width)}")
        self._stream.flush()
        self._width, self._next = len(text), time.monotonic() + _PAUSE

    def end(self) -> None:
        self._stream.write("\n" * self.begun)


@contextmanager
def progress_line(asked: bool | None) -> Iterator[Line | None]:
    """None shows a long run's progress, where someone is watching."""
    line = Line(bool(asked)) if asked or (asked is None and is_watched()) else None
    token = _QUERY.set([None, ""])  # The run's own queries need no line.
    try:
        yield line
    finally:
        _QUERY.reset(token)
        if line is not None:
            line.end()


#: The percentage and the task of the query that is being watched, if any is.
_QUERY: ContextVar[list | None] = ContextVar("query", default=None)


def shown_if_slow(query: Callable[..., T]) -> Callable[..., T]:
    """A query that takes long gets a line. A thread redraws it, so it moves whatever the query
    does."""

    @wraps(query)
    def shown(*arguments: Any, **options: Any) -> T:
        if _QUERY.get() is not None or not is_watched():
            return query(*arguments, **options)
        state: list = [None, "the summary" if query.__name__.startswith("_") else query.__name__]
        line, over, token = Line(False), threading.Event(), _QUERY.set(state)

        def redraw() -> None:
            while not over.wait(_PAUSE / 2):
                if line.due:
                    line.show(state[0], None, state[1])

        (thread := threading.Thread(target=redraw, daemon=True)).start()
        try:
            return query(*arguments, **options)
        finally:
            over.set()
            thread.join()
            _QUERY.reset(token)
            line.end()

    return shown


def watched(steps: Sequence[T], task: str) -> Iterator[T]:
    """The steps of a query, which give its line a percentage."""
    state = _QUERY.get() or [None, ""]
    before = list(state)
    for done, step in enumerate(steps):
        state[:] = 100 * done / len(steps), task
        yield step
    state[:] = before


INTERRUPTED = "it was interrupted"
_FIRST_BATCH = 32
#: For a line of progress, a larger batch is cut into pieces that grow between these sizes, or as
#: take so many seconds.
_UNCUT, _PIECES, _PIECE_TIME = 256, (64, 512), 2.0


class Stop(Exception):
    """Unwinds to where a result can be made from what is finished."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a batch. The points that are `finished` can be asked for again, at no cost."""

    def __init__(self, finished: Array) -> None:
        self.finished = finished


@dataclass
class Control:
    maximum_calls: float = math.inf
    maximum_time: float = math.inf
    block_size: int | None = None
    stop_callback: Callable[[], Any] | None = None
    listeners: Sequence[Callable[[float], Any]] = ()
    line: Line | None = None
    #: No batch is cut for the line's sake: an external model, or Kriging, gets all its points.
    whole_batches: bool = False
    #: The calls so far; and of those, the ones that an earlier run had paid for.
    calls: int = 0
    recalled: int = 0
    #: The calls of each model; and how many of an earlier run were offered to them.
    memories: list[Remembered] = field(default_factory=list)
    offered: int = 0
    #: Why the run was cut short, if it was.
    reason: str = ""
    #: Whether the calls are those of `scouting`.
    far_out: bool = False

    def __post_init__(self) -> None:
        self._start = time.monotonic()
        self._reported, self._message = -1.0, ""
        self._span = (0.0, 1.0)

    @property
    def remaining(self) -> float:
        return self.maximum_calls + self.offered - self.calls

    def allow(self, count: int) -> None:
        """Before new calls. `remaining` counts on the offered ones, but the run may miss them."""
        if self.offered and self.calls - self.recalled + count > self.maximum_calls:
            self.exhaust()
        if self.reason:
            raise Stop

    def halt(self, reason: str) -> None:
        self.reason = self.reason or reason

    def exhaust(self) -> None:
        self.halt(f"the limit of {self.maximum_calls:.0f} model calls was reached")

    def stopped(self) -> bool:
        """Whether to make no further call. The first batch always runs, to leave a result."""
        if self.calls > self.recalled and not self.reason:
            if time.monotonic() - self._start > self.maximum_time:
                self.halt(f"the time limit of {self.maximum_time:g} s was reached")
            elif self.stop_callback is not None and self.stop_callback():
                self.halt("the stop callback asked for it")
        return bool(self.reason)

    def cuts_batches(self, size: int) -> bool:
        return self.line is not None and not self.whole_batches and size > _UNCUT

    def batch_size(self, wanted: int) -> int:
        """The whole step, unless a block size, a clock or a callback needs a say on the way."""
        if self.block_size is not None:
            return min(wanted, self.block_size)
        elapsed = max(time.monotonic() - self._start, 1e-9)
        if math.isinf(self.maximum_time) and self.stop_callback is None and not self.listeners:
            if not self.cuts_batches(wanted):
                return wanted
            quick = self.calls * _PIECE_TIME / elapsed
            return int(min(wanted, max(_PIECES[0], min(self.calls, _PIECES[1]), quick)))
        in_time = self.calls * (self.maximum_time - elapsed) / elapsed if self.calls else 0
        return int(min(wanted, max(_FIRST_BATCH, min(self.calls, in_time))))

    def stoppable(self) -> AbstractContextManager[None]:
        """Ends its block quietly on any kind of stop."""
        return self._catching_stops()

    @contextmanager
    def _catching_stops(self) -> Iterator[None]:
        try:
            yield
        except Stop:
            pass
        except KeyboardInterrupt:
            self.halt(INTERRUPTED)

    @contextmanager
    def scouting(self) -> Iterator[None]:
        """Calls within the block go where a model may give up, which says nothing of the sample."""
        self.far_out = True
        try:
            yield
        finally:
            self.far_out = False

    @contextmanager
    def phase(self, start: float, end: float) -> Iterator[None]:
        """Progress that is reported within the block covers this part of the enclosing phase."""
        outer = low, high = self._span
        self._span = low + (high - low) * start, low + (high - low) * end
        try:
            yield
        finally:
            self._span = outer

    def report(
        self, fraction: float, message: str = "", bounds: Callable[[], str] | None = None
    ) -> None:
        """`bounds` words the present bounds, which takes time."""
        if message:
            ot.Log.Info(f"otniss: {message}; {self.calls} model calls")
        start, end = self._span
        percent = 100 * (start + (end - start) * min(max(fraction, 0.0), 1.0))
        if percent > self._reported:
            self._reported = percent
            for listener in self.listeners:
                listener(percent)
        if bounds is None:
            self._message = message or self._message
        elif self.line is not None and self.line.wants_bounds():
            self._message = ", ".join(filter(None, [message, bounds()]))
        self.tick()

    def tick(self, last: bool = False) -> None:
        if (line := self.line) is not None and (line.due or (last and line.begun)):
            line.show(max(self._reported, 0), self.calls, self._message)
