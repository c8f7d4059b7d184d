"""Learning functions. Each gives every point an urgency; learning stops once none is positive."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._typing import Array


def u_urgency(gap: Array, sigma: Array, threshold: float, tolerance: float) -> Array:
    """U = |μ - b| / σ, of Echard et al., *AK-MCS*, as in section 3 of Wei et al., part II."""
    return threshold - abs(gap) / sigma


def eff_urgency(gap: Array, sigma: Array, threshold: float, tolerance: float) -> Array:
    """The expected feasibility E[max(2σ - |g - b|, 0)] of Bichon et al., *Efficient global
    reliability analysis for nonlinear implicit performance functions*."""

    def excess(z: Array) -> Array:
        return z * ndtr(z) + np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)

    z = -abs(gap) / sigma
    return sigma * (excess(z + 2) - 2 * excess(z) + excess(z - 2)) - threshold


def eta_urgency(gap: Array, sigma: Array, threshold: float, tolerance: float) -> Array:
    """η = P(|g - μ| < ε) at a root, equation (19) of Song et al."""
    return threshold - (2 * ndtr(tolerance / sigma) - 1)


PUBLISHED = {"U": u_urgency, "EFF": eff_urgency, "eta": eta_urgency}


def most_informative(
    correlations: Array, risks: Array, count: int, blur: Array | float = 0.0, lead: bool = False
) -> list[int]:
    """The points whose values would remove the most error, each given the ones before it.

    The error at a point is `risks`, and falls as its deviation does. A point that is correlated
    with many uncertain ones is worth more than the most uncertain. `blur` is the variance of a call
    at each point, over that of its prediction. With `lead`, the first row is taken first.
    """
    covariance, chosen = correlations, list[int]()
    for _ in range(min(count, len(risks))):
        variances = np.maximum(np.diag(covariance), 1e-10)
        # Once rounding is all that is left, it would grow without end.
        limits = np.sqrt(np.outer(variances, variances))
        covariance = np.clip(covariance, -limits, limits)
        left = np.sqrt(1 - np.minimum(covariance**2 / np.outer(variances + blur, variances), 1))
        gains = (1 - left) @ risks
        gains[chosen] = -1
        chosen.append(best := 0 if lead and not chosen else int(np.argmax(gains)))
        risks, column = risks * left[best], covariance[best]
        covariance = covariance - np.outer(column, column) / (variances + blur)[best]
    return chosen
