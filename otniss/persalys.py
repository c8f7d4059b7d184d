"""From a Persalys study to otniss. Persalys itself is never imported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import openturns as ot

from ._compat import block_copula, joint_distribution
from ._names import unknown_name


def fromPersalys(
    limitState: Any, constants: Sequence[str] = ()
) -> tuple[ot.ThresholdEvent, ot.Distribution]:
    """Turn a Persalys limit state into an event and its named inputs.

    Deterministic inputs keep their values in the study. The distribution carries the study's
    names, so that ``"R.mu"`` names a parameter for :class:`ImpreciseDistribution`.

    Parameters
    ----------
    limitState : ``persalys.LimitState``
    constants : sequence of str
        Deterministic inputs that stay inputs, after the stochastic ones and with a Dirac
        distribution. Each name is then a key for :class:`ImpreciseDistribution`: a constant in an
        interval.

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
    if constants := [constants] if isinstance(constants, str) else list(constants):
        function, distribution = _with_constants(limitState, distribution, constants)
    output = ot.CompositeRandomVector(function, ot.RandomVector(distribution))
    return ot.ThresholdEvent(
        output, limitState.getOperator(), limitState.getThreshold()
    ), distribution


def _with_constants(
    limit_state: Any, distribution: ot.Distribution, constants: list[str]
) -> tuple[ot.Function, ot.Distribution]:
    model, random = limit_state.getPhysicalModel(), list(distribution.getDescription())
    values = {variable.getName(): variable.getValue() for variable in model.getInputs()}
    fixed = [name for name in values if name not in random]
    for name in constants:
        if name not in fixed or constants.count(name) > 1:
            raise unknown_name(name, fixed, "deterministic input, or one named twice:")
    names = random + constants
    # The study's function takes every input, in the study's order.
    rows = [[float(name == other) for other in names] for name in values]
    rest = [0.0 if name in names else value for name, value in values.items()]
    spread = ot.LinearFunction([0.0] * len(names), rest, ot.Matrix(rows))
    function = ot.Function(
        ot.ComposedFunction(model.getFunction([limit_state.getOutputName()]), spread)
    )
    function.setInputDescription(names)
    function.setOutputDescription([limit_state.getOutputName()])
    marginals = [distribution.getMarginal(i) for i in range(len(random))]
    copula = None
    if not distribution.hasIndependentCopula():
        copula = block_copula([distribution.getCopula(), ot.IndependentCopula(len(constants))])
    joint = joint_distribution(marginals + [ot.Dirac(values[name]) for name in constants], copula)
    joint.setDescription(names)
    return function, ot.Distribution(joint)
