"""Tables for a family, or for a mixture of its laws, whose values may include atoms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable

import numpy as np

from .._typing import Array
from .base import Family, Tails
from .tabulation import Table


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
