"""Fits the surrogate of an event to the calls, model by model, and checks new calls against it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..kriging.coordinates import Features, typical_sizes
from ..kriging.fit import Fit
from ..kriging.gaussian_process import GivenKernel
from ..kriging.modes import Modes, stencil, stencils, undercuts
from ..kriging.selection import REPLICATE_DISTANCE, Fitter, distinct_rows, replicate, rough_fit
from ..kriging.signs import HUGE, CensoredFitter, Observations, observe, suspicious
from ..kriging.system_surrogate import PLAUSIBLE, Surrogate, deciding_columns, tree_margin
from ..model.events import Tree
from .calls import Calls, EventCalls

#: Number of a model's outputs, those that decide most calls, that are always searched for
#: sentinels. Only a model with no more outputs than this is searched for modes behind each.
_FEW_OUTPUTS = 2
#: Largest number of replicates for each fitter: one may get no value, or cross the threshold.
_MOST_REPLICATES = 4


class Surprises(NamedTuple):
    """Which of some calls have the other sign than predicted; and which fail against all odds, or
    lie so low that they show a further mode."""

    wrong_sign: Array
    too_low: Array


def surprises(surrogate: Surrogate, calls: EventCalls, rows: Array) -> Surprises:
    x, margins = calls.x[rows], calls.margins[rows]
    means, sigmas = surrogate.predictions(np.vstack([calls.features.centre, x]))
    at_centre, means, sigmas = means[0], means[1:], sigmas[1:]
    table = np.nan_to_num(calls.table[rows], nan=np.inf).clip(-1e100, 1e100)
    table = table[:, surrogate.conditions]
    limits = PLAUSIBLE * np.hypot(sigmas, surrogate.noise())
    # However sure it is, a prediction may be off by a share of the fall from the centre.
    low = means - surrogate.warps(table) > np.clip(0.3 * abs(at_centre), limits, 10 * limits)
    wrong = (margins <= 0) != (tree_margin(surrogate.column_tree, means) <= 0)
    if not isinstance(surrogate.tree, int):
        return Surprises(wrong, wrong & (low & (table <= 0)).any(axis=1))
    capped = (margins > 0) & calls.repeated[rows]
    undercut = undercuts(margins, surrogate.margins(x), surrogate.linear) & ~capped
    if surrogate.modes:
        return Surprises(wrong, undercut)
    return Surprises(wrong, low.all(axis=1) & (wrong | undercut))


class ModeSearch:
    """Decides whether one output is the least of several modes, and asks for their stencils."""

    def __init__(self, features: Features, zero: float) -> None:
        self._modes = Modes(features, zero)
        #: The log-likelihood ratio of the modes over one smooth margin.
        self._log_ratio = -np.inf
        #: The rows of the calls at which a stencil has been tried.
        self._tried: set[int] = set()
        #: The number of stencils that it has asked for, of which some may have begun no mode.
        self._requested = 0

    def fit(self, x: Array, margins: Array, ordinary: Array, smooth: Fit) -> list[Fit]:
        """The fits of the modes, if they predict the calls better than `smooth`; or none."""
        self._x, self._margins, self._ordinary = x, margins, ordinary
        modes = self._modes
        modes.fit(x, margins)
        self._log_ratio = modes.log_likelihood_ratio(smooth, ordinary)
        complete = self._log_ratio > len(x) / 2 or not len(modes.unexplained)
        return modes.fits() if len(modes) > 1 and self._log_ratio > 0 and complete else []

    @property
    def kinked(self) -> bool:
        return self._log_ratio > 0 or len(self._modes) > 1

    def next_stencil(self, calls: Calls, learned: bool) -> Array | None:
        """Points that start a further mode, if any are due.

        While one smooth margin is the likelier, they are only due if a plane fits most calls; or,
        ever more rarely, if the surrogate is not `learned` after many calls.
        """
        x, margins, modes = self._x, self._margins, self._modes
        count = max(len(modes.anchors), self._requested)
        slow = not learned and len(x) >= 2 * 4**count * (x.shape[1] + 6)
        planar = len(modes) > 0 and not modes.anchors
        if self._log_ratio <= 0 and not (planar or slow):
            return None
        near = cdist(calls.scaled(x), calls.scaled(x)) < 10 * REPLICATE_DISTANCE
        sentinels = margins[((margins[:, None] == margins) & near).sum(axis=1) > 1]
        for row in modes.unexplained:
            if row in self._tried or margins[row] in sentinels:
                continue
            points = stencil(x[row], calls.features)
            new = calls.is_new(points)
            if near[row].sum() == 1 and not self._ordinary[row]:
                points, new = points[:1], new[:1]  # One call shows whether it is a sentinel.
            else:
                self._tried.add(row)
            if new.any() and (calls.feasible(points) == points).all():
                if row in self._tried:
                    self._requested += 1
                return points[new]
        return None


def _output_groups(z: Array, table: Array, deciding: Array) -> list[tuple[Array, Observations]]:
    """The columns of the outputs that have sentinels at the same calls, with their observations.
    The largest group comes first."""
    outputs = table.shape[1]
    valued = np.asarray((abs(table) < HUGE).any(axis=1))
    searched = np.arange(outputs)
    if outputs > _FEW_OUTPUTS and valued.sum() > 1:
        counts = np.bincount(deciding[deciding >= 0], minlength=outputs)
        leading = np.argsort(-counts)[:_FEW_OUTPUTS]
        suspects = np.flatnonzero(suspicious(table[valued]))
        searched = np.union1d(suspects, leading[counts[leading] > 0])
    values = table.copy()
    ordinary = np.repeat(valued[:, None], outputs, axis=1)
    step = 0.0
    for column in searched.tolist():
        seen = observe(z, table[:, column])
        values[:, [column]], ordinary[:, column] = seen.values, seen.ordinary
        step = max(step, seen.step)
    patterns: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(np.where(ordinary, 0, 1 + (table <= 0)).T):
        patterns.setdefault(pattern.tobytes(), []).append(column)
    groups = []
    for columns in sorted(patterns.values(), key=len, reverse=True):
        failed = np.asarray((table[:, columns] <= 0).any(axis=1))
        seen = Observations(values[:, columns], failed, ordinary[:, columns[0]], step)
        groups.append((np.array(columns), seen))
    return groups


class EventFit:
    """`surrogate` is that of the last `refit`, and `rows` are the calls that it rests on."""

    def __init__(self, calls: EventCalls, features: Features, given: GivenKernel | None) -> None:
        self._calls = calls
        self._features = features
        self._given = given
        #: The conditions of each separate model.
        self._models: dict[Any, list[int]] = {}
        for leaf in range(len(calls.zeros)):
            self._models.setdefault(calls.limit.model_of(leaf), []).append(leaf)
        self._fitters: dict[tuple[int, ...], CensoredFitter] = {}
        self._mode_searches: dict[int, ModeSearch] = {}
        #: For each fitter that wants a replicate, the points and margins to choose it from.
        self._replicates_due: list[tuple[Array, Array]] = []
        self._replicates_sent = 0
        self.surrogate: Surrogate | None = None
        self.rows = np.empty(0, int)
        #: The rows of the calls that lay far below their predictions.
        self.too_low = np.empty(0, int)
        #: How many calls each condition has decided.
        self.counts: Array = np.zeros(len(calls.zeros), int)

    @property
    def kinked(self) -> bool:
        """Whether an output looks like the least of several."""
        return any(search.kinked for search in self._mode_searches.values())

    def refit(self, upto: int | None = None) -> Surrogate:
        """The surrogate of the first `upto` calls, less those that are held out. If none of them is
        new, it is the same object as before."""
        calls = self._calls
        new = np.setdiff1d(np.flatnonzero(~calls.is_held_out(calls.x[:upto])), self.rows)
        if len(new):
            if self.surrogate is not None:
                too_low = surprises(self.surrogate, calls, new).too_low
                self.too_low = np.r_[self.too_low, new[too_low]]
            elif len(calls.zeros) <= _FEW_OUTPUTS:
                self.too_low = new
            self._fit(np.r_[self.rows, new])
        assert self.surrogate is not None
        return self.surrogate

    def diagnostic_points(self, learned: bool, rng: np.random.Generator) -> Array | None:
        """Points that settle what kind of output it has: a replicate for noise, or a stencil for a
        mode. `learned` is whether little error is left."""
        if self._replicates_due and self._replicates_sent < _MOST_REPLICATES * len(self._fitters):
            self._replicates_sent += 1
            return replicate(*self._replicates_due.pop(), self._features.spread, rng)
        for search in self._active_searches:
            if (points := search.next_stencil(self._calls, learned)) is not None:
                return points
        return None

    def _deciding(self, table: Array) -> tuple[Array, Array]:
        """The condition that decides each call; and each one's distance from its threshold."""
        finite = np.where(abs(table) < HUGE, table, np.nan)
        sizes = np.ones(table.shape[1])
        for leaves in self._models.values():
            if (complete := ~np.isnan(finite[:, leaves]).any(axis=1)).any():
                sizes[leaves] = typical_sizes(finite[complete][:, leaves])
        scaled = np.clip(np.nan_to_num(table, nan=np.inf), -1e200, 1e200) / sizes
        return deciding_columns(self._calls.tree, scaled), abs(scaled)

    def _fit(self, rows: Array) -> None:
        calls = self._calls
        x, table = calls.x[rows], calls.table[rows]
        deciding, distances = self._deciding(table)
        self.counts = np.bincount(deciding, minlength=table.shape[1])
        # `_fit_model` fills these. The first three are the fields of a `Surrogate`.
        self._fits: list[Fit] = []
        self._parts: dict[int, Tree] = {}
        self._split: list[int] = []
        self._active_searches: list[ModeSearch] = []
        self._replicates_due = []
        for leaves in map(np.array, self._models.values()):
            called = np.flatnonzero(~np.isnan(table[:, leaves[0]]))
            called = called[distinct_rows(self._features.scaled(x[called]))]
            # Where another model decides, its own output that is nearest to the threshold counts.
            ranks = np.where(leaves == deciding[called, None], -1, distances[called][:, leaves])
            self._fit_model(leaves, x[called], table[called][:, leaves], ranks.argmin(axis=1))
        self.surrogate = Surrogate(self._fits, self._parts, calls.tree, calls.scales, self._split)
        self.rows = rows

    def _add(self, fit: Fit) -> int:
        """Add a fit to the surrogate, and return the number of its first column."""
        self._fits.append(fit)
        return sum(map(len, self._fits[:-1]))

    def _fitter(self, leaves: Array) -> CensoredFitter:
        key = tuple(leaves.tolist())
        if key not in self._fitters:
            fitter = Fitter(self._features, self._calls.zeros[leaves], self._given)
            self._fitters[key] = CensoredFitter(fitter)
        return self._fitters[key]

    def _fit_model(self, leaves: Array, x: Array, table: Array, deciding: Array) -> None:
        """Fit the conditions `leaves` of one model, whose margins are the columns of `table`."""
        z = self._features.scaled(x)
        with_switch = np.c_[z, self._features(x)[:, -1:]] if self._features.switch else z
        groups = _output_groups(with_switch, table, deciding)
        # A stencil lies where the output is odd, so a smooth process is only fitted to its anchor.
        fitted, outside_stencils = np.ones((2, len(x)), bool)
        for core, close in stencils(z):
            fitted[close] = outside_stencils[close] = False
            fitted[core[0]] = True
        if (groups[0][1].ordinary & fitted).sum() < x.shape[1] + 2:
            fitted[:] = True  # The other calls are too few to give a gradient.
        may_split = len(leaves) <= _FEW_OUTPUTS and not (self._given or self._features.switch)

        for index, (columns, seen) in enumerate(groups):
            # The largest group keeps a column for every output, so that its fitter can go on. The
            # outputs of other groups are copies of its first one there.
            kept = np.arange(len(leaves)) if index == 0 else columns
            sources = np.where(np.isin(kept, columns), np.searchsorted(columns, kept), 0)
            padded = seen._replace(values=seen.values[:, sources])
            own_deciding = np.where(np.isin(deciding, columns), np.searchsorted(kept, deciding), -1)
            censored = self._fitter(leaves[kept])
            fit, regions = censored.fit(x[fitted], padded.take(fitted), own_deciding[fitted])
            # Within a stencil, a replicate would be left out of the fit that asks for it.
            usable = seen.ordinary & outside_stencils
            if censored.fitter.wants_replicate and usable.sum() > 2:
                self._replicates_due.append((x[usable], seen.values[usable, 0]))

            offsets = np.full(len(fit), self._add(fit))
            if len(fit) > 1 and self._given is None:
                rough, likelier = rough_fit(fit, self._calls.zeros[leaves[kept]])
                offsets[likelier] = self._add(rough)
            borders = [(self._add(region.classifier), region.fails) for region in regions]
            for column in columns.tolist():
                leaf = int(leaves[column])
                place = 0 if fit.signs_only else int(np.searchsorted(kept, column))
                part: Tree = int(offsets[place]) + place
                for border, fails in borders:
                    part = [fails, [part, border]]  # A union if it fails, else an intersection.
                self._parts[leaf] = part
                exact = abs(table[:, column]).max() < HUGE and not (seen.step or fit.noisy)
                if may_split and exact:
                    self._look_for_modes(leaf, x, table[:, column], seen, fit.take([place]))

    def _look_for_modes(
        self, leaf: int, x: Array, margins: Array, seen: Observations, smooth: Fit
    ) -> None:
        if leaf not in self._mode_searches:
            self._mode_searches[leaf] = ModeSearch(self._features, self._calls.zeros[leaf])
        search = self._mode_searches[leaf]
        self._active_searches.append(search)
        if fits := search.fit(x, margins, seen.ordinary, smooth):
            self._parts[leaf] = [True, [self._add(fit) for fit in fits]]
            self._split.append(leaf)
