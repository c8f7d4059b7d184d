"""One line of progress, which rewrites itself in a terminal or a notebook."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from shutil import get_terminal_size
from typing import TypeVar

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

    def show(self, percent: float, calls: int | None, message: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        text = f"{percent:3.0f}% {minutes}:{seconds:02}"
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
    try:
        yield line
    finally:
        if line is not None:
            line.end()


def watched(steps: Sequence[T], task: str) -> Iterator[T]:
    """The steps of a query, with a line of progress if they take long."""
    with progress_line(None) as line:
        for done, step in enumerate(steps):
            if line is not None and line.due:
                line.show(100 * done / len(steps), None, task)
            yield step
        if line is not None and line.begun:
            line.show(100, None, task)
