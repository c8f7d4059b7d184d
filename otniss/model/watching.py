"""One line of progress, which rewrites itself in a terminal or a notebook."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from shutil import get_terminal_size
from typing import Any, Callable, TypeVar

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
