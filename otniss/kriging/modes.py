"""One output as the least of several smooth failure modes, of which each call shows the lowest.

Each mode gets a process of its own. A mode starts from a *stencil*: calls so close together that
they must share it. Any other call goes to the mode that is likeliest to be the least there, if that
mode predicted it closely enough. To every other mode, a call only gives a lower bound.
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

#: Length of a stencil's finite-difference steps, in scaled inputs.
_STEP = 0.02
#: Length of a further step that shows whether the mode bends.
_ARM = 0.1
#: Log-density, in the warped margin, with which a mode must have predicted a call to claim it:
#: about two standard deviations off, if those are 0.03.
_CLAIM = np.log(2.0)
#: An error this small, in the warped margin, would not move Pf.
_NEGLIGIBLE_ERROR = 0.003
#: At a safe call, a mode's mean is kept this many standard deviations from failure.
_SAFE_SCORE = 5.0


def stencil(anchor: Array, features: Features) -> Array:
    """Points close around `anchor` that give a mode's gradient.

    The steps go towards the centre, where inputs are possible. None follows an axis, since a mode
    that ignores an input would repeat its value, as a sentinel does.
    """
    size = len(anchor)
    arms = np.random.default_rng(size).random((2, size)) ** 2
    steps = np.vstack([np.eye(size) + np.linspace(0.5, 1, size)[:, None] / size, arms])
    lengths = np.r_[np.full(size, _STEP), _ARM, _ARM / 2] / np.linalg.norm(steps, axis=1)
    inwards = np.where(anchor > features.centre, -1, 1)
    return anchor + lengths[:, None] * steps * inwards * features.spread


def stencils(z: Array) -> Iterator[tuple[Array, Array]]:
    """For each stencil in scaled calls: the rows of its anchor and short steps, and all its rows.

    They are recognised by their shape, so those of an earlier run serve too.
    """
    gaps = cdist(z, z)
    steps = np.triu(abs(gaps / _STEP - 1) < 0.01)
    has_arm = np.triu(abs(gaps / _ARM - 1) < 0.01).any(axis=1)
    taken = np.zeros(len(z), bool)
    for anchor in np.flatnonzero(has_arm & (steps.sum(axis=1) >= z.shape[1])):
        if not taken[anchor]:
            near = gaps[anchor] < 1.01 * _ARM
            taken |= near
            yield np.r_[anchor, np.flatnonzero(steps[anchor])], np.flatnonzero(near)


def undercuts(values: Array, expected: Array, linear: bool) -> Array:
    """Which values lie so far below their predictions that they suggest a further mode. If the
    known modes are `linear`, even a slightly lower value has no other cause."""
    return values < expected - abs(expected) * (0.02 if linear else 0.5)


class CallPredictions:
    """What the fit of one output predicts for each call, without that call.

    Attributes
    ----------
    errors
        The value less the prediction, in standard deviations.
    log_survival
        The log-probability of a higher value.
    warped_log_hazard, log_hazard
        The log-density of the value, given that the mode is no lower: in the warped margin, and in
        the model's units.
    """

    def __init__(self, fit: Fit, x: Array, values: Array) -> None:
        self.mean, self.sigma = (table[:, 0] for table in fit.predict_calls(x))
        self.errors = np.clip((fit.warps(values) - self.mean) / self.sigma, -1e30, 1e30)
        # Student's heavy tails keep one outlier from deciding a comparison.
        nu = np.clip(fit.process.degrees_of_freedom - 1, 1, 5)
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * np.pi)
        log_density = constant - (nu + 1) / 2 * np.log1p(self.errors**2 / nu)
        self.log_survival = np.log(stdtr(nu, -self.errors))
        self.warped_log_hazard = log_density - np.log(self.sigma) - self.log_survival
        self.log_hazard = self.warped_log_hazard + fit.warps.log_slopes(values)


def _steepness(z: Array, values: Array) -> float:
    """The norm of the gradient of the least-squares plane."""
    return float(np.linalg.norm(np.linalg.lstsq(z - z.mean(axis=0), values, rcond=1e-9)[0]))


def _with_pseudo_observations(prior: Process, z: Array, values: Array, variances: Array) -> Process:
    x = np.vstack([prior.x, z])
    noise = np.r_[np.zeros(len(prior.x)), variances / prior.amplitude**2]
    process = Process(x, np.r_[prior.y, values[:, None]], prior.kernel, prior.amplitude, noise)
    process.known = np.arange(len(x)) < len(prior.x)
    return process


def _lifting_weights(covariance: Array, rises: Array) -> Array:
    """The weight of each point's covariance in the likeliest path that rises at least so far."""
    if not len(rises):
        return rises
    variances, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(variances, 0) + 1e-4 * abs(variances).mean() + NUGGET)
    return np.asarray(nnls((axes * roots).T, rises @ axes / roots, maxiter=100 * len(rises))[0])


def _bounded_below(prior: Process, z: Array, low: Array) -> Process:
    """The process, given that it is no less than `low` at `z`.

    Its mean is the likeliest path that rises as each bound alone would make it, but not far beyond
    that bound. The mean of all paths would swing widely where the mode is uncertain, and fail where
    nothing does.
    """
    expected, sigma = (table[:, 0] for table in prior.predict(z))
    # A mean far below a bound shows that the variance was too small.
    widening = max(((low - expected) / sigma).max(initial=0) / 2, 1)
    prior = prior.through(prior.y)
    prior.amplitude = widening * prior.amplitude
    sigma = widening * sigma
    prior_variance = prior.amplitude[0] ** 2
    gaps = (low - expected) / sigma
    rows = np.argsort(-gaps)[: min((gaps > -2).sum(), 150)]
    places = z[rows]
    # The rise of the mean of a normal variable that is truncated at each bound.
    rises = sigma[rows] * np.sqrt(2 / np.pi) / erfcx(gaps[rows] / np.sqrt(2))
    covariance = prior.posterior(places)
    weights = _lifting_weights(covariance, np.minimum(rises, (low - expected)[rows] + 0.2))
    # Such noisy values give that path, and leave about the variance that a bound does.
    variances = sigma[rows] ** 2 / 2
    values = expected[rows] + (covariance + np.diag(variances / prior_variance)) @ weights
    process = _with_pseudo_observations(prior, places, values, variances)

    # A Gaussian keeps a probability of failure at a call that was safe, which swamps a rare event.
    # So where the mean lies well on the safe side, it is observed until that probability is gone.
    mean, sigma = (table[:, 0] for table in process.predict(z))
    rows = (low > 0) & (mean > 0.15) & (mean < _SAFE_SCORE * sigma)
    if not rows.any():
        return process
    z, mean = z[rows], mean[rows]
    covariance = prior_variance * process.posterior(z)
    while (relative_variances := np.diag(covariance) / mean**2).max() > _SAFE_SCORE**-2:
        row = np.argmax(relative_variances)
        noise = (mean[row] / _SAFE_SCORE) ** 2
        column = covariance[row]
        covariance = covariance - np.outer(column, column) / (column[row] + noise)
        places = np.vstack([places, z[row]])
        values = np.r_[values, mean[row]]
        variances = np.r_[variances, noise]
    return _with_pseudo_observations(prior, places, values, variances)


class Mode:
    """One failure mode. `rows` are its calls, and `core` those of its stencil, which it always
    keeps. `fit` rests on the rows alone, and `predictions` are those of that fit for every call."""

    predictions: CallPredictions

    def __init__(
        self, features: Features, zero: Array, x: Array, values: Array, rows: Array, core: Array
    ) -> None:
        self.rows, self.core = rows, core
        # Its scaled margin changes by 1 over four standard deviations, whatever its units.
        size = 4 * _steepness(features.scaled(x[rows]), values[rows])
        self.fitter = Fitter(features, zero, mode_size=size)
        self.refit(x, values)

    def refit(self, x: Array, values: Array) -> None:
        self.fit = self.fitter.fit(x[self.rows], values[self.rows, None])

    def at_other_calls(self, table: Array) -> Array:
        return np.delete(table, self.rows, axis=0)

    def bounded(self, x: Array, values: Array) -> Fit:
        """Its fit, given that it lies above the calls of the other modes."""
        z = self.fit.features(self.at_other_calls(x))
        low = self.fit.warps(self.at_other_calls(values))
        return replace(self.fit, process=_bounded_below(self.fit.process, z, low))


class Modes:
    """The modes of one output. `zero` is the margin at which the output itself is zero."""

    def __init__(self, features: Features, zero: float) -> None:
        self._features = features
        self._zero = np.array([zero])
        self._modes: list[Mode] = []
        self._x, self._values = np.empty((0, 0)), np.empty(0)
        self._in_stencil = np.empty(0, bool)
        #: The first row of each stencil that has begun a mode.
        self.anchors: list[int] = []
        #: The rows of the calls that show an unknown mode, in the order in which to try them.
        self.unexplained = np.empty(0, int)

    def __len__(self) -> int:
        return len(self._modes)

    def fit(self, x: Array, values: Array) -> None:
        """Sort distinct calls into modes, and fit each. Those of the last fit must come first."""
        self._x, self._values = x, values
        before = {id(mode): mode.rows for mode in self._modes}
        self._find_modes()
        if not self._modes:
            self.unexplained = np.argsort(values)
            return
        changed = self._modes
        for _ in range(8):
            if not (changed := self._assign_calls(changed)):
                break
        changed = [m for m in self._modes if not np.array_equal(before.get(id(m), ()), m.rows)]
        for mode in changed:
            mode.refit(x, values)
        if self._merge(changed):
            return self.fit(x, values)
        for mode in changed:
            mode.predictions = CallPredictions(mode.fit, x, values)
        self.unexplained = self._unexplained_rows()

    def fits(self) -> list[Fit]:
        return [mode.bounded(self._x, self._values) for mode in self._modes]

    def log_likelihood_ratio(self, smooth: Fit, ordinary: Array) -> float:
        """How much better the modes predict the calls than one `smooth` fit does.

        Predictions that are both very close tie, and a value that is not `ordinary` for the smooth
        fit counts for the mode that explains it. Among several modes, a call only counts against
        them if none claims it, or if one lies below it.
        """
        if not self._modes:
            return -np.inf
        single = CallPredictions(smooth, self._x, self._values)
        gains = np.full(len(self._x), -PLAUSIBLE)
        gains[self.unexplained] = 0  # They only tell of one more mode.
        least_gain = -PLAUSIBLE if len(self) == 1 else 0.0
        ratio = 0.0
        for mode in self._modes:
            own = mode.predictions
            cap = own.log_hazard - own.warped_log_hazard - np.log(_NEGLIGIBLE_ERROR)
            by_mode = np.minimum(own.log_hazard + own.log_survival, cap)
            by_single = np.minimum(single.log_hazard + single.log_survival, cap)
            gains[mode.rows] = np.maximum(by_mode - by_single, least_gain)[mode.rows]
            violations = mode.at_other_calls(own.log_survival * (own.errors > PLAUSIBLE))
            # A young mode has not seen its own bend, which is one fault however many calls show it.
            young = mode.fitter.is_young(self._x[mode.rows])
            ratio += violations.min(initial=0) if young else violations.sum()
            explained = (~ordinary[mode.rows]).sum() - self._x.shape[1] - 1
            ratio += PLAUSIBLE * max(explained, 0)
        return ratio + float(gains[ordinary & ~self._in_stencil].sum())

    def _add_mode(self, rows: Array, core: Array) -> None:
        for mode in self._modes:
            mode.core = np.setdiff1d(mode.core, rows)
        self._modes.append(Mode(self._features, self._zero, self._x, self._values, rows, core))

    def _find_modes(self) -> None:
        """Begin a mode at each new stencil."""
        self._in_stencil = np.zeros(len(self._x), bool)
        found = list(stencils(self._features.scaled(self._x)))
        if not self.anchors:
            self._modes = []
            self._find_first_mode(found)
        for core, rows in found:
            self._in_stencil[rows] = True
            # A value that also comes from elsewhere is a cap, so these calls share no smooth mode.
            capped = np.isin(self._values[rows], np.delete(self._values, rows)).any()
            if core[0] not in self.anchors and np.ptp(self._values[rows]) and not capped:
                self.anchors.append(core[0])
                self._add_mode(rows, core)

    def _majority(self, count: int) -> tuple[Array, bool]:
        """The first `count` calls, less a few that lie far below a plane through the others; and
        whether that plane fits exactly once some are out. A repeated value is a cap, not a mode."""
        x, values = self._x[:count], self._values[:count]
        size = x.shape[1]
        features = self._features.inputs_only
        kernel = isotropic(size, 8 * size**0.5, 0.0, plane=True)
        best = rows = unique = np.flatnonzero((values[:, None] == values).sum(axis=1) == 1)
        gain = 0.0
        best_gain = 2.0 * PLAUSIBLE
        while len(rows) > max(size + 2, len(x) * 0.7 - 1, len(x) - 12):
            warps = Warps.plain(np.quantile(abs(values[rows]), [0.75]))
            process = Process(features(x[rows]), warps(values[rows, None]), kernel)
            predictions = CallPredictions(Fit(process, features, warps), x[rows], values[rows])
            if abs(predictions.mean - process.y[:, 0]).max() < _NEGLIGIBLE_ERROR:
                return rows, len(rows) < len(unique)
            worst = np.argmin(predictions.errors)
            gain += _CLAIM - np.log(10) - predictions.warped_log_hazard[worst]
            rows = np.delete(rows, worst)
            if gain > best_gain:
                best, best_gain = rows, gain
        return best, False

    def _find_first_mode(self, found: list[tuple[Array, Array]]) -> None:
        """Begin a mode without a stencil from most of the calls, if a plane fits them exactly.

        A near fit proves nothing, as a curved output gives one too once its worst calls are out.
        Beside a far steeper stencil it is begun anyway, or that one's mode would claim every call.
        """
        rows, exact = self._majority(min((core[1] for core, _ in found), default=len(self._x)))
        for _, close in found:
            rows = np.setdiff1d(rows, close)
        if len(rows) > self._x.shape[1] + 2 and (exact or found):
            z = self._features.scaled(self._x)
            slopes = [_steepness(z[close], self._values[close]) for _, close in found]
            if exact or max(slopes) > 4 * _steepness(z[rows], self._values[rows]):
                self._add_mode(rows, core=rows[:0])

    def _assign_calls(self, outdated: list[Mode]) -> list[Mode]:
        """One round of giving each call to its mode. It returns the modes whose calls changed."""
        x, values = self._x, self._values
        for mode in outdated:
            mode.predictions = CallPredictions(mode.fit, x, values)
        owners = np.argmax([mode.predictions.log_hazard for mode in self._modes], axis=0)
        for index, mode in enumerate(self._modes):
            owners[mode.core] = index
        changed = []
        for index, mode in enumerate(self._modes):
            own = mode.predictions
            held = np.isin(np.arange(len(x)), mode.rows)
            slack = np.where(held, 2, 0)  # It is easier to keep a call than to gain one.
            claimed = own.warped_log_hazard > _CLAIM - slack
            if len(mode.core):
                # A young mode predicts nothing closely. It learns from the failures it foresaw.
                claimed |= (values <= 0) & (abs(own.errors) < PLAUSIBLE) & (own.mean < own.sigma)
            # A value far nearer to zero than the mode could tell is rather one in smaller units.
            claimed &= own.log_hazard + np.log(abs(values) + 1e-300) > -PLAUSIBLE - slack
            claimed &= owners == index
            # The best predicted calls are claimed first, which keeps a linear mode linear.
            best = own.warped_log_hazard[claimed & ~held].max(initial=-np.inf)
            rows = np.flatnonzero(claimed & (held | (own.warped_log_hazard > best - 1)))
            rows = np.union1d(rows, mode.core)
            if len(rows) > x.shape[1] and not np.array_equal(rows, mode.rows):
                mode.rows = rows
                mode.fit = mode.fitter.quick_fit(x[rows], values[rows, None])
                changed.append(mode)
        return changed

    def _merge(self, changed: list[Mode]) -> bool:
        """Merge two modes that prove to be one, and return whether there were such. A stencil may
        have met a known mode far from its calls."""
        for large, small in itertools.permutations(self._modes, 2):
            if len(large.rows) < len(small.rows) or not len(small.core):
                continue
            if large not in changed and small not in changed:
                continue
            anchor = self._x[small.core[:1]]
            a, b = (
                Surrogate.of_column(mode.fit).slopes(anchor, self._features.spread)[0]
                for mode in (large, small)
            )
            if a @ b > np.linalg.norm(a) * np.linalg.norm(b) / 2:
                rows = np.union1d(large.rows, small.rows)
                both = large.fitter.quick_fit(self._x[rows], self._values[rows, None])
                if both.log_likelihood > large.fit.log_likelihood + small.fit.log_likelihood:
                    large.rows = rows
                    large.core = np.union1d(large.core, small.core)
                    large.refit(self._x, self._values)
                    self._modes.remove(small)
                    return True
        return False

    def _unexplained_rows(self) -> Array:
        """The calls that lie far below every mode, from the centre outwards."""
        modes, values = self._modes, self._values
        expected = np.min([mode.fit.warps.inverse(mode.predictions.mean) for mode in modes], axis=0)
        low = np.max([mode.predictions.errors for mode in modes], axis=0) < 1 - PLAUSIBLE
        # However uncertain the modes are, a fifth of what they predict is none of theirs.
        low |= values / np.where(expected, expected, 1) < 0.2
        linear = len(modes) > 1 and all(mode.fit.process.amplitude < FLAT for mode in modes)
        low &= undercuts(values, expected, linear)
        low[np.concatenate([mode.rows for mode in modes])] = False
        order = np.argsort(np.linalg.norm(self._features.scaled(self._x), axis=1))
        return order[low[order]]
