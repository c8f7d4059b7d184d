"""The mean at which a law of a given spread has a given median."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot
from scipy.optimize import brentq

from .._compat import REFUSALS
from .._openturns import class_name
from .._typing import Array
from .forms import ALIASES, FAMILIES, family_of
from .moments import many_with_moments, with_moments

_SECANTS, _TOLERANCE = 8, 1e-11
#: Stands for the misfit at a mean that no such law has.
_NO_LAW = 1e3


def _median(law: ot.Distribution, mean: float, std: float) -> float:
    values = with_moments(law, np.array(law.getParameter()), mean, std)
    if not _has_form(law):
        return getattr(ot, class_name(law))(*values.tolist()).computeQuantile(0.5)[0]
    if not np.isfinite(median := float(_of_form(class_name(law), values))):
        raise ValueError("there is no such distribution")
    return median


def _has_form(law: ot.Distribution) -> bool:
    return class_name(law) in (*FAMILIES, *ALIASES)


def _of_form(name: str, values: Any) -> Array:
    family, native = family_of(name)
    with np.errstate(all="ignore"):
        return family.from_score(np.zeros(()), *native(*values))


def _one(law: ot.Distribution, median: float, std: float, cov: float) -> float:
    """A mean lies within one deviation of the median."""
    reach = std or abs(median) * (cov / (1 - cov) if cov < 0.9 else 10 * cov)

    def misfit(step: float) -> float:
        mean = median + step * reach
        try:
            return (_median(law, mean, std or cov * abs(mean)) - median) / reach
        except REFUSALS:
            return _NO_LAW * (1 if step > 0 else -1)

    low = -1.0 if std else -abs(median) * cov / (1 + cov) / (reach or 1)
    ends = (low, 1.0) if median >= 0 else (-1.0, -low)
    if reach > 0 and misfit(ends[0]) < 0 < misfit(ends[1]):
        step = brentq(misfit, *ends, xtol=1e-14)
        if abs(misfit(step)) < 1e-6:
            return median + step * reach
    raise ValueError(f"no {class_name(law)} distribution of this spread has the median {median:g}")


def mean_at_median(law: ot.Distribution, median: Any, std: Any, cov: Any) -> Any:
    """One of `std` and `cov` is 0. Many at once go by secants, and singly where those fail."""
    if not np.ndim(median):
        return _one(law, median, std, cov)
    median, std, cov = np.broadcast_arrays(median, std, cov)
    scale = std + cov * abs(median)

    def misfits(means: Array) -> Array:
        values = many_with_moments(law, means, std + cov * abs(means)) if _has_form(law) else None
        return np.nan * means if values is None else _of_form(class_name(law), values) - median

    last, means = median, median + 0.1 * scale
    before, misfit = misfits(last), misfits(means)
    for _ in range(_SECANTS):
        with np.errstate(all="ignore"):
            steps = np.where(
                abs(misfit) < _TOLERANCE * scale, 0, misfit * (means - last) / (misfit - before)
            )
        last, before, means = means, misfit, means - steps
        misfit = misfits(means)
    for row in np.flatnonzero(~(abs(misfit) < 1e3 * _TOLERANCE * scale)):
        means[row] = _one(law, median[row], std[row], cov[row])
    return means
