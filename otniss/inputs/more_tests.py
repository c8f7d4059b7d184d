"""The θ that fits the data best, and the box that more tests which agree with them would leave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._openturns import class_name
from .._typing import Array
from ..laws.inputs import Inputs
from ..laws.rivals import Rivals
from ..parameters.space import ParameterSpace
from .confidence import is_approximate, labelled, refitted
from .from_sample import level_of_one
from .measurements import Measurements, measurements_of


def _fits(inputs: Inputs, name: str) -> list[tuple[str, Any]]:
    """Each family that was fitted to an input: how its parameters' names begin, and its law."""
    if isinstance(rivals := inputs.given.get(name), Rivals):
        pairs = zip(rivals.labels, rivals.members)
        return [(f"{name}.{label}.", member.structure.source.origin) for label, member in pairs]
    return [(f"{name}.", inputs.structure.source.origin.getMarginal(inputs.variables.index(name)))]


def approximate(inputs: Inputs) -> list[str]:
    """The fitted inputs whose confidence level is only approximate."""
    return [
        name
        for name in inputs.data
        if inputs.variables.index(name) not in inputs.cells
        and any(
            is_approximate(measurements_of(inputs, name), f"{class_name(law)}Factory")
            for _, law in _fits(inputs, name)
        )
    ]


def _owned(space: ParameterSpace, prefix: str, law: Any) -> dict[str, int]:
    names = {label: prefix + label for label in labelled(law, True)}
    return {label: space.index(name) for label, name in names.items() if name in space.names}


def _akaike(member: Inputs, data: Measurements) -> float:
    law, theta = member.structure.marginal(0), member.space.center.copy()
    origin = member.structure.source.origin
    for label, i in _owned(member.space, f"{member.variables[0]}.", origin).items():
        theta[i] = labelled(origin, True)[label]
    beyond = ndtr(-data.sides * law.score(data.values, theta[None], True))[data.sides != 0]
    logs = np.r_[law.log_pdf(data.exact, theta[None], True), np.log(beyond + 1e-300)]
    return member.space.size - logs.sum()


def best_fit(inputs: Inputs, others: Array) -> Array:
    """`others` gives the parameters that have no data."""
    theta, space = others.copy(), inputs.space
    for name in inputs.data:
        for prefix, law in _fits(inputs, name):
            for label, i in _owned(space, prefix, law).items():
                theta[i] = np.clip(labelled(law, True)[label], space.low[i], space.high[i])
        if isinstance(rivals := inputs.given.get(name), Rivals):
            scores = [_akaike(member, measurements_of(inputs, name)) for member in rivals.members]
            theta[space.index(f"{name}.family")] = np.argmin(scores)
    return theta


def ends_after(
    inputs: Inputs, space: ParameterSpace, names: Sequence[str], tests: float
) -> tuple[Array, Array]:
    """Within `space`, after so many more tests of each named input. Every rival family stays."""
    ends, best = np.array([inputs.space.low, inputs.space.high]), best_fit(inputs, space.center)
    for name in names:
        data, rivals = measurements_of(inputs, name), name in inputs.given
        level, size = level_of_one(inputs.level, len(inputs.data), rivals), len(data.values) + tests
        for prefix, law in _fits(inputs, name):
            owned = _owned(space, prefix, law)
            found = {} if math.isinf(tests) else refitted(name, data, law, owned, level, int(size))
            for label, i in owned.items():
                shrunk = best[i] + (ends[:, i] - best[i]) * math.sqrt(len(data.values) / size)
                ends[:, i] = found.get(label, shrunk)
    low, high = np.clip(ends, space.low, space.high)
    return low, high
