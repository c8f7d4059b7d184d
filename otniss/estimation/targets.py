"""A target, stated as a value or as a reliability index."""

from __future__ import annotations

from typing import Any, Union

from scipy.special import ndtr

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

    Examples
    --------
    >>> import otniss
    >>> print(f"{otniss.ReliabilityIndex(3.8).getProbability():.2e}")
    7.23e-05
    """

    def __init__(self, beta: float) -> None:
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

    def __repr__(self) -> str:
        return f"ReliabilityIndex({self._beta:g})"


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
