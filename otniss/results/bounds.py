"""One bound: its value, where it occurs, and how far to trust it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import openturns as ot

from .. import _checks
from .._names import unknown_name
from .._openturns import as_interval
from ..estimation.estimates import Estimate
from ..laws.space import ParameterSpace


class Bound:
    """The lower or the upper bound of a result. ``float(bound)`` is its value.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> bound = algo.getResult().getUpperBound()
    >>> print(f"{bound.getValue():.0e} at x1.mu = {bound.getPoint()[0]}")
    1e-03 at x1.mu = 0.5
    """

    # Defaults for the pickles of releases that lacked these attributes.
    _families: Mapping[str, str] = {}
    _chosen: Mapping[str, float] = {}

    def __init__(
        self, estimate: Estimate, space: ParameterSpace, designed: Sequence[int] = ()
    ) -> None:
        """`designed` holds the positions in θ of the parameters that a design has chosen."""
        self._estimate = estimate
        self._names = space.names
        self._place = space.describe(estimate.theta)
        self._chosen = {space.names[i]: float(estimate.theta[i]) for i in designed}
        families = space.named_families(estimate.theta)
        self._families = {name.removesuffix(".family"): label for name, label in families.items()}

    def getValue(self) -> float:
        """Return the estimate of the bound."""
        return self._estimate.value

    def __float__(self) -> float:
        return float(self._estimate.value)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def getPoint(self) -> ot.Point:
        """Return the θ at which the bound occurs."""
        return ot.Point(self._estimate.theta.tolist())

    def getParameterValue(self, name: str) -> float:
        """Return the value of one parameter where the bound occurs."""
        if name not in self._names:
            raise unknown_name(name, self._names)
        return float(self._estimate.theta[self._names.index(name)])

    def getFamilies(self) -> dict[str, str]:
        """Return the family under which the bound occurs, for each input with Alternatives."""
        return dict(self._families)

    def getStandardDeviation(self) -> float:
        """Return the standard error of the bound."""
        return self._estimate.error

    def getConfidenceInterval(self, level: float = 0.95) -> ot.Interval:
        """Return a confidence interval for the true bound.

        A search over a noisy estimate overshoots, so the interval reaches further inwards by
        an estimate of that bias.
        """
        return as_interval(*self._estimate.interval(_checks.fraction(level, "level")))

    def getEffectiveSampleSize(self) -> float:
        """Return the effective number of independent samples, lines or chains behind the bound."""
        return self._estimate.support.effective_size

    def getTailIndex(self) -> float:
        """Return the Pareto shape of the largest weights: above 0.7 is heavy, NaN is unknown."""
        return self._estimate.support.tail_shape

    def isReliable(self) -> bool:
        """Return whether the sample supports the bound; the result's warnings say why not."""
        return not self._estimate.fault

    def __repr__(self) -> str:
        text = f"{self._estimate.value:.4g} ± {self._estimate.error:.2g}"
        return f"{text} at {self._place}" if self._place else text


def design_parameters(design: Bound) -> Mapping[str, float]:
    """The values that `computeDesign` chose, by name."""
    if not (chosen := design._chosen):  # noqa: SLF001
        raise ValueError("this Bound is no design: give one that computeDesign has returned")
    return chosen
