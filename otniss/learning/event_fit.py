"""From the calls to the surrogate of an event."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..kriging.coordinates import Features, typical_sizes
from ..kriging.fit import Fit
from ..kriging.gaussian_process import GivenKernel
from ..kriging.modes import Modes, stencil, stencils
from ..kriging.selection import TWIN, Fitter, distinct_rows, rough_fit, twin
from ..kriging.signs import HUGE, Observations, SignReader, observe, suspicious
from ..kriging.system_surrogate import Surrogate, deciding_columns
from ..model.events import Tree
from .calls import Calls, EventCalls
from .scouting import surprises


class HiddenModes:
    """The reading that foretells the calls better is believed: `lead` is by how much the modes do,
    as a logarithm."""

    def __init__(self, features: Features, zero: float) -> None:
        self.modes, self.lead = Modes(features, zero), -np.inf
        self._tried: set[int] = set()
        #: The stencils that it has asked for, of which some may have begun no mode.
        self._asked = 0

    def fit(self, x: Array, margins: Array, ordinary: Array, smooth: Fit) -> list[Fit]:
        """The fits of the modes, if they are believed."""
        self._x, self._margins, self._ordinary = x, margins, ordinary
        self.modes.fit(x, margins)
        self.lead = self.modes.lead_over(smooth, ordinary)
        whole = self.lead > len(x) / 2 or not len(self.modes.strays)
        return self.modes.fits() if len(self.modes) > 1 and self.lead > 0 and whole else []

    @property
    def kinked(self) -> bool:
        return self.lead > 0 or len(self.modes) > 1

    def stencil(self, calls: Calls, learned: bool) -> Array | None:
        """Calls that start a further mode. While one smooth margin leads, they go only if a plane
        fits most calls, or else if it is not yet `learned` after many, and ever more rarely."""
        x, margins = self._x, self._margins
        stencils = max(self.modes.stencils, self._asked)
        drags_on = not learned and len(x) >= 2 * 4**stencils * (x.shape[1] + 6)
        planar = len(self.modes) and not self.modes.stencils
        if self.lead <= 0 and not (planar or drags_on):
            return None
        near = cdist(calls.scaled(x), calls.scaled(x)) < 10 * TWIN
        sentinels = margins[((margins[:, None] == margins) & near).sum(axis=1) > 1]
        for row in self.modes.strays:
            if row not in self._tried and margins[row] not in sentinels:
                points = stencil(x[row], calls.features)
                new = calls.is_new(points)
                if near[row].sum() == 1 and not self._ordinary[row]:
                    points, new = points[:1], new[:1]  # It may only repeat a sentinel.
                else:
                    self._tried.add(row)
                if new.any() and (calls.possible(points) == points).all():
                    self._asked += row in self._tried
                    return points[new]
        return None


#: So many outputs of a model, those that decide most calls, are searched for special values. Only
#: a model with no more outputs than that is searched for modes behind each.
_FEW = 2
#: For each fit, whatever they show: one may get no value, or fall across the threshold.
_MOST_TWINS = 4


def _observations(z: Array, table: Array, deciding: Array) -> list[tuple[Array, Observations]]:
    """Outputs that have special values at the same calls, and what those say; the most first."""
    plain = np.asarray((abs(table) < HUGE).any(axis=1))
    if table.shape[1] > _FEW and plain.sum() > 1:
        counts = np.bincount(deciding[deciding >= 0], minlength=table.shape[1])
        leading = np.argsort(-counts)[:_FEW]
        read = np.union1d(np.flatnonzero(suspicious(table[plain])), leading[counts[leading] > 0])
    else:
        read = np.arange(table.shape[1])
    values, step = table.copy(), 0.0
    ordinary = np.repeat(plain[:, None], table.shape[1], axis=1)
    for column in read.tolist():
        seen = observe(z, table[:, column])
        values[:, [column]], ordinary[:, column] = seen.values, seen.ordinary
        step = max(step, seen.step)
    groups: dict[bytes, list[int]] = {}
    for column, kinds in enumerate(np.where(ordinary, 0, 1 + (table <= 0)).T):
        groups.setdefault(kinds.tobytes(), []).append(column)
    found = []
    for own in sorted(groups.values(), key=len, reverse=True):
        failed = np.asarray((table[:, own] <= 0).any(axis=1))
        found.append(
            (np.array(own), Observations(values[:, own], failed, ordinary[:, own[0]], step))
        )
    return found


class EventFit:
    """`surrogate` is that of the last `refit`, and `rows` are the calls that it rests on."""

    def __init__(self, calls: EventCalls, features: Features, given: GivenKernel | None) -> None:
        self._calls, self.features, self._given = calls, features, given
        self._zeros = calls.zeros
        self._models: dict[Any, list[int]] = {}
        for leaf in range(len(self._zeros)):
            self._models.setdefault(calls.limit.model_of(leaf), []).append(leaf)
        self._readers: dict[tuple[int, ...], SignReader] = {}
        self._hidden: dict[int, HiddenModes] = {}
        self.rows = np.empty(0, int)
        self.surrogate: Surrogate | None = None
        #: The rows of the calls that it did not foresee.
        self.surprises = self.rows
        #: How many calls each condition has decided.
        self.counts: Array = np.zeros(len(self._zeros), int)
        self._twins: list[tuple[Array, Array]] = []
        self._twinned = 0

    def refit(self, upto: int | None = None) -> Surrogate:
        """For the first so many calls, but for those that are set aside. Without a new one, it is
        the same object."""
        calls = self._calls
        kept = [point.tobytes() not in calls.aside for point in calls.x[:upto]]
        if len(new := np.setdiff1d(np.flatnonzero(kept), self.rows)):
            if self.surrogate is not None:
                surprising = surprises(self.surrogate, calls, new)[1]
                self.surprises = np.r_[self.surprises, new[surprising]]
            elif len(self._zeros) <= _FEW:
                self.surprises = new
            self._fit(np.r_[self.rows, new])
        assert self.surrogate is not None
        return self.surrogate

    def _deciding(self, table: Array) -> tuple[Array, Array]:
        """The condition that decides each call; and each one's distance from its threshold."""
        finite = np.where(abs(table) < HUGE, table, np.nan)
        sizes = np.ones(table.shape[1])
        for own in map(np.array, self._models.values()):
            if (whole := ~np.isnan(finite[:, own]).any(axis=1)).any():
                sizes[own] = typical_sizes(finite[whole][:, own])
        scaled = np.clip(np.nan_to_num(table, nan=np.inf), -1e200, 1e200) / sizes
        return deciding_columns(self._calls.tree, scaled), abs(scaled)

    def _fit(self, rows: Array) -> None:
        x, table = self._calls.x[rows], self._calls.table[rows]
        deciding, distances = self._deciding(table)
        self.counts = np.bincount(deciding, minlength=table.shape[1])
        self._fits: list[Fit] = []
        self._parts: dict[int, Tree] = {}
        self._split: list[int] = []
        self._twins, self._stencils = [], list[HiddenModes]()
        for leaves in map(np.array, self._models.values()):
            known = np.flatnonzero(~np.isnan(table[:, leaves[0]]))
            known = known[distinct_rows(self.features.scaled(x[known]))]
            # Where another model decides, its own output that is nearest to the threshold counts.
            own = np.where(leaves == deciding[known, None], -1, distances[known][:, leaves])
            self._fit_model(leaves, x[known], table[known][:, leaves], own.argmin(axis=1))
        calls = self._calls
        self.surrogate = Surrogate(self._fits, self._parts, calls.tree, calls.scales, self._split)
        self.rows = rows

    def _add(self, fit: Fit) -> int:
        """The number of its first column."""
        self._fits.append(fit)
        return sum(map(len, self._fits[:-1]))

    def _fit_model(self, leaves: Array, x: Array, table: Array, deciding: Array) -> None:
        z = self.features.scaled(x)
        steps = self.features(x)[:, -1:] if self.features.switch else z[:, :0]
        groups = _observations(np.c_[z, steps], table, deciding)
        # A stencil lies where the output is odd. One smooth process need not follow its slopes.
        rows, apart = np.ones((2, len(x)), bool)
        for seed, close in stencils(z):
            rows[close], rows[seed[0]], apart[close] = False, True, False
        if (groups[0][1].ordinary & rows).sum() < x.shape[1] + 2:
            rows[:] = True  # It has no slopes but theirs.
        for index, (columns, seen) in enumerate(groups):
            # The largest group keeps a column for every output, so that its fitter can go on.
            kept = columns if index else np.arange(len(leaves))
            places = np.searchsorted(columns, kept) * np.isin(kept, columns)
            own = np.where(np.isin(deciding, columns), np.searchsorted(kept, deciding), -1)
            if (key := tuple(leaves[kept].tolist())) not in self._readers:
                fitter = Fitter(self.features, self._zeros[leaves[kept]], self._given)
                self._readers[key] = SignReader(fitter)
            reader = self._readers[key]
            values = seen._replace(values=seen.values[:, places])
            fit, regions = reader.read(x[rows], values.take(rows), own[rows])
            # Within a stencil, a twin would be left out of the fit that asks for it.
            if reader.fitter.wants_twin and (usable := seen.ordinary & apart).sum() > 2:
                self._twins.append((x[usable], seen.values[usable, 0]))
            firsts = np.full(len(fit), self._add(fit))
            if len(fit) > 1 and self._given is None:
                rough, likelier = rough_fit(fit, self._zeros[leaves[kept]])
                firsts[likelier] = self._add(rough)
            bounded = [(self._add(region), fails) for region, fails in regions]
            for column in columns.tolist():
                place = 0 if fit.signs_only else int(np.searchsorted(kept, column))
                part: Tree = int(firsts[place]) + place
                for region, fails in bounded:
                    part = [fails, [part, region]]
                self._parts[int(leaves[column])] = part
                exact = abs(table[:, column]).max() < HUGE and not (seen.step or fit.noisy)
                if len(leaves) <= _FEW and exact and not (self._given or self.features.switch):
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
        if self._twins and self._twinned < _MOST_TWINS * len(self._readers):
            self._twinned += 1
            return twin(*self._twins.pop(), self.features.spread, rng)
        due = (hidden.stencil(self._calls, learned) for hidden in self._stencils)
        return next((points for points in due if points is not None), None)

    @property
    def kinked(self) -> bool:
        """Whether an output looks like the least of several."""
        return any(hidden.kinked for hidden in self._hidden.values())
