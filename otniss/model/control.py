"""The limits of one run (calls, time, the stop callback, Ctrl-C), and its progress bar."""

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
from typing import Any, Callable, TypeVar

import openturns as ot
from tqdm import tqdm

from .._arrays import Array
from .kept_calls import CallCache

T = TypeVar("T")

#: The `Control.reason` of a run that Ctrl-C has stopped.
INTERRUPTED = "it was interrupted"

#: Time before a progress bar appears by itself, in seconds.
_DELAY = 2.0
#: Time between two redraws of a progress bar, in seconds.
_REFRESH = 0.5
#: Size of the first batch under a time limit or a callback, in points. Later ones double.
_FIRST_BATCH = 32
#: Largest batch that is not cut into pieces to keep a progress bar moving, in points.
_MAX_UNCUT = 256
#: Size of the first such piece, in points.
_MIN_PIECE = 64
#: Size up to which the pieces double, in points.
_MAX_PIECE = 512
#: A fast model gets larger pieces, of about this duration, in seconds.
_PIECE_DURATION = 2.0

#: While a run or a query has a progress bar: its nested tasks, the innermost last.
_TASKS: ContextVar[list[str] | None] = ContextVar("tasks", default=None)


def _in_a_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def is_interactive() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    return _in_a_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _progress_bar(layout: str, delay: float, text: str) -> tqdm:
    return tqdm(
        desc=text,
        total=100,
        bar_format=layout,
        delay=delay,
        mininterval=_REFRESH,
        miniters=0,  # The text changes even while the percentage does not.
        file=sys.stdout if _in_a_notebook() else sys.stderr,  # A notebook paints stderr red.
    )


@contextmanager
def _tracking(tasks: list[str]) -> Iterator[None]:
    """Queries within the block get no progress bar of their own."""
    token = _TASKS.set(tasks)
    try:
        yield
    finally:
        _TASKS.reset(token)


@contextmanager
def progress_bar(asked: bool | None) -> Iterator[tqdm | None]:
    """The progress bar of a run, if it has one. `asked` is the value of ``setProgressBar``."""
    with _tracking([]):
        if asked or (asked is None and is_interactive()):
            layout = "{percentage:3.0f}% {elapsed}, {desc} |{bar:10}|"
            with _progress_bar(layout, 0 if asked else _DELAY, "0 calls") as bar:
                yield bar
        else:
            yield None


def shown_if_slow(query: Callable[..., T]) -> Callable[..., T]:
    """Decorate a query of a result, so that its name and elapsed time show if it takes long."""

    @wraps(query)
    def shown(*arguments: Any, **options: Any) -> T:
        if _TASKS.get() is not None or not is_interactive():
            return query(*arguments, **options)
        tasks = ["the summary" if query.__name__.startswith("_") else query.__name__]
        finished = threading.Event()

        def redraw() -> None:
            while not finished.wait(_REFRESH / 2):
                bar.set_description_str(tasks[-1], refresh=False)
                bar.update(0)

        with _tracking(tasks), _progress_bar("{elapsed}; {desc}", _DELAY, tasks[0]) as bar:
            # Most queries report no steps, so a thread keeps the clock moving.
            thread = threading.Thread(target=redraw, daemon=True)
            thread.start()
            try:
                return query(*arguments, **options)
            finally:
                finished.set()
                thread.join()

    return shown


def watched(steps: Sequence[T], task: str) -> Iterator[T]:
    """Iterate over the steps of a query, and show on its progress bar how many are done."""
    tasks = _TASKS.get() or []
    tasks.append(task)
    try:
        for done, step in enumerate(steps):
            tasks[-1] = f"{task}, {done / len(steps):.0%}"
            yield step
    finally:
        tasks.pop()


class Stop(Exception):
    """A limit of the run is reached. `Control.stoppable` catches it, where a result can be made."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a batch. The points that are `finished` can be asked for again, at no cost."""

    def __init__(self, finished: Array) -> None:
        self.finished = finished


@dataclass
class Control:
    """Counts the model calls of one run, decides when it must stop, and reports its progress."""

    maximum_calls: float = math.inf
    maximum_time: float = math.inf
    block_size: int | None = None
    stop_callback: Callable[[], Any] | None = None
    #: Callbacks that take the progress, in percent.
    listeners: Sequence[Callable[[float], Any]] = ()
    #: The progress bar.
    line: tqdm | None = None
    #: Never cut a batch for the progress bar: an external model, or Kriging, needs all its points.
    whole_batches: bool = False
    #: The calls so far.
    calls: int = 0
    #: How many of those were answered from an earlier run, and so cost nothing.
    recalled: int = 0
    #: The finished calls of each model.
    call_caches: list[CallCache] = field(default_factory=list)
    #: How many calls of an earlier run those caches started with.
    offered: int = 0
    #: Why the run was cut short, if it was.
    reason: str = ""
    #: True within `scouting`.
    far_out: bool = False

    def __post_init__(self) -> None:
        self._start = time.monotonic()
        self._percent = -1.0
        self._message = ""
        self._phase = (0.0, 1.0)
        self._bounds_due = self._start if self.line is None else self._start + self.line.delay

    @property
    def remaining(self) -> float:
        """The calls left, on the assumption that all those of the earlier run are reused."""
        return self.maximum_calls + self.offered - self.calls

    def allow(self, count: int) -> None:
        """Raise `Stop` unless `count` new calls may be made."""
        # `remaining` is too high if the run has not met the points of the earlier one again.
        if self.offered and self.calls - self.recalled + count > self.maximum_calls:
            self.exhaust()
        if self.reason:
            raise Stop

    def halt(self, reason: str) -> None:
        """Stop the run. The first reason stands."""
        self.reason = self.reason or reason

    def exhaust(self) -> None:
        """Stop the run because its budget of calls is spent."""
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
        """Whether a batch of this size is sent in pieces, to keep the progress bar moving."""
        return self.line is not None and not self.whole_batches and size > _MAX_UNCUT

    def batch_size(self, wanted: int) -> int:
        """How many of the `wanted` points to send to the model at once."""
        if self.block_size is not None:
            return min(wanted, self.block_size)
        elapsed = max(time.monotonic() - self._start, 1e-9)
        if math.isfinite(self.maximum_time) or self.stop_callback is not None or self.listeners:
            in_time = self.calls * (self.maximum_time - elapsed) / elapsed if self.calls else 0
            return int(min(wanted, max(_FIRST_BATCH, min(self.calls, in_time))))
        if self.cuts_batches(wanted):
            by_duration = self.calls * _PIECE_DURATION / elapsed
            return int(min(wanted, max(_MIN_PIECE, min(self.calls, _MAX_PIECE), by_duration)))
        return wanted

    def stoppable(self) -> AbstractContextManager[None]:
        """A block that ends quietly on `Stop` or Ctrl-C. A subclass may let them through."""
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
        """A block that explores the far tails. Its failed calls are not reported as undefined."""
        self.far_out = True
        try:
            yield
        finally:
            self.far_out = False

    @contextmanager
    def phase(self, start: float, end: float) -> Iterator[None]:
        """Progress that is reported within the block covers this part of the enclosing phase."""
        low, high = self._phase
        self._phase = low + (high - low) * start, low + (high - low) * end
        try:
            yield
        finally:
            self._phase = low, high

    def report(
        self, fraction: float, message: str = "", bounds: Callable[[], str] | None = None
    ) -> None:
        """Report that a `fraction` of the present phase is done.

        `bounds` returns the present bounds as text. That is slow, so it is called at most once
        for each redraw of the progress bar.
        """
        if message:
            ot.Log.Info(f"otniss: {message}; {self.calls} model calls")
        start, end = self._phase
        percent = 100 * (start + (end - start) * min(max(fraction, 0.0), 1.0))
        if percent > self._percent:
            self._percent = percent
            for listener in self.listeners:
                listener(percent)
        if bounds is None:
            self._message = message or self._message
        elif self.line is not None and time.monotonic() >= self._bounds_due:
            self._bounds_due = time.monotonic() + _REFRESH
            # The bounds come first, as a narrow terminal cuts off the end.
            self._message = ", ".join(filter(None, [bounds(), message]))
        self.tick()

    def tick(self, last: bool = False) -> None:
        """Update the progress bar. The `last` update closes it."""
        if self.line is None:
            return
        text = "; ".join(filter(None, [f"{self.calls:,} calls", self._message]))
        self.line.set_description_str(text, refresh=False)
        self.line.n = min(max(self._percent, 0), 100)
        self.line.update(0)
        if last:
            self.line.close()
