"""A few calls of a run, which a later run makes again to see that the model is still the same."""

from __future__ import annotations

from typing import Callable

import numpy as np

from .._typing import Array

COUNT = 4
_FROM_A_BATCH, _MOST_KEPT = 4, 512
#: Values differ if they do by this share of their size; for a noisy model, by so many times its
#: noise, which chance passes once in a thousand with four points.
_ROUNDING, _NOISES = 1e-4, 7.0


def spread_out(rows: Array, width: int) -> Array:
    """The first row, and then each time the one farthest from all that are chosen. The leading
    `width` columns are the point; a row with an output that is no ordinary number is left out."""
    rows = rows[(abs(rows) < 1e290).all(axis=1)]
    if len(rows) <= COUNT:
        return rows
    x = rows[:, :width] / np.maximum(rows[:, :width].std(axis=0), 1e-300)
    chosen, gaps = [0], np.full(len(rows), np.inf)
    while len(chosen) < COUNT:
        gaps = np.minimum(gaps, ((x - x[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return rows[chosen]


class CheckPoints:
    """Keeps the calls of each batch that lie nearest to the limit state, where a change matters
    most; and its first, which tells the size of a margin."""

    def __init__(self) -> None:
        self._kept: list[Array] = []

    def add(self, x: Array, values: Array) -> None:
        rows: Array | slice = slice(None)
        if len(x) > _FROM_A_BATCH:
            nearest = np.argpartition(abs(values).min(axis=1), _FROM_A_BATCH)[:_FROM_A_BATCH]
            rows = np.union1d(0, nearest)
        self._kept.append(np.hstack([x[rows], values[rows]]))
        if len(self._kept) > _MOST_KEPT:
            del self._kept[1::2]

    def chosen(self, width: int) -> Array:
        return spread_out(np.vstack(self._kept), width) if self._kept else np.empty((0, 0))


def changed_at(model: Callable[[Array], Array], x: Array, before: Array) -> int | None:
    """The row at which the model no longer gives these values, if there is one. After a
    difference it is called once more, to tell a noisy model from a changed one."""
    now, slack = model(x), _ROUNDING * abs(before).max(axis=0)
    gaps = np.nan_to_num(np.minimum(abs(now - before), 1e100), nan=1e100)
    if (gaps <= slack).all():
        return None
    noise = np.nan_to_num(np.minimum(abs(model(x) - now), 1e100))
    excess = np.linalg.norm(gaps, axis=0) > 2 * slack + _NOISES * np.linalg.norm(noise, axis=0)
    return int(gaps[:, excess.argmax()].argmax()) if excess.any() else None
