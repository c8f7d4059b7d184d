"""From a Persalys study to otniss. Persalys itself is never imported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import openturns as ot

from ._compat import block_copula, joint_distribution
from ._names import unknown_name


def fromPersalys(limitState: Any, constants: Sequence[str] = ()) -> tuple[Any, ot.Distribution]:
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
        Or a union or an intersection of such, for a limit state of several outputs.
    distribution : :class:`openturns.Distribution`
        The stochastic inputs, with their copula.
    """
    needed = ("getPhysicalModel", "getOperator", "getThreshold")
    if not all(hasattr(limitState, name) for name in needed):
        raise TypeError(f"expected a persalys.LimitState, got {type(limitState).__name__}")
    model = limitState.getPhysicalModel()
    names = list(model.getStochasticInputNames())
    if not names:
        raise ValueError("the Persalys model has no stochastic input: give some a distribution")
    distribution = ot.Distribution(model.getDistribution())
    distribution.setDescription(names)
    conditions = _conditions(limitState)
    outputs = list(dict.fromkeys(name for name, *_ in conditions))
    function = model.getRestrictedFunction(outputs)
    constants = [constants] if isinstance(constants, str) else list(constants)
    if constants:
        function, distribution = _with_constants(model, outputs, distribution, constants)
    inputs = ot.RandomVector(distribution)
    if len(conditions) == 1:
        output = ot.CompositeRandomVector(function, inputs)
        return ot.ThresholdEvent(output, *conditions[0][1:]), distribution
    members = [
        ot.ThresholdEvent(
            ot.CompositeRandomVector(function.getMarginal(outputs.index(name)), inputs), *comparison
        )
        for name, *comparison in conditions
    ]
    system = ot.UnionEvent if limitState.getType() == limitState.Union else ot.IntersectionEvent
    return system(members), distribution


def _conditions(limit_state: Any) -> list[tuple[str, Any, float]]:
    """Each output with its operator and threshold. Up to Persalys 20.0 there is one."""
    if not hasattr(limit_state, "getOutputNames"):
        return [
            (limit_state.getOutputName(), limit_state.getOperator(), limit_state.getThreshold())
        ]
    return [
        (name, limit_state.getOperator(index), limit_state.getThreshold(index))
        for index, name in enumerate(limit_state.getOutputNames())
    ]


def _with_constants(
    model: Any, outputs: list[str], distribution: ot.Distribution, constants: list[str]
) -> tuple[ot.Function, ot.Distribution]:
    """The model and the distribution, with `constants` as further inputs."""
    random = list(distribution.getDescription())
    values = {variable.getName(): variable.getValue() for variable in model.getInputs()}
    fixed = [name for name in values if name not in random]
    for name in constants:
        if name not in fixed or constants.count(name) > 1:
            raise unknown_name(name, fixed, "deterministic input, or one named twice:")
    names = random + constants
    # The study's function takes every input, in the study's order.
    rows = [[float(name == other) for other in names] for name in values]
    rest = [0.0 if name in names else value for name, value in values.items()]
    all_inputs = ot.LinearFunction([0.0] * len(names), rest, ot.Matrix(rows))
    function = ot.Function(ot.ComposedFunction(model.getFunction(outputs), all_inputs))
    function.setInputDescription(names)
    function.setOutputDescription(outputs)
    marginals = [distribution.getMarginal(i) for i in range(len(random))]
    copula = None
    if not distribution.hasIndependentCopula():
        copula = block_copula([distribution.getCopula(), ot.IndependentCopula(len(constants))])
    joint = joint_distribution(marginals + [ot.Dirac(values[name]) for name in constants], copula)
    joint.setDescription(names)
    return function, ot.Distribution(joint)
