"""Which of the calls in a journal are those of the model at hand.

Neither a name nor source code tells two models apart: one may read another mesh. So the calls of
one run form a *series*, and a later run calls the model at a few points of a series before it takes
any value from it. If they agree, it adds its own calls to that series; if not, it starts another.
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
from .python_parts import fingerprint
from .shared_models import is_formula

#: Number of points at which a model is compared with a series.
_FIRST_CHECKS = 3
#: Number of points at which it is compared if noise leaves the first comparison in doubt.
CHECKS_IF_NOISY = 10
#: Number of points at which a formula is compared, as its calls cost nothing.
_FORMULA_CHECKS = 10_000
#: Tolerance for an output, relative to its value. It allows for a solver that prints six digits.
_RELATIVE_TOLERANCE = 1e-5
#: Further tolerance for an output, relative to its spread.
_SPREAD_TOLERANCE = 1e-3
#: Level of the F-test: the probability that a noisy model is taken for another one.
_SIGNIFICANCE = 1e-3
#: Ratio of the differences to the noise below which no further points are compared.
_NOISE_RATIO = 1.5
#: Outputs are clipped to this magnitude, so that their squares are finite.
_HUGE = 1e100

#: During a run: the model that uses each series, by the journal's path and the series' name.
_USERS: ContextVar[dict[tuple[str, str], ot.Function] | None] = ContextVar("users", default=None)


def _spreads(values: Array) -> Array:
    """The median absolute deviation of each column. A repeated value, as an error code is, counts
    once."""
    columns = map(np.unique, values.T)
    return np.array([np.median(abs(column - np.median(column))) for column in columns])


def _clipped(values: Array) -> Array:
    return np.clip(values, -_HUGE, _HUGE)


class Comparison:
    """Compares a model with earlier outputs, with at most two calls at any point.

    `model` gives a row of NaN where it fails.
    """

    def __init__(self, model: Callable[[Array], Array]) -> None:
        self._model = model
        #: The outputs of the first call at each point.
        self.first: dict[bytes, Array] = {}
        #: Those of the second, which measures the model's noise.
        self.second: dict[bytes, Array] = {}

    def _values(self, x: Array, known: dict[bytes, Array]) -> Array:
        keys = [key_of(row) for row in x]
        if new := {key: row for key, row in zip(keys, x) if key not in known}:
            known.update(zip(new, self._model(np.array(list(new.values())))))
        return _clipped(np.array([known[key] for key in keys]))

    def changed_at(self, x: Array, before: Array, counts: Sequence[int]) -> int | None:
        """A row at which the model now gives other values than `before`, or None.

        It compares the first ``counts[0]`` rows. After a difference it calls them again, and tests
        the difference against the noise with an F-test. In doubt, it goes on to the next count.
        """
        before = _clipped(before)
        tolerance = _RELATIVE_TOLERANCE * abs(before) + _SPREAD_TOLERANCE * _spreads(before)
        for count in counts:
            now = self._values(x[:count], self.first)
            gaps = np.nan_to_num(np.maximum(abs(now - before[:count]) - tolerance[:count], 0))
            if not gaps.any():
                return None
            noise = np.nan_to_num(self._values(x[:count], self.second) - now)
            ratios = np.linalg.norm(gaps, axis=0) / (np.linalg.norm(noise, axis=0) + 1e-150)
            if ratios.max() > fdtri(len(now), len(now), 1 - _SIGNIFICANCE / len(ratios)) ** 0.5:
                return int(gaps[:, ratios.argmax()].argmax())
            if ratios.max() < _NOISE_RATIO:
                return None
        return None


@contextmanager
def one_run() -> Iterator[None]:
    """Mark a run. The model may have been edited since the last, so each series is checked anew."""
    token = _USERS.set({})
    try:
        yield
    finally:
        _USERS.reset(token)


class CannotVerify(RuntimeError):
    """The model gave no value at any of the points that check a series."""


class VerifiedCalls:
    """The calls in `store` that are those of `model`, as it is during one run.

    `call` evaluates the model without recording, and gives NaN where it fails.
    """

    def __init__(self, store: Memory, model: ot.Function, call: Callable[[Array], Array]) -> None:
        self._store = store
        self._model = model
        self._users = _USERS.get()
        self._comparison = Comparison(call)
        #: The name of the series that takes new calls.
        self._name: str | None = None
        #: For each series that has been checked, whether it is this model's.
        self._verdicts: dict[str, bool] = {}

    @property
    def outdated(self) -> bool:
        """Whether another run has begun."""
        return (users := _USERS.get()) is not None and users is not self._users

    @property
    def rejected_count(self) -> int:
        """How many series were found to be of another model."""
        return list(self._verdicts.values()).count(False)

    def record(self, pairs: Sequence[tuple[bytes, bytes]]) -> None:
        if self._name is None:
            self._name = uuid.uuid4().hex[:12]
            self._accept(self._name)
        self._store.record(pairs, self._name)

    def _accept(self, name: str) -> None:
        self._verdicts[name] = True
        if self._name is None:
            self._name = name
        if self._users is not None:
            self._users.setdefault((self._store.path, name), self._model)

    def look_up(self, keys: Sequence[bytes]) -> Series:
        """The recorded outputs at those of the points that have any.

        A series is only checked if it holds a point that the accepted ones lack; the latest first.
        """
        found: Series = {}
        stored = self._store.series()
        checked = [name for name in self._verdicts if name in stored]
        for name in [*checked, *reversed(list(stored))]:
            series = stored[name]
            hits = [key for key in keys if key in series and key not in found]
            if hits and self._verify(name, stored, hits[0]):
                found.update((key, series[key]) for key in hits)
        self._record_checks()
        # The checks may have been made at some of the points.
        current = {} if self._name is None else self._store.known.get(self._name, {})
        return {**{key: current[key] for key in keys if key in current}, **found}

    def all_calls(self) -> Series:
        """The calls of every series that is this model's."""
        stored = self._store.series()
        for name in reversed(list(stored)):
            self._verify(name, stored, next(reversed(stored[name])))
        self._record_checks()
        calls: Series = {}
        for series in self._accepted_series():
            calls.update({key: y for key, y in series.items() if key not in calls})
        return calls

    def _accepted_series(self) -> list[Series]:
        return [series for name, series in self._store.known.items() if self._verdicts.get(name)]

    def _record_checks(self) -> None:
        """Keep the calls that checked a series: they are paid for, like any other."""
        accepted = self._accepted_series()
        pairs = [
            (key, key_of(y))
            for key, y in self._comparison.first.items()
            if not np.isnan(y).any() and not any(key in series for series in accepted)
        ]
        if pairs:
            self.record(pairs)

    def _verify(self, name: str, stored: dict[str, Series], needed: bytes) -> bool:
        """Whether a series is this model's. `needed` is one of its points that the run wants."""
        if name not in self._verdicts:
            # Two models of one run never share a series, however alike their values are.
            user = (self._users or {}).get((self._store.path, name), self._model)
            available = user is self._model or fingerprint(user) == fingerprint(self._model)
            others = [series for other, series in stored.items() if other != name]
            if available and self._agrees(stored[name], others, needed):
                self._accept(name)
            else:
                self._verdicts[name] = False
        return self._verdicts[name]

    def _agrees(self, series: Series, others: list[Series], needed: bytes) -> bool:
        """Whether the model reproduces a series."""
        keys = list(series)
        x = rows_of(keys, self._model.getInputDimension())
        y = rows_of(list(series.values()), self._model.getOutputDimension())
        rows = _starting_with(_most_informative_rows(keys, y, others, needed), len(keys))
        if is_formula(self._model):
            free = Comparison(lambda points: np.array(self._model(ot.Sample(points))))
            try:
                return free.changed_at(x[rows], y[rows], [_FORMULA_CHECKS]) is None
            except (RuntimeError, TypeError, ValueError):  # The series has a value there.
                return False
        comparison = self._comparison
        # Calls that have checked another series may rule this one out at no cost.
        if called := [row for row, key in enumerate(keys) if key in comparison.second]:
            order = _starting_with(called, len(keys))
            if comparison.changed_at(x[order], y[order], [len(called)]) is not None:
                return False
        changed = comparison.changed_at(x[rows], y[rows], [_FIRST_CHECKS, CHECKS_IF_NOISY])
        checked = [keys[row] for row in rows[:_FIRST_CHECKS]]
        if all(np.isnan(comparison.first[key]).any() for key in checked):
            for key in checked:  # The next attempt must call again.
                del comparison.first[key]
            raise CannotVerify(
                f"the calls in {self._store} cannot be shown to be this model's: it now fails at "
                f"recorded points, such as {x[rows[0]].tolist()}. Make the solver run again; or, "
                "if the model has changed, give it another tag"
            )
        return changed is None


def _starting_with(rows: Sequence[int], count: int) -> Array:
    """An order of all `count` rows: these, and then the others from the latest back."""
    rows = list(dict.fromkeys(rows))
    return np.r_[rows, np.delete(np.arange(count), rows)[::-1]].astype(int)


def _most_informative_rows(
    keys: list[bytes], y: Array, others: list[Series], needed: bytes
) -> list[int]:
    """The three rows of a series at which a change of the model is most likely to show.

    The first is where another series differs most, or else a point that is `needed` anyway. Then
    come the least and the greatest output, one of which is nearest to failure or beyond it.
    """
    y = _clipped(y)
    scales = _spreads(y) + 1e-150
    first = keys.index(needed)
    widest = 0.0
    for other in others:
        if common := [row for row, key in enumerate(keys) if key in other]:
            other_y = _clipped(rows_of([other[keys[row]] for row in common], y.shape[1]))
            gaps = (abs(other_y - y[common]) / scales).max(axis=1)
            if gaps.max() > widest:
                first = common[gaps.argmax()]
                widest = gaps.max()
    scores = (y - np.median(y, axis=0)) / scales
    # A repeated or huge value is likely an error code, which another model would return too.
    for column, values in enumerate(y.T):
        _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
        scores[(counts[groups] > 1) | (abs(values) == _HUGE), column] *= 1e-200
    return [first, int(scores.min(axis=1).argmin()), int(scores.max(axis=1).argmax())]
