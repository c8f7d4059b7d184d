"""Which of the calls in a journal are those of the model at hand.

Which of the calls in a journal are those of the model at hand.

No name and no source code tells two models apart: one may read another mesh. So the calls of one
run form a *series*, and a later run calls the model at a few points of a series before it takes any
value from it. If they agree, it adds its own calls to that series; if not, it starts another.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Callable

import numpy as np
import openturns as ot
from scipy.special import fdtri

from .._arrays import Array
from .journal import Memory, Series, key_of, rows_of
from .python_parts import identity
from .shared_models import is_formula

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


#: During a run: the model that uses each series, by the journal's path and the series' name.
_USERS: ContextVar[dict[tuple[str, str], ot.Function] | None] = ContextVar("users", default=None)
#: A formula costs nothing, and is compared at so many points.
_OF_A_FORMULA = 10_000


@contextmanager
def one_run() -> Iterator[None]:
    """A model may have been edited since the last run, so every series is checked afresh."""
    token = _USERS.set({})
    try:
        yield
    finally:
        _USERS.reset(token)


class Unchecked(RuntimeError):
    """The model gave no value at any point that could have told."""


class OwnCalls:
    """The calls in `store` that are those of `model`, as it is during one run. `call` evaluates it
    without recording, and gives NaN where it fails."""

    def __init__(self, store: Memory, model: ot.Function, call: Callable[[Array], Array]) -> None:
        self._store, self._model, self._users = store, model, _USERS.get()
        self._widths = model.getInputDimension(), model.getOutputDimension()
        self._comparison = Comparison(call)
        #: The series that takes new calls; and for each that was judged, whether it is the model's.
        self._name: str | None = None
        self._verdicts: dict[str, bool] = {}

    @property
    def outdated(self) -> bool:
        """Whether another run has begun."""
        return (users := _USERS.get()) is not None and users is not self._users

    @property
    def refusals(self) -> int:
        return list(self._verdicts.values()).count(False)

    def record(self, pairs: Sequence[tuple[bytes, bytes]]) -> None:
        if self._name is None:
            self._accept(uuid.uuid4().hex[:12])
        assert self._name is not None
        self._store.record(pairs, self._name)

    def _accept(self, name: str) -> None:
        self._verdicts[name], self._name = True, name if self._name is None else self._name
        if self._users is not None:
            self._users.setdefault((self._store.path, name), self._model)

    def look_up(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        """Only a series that holds one of the points is checked: the latest first, and only
        for points that the accepted ones lack."""
        found, everything = dict[bytes, bytes](), self._store.series()
        for name in [*filter(everything.get, self._verdicts), *reversed(list(everything))]:
            series = everything[name]
            hits = [key for key in keys if key in series and key not in found]
            if hits and self._is_own(name, everything, hits[0]):
                found.update((key, series[key]) for key in hits)
        self._keep_the_checks()
        own = self._store.known.get(self._name, {}) if self._name is not None else {}
        return {**{key: own[key] for key in keys if key in own}, **found}

    def everything(self) -> Series:
        everything = self._store.series()
        for name in reversed(list(everything)):
            self._is_own(name, everything, next(reversed(everything[name])))
        self._keep_the_checks()
        calls: Series = {}
        for name in filter(self._verdicts.get, self._store.known):
            calls.update({key: y for key, y in self._store.known[name].items() if key not in calls})
        return calls

    def _keep_the_checks(self) -> None:
        """They are paid for, like any other call."""
        own = [
            self._store.known.get(name, {}) for name in filter(self._verdicts.get, self._verdicts)
        ]
        pairs = [
            (key, key_of(y))
            for key, y in self._comparison.first.items()
            if not np.isnan(y).any() and not any(key in series for series in own)
        ]
        if pairs:
            self.record(pairs)

    def _is_own(self, name: str, everything: dict[str, Series], asked: bytes) -> bool:
        if name not in self._verdicts:
            user = (self._users or {}).get((self._store.path, name), self._model)
            shared = user is self._model or identity(user) == identity(self._model)
            rivals = [series for other, series in everything.items() if other != name]
            if shared and self._agrees(everything[name], rivals, asked):
                self._accept(name)
            else:
                self._verdicts[name] = False
        return self._verdicts[name]

    def _agrees(self, series: Series, rivals: list[Series], asked: bytes) -> bool:
        keys = list(series)
        x, y = rows_of(keys, self._widths[0]), rows_of(list(series.values()), self._widths[1])
        if is_formula(self._model):
            rows = _first(_telling_rows(keys, y, rivals, asked), len(keys))
            free = Comparison(lambda points: np.array(self._model(ot.Sample(points))))
            try:
                return free.changed_at(x[rows], y[rows], [_OF_A_FORMULA]) is None
            except (RuntimeError, TypeError, ValueError):  # It once had a value there.
                return False
        comparison = self._comparison
        # Calls that have checked another series may rule this one out for nothing.
        if tried := [row for row, key in enumerate(keys) if key in comparison.second]:
            rows = _first(tried, len(keys))
            if comparison.changed_at(x[rows], y[rows], [len(tried)]) is not None:
                return False
        rows = _first(_telling_rows(keys, y, rivals, asked), len(keys))
        changed = comparison.changed_at(x[rows], y[rows], [FIRST, IF_NOISY])
        if all(np.isnan(comparison.first[keys[row]]).any() for row in rows[:FIRST]):
            for row in rows[:FIRST]:  # The next attempt calls again.
                del comparison.first[keys[row]]
            raise Unchecked(
                f"the calls in {self._store} cannot be shown to be this model's: it now fails at "
                f"recorded points, such as {x[rows[0]].tolist()}. Make the solver run again; or, "
                "if the model has changed, give it another tag"
            )
        return changed is None


def _first(rows: Sequence[int], count: int) -> Array:
    """All the rows: these, and then the others from the latest back."""
    rows = list(dict.fromkeys(rows))
    return np.r_[rows, np.delete(np.arange(count), rows)[::-1]].astype(int)


def _telling_rows(keys: list[bytes], y: Array, rivals: list[Series], asked: bytes) -> list[int]:
    """Where another series differs most, or else a point that is needed anyway. Then the least and
    the greatest output, one of which is nearest to failure or beyond it."""
    y = finite(y)
    scales = spreads(y) + 1e-150
    first, widest = keys.index(asked), 0.0
    for rival in rivals:
        if common := [row for row, key in enumerate(keys) if key in rival]:
            theirs = finite(rows_of([rival[keys[row]] for row in common], y.shape[1]))
            gaps = (abs(theirs - y[common]) / scales).max(axis=1)
            if gaps.max() > widest:
                first, widest = common[gaps.argmax()], gaps.max()
    scores = (y - np.median(y, axis=0)) / scales
    for column, values in enumerate(y.T):  # A sentinel stays the same in another model.
        _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
        scores[(counts[groups] > 1) | (abs(values) == 1e100), column] *= 1e-200
    return [first, int(scores.min(axis=1).argmin()), int(scores.max(axis=1).argmax())]
