"""The distribution of one input, or of one part of the inputs, as θ varies."""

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

_KEPT_AT_MOST = 4096


def remembered(
    store: dict[bytes, Any], key: Array, make: Callable[[], Any], most: int = _KEPT_AT_MOST
) -> Any:
    if (raw := key.tobytes()) not in store:
        if len(store) >= most:
            store.clear()
        store[raw] = make()
    return store[raw]


class Varying:
    """A distribution that depends on some coordinates of θ, and remembers those it built.

    `form_at` gives its vectorised family and native parameters at θ, or None. The family only
    serves if it is the same at all the `probes`, which begin with the centre of the box.
    `natives` may give those parameters at many θ at once; it serves if it agrees at the probes.
    """

    _natives_at: Callable[[Array], Any] | None = None

    def __init__(
        self,
        build: Callable[[Array], Any],
        form_at: Callable[[Array], Any],
        parameters: list[int],
        probes: Array,
        natives: Callable[[Array], Any] | None = None,
    ) -> None:
        self.parameters, self._build, self._form_at = parameters, build, form_at
        self._built: dict[bytes, Any] = {}
        self._natives: dict[bytes, list[float]] = {}
        self.probes = probes[self.distinct(probes)[0]] if parameters else probes[:1]
        self.central = self.at(probes[0])
        self.family: Any = None
        forms = [form_at(theta) for theta in self.probes]
        if all(form is not None and form[0] == forms[0][0] for form in forms):
            self.family = forms[0][0]
            self._table = np.array([form[1] for form in forms]).reshape(len(forms), -1).T
            self._slots = self._find_slots()
            if self._slots is None and natives and (columns := natives(self.probes)):
                pairs = zip(columns, self._table)
                if all(np.allclose(a, b, 1e-9, 1e-12 * abs(b).max()) for a, b in pairs):
                    self._natives_at = natives

    def _find_slots(self) -> list[int | None] | None:
        """The coordinate of θ that each native parameter is, or None if it is fixed.

        If every one is either, no OpenTURNS object need be built for a θ.
        """
        slots: list[int | None] = []
        for row in self._table:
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
        return remembered(self._built, theta[self.parameters], lambda: self._build(theta))

    def distinct(self, thetas: Array) -> tuple[Array, Array]:
        """The first row of each different law among `thetas`, and the law of every row."""
        if len(thetas) == 1 or not self.parameters:
            return np.zeros(1, int), np.zeros(len(thetas), int)
        relevant = thetas[:, self.parameters]
        _, first, inverse = np.unique(relevant, axis=0, return_index=True, return_inverse=True)
        return first, inverse.ravel()

    def shares(self, thetas: Array) -> Iterator[tuple[Any, Array]]:
        """Each different law, with the rows of `thetas` that give it."""
        first, inverse = self.distinct(thetas)
        members = np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse))[:-1])
        return ((self.at(thetas[row]), rows) for row, rows in zip(first, members))

    def apply(
        self, method: Callable[[Any, Array], Array], x: Array, thetas: Array, paired: bool
    ) -> Array:
        """The path without a family: OpenTURNS evaluates each different law in turn."""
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
            first, inverse = self.distinct(thetas)
            rows = [
                remembered(self._natives, theta[self.parameters], partial(self._native_at, theta))
                for theta in thetas[first]
            ]
            columns = list(np.array(rows)[inverse].T)
        else:
            columns = [
                row[:1] if i is None else thetas[:, i] for row, i in zip(self._table, self._slots)
            ]
        return columns if paired else [column[:, None] for column in columns]

    def support(self, theta: Array) -> tuple[Array, Array]:
        return limits(self.at(theta).getRange())


_KEPT_TABLES = 64


def discrete_from_score(law: ot.Distribution, z: Array) -> Array:
    """OpenTURNS' tail quantile of a discrete law can be off by one value."""
    values = np.unique(law.getSupport())
    return values[np.searchsorted(step_edges(np.exp(log_pdf_of(law, values))), z)]


class Law(Varying):
    """A one-dimensional law.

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
        """The atoms of a law that is not discrete; None if they are unknown, or move with θ."""
        if self.continuous:
            return np.empty(0)
        atoms = [] if self.family is None else self.family.atoms(*self.native(self.probes, True))
        return (
            np.array([atom[0] for atom in atoms]) if atoms and not any(map(np.ptp, atoms)) else None
        )

    def _evaluate(self, name: str, x: Array, thetas: Array, paired: bool) -> Array:
        with np.errstate(all="ignore"):
            if self.family is None:
                return self.apply(
                    lambda law, value: getattr(Untabulated(law), name)(value), x, thetas, paired
                )
            values = getattr(self.family, name)(x, *self.native(thetas, paired))
        if paired or values.shape == (len(thetas), len(x)):
            return values
        return np.repeat(np.atleast_2d(values), len(thetas), axis=0)

    def log_pdf(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return self._evaluate("log_pdf", x, thetas, paired)

    def score(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """The standard normal value with the same CDF."""
        return self._evaluate("score", x, thetas, paired)

    def from_score(self, z: Array, thetas: Array, paired: bool = False) -> Array:
        if self.discrete and self.family is None:
            return self.apply(discrete_from_score, z, thetas, paired)
        single = len(thetas) == 1 or not self.parameters
        if self.direct or not single or (self.family is None and not self.continuous):
            return self._evaluate("from_score", z, thetas, paired)
        with np.errstate(all="ignore"):
            x = self._table_at(thetas[0]).from_score(z)
        return x if paired else np.repeat(x[None], len(thetas), axis=0)

    @cached_property
    def _tables(self) -> dict[bytes, Family]:
        return {}

    def _table_at(self, theta: Array) -> Family:
        def make() -> Family:
            form = fast_form(self.at(theta)) if self.family is None else None
            plain = form is not None and form[0].direct and not form[1]
            return form[0] if form and plain else self.averaged(theta[None], np.ones(1))

        return remembered(self._tables, theta[self.parameters], make, _KEPT_TABLES)

    def averaged(self, thetas: Array, masses: Array, **settings: Any) -> Family:
        """A table of the mixture of its laws at `thetas`; `settings` are those of `Table`."""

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
        """The probabilities beyond which its lower and its upper tail are not known."""
        if self.discrete:
            return (0.0, 0.0) if self.family else (0.0, Untabulated(self.at(theta)).cuts()[1])
        if self.family is None and not self.continuous:
            return Untabulated(self.at(theta)).cuts()
        with np.errstate(all="ignore"):
            cuts = (
                (0.0, 0.0)
                if self.family is None
                else self.family.cuts(*self.native(theta[None], True))
            )
        low, high = cuts if self.direct else np.maximum(cuts, self._table_at(theta).cuts())
        return float(low), float(high)
