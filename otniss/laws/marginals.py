"""The distribution of one input, or of one other piece of the inputs, as a function of θ."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._arrays import Array, log_sum
from .._openturns import limits, log_pdf_of
from .univariate.families import Family, step_edges
from .univariate.forms import fast_form
from .univariate.tabulation import Untabulated, tabulated

#: The central interval of a marginal lies within this normal score of its median.
CENTRAL_SCORE = 3.0
#: Maximum number of θ for which a distribution, or its native parameters, are cached.
_MAX_CACHED = 4096
#: Maximum number of θ for which a table is cached.
_MAX_CACHED_TABLES = 64


def remembered(
    cache: dict[bytes, Any], key: Array, make: Callable[[], Any], most: int = _MAX_CACHED
) -> Any:
    """`make()`, cached under an array. The cache is emptied when it holds `most` entries."""
    if (raw := key.tobytes()) not in cache:
        if len(cache) >= most:
            cache.clear()
        cache[raw] = make()
    return cache[raw]


def are_disjoint(intervals: Array) -> bool:
    """Whether some two of the rows (low, high) have no point in common."""
    return bool(intervals[:, 0].max() > intervals[:, 1].min())


class Varying:
    """A distribution that depends on the coordinates `parameters` of θ.

    `build` gives its OpenTURNS object at a θ, and `form_at` its vectorised family and native
    parameters, or None. That `family` is only used if it is the same at all the `probes`, of which
    the first is the centre of the box. `natives` may give the native parameters at many θ at once;
    it is only used if it agrees with `form_at` at the probes.
    """

    def __init__(
        self,
        build: Callable[[Array], Any],
        form_at: Callable[[Array], Any],
        parameters: list[int],
        probes: Array,
        natives: Callable[[Array], Any] | None = None,
    ) -> None:
        self.parameters = parameters
        self._build = build
        self._form_at = form_at
        self._cached_laws: dict[bytes, Any] = {}
        self._cached_natives: dict[bytes, list[float]] = {}
        self._cached_tables: dict[bytes, Family] = {}
        self.probes = probes[self._distinct(probes)[0]]
        #: The OpenTURNS object at the centre of the box.
        self.central = self.at(probes[0])
        self.family: Any = None
        self._natives_at: Callable[[Array], Any] | None = None
        forms = [form_at(theta) for theta in self.probes]
        if all(form is not None and form[0] == forms[0][0] for form in forms):
            self.family = forms[0][0]
            #: A row for each native parameter, with its value at each probe.
            self._probed = np.array([form[1] for form in forms]).reshape(len(forms), -1).T
            self._slots = self._find_slots()
            if self._slots is None and natives and (columns := natives(self.probes)):
                pairs = zip(columns, self._probed)
                if all(np.allclose(a, b, 1e-9, 1e-12 * abs(b).max()) for a, b in pairs):
                    self._natives_at = natives

    def _find_slots(self) -> list[int | None] | None:
        """For each native parameter, the coordinate of θ that it equals, or None if it is fixed.

        Then no OpenTURNS object need be built for a θ. Returns None if some parameter is neither.
        """
        slots: list[int | None] = []
        for row in self._probed:
            same = [i for i in self.parameters if np.array_equal(row, self.probes[:, i])]
            if not same and (row != row[0]).any():
                return None
            slots.append(same[0] if same else None)
        return slots

    @property
    def variants(self) -> Sequence[Any]:
        """Itself, or each of its rival families."""
        return [self]

    def at(self, theta: Array) -> Any:
        """The OpenTURNS object at θ."""
        return remembered(self._cached_laws, theta[self.parameters], lambda: self._build(theta))

    def _distinct(self, thetas: Array) -> tuple[Array, Array]:
        """The first row of each distinct distribution among `thetas`, and each row's number."""
        if len(thetas) == 1 or not self.parameters:
            return np.zeros(1, int), np.zeros(len(thetas), int)
        relevant = thetas[:, self.parameters]
        _, first, inverse = np.unique(relevant, axis=0, return_index=True, return_inverse=True)
        return first, inverse.ravel()

    def shares(self, thetas: Array) -> Iterator[tuple[Any, Array]]:
        """Each distinct distribution, with the rows of `thetas` that give it."""
        first, inverse = self._distinct(thetas)
        members = np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse))[:-1])
        return ((self.at(thetas[row]), rows) for row, rows in zip(first, members))

    def apply(
        self, method: Callable[[Any, Array], Array], x: Array, thetas: Array, paired: bool
    ) -> Array:
        """`method(distribution, points)` at each θ: the slow path, for want of a family."""
        if not paired:
            result = np.empty((len(thetas), len(x)))
            for law, rows in self.shares(thetas):
                result[rows] = method(law, x)
            return result
        if len(thetas) == 1:
            return method(self.at(thetas[0]), x)
        pieces = [(rows, method(law, x[rows])) for law, rows in self.shares(thetas)]
        order = np.argsort(np.concatenate([rows for rows, _ in pieces]))
        return np.concatenate([values for _, values in pieces])[order]

    def _native_at(self, theta: Array) -> list[float]:
        form = self._form_at(theta)
        if form is None or form[0] != self.family:
            raise ValueError(f"the builder changes its family at {theta.tolist()}")
        return form[1]

    def native(self, thetas: Array, paired: bool) -> list[Array]:
        """The family's parameters, shaped to broadcast against the points."""
        if self._natives_at is not None and len(thetas) > 1:
            columns = [np.atleast_1d(column) for column in self._natives_at(thetas)]
        elif self._slots is None:
            first, inverse = self._distinct(thetas)
            cache = self._cached_natives
            rows = [
                remembered(cache, theta[self.parameters], partial(self._native_at, theta))
                for theta in thetas[first]
            ]
            columns = list(np.array(rows)[inverse].T)
        else:
            columns = [
                row[:1] if i is None else thetas[:, i] for row, i in zip(self._probed, self._slots)
            ]
        return columns if paired else [column[:, None] for column in columns]

    def support(self, theta: Array) -> tuple[Array, Array]:
        return limits(self.at(theta).getRange())


def discrete_from_score(law: ot.Distribution, z: Array) -> Array:
    """The quantiles at these scores. In a tail, OpenTURNS' own can be off by one value."""
    values = np.unique(law.getSupport())
    return values[np.searchsorted(step_edges(np.exp(log_pdf_of(law, values))), z)]


class Law(Varying):
    """The marginal distribution of one input.

    Its methods take points (k,) and full parameter rows (m, d), and return every combination
    (m, k). With ``paired``, point i goes with row i, or all with a single row, giving (k,).
    """

    @cached_property
    def continuous(self) -> bool:
        return bool(self.central.isContinuous())

    @cached_property
    def discrete(self) -> bool:
        return bool(self.central.isDiscrete())

    @property
    def direct(self) -> bool:
        """Whether quantiles are quick at any θ."""
        return self.family is not None and self.family.direct

    @cached_property
    def atoms(self) -> Array | None:
        """The atoms of a mixed distribution; None if they are unknown, or move with θ."""
        if self.continuous:
            return np.empty(0)
        atoms = [] if self.family is None else self.family.atoms(*self.native(self.probes, True))
        if not atoms or any(np.ptp(atom) for atom in atoms):
            return None
        return np.array([atom[0] for atom in atoms])

    def _evaluate(self, method: str, x: Array, thetas: Array, paired: bool) -> Array:
        """Call a method of `Family`."""
        with np.errstate(all="ignore"):
            if self.family is None:
                return self.apply(
                    lambda law, points: getattr(Untabulated(law), method)(points), x, thetas, paired
                )
            values = getattr(self.family, method)(x, *self.native(thetas, paired))
        if paired or values.shape == (len(thetas), len(x)):
            return values
        return np.repeat(np.atleast_2d(values), len(thetas), axis=0)

    def log_pdf(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return self._evaluate("log_pdf", x, thetas, paired)

    def score(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """The standard normal value with the same CDF."""
        return self._evaluate("score", x, thetas, paired)

    def from_score(self, z: Array, thetas: Array, paired: bool = False) -> Array:
        """The quantiles at these normal scores."""
        if self.discrete and self.family is None:
            return self.apply(discrete_from_score, z, thetas, paired)
        one_distribution = len(thetas) == 1 or not self.parameters
        can_tabulate = self.family is not None or self.continuous
        if self.direct or not (one_distribution and can_tabulate):
            return self._evaluate("from_score", z, thetas, paired)
        # A table is much faster than a search for each quantile.
        with np.errstate(all="ignore"):
            x = self._table_at(thetas[0]).from_score(z)
        return x if paired else np.repeat(x[None], len(thetas), axis=0)

    def central_intervals(self, thetas: Array) -> Array:
        """For each θ, the quantiles at -`CENTRAL_SCORE` and `CENTRAL_SCORE`."""
        scores = np.array([-CENTRAL_SCORE, CENTRAL_SCORE])
        return np.array([self.from_score(scores, theta[None])[0] for theta in thetas])

    def _table_at(self, theta: Array) -> Family:
        def make() -> Family:
            if self.family is None and (form := fast_form(self.at(theta))):
                family, parameters = form
                if family.direct and not parameters:  # It is a table already.
                    return family
            return self.averaged(theta[None], np.ones(1))

        return remembered(self._cached_tables, theta[self.parameters], make, _MAX_CACHED_TABLES)

    def averaged(self, thetas: Array, masses: Array, **settings: Any) -> Family:
        """A table of the mixture over `thetas` with these weights. `settings` go to `Table`."""

        def log_pdf(x: Array) -> Array:
            return log_sum(np.fmax(self.log_pdf(x, thetas), -1e5).T, masses)

        def cdf(x: Array) -> Array:
            return masses @ ndtr(self.score(x, thetas))

        lows, highs = np.array([self.support(theta) for theta in thetas]).reshape(-1, 2).T
        atoms = self.family.atoms(*self.native(thetas, True)) if self.family else []
        with np.errstate(all="ignore"):
            return tabulated(
                log_pdf, cdf, (lows.min(), highs.max()), np.concatenate([[], *atoms]), **settings
            )

    def support(self, theta: Array) -> tuple[Array, Array]:
        if self.family is None or self.discrete:
            return super().support(theta)
        with np.errstate(all="ignore"):
            low, high = self.family.support(*self.native(theta[None], True))
        return np.ravel(low), np.ravel(high)

    def cuts(self, theta: Array) -> tuple[float, float]:
        """The probabilities beyond which its lower and its upper tail cannot be evaluated."""
        if self.family is None and not self.continuous:
            low, high = Untabulated(self.at(theta)).cuts()
            return (0.0 if self.discrete else low), high
        cuts: Any = (0.0, 0.0)
        if self.family is not None:
            with np.errstate(all="ignore"):
                cuts = self.family.cuts(*self.native(theta[None], True))
        if not (self.direct or self.discrete):
            cuts = np.maximum(cuts, self._table_at(theta).cuts())
        return float(cuts[0]), float(cuts[1])
