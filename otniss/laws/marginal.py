"""The law of one input as θ varies."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._arrays import log_sum
from .._openturns import log_pdf_of
from .._typing import Array
from ..univariate.atoms import tabulated
from ..univariate.base import Family, step_edges
from ..univariate.foreign import Untabulated
from ..univariate.forms import fast_form
from .varying import Varying, remembered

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
