"""A confidence box by parametric bootstrap, for a family that has no formulas."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._compat import REFUSALS, parameter_names
from .._openturns import limits
from .._typing import Array
from .simulated_samples import BOOTSTRAPS, LARGEST_SIMULATED, shrinkage, simulate

#: A fitted law, and an interval for each of its parameters.
Fit = tuple[ot.Distribution, dict[str, tuple[float, float]]]


def bootstrap(name: str, data: Array, factory: Any, level: float) -> Fit:
    """The hull of the percentile and the basic intervals, each a Bonferroni share of `level`."""
    try:
        fitted = factory.build(ot.Sample(data[:, None]))
    except REFUSALS as error:
        raise ValueError(f"{factory.getClassName()} cannot fit {name!r}: {error}") from error
    estimate = np.array(fitted.getParameter())
    draws = []
    for row in simulate(fitted, len(data), BOOTSTRAPS):
        try:
            draws.append(factory.build(ot.Sample(row[:, None])).getParameter())
        except REFUSALS:  # A resample may be degenerate: all zeros from a Poisson law, say.
            continue
    refits = np.array([list(draw) for draw in draws if len(draw) == len(estimate)])
    if len(refits) < BOOTSTRAPS / 2:
        raise ValueError(
            f"too few points for {name!r}: {factory.getClassName()} fails on most refits"
        )
    supports = {
        np.array(limits(factory.build(row.tolist()).getRange())).tobytes() for row in refits[:20]
    }
    if len(supports) > 1:
        raise ValueError(
            f"{factory.getClassName()} estimates an end of the support of {name!r}, for which no "
            "bootstrap gives a confidence interval. Fix the ends with setKnownParameter, or choose "
            "another family"
        )
    if len(data) > LARGEST_SIMULATED:
        refits = estimate + (refits - estimate) * shrinkage(len(data))
    failed = BOOTSTRAPS - len(refits)
    lost = f"; {failed} of its {BOOTSTRAPS} refits failed, and are left out" if failed else ""
    _checks.warn(
        f"the box of {name!r} comes from a parametric bootstrap of {factory.getClassName()}, so "
        f"with {len(data)} points its confidence level is only approximate{lost}"
    )
    estimated = [i for i in range(len(estimate)) if np.ptp(refits[:, i]) > 0]
    tail = (1 - level) / (2 * max(len(estimated), 1))
    intervals, labels = {}, [label.removesuffix("_0") for label in parameter_names(fitted)]
    for i in estimated:
        ends = np.quantile(refits[:, i], [tail, 1 - tail])
        mirrored = [*(2 * estimate[i] - ends), *(estimate[i] ** 2 / ends if ends[0] > 0 else [])]
        valid = [end for end in mirrored if _accepts(factory, estimate, i, end)]
        intervals[labels[i]] = (min(*ends, *valid), max(*ends, *valid))
    return fitted, intervals


def _accepts(factory: Any, estimate: Array, index: int, value: float) -> bool:
    try:
        factory.build(np.where(np.arange(len(estimate)) == index, value, estimate).tolist())
    except REFUSALS:
        return False
    return True
