"""Distributions that have no formula here, as tables built from their density.

The general route: any continuous law as a table, built once from its density.

A change of variable makes both tails fall at least exponentially, in any units. In that variable
the log-density is a broken line, so that the density, both tails and the quantiles agree exactly.
The law's own CDF, which is seldom accurate far out, only locates the mass and checks the result.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import expit, exprel

from ..._arrays import Array
from ..._openturns import limits, log_pdf_of, python_object, tails_of
from .families import Family, Tails, inverted

#: A tail ends where its log-density falls below this: at a probability of about 1e-48.
_FADED = -110.0
_ZERO = -700.0
#: Nearer to a finite end than this share of its size, rounding would show in the density.
_NEAREST = 1e-10
_STEP, _STEPS_AT_ONCE, _FURTHEST = 0.25, 16, 400.0
_HEAVIEST_CELL, _NARROWEST_CELL, _MOST_KNOTS = 0.01, 1e-9, 50_000
#: A density that stops falling below this is noise, as that of a sum of laws is.
_NOISE_LEVEL = np.log(1e-7)
#: The most by which the law's own CDF may differ from the integral of its density.
#: Up to OpenTURNS 1.24, that of a product or a ratio is off by 6e-4.
_MISMATCH = 2e-3


class _Axis:
    """x(t), for a law with these quartiles and ends."""

    def __init__(self, quartiles: Array, low: float, high: float) -> None:
        self.low, self.high = low, high
        self._centre, self._scale = quartiles[1], quartiles[2] - quartiles[0]
        # An end that is very far away, as a numerical range may be, is no help.
        self._bounded = abs(np.array([low, high]) - self._centre) < 1e6 * self._scale
        self.first, self.last = self.t(quartiles[[0, 2]])

    def t(self, x: Array) -> Array:
        if not self._bounded.any():
            return np.arcsinh((x - self._centre) / self._scale)
        left, right = (np.maximum(gap, 0) / self._scale for gap in (x - self.low, self.high - x))
        return np.log(np.where(self._bounded[0], left, 1) / np.where(self._bounded[1], right, 1))

    def x(self, t: Array) -> tuple[Array, Array]:
        """With the logarithm of its slope."""
        low, high, scale = self.low, self.high, self._scale
        if self._bounded.all():
            gap = (high - low) * expit(-abs(t))
            return np.where(t < 0, low + gap, high - gap), np.log(gap * expit(abs(t)))
        if self._bounded[0]:
            return low + scale * np.exp(t), t + np.log(scale)
        if self._bounded[1]:
            return high - scale * np.exp(-t), np.log(scale) - t
        return self._centre + scale * np.sinh(t), np.logaddexp(t, -t) + np.log(scale / 2)

    def resolved(self, x: Array) -> Array:
        gaps = [
            abs(x - end) > _NEAREST * abs(end) for end in (self.low, self.high) if np.isfinite(end)
        ]
        return np.all([abs(x) < 1e290, *gaps], axis=0)


class Table(Family):
    """`tolerance` bounds the error of the log-density; a `checked` table must match `cdf`."""

    def __init__(
        self,
        log_pdf: Callable[[Array], Array],
        cdf: Callable[[Array], Array],
        support: Tails,
        tolerance: float = 4e-4,
        checked: bool = True,
    ) -> None:
        def bracketed(x: Array) -> Tails:
            below = cdf(np.clip(x, *support))
            return below, 1 - below

        with np.errstate(all="ignore"):
            shares = np.array([0.25, 0.5, 0.75])
            quartiles = inverted(bracketed, shares, 1 - shares)
            if not quartiles[0] < quartiles[2]:
                raise ValueError("its CDF does not rise over any stretch")
            axis = _Axis(quartiles, *(float(np.ravel(end)[0]) for end in support))
            knots = _Knots(axis, log_pdf, cdf)
            knots.refine(tolerance)
            # The frozen base class only stops assignment.
            vars(self).update(_axis=axis, _t=knots.t, _logs=knots.logs, _cut=knots.cut)
            self._integrate()
            if checked:
                self._check(knots.t[:: len(knots.t) // 200 + 1], cdf)

    _axis: _Axis
    _t: Array
    _logs: Array
    _cut: list[bool]
    _slopes: Array
    _below: Array
    _above: Array
    _total: float

    def _integrate(self) -> None:
        """Beyond the knots, each tail goes on with the slope of its last stretch."""
        t, logs = self._t, self._logs
        inner = np.searchsorted(t, [t[0] + 0.02, t[-1] - 0.02]) - np.arange(2)
        outer = np.maximum((logs[inner] - logs[[0, -1]]) / abs(t[inner] - t[[0, -1]]), 0.01)
        slopes = np.r_[outer[0], np.diff(logs) / np.diff(t), -outer[1]]
        cells = np.exp(np.maximum(logs[1:], logs[:-1])) * exprel(-abs(np.diff(logs))) * np.diff(t)
        masses = np.r_[np.exp(logs[0]) / outer[0], cells, np.exp(logs[-1]) / outer[1]]
        total = masses.sum()
        below, above = np.cumsum(masses)[:-1] / total, np.cumsum(masses[::-1])[-2::-1] / total
        vars(self).update(
            _slopes=slopes, _below=below, _above=above, _logs=logs - np.log(total), _total=total
        )

    def _check(self, t: Array, cdf: Callable[[Array], Array]) -> None:
        x = self._axis.x(t)[0]
        gap = max(abs(self._total - 1), abs(self.tails(x)[0] - cdf(x)).max())
        if not gap < _MISMATCH:
            raise ValueError(f"its CDF differs by {gap:.2g} from the integral of its density")

    def _log_density(self, t: Array) -> tuple[Array, Array]:
        """With the stretch of each point: 0 is the lower tail."""
        cells = np.searchsorted(self._t, t)
        knots = np.maximum(cells - 1, 0)
        return self._logs[knots] + self._slopes[cells] * (t - self._t[knots]), cells

    def log_pdf(self, x: Array, *p: Array) -> Array:
        t = self._axis.t(x)
        inside = np.isfinite(t) & (self._axis.low <= x) & (x <= self._axis.high)
        return np.where(inside, self._log_density(t)[0] - self._axis.x(t)[1], -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        t = np.clip(self._axis.t(x), -1e5, 1e5)
        (logs, cells), last = self._log_density(t), len(self._t) - 1
        density, slopes = np.exp(logs), self._slopes[cells]

        def since(knots: Array) -> Array:
            gaps = abs(t - self._t[knots])
            return np.exp(np.maximum(logs, self._logs[knots])) * exprel(-abs(slopes) * gaps) * gaps

        left, right = np.maximum(cells - 1, 0), np.minimum(cells, last)
        below = np.where(cells > 0, self._below[left] + since(left), density / abs(slopes))
        above = np.where(cells <= last, self._above[right] + since(right), density / abs(slopes))
        return np.minimum(below, 1), np.minimum(above, 1)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        lower, last = below < above, len(self._t) - 1
        cells = np.where(
            lower, np.searchsorted(self._below, below), np.searchsorted(-self._above, -above)
        )
        # From the knot on the side of the smaller tail, or the only one there is.
        knots = np.clip(cells - lower, 0, last)
        mass = np.where(lower, below - self._below[knots], self._above[knots] - above)
        slopes, reach = self._slopes[cells], mass * np.exp(-self._logs[knots])
        growth = np.maximum(slopes * reach, -1)
        steps = np.where(abs(growth) > 1e-12, np.log1p(growth) / slopes, reach)
        outer = (cells == 0) | (cells > last)
        ratios = np.where(lower, below / self._below[0], above / self._above[-1])
        ends = np.r_[-_FURTHEST, self._t, _FURTHEST]
        t = self._t[knots] + np.where(outer, np.log(ratios) / slopes, steps)
        x, low, high = self._axis.x(np.clip(t, ends[cells], ends[cells + 1]))[0], *self.support()
        return np.clip(x, np.nextafter(low, high), np.nextafter(high, low))

    def support(self, *p: Array) -> Tails:
        return np.array(self._axis.low), np.array(self._axis.high)

    def cuts(self, *p: Array) -> tuple[float, float]:
        return self._cut[0] * self._below[0], self._cut[1] * self._above[-1]


class _Knots:
    """`cut` says of each tail whether the density gave out before it had faded."""

    def __init__(self, axis: _Axis, log_pdf: Callable, cdf: Callable) -> None:
        self._axis, self._log_pdf, self._cdf = axis, log_pdf, cdf
        bulk = np.linspace(axis.first, axis.last, 9)
        t = np.r_[self._outwards(bulk[0], -1)[::-1], bulk, self._outwards(bulk[-1], 1)]
        self.t = self._by_mass(t)
        self.logs, self.cut = self._at(self.t), [False, False]
        if not (self.logs > _NOISE_LEVEL).any():
            raise ValueError("its density is zero where its CDF rises")

    def _at(self, t: Array) -> Array:
        x, log_slopes = self._axis.x(t)
        logs = self._log_pdf(x) + log_slopes
        return np.where(np.isfinite(logs), np.maximum(logs, _ZERO), _ZERO)

    def _outwards(self, start: float, side: int) -> Array:
        """Even steps, to where the density has faded and the CDF shows no further mass."""
        found = np.empty(0)
        while abs(start) < _FURTHEST:
            t = start + side * _STEP * np.arange(1, _STEPS_AT_ONCE + 1)
            t = t[: np.argmin(np.r_[self._axis.resolved(self._axis.x(t)[0]), False])]
            found = np.r_[found, t]
            if len(t) < _STEPS_AT_ONCE:
                break
            start, beyond = t[-1], abs((side > 0) - self._cdf(self._axis.x(t[-1:])[0])[0])
            if self._at(t[-1:])[0] < _FADED and not beyond > 1e-9:
                break
        return found

    def _by_mass(self, t: Array) -> Array:
        """Split the cells that the CDF says are heavy, so that no narrow peak is missed."""
        shares = self._cdf(self._axis.x(t)[0])
        while (heavy := (np.diff(shares) > _HEAVIEST_CELL) & (np.diff(t) > _NARROWEST_CELL)).any():
            if len(t) > _MOST_KNOTS:
                raise ValueError("its CDF does not rise steadily")
            rows = np.flatnonzero(heavy) + 1
            new = (t[rows - 1] + t[rows]) / 2
            t, shares = (
                np.insert(t, rows, new),
                np.insert(shares, rows, self._cdf(self._axis.x(new)[0])),
            )
        return t

    def _trim(self) -> None:
        """End each tail where it has faded, is zero for good, or has become noise."""
        for side, step in enumerate((-1, 1)):
            t, logs = self.t[::step], self.logs[::step]
            start = np.flatnonzero(logs > _NOISE_LEVEL).max(initial=0)
            rising = np.flatnonzero(np.diff(logs[start:]) > 0)
            noisy = len(rising) > 1
            end = start + rising[0] if noisy else np.flatnonzero(logs > _FADED).max() + 1
            self.t, self.logs = t[: end + 1][::step], logs[: end + 1][::step]
            self.cut[side] |= noisy

    def refine(self, tolerance: float) -> None:
        self._trim()
        rough = np.ones(len(self.t) - 1, bool)
        while rough.any() and len(self.t) < _MOST_KNOTS:
            rows = np.flatnonzero(rough) + 1
            new = (self.t[rows - 1] + self.t[rows]) / 2
            logs, ends = self._at(new), np.array([self.logs[rows - 1], self.logs[rows]])
            top = np.maximum(ends.max(axis=0), logs)
            # Far out, a relative error matters as much; only noise is not chased there.
            narrowest = np.where(top > _NOISE_LEVEL, _NARROWEST_CELL, 1e-3)
            again = (abs(logs - ends.mean(axis=0)) > tolerance) & (top > _FADED)
            rough[rows - 1] = again = again & (new - self.t[rows - 1] > narrowest)
            self.t, self.logs = np.insert(self.t, rows, new), np.insert(self.logs, rows, logs)
            rough = np.insert(rough, rows, again)
        self._drop_false_ends()

    def _drop_false_ends(self) -> None:
        """A faint density that drops to zero, short of any end, has only left a numerical range."""
        for side, (step, end) in enumerate(zip((-1, 1), (self._axis.low, self._axis.high))):
            t, logs = self.t[::step], self.logs[::step]
            last = np.flatnonzero(logs > _ZERO).max()
            if last < len(t) - 1 and _FADED < logs[last] < _NOISE_LEVEL and np.isinf(end):
                self.t, self.logs, self.cut[side] = (
                    t[: last + 1][::step],
                    logs[: last + 1][::step],
                    True,
                )


@dataclass(frozen=True, eq=False)
class _WithAtoms(Family):
    """`rest` is the continuous part; the `values` rise."""

    rest: Table
    values: Array
    masses: Array

    def log_pdf(self, x: Array, *p: Array) -> Array:
        nearest = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        spread = self.rest.log_pdf(x) + np.log1p(-self.masses.sum())
        return np.where(self.values[nearest] == x, np.log(self.masses[nearest]), spread)

    def _held(self, passed: Array) -> Tails:
        """The mass of so many first atoms, and of the others."""
        before, after = np.cumsum(self.masses), np.cumsum(self.masses[::-1])[::-1]
        return np.r_[0, before][passed], np.r_[after, 0][passed]

    def tails(self, x: Array, *p: Array) -> Tails:
        held, rest = self._held(np.searchsorted(self.values, x, "right")), self.rest.tails(x)
        share = 1 - self.masses.sum()
        return held[0] + share * rest[0], held[1] + share * rest[1]

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        (reached, left), lower = self.tails(self.values), below < above
        passed = np.where(lower, np.searchsorted(reached, below), np.searchsorted(-left, -above))
        following = np.minimum(passed, len(self.values) - 1)
        starts = (reached - self.masses)[following], (left + self.masses)[following]
        on_it = np.where(lower, below >= starts[0], above <= starts[1]) & (passed == following)
        held, share = self._held(passed), 1 - self.masses.sum()
        rest = (
            np.clip((tail - atoms) / share, 1e-300, 1) for tail, atoms in zip((below, above), held)
        )
        return np.where(on_it, self.values[following], self.rest.quantile(*rest))

    def cuts(self, *p: Array) -> tuple[float, float]:
        return self.rest.cuts()


def tabulated(
    log_pdf: Callable[[Array], Array],
    cdf: Callable[[Array], Array],
    support: Tails,
    atoms: Array,
    **settings: Any,
) -> Family:
    """At `atoms`, `log_pdf` gives a log-probability. `settings` are those of `Table`."""
    values = np.unique(atoms)
    masses = np.exp(log_pdf(values)) if len(values) else values
    values, masses = values[masses > 0], masses[masses > 0]
    if not len(values):
        return Table(log_pdf, cdf, support, **settings)
    share = 1 - masses.sum()
    if share < 1e-12:
        raise ValueError("its continuous part has no weight")
    rest = Table(
        lambda x: log_pdf(np.where(np.isin(x, values), np.nextafter(x, np.inf), x)) - np.log(share),
        lambda x: (cdf(x) - (x[:, None] >= values) @ masses) / share,
        support,
        **settings,
    )
    return _WithAtoms(rest, values, masses)


#: The probability that OpenTURNS leaves out of a numerical range.
_RANGE_TAIL = 1e-14


def ends_of(law: ot.Distribution) -> Tails:
    low, high = limits(law.getRange())
    return low[0], high[0]


def _reach(law: ot.Distribution) -> tuple[float, float]:
    """Where to ask for its CDF: some laws take long far outside their numerical range, and others
    misplace that range."""
    numerical_range = law.getRange()
    low, high = numerical_range.getLowerBound()[0], numerical_range.getUpperBound()[0]
    margin, held = 10 * (high - low) + 1e-300, law.computeCDF(high) - law.computeCDF(low)
    return (low - margin, high + margin) if held > 1 - 1e-6 else (-1e150, 1e150)


def identity(law: ot.Distribution) -> tuple:
    """Differs between two laws that differ; a Python one shows nothing of itself but its values."""
    text, numerical_range = repr(law), law.getRange()
    low, high = numerical_range.getLowerBound()[0], numerical_range.getUpperBound()[0]
    if "PythonDistribution" not in text:
        return text, low, high
    x = low + (high - low) * np.array([1e-6, 1e-3, 0.03, 0.2, 0.45, 0.6, 0.9])
    return text, low, high, *np.ravel(law.computeCDF(x[:, None])).tolist()


@dataclass(frozen=True)
class Tabulated(Family):
    """One law of OpenTURNS. It has no parameters, and is tabulated when first used."""

    key: tuple
    law: ot.Distribution = field(compare=False)

    @cached_property
    def _table(self) -> Table:
        reach = _reach(self.law)

        def cdf(x: Array) -> Array:
            return np.ravel(self.law.computeCDF(np.clip(x, *reach)[:, None]))

        return Table(lambda x: log_pdf_of(self.law, x), cdf, self.support())

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return self._table.log_pdf(x)

    def tails(self, x: Array, *p: Array) -> Tails:
        return self._table.tails(x)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return self._table.quantile(below, above)

    def support(self, *p: Array) -> Tails:
        return ends_of(self.law)

    def cuts(self, *p: Array) -> tuple[float, float]:
        """A finite end that the law hardly comes near is where OpenTURNS has cut its tail."""
        ends, median = np.array(self.support()), self.quantile(np.array(0.5), np.array(0.5))
        beyond = np.diag(self.tails(np.where(np.isfinite(ends), 0.9 * ends + 0.1 * median, median)))
        low, high = np.maximum(self._table.cuts(), _RANGE_TAIL * (beyond < 1e3 * _RANGE_TAIL))
        return low, high


@dataclass(frozen=True, eq=False)
class Untabulated(Family):
    """One law of OpenTURNS, called as it is: for one of many θ, or for a law with unknown atoms."""

    law: ot.Distribution

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return log_pdf_of(self.law, x)

    def tails(self, x: Array, *p: Array) -> Tails:
        return tails_of(self.law, np.clip(x, *self._ends))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return _reach(self.law)

    def support(self, *p: Array) -> Tails:
        return ends_of(self.law)

    def cuts(self, *p: Array) -> tuple[float, float]:
        low, high = np.isinf(np.array(self.support())) * _RANGE_TAIL
        return low, high


@dataclass(frozen=True)
class SciPy(Family):
    """The shapes, the location and the scale. Not every quantile of SciPy holds in a tail."""

    key: Any
    generator: Any = field(compare=False)

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return self.generator.logpdf(x, *p)

    def tails(self, x: Array, *p: Array) -> Tails:
        return self.generator.cdf(x, *p), self.generator.sf(x, *p)

    def support(self, *p: Array) -> Tails:
        return self.generator.support(*p)


def scipy_parameters(law: ot.Distribution) -> tuple[Any, dict[str, float], int] | None:
    """For a SciPyDistribution: its generator, all its parameters, and how many were positional."""
    if not repr(law).startswith("class=PythonDistribution name=SciPyDistribution"):
        return None
    instance = python_object(law.isContinuous, ot.PythonDistribution)
    frozen = vars(instance).get("_dist") if type(instance) is ot.SciPyDistribution else None
    if frozen is None or not hasattr(frozen, "dist"):
        return None
    names = (frozen.dist.shapes or "").replace(",", " ").split()
    values = {**dict.fromkeys(names, np.nan), "loc": 0.0}
    values.update({"scale": 1.0} if hasattr(frozen.dist, "pdf") else {})
    values.update({**dict(zip(values, frozen.args)), **frozen.kwds})
    return frozen.dist, {name: float(value) for name, value in values.items()}, len(frozen.args)
