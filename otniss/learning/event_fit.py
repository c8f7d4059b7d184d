"""From the calls to the surrogate of an event. The outputs of a model share one process."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._typing import Array
from ..kriging.features import Features
from ..kriging.fit import Fit
from ..kriging.fitting import Fitter, distinct_rows, twin
from ..kriging.kernels import GivenKernel
from ..kriging.observations import HUGE, Observations, observe, suspicious
from ..kriging.signs import SignReader
from ..kriging.surrogate import PLAUSIBLE, Surrogate, deciding_columns
from ..kriging.warps import typical_sizes
from ..model.events import Tree, conditions
from .calls import EventCalls
from .hidden_modes import HiddenModes

#: So many outputs of a model, those that decide most calls, are searched for special values. Only
#: a model with no more outputs than that is searched for modes behind each.
_FEW = 3


def _observations(z: Array, table: Array, deciding: Array) -> list[tuple[Array, Observations]]:
    """Outputs that have special values at the same calls, and what those say; the most first."""
    plain = (abs(table) < HUGE).any(axis=1)
    if table.shape[1] > _FEW and plain.sum() > 1:
        counts = np.bincount(deciding[deciding >= 0], minlength=table.shape[1])
        leading = np.argsort(-counts)[:_FEW]
        read = np.union1d(np.flatnonzero(suspicious(table[plain])), leading[counts[leading] > 0])
    else:
        read = np.arange(table.shape[1])
    values, step = table.copy(), 0.0
    ordinary = np.repeat(plain[:, None], table.shape[1], axis=1)
    for column in read:
        seen = observe(z, table[:, column])
        values[:, [column]], ordinary[:, column] = seen.values, seen.ordinary
        step = max(step, seen.step)
    groups: dict[bytes, list[int]] = {}
    for column, kinds in enumerate(np.where(ordinary, 0, 1 + (table <= 0)).T):
        groups.setdefault(kinds.tobytes(), []).append(column)
    found = []
    for own in sorted(groups.values(), key=len, reverse=True):
        failed = (table[:, own] <= 0).any(axis=1)
        found.append(
            (np.array(own), Observations(values[:, own], failed, ordinary[:, own[0]], step))
        )
    return found


class EventFit:
    """`surrogate` is that of the last `refit`, and `rows` are the calls that it rests on."""

    def __init__(self, calls: EventCalls, features: Features, given: GivenKernel | None) -> None:
        self._calls, self.features, self._given = calls, features, given
        every = conditions(calls.limit.node)
        whole = calls.table.shape[1] < len(every)
        self._zeros = np.array([0.0] if whole else [-own.sign * own.threshold for own in every])
        self._models: dict[Any, list[int]] = {}
        for leaf in range(len(self._zeros)):
            self._models.setdefault(calls.limit.model_of(leaf), []).append(leaf)
        self._readers: dict[tuple[int, ...], SignReader] = {}
        self._hidden: dict[int, HiddenModes] = {}
        self.rows, self._seen = np.empty(0, int), 0
        self.surrogate: Surrogate | None = None
        #: How many calls each condition has decided.
        self.counts = np.zeros(len(self._zeros))
        self._twins: list[tuple[Array, Array]] = []

    def refit(self, upto: int | None = None) -> Surrogate:
        """For the first so many calls. It is the same object unless they hold news."""
        calls, end = self._calls, len(self._calls) if upto is None else upto
        if self.surrogate is not None and end == self._seen:
            return self.surrogate
        aside = np.array([point.tobytes() in calls.aside for point in calls.x[:end]])
        rows = np.setdiff1d(np.flatnonzero(~aside), self.rows)
        for first in (True, False):
            tests = np.setdiff1d(np.flatnonzero(aside), self.rows)
            if self.surrogate is not None and len(tests):
                rows = np.union1d(rows, tests[self._mistaken(self.surrogate, tests, first)])
            if len(rows):
                every = np.r_[self.rows, rows]
                self.surrogate, self.rows = self._fit(every, aside[every]), every
            rows = rows[:0]
        assert self.surrogate is not None
        self._seen = end
        return self.surrogate

    def _mistaken(self, surrogate: Surrogate, rows: Array, values_too: bool) -> Array:
        """Which of these calls have the other sign; or lie so low that they show a further mode."""
        x, margins = self._calls.x[rows], self._calls.margins[rows]
        wrong = (surrogate.mean(x) <= 0) != (margins <= 0)
        if values_too and isinstance(surrogate.tree, int) and self._hidden:
            owners, mean, sigma = surrogate.predict(x)
            low = surrogate.warps.take(owners)(margins) < mean - PLAUSIBLE * sigma
            wrong |= low & self._hidden[0].modes.undercut(margins, surrogate.margins(x))
        return wrong

    def _deciding(self, table: Array) -> tuple[Array, Array]:
        """The condition that decides each call; and each one's distance from its threshold."""
        finite = np.where(abs(table) < HUGE, table, np.nan)
        sizes = np.ones(table.shape[1])
        for own in map(np.array, self._models.values()):
            if (whole := ~np.isnan(finite[:, own]).any(axis=1)).any():
                sizes[own] = typical_sizes(finite[whole][:, own])
        scaled = np.clip(np.nan_to_num(table, nan=np.inf), -1e200, 1e200) / sizes
        return deciding_columns(self._calls.tree, scaled), abs(scaled)

    def _fit(self, rows: Array, aside: Array) -> Surrogate:
        x, table = self._calls.x[rows], self._calls.table[rows]
        deciding, distances = self._deciding(table)
        self.counts = np.bincount(deciding[~aside], minlength=table.shape[1])
        self._fits: list[Fit] = []
        self._parts: dict[int, Tree] = {}
        self._split: list[int] = []
        self._twins, self._stencils = [], list[HiddenModes]()
        for leaves in map(np.array, self._models.values()):
            known = np.flatnonzero(~np.isnan(table[:, leaves[0]]))
            known = known[distinct_rows(self.features.scaled(x[known]))]
            # Where another model decides, its own output that is nearest to the threshold counts.
            own = np.where(leaves == deciding[known, None], -1, distances[known][:, leaves])
            own = np.where(aside[known], -1, own.argmin(axis=1))
            self._fit_model(leaves, x[known], table[known][:, leaves], own)
        calls = self._calls
        return Surrogate(self._fits, self._parts, calls.tree, calls.scales, self._split)

    def _add(self, fit: Fit) -> int:
        """The number of its first column."""
        self._fits.append(fit)
        return sum(map(len, self._fits[:-1]))

    def _fit_model(self, leaves: Array, x: Array, table: Array, deciding: Array) -> None:
        groups = _observations(self.features.scaled(x), table, deciding)
        for index, (columns, seen) in enumerate(groups):
            # The largest group keeps a column for every output, so that its fitter can go on.
            kept = columns if index else np.arange(len(leaves))
            places = np.searchsorted(columns, kept) * np.isin(kept, columns)
            own = np.where(np.isin(deciding, columns), np.searchsorted(kept, deciding), -1)
            if (key := tuple(leaves[kept].tolist())) not in self._readers:
                fitter = Fitter(self.features, self._zeros[leaves[kept]], self._given)
                self._readers[key] = SignReader(fitter)
            reader = self._readers[key]
            fit, regions = reader.read(x, seen._replace(values=seen.values[:, places]), own)
            if reader.fitter.wants_twin:
                self._twins.append((x[seen.ordinary], seen.values[seen.ordinary, 0]))
            first = self._add(fit)
            bounded = [(self._add(region), fails) for region, fails in regions]
            for column in columns.tolist():
                place = 0 if fit.signs_only else int(np.searchsorted(kept, column))
                part: Tree = first + place
                for region, fails in bounded:
                    part = [fails, [part, region]]
                self._parts[int(leaves[column])] = part
                exact = abs(table[:, column]).max() < HUGE and not (seen.step or fit.noisy)
                if len(leaves) <= _FEW and exact and self._given is None:
                    smooth = fit.take([place])
                    self._look_for_modes(int(leaves[column]), x, table[:, column], seen, smooth)

    def _look_for_modes(
        self, leaf: int, x: Array, margins: Array, seen: Observations, smooth: Fit
    ) -> None:
        if leaf not in self._hidden:
            self._hidden[leaf] = HiddenModes(self.features, self._zeros[leaf])
        self._stencils.append(hidden := self._hidden[leaf])
        if fits := hidden.fit(x, margins, seen.ordinary, smooth):
            self._parts[leaf] = [True, [self._add(fit) for fit in fits]]
            self._split.append(leaf)

    def tests(self, learned: bool, rng: np.random.Generator) -> Array | None:
        """Calls that settle what kind of output it has: a twin for noise, a stencil for a mode.
        `learned` is whether little error is left."""
        if self._twins and not self._split:
            return twin(*self._twins.pop(), self.features.spread, rng)
        stencils = (hidden.stencil(self._calls, learned) for hidden in self._stencils)
        return next((points for points in stencils if points is not None), None)

    @property
    def kinked(self) -> bool:
        """Whether an output looks like the least of several."""
        return any(hidden.kinked for hidden in self._hidden.values())
