"""The limits of one run: calls, time, the stop callback, Ctrl-C; and its progress."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Callable

import openturns as ot

INTERRUPTED = "it was interrupted"
_FIRST_BATCH = 32


class Stop(Exception):
    """Unwinds to where a result can be made from what is finished."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a batch of which the model remembers the first `finished` points."""

    def __init__(self, finished: int) -> None:
        self.finished = finished


@dataclass
class Control:
    maximum_calls: float = math.inf
    maximum_time: float = math.inf
    block_size: int | None = None
    stop_callback: Callable[[], Any] | None = None
    listeners: Sequence[Callable[[float], Any]] = ()
    calls: int = 0
    #: Why the run was cut short, if it was.
    reason: str = ""

    def __post_init__(self) -> None:
        self._start = time.monotonic()
        self._reported = -1.0
        self._span = (0.0, 1.0)
        #: The part of the whole run that the phases divide.
        self.whole = (0.0, 1.0)

    @property
    def remaining(self) -> float:
        return self.maximum_calls - self.calls

    def halt(self, reason: str) -> None:
        self.reason = self.reason or reason

    def exhaust(self) -> None:
        self.halt(f"the limit of {self.maximum_calls:.0f} model calls was reached")

    def stopped(self) -> bool:
        """Whether to make no further call. The first batch always runs, to leave a result."""
        if self.calls and not self.reason:
            if time.monotonic() - self._start > self.maximum_time:
                self.halt(f"the time limit of {self.maximum_time:g} s was reached")
            elif self.stop_callback is not None and self.stop_callback():
                self.halt("the stop callback asked for it")
        return bool(self.reason)

    def batch_size(self, wanted: int) -> int:
        """The whole step, unless a block size, a clock or a callback needs a say on the way."""
        if self.block_size is not None:
            return min(wanted, self.block_size)
        if math.isinf(self.maximum_time) and self.stop_callback is None and not self.listeners:
            return wanted
        elapsed = time.monotonic() - self._start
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

    def phase(self, start: float, end: float) -> None:
        """Progress reported from now on covers this part of the whole run."""
        self._span = (start, end)

    def report(self, fraction: float, message: str = "") -> None:
        if message:
            ot.Log.Info(f"otniss: {message}; {self.calls} model calls")
        start, end = self._span
        share = start + (end - start) * min(max(fraction, 0.0), 1.0)
        percent = 100 * (self.whole[0] + (self.whole[1] - self.whole[0]) * share)
        if percent > self._reported:
            self._reported = percent
            for listener in self.listeners:
                listener(percent)


@contextmanager
def progress_bar(title: str, wanted: bool) -> Iterator[list[Callable[[float], Any]]]:
    """The listeners that drive a bar: one, or none."""
    if not wanted:
        yield []
        return
    with load_tqdm()(total=100, desc=title, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield [lambda percent: bar.update(int(percent) - bar.n)]


def load_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("a progress bar needs tqdm: install the extra 'progress'") from error
    return tqdm
