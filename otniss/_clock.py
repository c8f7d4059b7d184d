"""The time limit of the run under way, for work that makes no model call."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: When the current run must end, in the seconds of `time.monotonic`.
_END: ContextVar[float] = ContextVar("end", default=math.inf)


@contextmanager
def limited(seconds: float) -> Iterator[None]:
    """Set the time limit that `left` counts down."""
    token = _END.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def left() -> float:
    """The seconds to go: infinite without a limit, and negative once it has passed."""
    return _END.get() - time.monotonic()
