"""Runs many sequential searches side by side, so that the model gets whole batches.

A search is a generator: it yields the points that it wants, is sent their values, and returns
what it found.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any, Callable

import numpy as np

from .._typing import Array


def lockstep(
    searches: Sequence[Generator[Any, Array, Any]], evaluate: Callable[[Array, Array], Array]
) -> list[Any]:
    """`evaluate` takes the search that each request comes from, and the requests."""
    found: list[Any] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = searches[index].send(answer)
            except StopIteration as end:
                found[index] = end.value
        if not requests:
            return found
        sizes = [len(request) for request in requests.values()]
        values = evaluate(np.repeat(list(requests), sizes), np.concatenate(list(requests.values())))
        answers = dict(zip(requests, np.split(values, np.cumsum(sizes)[:-1])))
