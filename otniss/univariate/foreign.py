"""Laws that have no formula here: any of OpenTURNS, and those of SciPy."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from .._openturns import limits, log_pdf_of, python_object, tails_of
from .._typing import Array
from .base import Family, Tails
from .tabulation import Table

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
