"""Whether a model still gives the values that were recorded for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable

import numpy as np
from scipy.special import fdtri

from .._typing import Array
from .journal import key_of

#: Two values agree within this share of their size, as printed digits do, plus this share of the
#: output's spread.
_ROUNDING, _SLIGHT = 1e-5, 1e-3
#: The chance that a noisy model is taken for another one.
_RISK = 1e-3
#: Differences up to so many times the noise need no further look.
_PLAIN_NOISE = 1.5
#: How many points are compared at first, and how many if the model is noisy.
FIRST, IF_NOISY = 3, 10


def spreads(values: Array) -> Array:
    """Of each column. A value that recurs, as a sentinel does, counts once."""
    distinct = map(np.unique, values.T)
    return np.array([np.median(abs(own - np.median(own))) for own in distinct])


def finite(values: Array) -> Array:
    return np.clip(values, -1e100, 1e100)


class Comparison:
    """`model` gives a row of NaN where it fails. It is called at most twice at any point."""

    def __init__(self, model: Callable[[Array], Array]) -> None:
        self._model = model
        #: The values of the first call at each point, and of the second.
        self.first: dict[bytes, Array] = {}
        self.second: dict[bytes, Array] = {}

    def _values(self, x: Array, known: dict[bytes, Array]) -> Array:
        keys = [key_of(row) for row in x]
        if new := {key: row for key, row in zip(keys, x) if key not in known}:
            known.update(zip(new, self._model(np.array(list(new.values())))))
        return finite(np.array([known[key] for key in keys]))

    def changed_at(self, x: Array, before: Array, counts: Sequence[int]) -> int | None:
        """The row at which it now gives other values than `before`, if there is one.

        It compares as many leading rows as the first of `counts`. After a difference it calls
        again, to tell a noisy model from a changed one, and in doubt goes on to the next count.
        """
        before = finite(before)
        slack = _ROUNDING * abs(before) + _SLIGHT * spreads(before)
        for count in counts:
            now = self._values(x[:count], self.first)
            gaps = np.nan_to_num(np.maximum(abs(now - before[:count]) - slack[:count], 0))
            if not gaps.any():
                return None
            noise = np.nan_to_num(self._values(x[:count], self.second) - now)
            ratios = np.linalg.norm(gaps, axis=0) / (np.linalg.norm(noise, axis=0) + 1e-150)
            if ratios.max() > fdtri(len(now), len(now), 1 - _RISK / len(ratios)) ** 0.5:
                return int(gaps[:, ratios.argmax()].argmax())
            if ratios.max() < _PLAIN_NOISE:
                return None
        return None
