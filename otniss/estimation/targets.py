"""A target, stated as a value or as a reliability index."""

from __future__ import annotations

from typing import Any, Union

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from .. import _checks

#: The lowest reliability index: below it, the probability rounds to 1.
_MIN_INDEX = -8.0
#: The highest reliability index: above it, the probability underflows.
_MAX_INDEX = 37.0


class ReliabilityIndex:
    r"""A target stated as :math:`\beta`. It serves wherever a target probability does.

    Parameters
    ----------
    beta : float
        It stands for the probability :math:`\Phi(-\beta)`.
    period : float, optional
        The reference period in years, which a verdict states. The loads must be the peaks over
        that period: a yearly peak load needs a yearly target.

    Examples
    --------
    >>> import otniss
    >>> print(f"{otniss.ReliabilityIndex(3.8).getProbability():.2e}")
    7.23e-05
    >>> print(f"{otniss.ReliabilityIndex(3.8, period=50).convert(1).getValue():.2f}")
    4.68
    """

    def __init__(self, beta: float, period: float | None = None) -> None:
        self._period = None if period is None else _checked_period(period)
        self._beta = _checks.number(beta, "a reliability index")
        if not _MIN_INDEX <= self._beta <= _MAX_INDEX:
            raise ValueError(
                f"a reliability index must lie between {_MIN_INDEX:g} and {_MAX_INDEX:g}, "
                f"got {beta:g}"
            )
        if 0 < self._beta < 0.02:
            _checks.warn(
                f"a reliability index of {beta:g} is a probability of nearly 0.5. If {beta:g} is "
                "a probability, give it without ReliabilityIndex"
            )

    def getValue(self) -> float:
        """Return β."""
        return self._beta

    def getProbability(self) -> float:
        """Return the failure probability that it stands for."""
        return float(ndtr(-self._beta))

    def getPeriod(self) -> float | None:
        """Return the reference period in years, or None."""
        return self._period

    def convert(self, period: float) -> ReliabilityIndex:
        """Return the same target for another reference period, in years.

        It takes failures in separate years to be independent, as EN 1990 does in its Annex C.
        """
        if self._period is None:
            raise ValueError(
                "this index has no reference period to convert from: give it one, as in "
                f"ReliabilityIndex({self._beta:g}, period=50)"
            )
        log_survival = log_ndtr(self._beta) * _checked_period(period) / self._period
        return ReliabilityIndex(float(-ndtri(-np.expm1(log_survival))), period)

    def __repr__(self) -> str:
        period = "" if self._period is None else f", period={self._period:g}"
        return f"ReliabilityIndex({self._beta:g}{period})"


def _checked_period(period: Any) -> float:
    return _checks.positive(_checks.number(period, "the period"), "the period")


def period_of(target: Any) -> float | None:
    return target.getPeriod() if isinstance(target, ReliabilityIndex) else None


Target = Union[float, ReliabilityIndex]


def target_value(target: Any, name: str, probability: bool) -> float:
    """The target as a checked number. `probability` says whether the quantity is one."""
    if isinstance(target, ReliabilityIndex):
        if not probability:
            raise ValueError(f"{name} is a ReliabilityIndex, but this result is no probability")
        return target.getProbability()
    value = _checks.number(target, name)
    if probability and not 0 <= value <= 1:
        message = f"{name} must be a probability, in [0, 1], got {value:g}"
        if 1 < value < 10:
            message += (
                f"; a reliability index of {value:g} is a probability of {ndtr(-value):.3g}: "
                f"write otniss.ReliabilityIndex({value:g})"
            )
        raise ValueError(message)
    return value
