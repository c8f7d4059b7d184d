"""Families for distributions that have no formula here: tables, and calls to OpenTURNS or SciPy.

A `Table` is built once from a density. A change of variable x(t) makes both tails fall at least
exponentially, in any units. In t the log-density is piecewise linear between *knots*, so that the
density, both tails and the quantiles agree exactly. The distribution's own CDF, which is seldom
accurate far out, only locates the mass and checks the result.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import expit, exprel

from ..._arrays import Array
from ..._openturns import limits, log_pdf_of, python_object
from .families import Family, Tails, invert_cdf

#: Log-density at which a tail ends: a probability of about 1e-48.
_LOG_NEGLIGIBLE = -110.0
#: Log-density that stands for a density of zero.
_LOG_ZERO = -700.0
#: Log-density below which a tail that rises again is numerical noise, as for a sum of variables.
_LOG_NOISE = np.log(1e-7)
#: Least relative distance of a knot from a finite end; nearer, rounding shows in the density.
_MIN_GAP_TO_END = 1e-10
#: Spacing of the first knots in the tails, in t.
_STEP = 0.25
#: Number of those knots that are added at a time.
_STEPS_AT_ONCE = 16
#: Largest |t|.
_MAX_T = 400.0
#: Largest probability between two knots.
_MAX_CELL_MASS = 0.01
#: Least distance between two knots, in t.
_MIN_CELL_WIDTH = 1e-9
#: Maximum number of knots.
_MAX_KNOTS = 50_000
#: Largest difference between a distribution's own CDF and the integral of its density.
#: Up to OpenTURNS 1.24, the CDF of a product or a ratio is off by 6e-4.
_MAX_CDF_ERROR = 2e-3
#: Probability that OpenTURNS leaves out of a numerical range.
_RANGE_TAIL = 1e-14


class _Axis:
    """The change of variable x(t): logistic, exponential or sinh, for 2, 1 or 0 finite ends."""

    def __init__(self, quartiles: Array, low: float, high: float) -> None:
        self.low, self.high = low, high
        self._centre = quartiles[1]
        self._scale = quartiles[2] - quartiles[0]
        # An end that is very far away, as a numerical range may be, is no help.
        self._bounded = abs(np.array([low, high]) - self._centre) < 1e6 * self._scale
        #: t at the first and the third quartile.
        self.bulk = self.t(quartiles[[0, 2]])

    def t(self, x: Array) -> Array:
        if not self._bounded.any():
            return np.arcsinh((x - self._centre) / self._scale)
        left, right = (np.maximum(gap, 0) / self._scale for gap in (x - self.low, self.high - x))
        return np.log(np.where(self._bounded[0], left, 1) / np.where(self._bounded[1], right, 1))

    def x(self, t: Array) -> tuple[Array, Array]:
        """x, and the logarithm of dx/dt."""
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
        """Whether floats tell each point from the ends."""
        ends = [end for end in (self.low, self.high) if np.isfinite(end)]
        apart = [abs(x - end) > _MIN_GAP_TO_END * abs(end) for end in ends]
        return np.all([abs(x) < 1e290, *apart], axis=0)


class Table(Family):
    """A continuous distribution, tabulated from its density.

    `tolerance` bounds the error of the log-density. A `checked` table must agree with `cdf`.
    """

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
            quartiles = invert_cdf(bracketed, shares, 1 - shares)
            if not quartiles[0] < quartiles[2]:
                raise ValueError("its CDF does not rise over any stretch")
            self._axis = _Axis(quartiles, *(float(np.ravel(end)[0]) for end in support))
            knots = _Knots(self._axis, log_pdf, cdf)
            knots.refine(tolerance)
            self._cut = knots.cut
            total = self._integrate(knots.t, knots.logs)
            if checked:
                x = self._axis.x(knots.t[:: len(knots.t) // 200 + 1])[0]
                gap = max(abs(total - 1), abs(self.tails(x)[0] - cdf(x)).max())
                if not gap < _MAX_CDF_ERROR:
                    raise ValueError(
                        f"its CDF differs by {gap:.2g} from the integral of its density"
                    )

    def _integrate(self, t: Array, logs: Array) -> float:
        """Keep the normalised log-density and both tails at the knots; return the total mass."""
        # Beyond the knots, each tail goes on with the slope of its last stretch.
        inner = np.searchsorted(t, [t[0] + 0.02, t[-1] - 0.02]) - np.arange(2)
        outer = np.maximum((logs[inner] - logs[[0, -1]]) / abs(t[inner] - t[[0, -1]]), 0.01)
        cells = np.exp(np.maximum(logs[1:], logs[:-1])) * exprel(-abs(np.diff(logs))) * np.diff(t)
        masses = np.r_[np.exp(logs[0]) / outer[0], cells, np.exp(logs[-1]) / outer[1]]
        total = masses.sum()
        self._t = t
        self._logs = logs - np.log(total)
        self._slopes = np.r_[outer[0], np.diff(logs) / np.diff(t), -outer[1]]
        self._below = np.cumsum(masses)[:-1] / total
        self._above = np.cumsum(masses[::-1])[-2::-1] / total
        return total

    def _log_density(self, t: Array) -> tuple[Array, Array]:
        """The log-density in t, and the cell of each point. Cell 0 lies below the first knot."""
        cells = np.searchsorted(self._t, t)
        knots = np.maximum(cells - 1, 0)
        return self._logs[knots] + self._slopes[cells] * (t - self._t[knots]), cells

    def log_pdf(self, x: Array, *p: Array) -> Array:
        t = self._axis.t(x)
        inside = np.isfinite(t) & (self._axis.low <= x) & (x <= self._axis.high)
        return np.where(inside, self._log_density(t)[0] - self._axis.x(t)[1], -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        t = np.clip(self._axis.t(x), -1e5, 1e5)
        logs, cells = self._log_density(t)
        slopes = self._slopes[cells]
        last = len(self._t) - 1

        def mass_to(knots: Array) -> Array:
            gaps = abs(t - self._t[knots])
            return np.exp(np.maximum(logs, self._logs[knots])) * exprel(-abs(slopes) * gaps) * gaps

        left, right = np.maximum(cells - 1, 0), np.minimum(cells, last)
        outer_tail = np.exp(logs) / abs(slopes)
        below = np.where(cells > 0, self._below[left] + mass_to(left), outer_tail)
        above = np.where(cells <= last, self._above[right] + mass_to(right), outer_tail)
        return np.minimum(below, 1), np.minimum(above, 1)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        lower = below < above
        last = len(self._t) - 1
        cells = np.where(
            lower, np.searchsorted(self._below, below), np.searchsorted(-self._above, -above)
        )
        # From the knot on the side of the smaller tail, or the only one there is.
        knots = np.clip(cells - lower, 0, last)
        mass = np.where(lower, below - self._below[knots], self._above[knots] - above)
        slopes = self._slopes[cells]
        flat_steps = mass * np.exp(-self._logs[knots])
        growth = np.maximum(slopes * flat_steps, -1)
        steps = np.where(abs(growth) > 1e-12, np.log1p(growth) / slopes, flat_steps)
        outer = (cells == 0) | (cells > last)
        ratios = np.where(lower, below / self._below[0], above / self._above[-1])
        ends = np.r_[-_MAX_T, self._t, _MAX_T]
        t = self._t[knots] + np.where(outer, np.log(ratios) / slopes, steps)
        x = self._axis.x(np.clip(t, ends[cells], ends[cells + 1]))[0]
        low, high = self.support()
        return np.clip(x, np.nextafter(low, high), np.nextafter(high, low))

    def support(self, *p: Array) -> Tails:
        return np.array(self._axis.low), np.array(self._axis.high)

    def cuts(self, *p: Array) -> tuple[float, float]:
        return self._below[0] if self._cut[0] else 0.0, self._above[-1] if self._cut[1] else 0.0


class _Knots:
    """Places the knots `t` of a table, and holds the log-densities `logs` there."""

    def __init__(self, axis: _Axis, log_pdf: Callable, cdf: Callable) -> None:
        self._axis, self._log_pdf, self._cdf = axis, log_pdf, cdf
        bulk = np.linspace(axis.bulk[0], axis.bulk[1], 9)
        t = np.r_[self._outwards(bulk[0], -1)[::-1], bulk, self._outwards(bulk[-1], 1)]
        self.t = self._split_heavy_cells(t)
        self.logs = self._at(self.t)
        #: For each tail, whether the density could not be followed until it was negligible.
        self.cut = [False, False]
        if not (self.logs > _LOG_NOISE).any():
            raise ValueError("its density is zero where its CDF rises")

    def _at(self, t: Array) -> Array:
        x, log_slopes = self._axis.x(t)
        logs = self._log_pdf(x) + log_slopes
        return np.where(np.isfinite(logs), np.maximum(logs, _LOG_ZERO), _LOG_ZERO)

    def _outwards(self, start: float, side: int) -> Array:
        """Even steps, to where the density is negligible and the CDF shows no further mass."""
        found = np.empty(0)
        while abs(start) < _MAX_T:
            t = start + side * _STEP * np.arange(1, _STEPS_AT_ONCE + 1)
            t = t[: np.argmin(np.r_[self._axis.resolved(self._axis.x(t)[0]), False])]
            found = np.r_[found, t]
            if len(t) < _STEPS_AT_ONCE:
                break
            start = t[-1]
            below = self._cdf(self._axis.x(t[-1:])[0])[0]
            beyond = abs(1 - below if side > 0 else below)
            if self._at(t[-1:])[0] < _LOG_NEGLIGIBLE and not beyond > 1e-9:
                break
        return found

    def _split_heavy_cells(self, t: Array) -> Array:
        """Split the cells that the CDF says are heavy, so that no narrow peak is missed."""
        shares = self._cdf(self._axis.x(t)[0])
        while True:
            heavy = (np.diff(shares) > _MAX_CELL_MASS) & (np.diff(t) > _MIN_CELL_WIDTH)
            if not heavy.any():
                return t
            if len(t) > _MAX_KNOTS:
                raise ValueError("its CDF does not rise steadily")
            rows = np.flatnonzero(heavy) + 1
            new = (t[rows - 1] + t[rows]) / 2
            t = np.insert(t, rows, new)
            shares = np.insert(shares, rows, self._cdf(self._axis.x(new)[0]))

    def _trim(self) -> None:
        """End each tail where it is negligible, is zero for good, or has become noise."""
        for side, step in enumerate((-1, 1)):
            t, logs = self.t[::step], self.logs[::step]
            start = np.flatnonzero(logs > _LOG_NOISE).max(initial=0)
            rising = np.flatnonzero(np.diff(logs[start:]) > 0)
            noisy = len(rising) > 1
            end = start + rising[0] if noisy else np.flatnonzero(logs > _LOG_NEGLIGIBLE).max() + 1
            self.t, self.logs = t[: end + 1][::step], logs[: end + 1][::step]
            self.cut[side] |= noisy

    def refine(self, tolerance: float) -> None:
        """Halve each cell until the log-density at its middle is within `tolerance` of the line."""
        self._trim()
        rough = np.ones(len(self.t) - 1, bool)
        while rough.any() and len(self.t) < _MAX_KNOTS:
            rows = np.flatnonzero(rough) + 1
            new = (self.t[rows - 1] + self.t[rows]) / 2
            logs = self._at(new)
            ends = np.array([self.logs[rows - 1], self.logs[rows]])
            top = np.maximum(ends.max(axis=0), logs)
            # Far out, a relative error matters as much; only noise is not chased there.
            narrowest = np.where(top > _LOG_NOISE, _MIN_CELL_WIDTH, 1e-3)
            again = (abs(logs - ends.mean(axis=0)) > tolerance) & (top > _LOG_NEGLIGIBLE)
            again &= new - self.t[rows - 1] > narrowest
            rough[rows - 1] = again
            self.t, self.logs = np.insert(self.t, rows, new), np.insert(self.logs, rows, logs)
            rough = np.insert(rough, rows, again)
        self._drop_false_ends()

    def _drop_false_ends(self) -> None:
        """Cut an unbounded tail where a small density drops to zero, as past a numerical range."""
        for side, (step, end) in enumerate(zip((-1, 1), (self._axis.low, self._axis.high))):
            t, logs = self.t[::step], self.logs[::step]
            last = np.flatnonzero(logs > _LOG_ZERO).max()
            if last < len(t) - 1 and _LOG_NEGLIGIBLE < logs[last] < _LOG_NOISE and np.isinf(end):
                self.t, self.logs = t[: last + 1][::step], logs[: last + 1][::step]
                self.cut[side] = True


@dataclass(frozen=True, eq=False)
class _WithAtoms(Family):
    """Atoms at the sorted `values`, mixed with the continuous distribution `rest`."""

    rest: Table
    values: Array
    masses: Array

    def log_pdf(self, x: Array, *p: Array) -> Array:
        nearest = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        density = self.rest.log_pdf(x) + np.log1p(-self.masses.sum())
        return np.where(self.values[nearest] == x, np.log(self.masses[nearest]), density)

    def _atom_tails(self, passed: Array) -> Tails:
        """The total mass of the first `passed` atoms, and that of the others."""
        before, after = np.cumsum(self.masses), np.cumsum(self.masses[::-1])[::-1]
        return np.r_[0, before][passed], np.r_[after, 0][passed]

    def tails(self, x: Array, *p: Array) -> Tails:
        atoms = self._atom_tails(np.searchsorted(self.values, x, "right"))
        rest = self.rest.tails(x)
        share = 1 - self.masses.sum()
        return atoms[0] + share * rest[0], atoms[1] + share * rest[1]

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        lower = below < above
        reached, left = self.tails(self.values)
        passed = np.where(lower, np.searchsorted(reached, below), np.searchsorted(-left, -above))
        following = np.minimum(passed, len(self.values) - 1)
        starts = (reached - self.masses)[following], (left + self.masses)[following]
        on_atom = np.where(lower, below >= starts[0], above <= starts[1]) & (passed == following)
        share = 1 - self.masses.sum()
        tails = zip((below, above), self._atom_tails(passed))
        rest = [np.clip((tail - atoms) / share, 1e-300, 1) for tail, atoms in tails]
        return np.where(on_atom, self.values[following], self.rest.quantile(*rest))

    def cuts(self, *p: Array) -> tuple[float, float]:
        return self.rest.cuts()


def tabulated(
    log_pdf: Callable[[Array], Array],
    cdf: Callable[[Array], Array],
    support: Tails,
    atoms: Array,
    **settings: Any,
) -> Family:
    """A `Table` with these `settings`, plus any `atoms`, where `log_pdf` is a log-probability."""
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


def _support_of(law: ot.Distribution) -> Tails:
    low, high = limits(law.getRange())
    return low[0], high[0]


def _cdf_domain(law: ot.Distribution) -> tuple[float, float]:
    """The interval to which points are clipped before OpenTURNS computes their CDF.

    Some classes take long far outside their numerical range, and others misplace that range.
    """
    low, high = _numerical_range(law)
    if not law.computeCDF(high) - law.computeCDF(low) > 1 - 1e-6:
        return -1e150, 1e150
    margin = 10 * (high - low) + 1e-300
    return low - margin, high + margin


def _numerical_range(law: ot.Distribution) -> tuple[float, float]:
    interval = law.getRange()
    return interval.getLowerBound()[0], interval.getUpperBound()[0]


def identity(law: ot.Distribution) -> tuple:
    """A key that differs between any two distributions that differ."""
    text = repr(law)
    low, high = _numerical_range(law)
    if "PythonDistribution" not in text:
        return text, low, high
    # A Python distribution shows nothing of itself but its values.
    x = low + (high - low) * np.array([1e-6, 1e-3, 0.03, 0.2, 0.45, 0.6, 0.9])
    return text, low, high, *np.ravel(law.computeCDF(x[:, None])).tolist()


@dataclass(frozen=True)
class Tabulated(Family):
    """One distribution of OpenTURNS, without parameters, that is tabulated when first used."""

    key: tuple
    law: ot.Distribution = field(compare=False)

    @cached_property
    def _table(self) -> Table:
        domain = _cdf_domain(self.law)

        def cdf(x: Array) -> Array:
            return np.ravel(self.law.computeCDF(np.clip(x, *domain)[:, None]))

        return Table(lambda x: log_pdf_of(self.law, x), cdf, self.support())

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return self._table.log_pdf(x)

    def tails(self, x: Array, *p: Array) -> Tails:
        return self._table.tails(x)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return self._table.quantile(below, above)

    def support(self, *p: Array) -> Tails:
        return _support_of(self.law)

    def cuts(self, *p: Array) -> tuple[float, float]:
        # A finite end with hardly any mass near it is where OpenTURNS has cut the tail.
        ends = np.array(self.support())
        median = self.quantile(np.array(0.5), np.array(0.5))
        beyond = np.diag(self.tails(np.where(np.isfinite(ends), 0.9 * ends + 0.1 * median, median)))
        low, high = np.maximum(
            self._table.cuts(), np.where(beyond < 1e3 * _RANGE_TAIL, _RANGE_TAIL, 0)
        )
        return low, high


@dataclass(frozen=True, eq=False)
class Untabulated(Family):
    """Direct calls to OpenTURNS: where a table for each θ costs too much, or atoms are unknown."""

    law: ot.Distribution

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return log_pdf_of(self.law, x)

    def tails(self, x: Array, *p: Array) -> Tails:
        points = ot.Sample(np.clip(x, *self._domain).reshape(-1, 1))
        below, above = self.law.computeCDF(points), self.law.computeComplementaryCDF(points)
        return np.reshape(below, np.shape(x)), np.reshape(above, np.shape(x))

    @cached_property
    def _domain(self) -> tuple[float, float]:
        return _cdf_domain(self.law)

    def support(self, *p: Array) -> Tails:
        return _support_of(self.law)

    def cuts(self, *p: Array) -> tuple[float, float]:
        low, high = np.where(np.isinf(self.support()), _RANGE_TAIL, 0.0)
        return low, high


@dataclass(frozen=True)
class SciPy(Family):
    """A family of ``scipy.stats``; p = (*shapes, loc, scale).

    Its quantiles are searched, as not all of SciPy's are right in the tails.
    """

    key: Any
    generator: Any = field(compare=False)

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return self.generator.logpdf(x, *p)

    def tails(self, x: Array, *p: Array) -> Tails:
        return self.generator.cdf(x, *p), self.generator.sf(x, *p)

    def support(self, *p: Array) -> Tails:
        return self.generator.support(*p)


def scipy_parameters(law: ot.Distribution) -> tuple[Any, dict[str, float], int] | None:
    """The generator, the parameters and the number of positional ones, of a SciPyDistribution."""
    if not repr(law).startswith("class=PythonDistribution name=SciPyDistribution"):
        return None
    instance = python_object(law.isContinuous, ot.PythonDistribution)
    frozen = vars(instance).get("_dist") if type(instance) is ot.SciPyDistribution else None
    if frozen is None or not hasattr(frozen, "dist"):
        return None
    names = (frozen.dist.shapes or "").replace(",", " ").split()
    values = {**dict.fromkeys(names, np.nan), "loc": 0.0}
    if hasattr(frozen.dist, "pdf"):
        values["scale"] = 1.0
    values.update({**dict(zip(values, frozen.args)), **frozen.kwds})
    return frozen.dist, {name: float(value) for name, value in values.items()}, len(frozen.args)
