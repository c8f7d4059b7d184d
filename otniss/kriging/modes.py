"""One output as the least of several smooth modes, of which each call only shows one.

One output as the least of several smooth modes, of which each call only shows the lowest.

A process for each mode makes the output a union of members that nobody named. A mode starts from
a *stencil*: calls so close together that they must share it. Any other call goes to the mode that
is likeliest to be the least there, if that mode expected it closely enough. To every other mode, a
call only gives a bound.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import erfcx, gammaln, stdtr

from .._arrays import Array
from .coordinates import Features, Warps
from .fit import Fit
from .gaussian_process import FLAT, NUGGET, Process, isotropic
from .selection import Fitter
from .system_surrogate import PLAUSIBLE, Surrogate

#: The length of a stencil's steps in scaled inputs, and of one more that shows whether it bends.
_STEP, _ARM = 0.02, 0.1


def stencil(anchor: Array, features: Features) -> Array:
    """Steps towards the centre, where inputs are possible. None follows an axis, since a mode that
    ignores an input would repeat its value, as a sentinel does."""
    size = len(anchor)
    arms = np.random.default_rng(size).random((2, size)) ** 2
    steps = np.vstack([np.eye(size) + np.linspace(0.5, 1, size)[:, None] / size, arms])
    lengths = np.r_[np.full(size, _STEP), _ARM, _ARM / 2] / np.linalg.norm(steps, axis=1)
    inwards = np.where(anchor > features.centre, -1, 1)
    return anchor + lengths[:, None] * steps * inwards * features.spread


def stencils(z: Array) -> Iterator[tuple[Array, Array]]:
    """For each among scaled calls: the rows of its anchor and its steps, and all its rows. They are
    known by their shape, so those of an earlier run serve too."""
    gaps, taken = cdist(z, z), np.zeros(len(z), bool)
    steps = np.triu(abs(gaps / _STEP - 1) < 0.01)
    whole = np.triu(abs(gaps / _ARM - 1) < 0.01).any(axis=1) & (steps.sum(axis=1) >= z.shape[1])
    for anchor in np.flatnonzero(whole):
        if not taken[anchor]:
            taken |= (near := gaps[anchor] < 1.01 * _ARM)
            yield np.r_[anchor, np.flatnonzero(steps[anchor])], np.flatnonzero(near)


class Forecast:
    """What the fit of one output expects of each call, without that call.

    `errors` are in deviations, and `above` is the log-chance of a higher value. `closeness` and
    `hazards` are the log-density of the value, given that the mode is no lower: in the scaled
    margin, and in the model's units.
    """

    def __init__(self, fit: Fit, x: Array, values: Array) -> None:
        self.mean, self.sigma = (table[:, 0] for table in fit.forecast(x))
        self.errors = np.clip((fit.warps(values) - self.mean) / self.sigma, -1e30, 1e30)
        # Student's heavy tails keep one stray call from deciding a comparison.
        freedom = np.clip(fit.process.freedom - 1, 1, 5)
        front = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * np.log(freedom * np.pi)
        density = front - (freedom + 1) / 2 * np.log1p(self.errors**2 / freedom)
        self.above = np.log(stdtr(freedom, -self.errors))
        self.closeness = density - np.log(self.sigma) - self.above
        self.hazards = self.closeness + fit.warps.log_slopes(values)


def steepness(z: Array, values: Array) -> float:
    """Of the plane that fits them best."""
    return float(np.linalg.norm(np.linalg.lstsq(z - z.mean(axis=0), values, rcond=1e-9)[0]))


def _given(prior: Process, z: Array, values: Array, variances: Array) -> Process:
    x, y = np.vstack([prior.x, z]), np.r_[prior.y, values[:, None]]
    noise = np.r_[np.zeros(len(prior.x)), variances / prior.amplitude**2]
    process = Process(x, y, prior.kernel, prior.amplitude, noise)
    process.known = np.arange(len(x)) < len(prior.x)
    return process


def _lifts(covariance: Array, rises: Array) -> Array:
    """The weight of each point's covariance in the likeliest path that rises at least so much."""
    if not len(rises):
        return rises
    variances, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(variances, 0) + 1e-4 * abs(variances).mean() + NUGGET)
    return np.asarray(nnls((axes * roots).T, rises @ axes / roots, maxiter=100 * len(rises))[0])


def _above(prior: Process, z: Array, low: Array) -> Process:
    """Given that it is no less than `low` at `z`. If it has undercut that, it was too sure.

    Its mean is the likeliest path that rises as each bound alone would make it, but not far beyond
    that bound. The mean of all paths would swing widely where the mode is unsure, and fail where
    nothing does.

    A Gaussian keeps a chance of failure at a call that was safe, which swamps a rare event. So
    where the mean lies well on the safe side, it is believed until that chance is gone.
    """
    expected, sigma = (table[:, 0] for table in prior.predict(z))
    excess = max(((low - expected) / sigma).max(initial=0) / 2, 1)
    prior = prior.through(prior.y)
    prior.amplitude = excess * prior.amplitude
    variance, sigma = prior.amplitude[0] ** 2, excess * sigma
    gaps = (low - expected) / sigma
    rows = np.argsort(-gaps)[: min((gaps > -2).sum(), 150)]
    places, variances = z[rows], sigma[rows] ** 2 / 2
    rises = sigma[rows] * np.sqrt(2 / np.pi) / erfcx(gaps[rows] / np.sqrt(2))
    covariance = prior.posterior(places)
    weights = _lifts(covariance, np.minimum(rises, (low - expected)[rows] + 0.2))
    # Such noisy values give that path, and leave about the variance that a bound does.
    values = expected[rows] + (covariance + np.diag(variances / variance)) @ weights
    process = _given(prior, places, values, variances)
    mean, sigma = (table[:, 0] for table in process.predict(z))
    if not (rows := (low > 0) & (mean > 0.15) & (mean < 5 * sigma)).any():
        return process
    z, mean, covariance = z[rows], mean[rows], variance * process.posterior(z[rows])
    while (doubts := np.diag(covariance) / mean**2).max() > 5.0**-2:
        row = np.argmax(doubts)
        column, own = covariance[row], (mean[row] / 5) ** 2
        covariance = covariance - np.outer(column, column) / (column[row] + own)
        places, values = np.vstack([places, z[row]]), np.r_[values, mean[row]]
        variances = np.r_[variances, own]
    return _given(prior, places, values, variances)


class Mode:
    """`rows` are its calls, and `seed` those that it keeps whatever they say. `fit` rests on the
    rows alone, and `forecast` is what that expects of every call."""

    forecast: Forecast

    def __init__(
        self, features: Features, zero: Array, x: Array, values: Array, rows: Array, seed: Array
    ) -> None:
        self.rows, self.seed = rows, seed
        # Its scaled margin changes by 1 over four deviations of the inputs, whatever its units.
        size = 4 * steepness(features.scaled(x[rows]), values[rows])
        self.fitter = Fitter(features, zero, size=size)
        self.fit = self.fitter.fit(x[rows], values[rows, None])

    def adopt(self, x: Array, values: Array, rows: Array) -> None:
        self.rows, self.fit = rows, self.fitter.sketch(x[rows], values[rows, None])

    def of_others(self, table: Array) -> Array:
        return np.delete(table, self.rows, axis=0)

    def bounded(self, x: Array, values: Array) -> Fit:
        """Its fit, given all the calls."""
        z, low = self.fit.features(self.of_others(x)), self.fit.warps(self.of_others(values))
        return replace(self.fit, process=_above(self.fit.process, z, low))


#: The log-density, in the scaled margin, with which a mode must have expected a call to claim it:
#: about two deviations off, if those are 0.03.
_CLAIM = np.log(2.0)
#: An error this small, in the scaled margin, would not move Pf.
_CLOSE = 0.003


class Modes:
    """The calls must be distinct, and each fit must have those of the last as its first.
    `zero` is the margin at which the output itself is zero."""

    def __init__(self, features: Features, zero: float) -> None:
        self._features, self._zero = features, np.array([zero])
        self._modes: list[Mode] = []
        self._anchors: list[int] = []
        self._x, self._values = np.empty((0, 0)), np.empty(0)
        #: The rows of the calls that show a mode which is not known, in the order to try them.
        self.strays = np.empty(0, int)
        self.in_stencil = np.empty(0, bool)

    def __len__(self) -> int:
        return len(self._modes)

    @property
    def stencils(self) -> int:
        return len(self._anchors)

    def _begin(self, rows: Array, seed: Array) -> None:
        for mode in self._modes:
            mode.seed = np.setdiff1d(mode.seed, rows)
        self._modes.append(Mode(self._features, self._zero, self._x, self._values, rows, seed))

    def _find_modes(self) -> None:
        self.in_stencil = np.zeros(len(self._x), bool)
        found = list(stencils(self._features.scaled(self._x)))
        if not self._anchors:
            self._modes = []
            self._find_first_mode(found)
        for seed, rows in found:
            self.in_stencil[rows] = True
            # A value that also comes from elsewhere is a cap, so these calls share no smooth mode.
            capped = np.isin(self._values[rows], np.delete(self._values, rows)).any()
            if seed[0] not in self._anchors and np.ptp(self._values[rows]) and not capped:
                self._anchors.append(seed[0])
                self._begin(rows, seed)

    def _majority(self, count: int) -> tuple[Array, bool]:
        """The first `count` calls, less a few that lie far below a plane through the others; and
        whether that plane fits exactly. A repeated value is a cap, and no mode."""
        x, values, size = self._x[:count], self._values[:count], self._x.shape[1]
        features, kernel = self._features.plain, isotropic(size, 8 * size**0.5, 0.0, True)
        best = rows = every = np.flatnonzero((values[:, None] == values).sum(axis=1) == 1)
        gain, most = 0.0, 2.0 * PLAUSIBLE
        while len(rows) > max(size + 2, len(x) * 0.7 - 1, len(x) - 12):
            warps = Warps.plain(np.quantile(abs(values[rows]), [0.75]))
            process = Process(features(x[rows]), warps(values[rows, None]), kernel)
            forecast = Forecast(Fit(process, features, warps), x[rows], values[rows])
            if abs(forecast.mean - process.y[:, 0]).max() < _CLOSE:
                return rows, len(rows) < len(every)
            worst = np.argmin(forecast.errors)
            gain += _CLAIM - np.log(10) - forecast.closeness[worst]
            rows = np.delete(rows, worst)
            best, most = (rows, gain) if gain > most else (best, most)
        return best, False

    def _find_first_mode(self, found: list[tuple[Array, Array]]) -> None:
        """It needs no stencil if a plane fits it exactly: a curved output also leaves a closer
        plane once its worst calls are out. Beside a far steeper stencil it is begun anyway, or that
        stencil's mode would claim every call."""
        rows, exact = self._majority(min((seed[1] for seed, _ in found), default=len(self._x)))
        for _, close in found:
            rows = np.setdiff1d(rows, close)
        if len(rows) > self._x.shape[1] + 2 and (exact or found):
            z, values = self._features.scaled(self._x), self._values
            steepest = max((steepness(z[close], values[close]) for _, close in found), default=0)
            if exact or steepest > 4 * steepness(z[rows], values[rows]):
                self._begin(rows, rows[:0])

    def _label(self, changed: list[Mode]) -> list[Mode]:
        """It returns the modes whose calls changed hands. Those that are expected best are claimed
        first, which keeps a flat mode flat."""
        x, values = self._x, self._values
        for mode in changed:
            mode.forecast = Forecast(mode.fit, x, values)
        owners, changed = np.argmax([mode.forecast.hazards for mode in self._modes], axis=0), []
        for index, mode in enumerate(self._modes):
            owners[mode.seed] = index
        for index, mode in enumerate(self._modes):
            own, held = mode.forecast, np.isin(np.arange(len(x)), mode.rows)
            claimed = own.closeness > _CLAIM - 2 * held
            if len(mode.seed):
                # A young mode expects nothing closely. It learns from the failures that it foresaw.
                claimed |= (values <= 0) & (abs(own.errors) < PLAUSIBLE) & (own.mean < own.sigma)
            # A value far nearer to zero than the mode could tell is rather one in smaller units.
            claimed &= own.hazards + np.log(abs(values) + 1e-300) > -PLAUSIBLE - 2 * held
            claimed &= owners == index
            best = own.closeness[claimed & ~held].max(initial=-np.inf)
            rows = np.flatnonzero(claimed & (held | (own.closeness > best - 1)))
            rows = np.union1d(rows, mode.seed)
            if len(rows) > x.shape[1] and not np.array_equal(rows, mode.rows):
                mode.adopt(x, values, rows)
                changed.append(mode)
        return changed

    def _merge(self, changed: list[Mode]) -> bool:
        """Whether two modes were one: a stencil may have met a known mode far from its calls."""
        for old, young in itertools.permutations(self._modes, 2):
            if len(old.rows) < len(young.rows) or not len(young.seed):
                continue
            if old not in changed and young not in changed:
                continue
            anchor, spread = self._x[young.seed[:1]], self._features.spread
            a, b = (
                Surrogate([m.fit], {0: 0}, 0, ()).slopes(anchor, spread)[0] for m in (old, young)
            )
            if a @ b > np.linalg.norm(a) * np.linalg.norm(b) / 2:
                rows = np.union1d(old.rows, young.rows)
                both = old.fitter.sketch(self._x[rows], self._values[rows, None])
                if both.score > old.fit.score + young.fit.score:
                    old.rows, old.seed = rows, np.union1d(old.seed, young.seed)
                    old.fit = old.fitter.fit(self._x[rows], self._values[rows, None])
                    self._modes.remove(young)
                    return True
        return False

    def fit(self, x: Array, values: Array) -> None:
        self._x, self._values = x, values
        before = {id(mode): mode.rows for mode in self._modes}
        self._find_modes()
        if not self._modes:
            self.strays = np.argsort(values)
            return
        changed = self._modes
        for _ in range(8):
            if not (changed := self._label(changed)):
                break
        changed = [m for m in self._modes if not np.array_equal(before.get(id(m), ()), m.rows)]
        for mode in changed:
            mode.fit = mode.fitter.fit(x[mode.rows], values[mode.rows, None])
        if self._merge(changed):
            return self.fit(x, values)
        for mode in changed:
            mode.forecast = Forecast(mode.fit, x, values)
        expected = np.min([m.fit.warps.inverse(m.forecast.mean) for m in self._modes], axis=0)
        low = np.max([mode.forecast.errors for mode in self._modes], axis=0) < 1 - PLAUSIBLE
        # However unsure the modes are, a fifth of what they expect is none of theirs.
        low |= values / np.where(expected, expected, 1) < 0.2
        # Planes leave no other cause for a slightly lower value than a further mode.
        flat = len(self) > 1 and all(mode.fit.process.amplitude < FLAT for mode in self._modes)
        strays = low & (values < expected - abs(expected) * (0.02 if flat else 0.5))
        strays[np.concatenate([mode.rows for mode in self._modes])] = False
        order = np.argsort(np.linalg.norm(self._features.scaled(x), axis=1))
        self.strays = order[strays[order]]

    def fits(self) -> list[Fit]:
        return [mode.bounded(self._x, self._values) for mode in self._modes]

    def lead_over(self, smooth: Fit, ordinary: Array) -> float:
        """How much likelier the calls are than under one smooth margin, as a logarithm. Forecasts
        that are both very close tie, and a value that only a mode can read counts for it. Among
        several modes, only a call that none claims, or that one undercuts, counts against them."""
        if not self._modes:
            return -np.inf
        whole, lead = Forecast(smooth, self._x, self._values), 0.0
        gains = np.full(len(self._x), -PLAUSIBLE)
        gains[self.strays] = 0  # They only tell of one more mode.
        for mode in self._modes:
            own = mode.forecast
            most = own.hazards - own.closeness - np.log(_CLOSE)
            mine, other = (np.minimum(f.hazards + f.above, most) for f in (own, whole))
            gains[mode.rows] = np.maximum(mine - other, -PLAUSIBLE * (len(self) == 1))[mode.rows]
            unread = (~ordinary[mode.rows]).sum() - self._x.shape[1] - 1
            undercut = mode.of_others(own.above * (own.errors > PLAUSIBLE))
            # A young mode has not seen its own bend, which is one fault however many calls show it.
            young = mode.fitter.is_young(self._x[mode.rows])
            lead += undercut.min(initial=0) if young else undercut.sum()
            lead += PLAUSIBLE * max(unread, 0)
        return lead + float(gains[ordinary & ~self.in_stencil].sum())
