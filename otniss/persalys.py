"""From a Persalys study to otniss. Persalys itself is never imported."""

from __future__ import annotations

from typing import Any

import openturns as ot


def fromPersalys(limitState: Any) -> tuple[ot.ThresholdEvent, ot.Distribution]:
    """Turn a Persalys limit state into an event and its named inputs.

    Deterministic inputs keep their values in the study. The distribution carries the study's
    names, so that ``"R.mu"`` names a parameter for :class:`ImpreciseDistribution`.

    Parameters
    ----------
    limitState : ``persalys.LimitState``

    Returns
    -------
    event : :class:`openturns.ThresholdEvent`
    distribution : :class:`openturns.Distribution`
        The stochastic inputs, with their copula.
    """
    needed = ("getPhysicalModel", "getOutputName", "getOperator", "getThreshold")
    if not all(hasattr(limitState, name) for name in needed):
        raise TypeError(f"expected a persalys.LimitState, got {type(limitState).__name__}")
    model = limitState.getPhysicalModel()
    names = list(model.getStochasticInputNames())
    if not names:
        raise ValueError("the Persalys model has no stochastic input: give some a distribution")
    distribution = ot.Distribution(model.getDistribution())
    distribution.setDescription(names)
    function = model.getRestrictedFunction([limitState.getOutputName()])
    output = ot.CompositeRandomVector(function, ot.RandomVector(distribution))
    return ot.ThresholdEvent(
        output, limitState.getOperator(), limitState.getThreshold()
    ), distribution
