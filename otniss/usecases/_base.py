"""The base class of the use cases, and the parts of inputs and models that several share."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from .._arrays import Array, Values
from .._compat import joint_distribution
from ..inputs.distribution import ImpreciseDistribution


class UseCase:
    """A reliability problem with imprecise inputs; `key` names its entry in exact.json."""

    def __init__(
        self,
        model: ot.Function,
        box: ImpreciseDistribution,
        operator: Any,
        threshold: float,
        key: str = "",
    ) -> None:
        self.model = model
        self.box = box
        self.exact = json.loads(Path(__file__).with_name("exact.json").read_text()).get(key, {})
        self.distribution = box.getDistribution(box.getCenter())
        output = ot.CompositeRandomVector(model, ot.RandomVector(self.distribution))
        self.event = ot.ThresholdEvent(output, operator, threshold)


def named_inputs(marginals: Mapping[str, Any], copula: Any = None) -> ot.Distribution:
    """The joint distribution of these marginals, with their keys as its description."""
    distribution = joint_distribution(list(marginals.values()), copula)
    distribution.setDescription(list(marginals))
    return distribution


def normal_inputs_with_imprecise_variation(
    means: Mapping[str, float], ranges: Sequence[tuple[float, float]]
) -> ImpreciseDistribution:
    """Normal inputs of known means, whose coefficients of variation lie in intervals."""
    parameters = {f"{name}.cov": interval for name, interval in zip(means, ranges)}
    return ImpreciseDistribution.FromFunction(_NormalVariations(means), parameters)


class _NormalVariations:
    """A builder that pickles, which a closure does not."""

    def __init__(self, means: Mapping[str, float]) -> None:
        self.means = dict(means)

    def __call__(self, theta: Sequence[float]) -> ot.Distribution:
        pairs = zip(self.means.items(), theta)
        return named_inputs({name: ot.Normal(m, abs(m) * cov) for (name, m), cov in pairs})


def solver_model(
    solver: Callable[[Array], Array], inputs: Iterable[str], output: str, block_size: int
) -> ot.Function:
    """A model that hands at most `block_size` rows at a time to a solver of one value a row."""
    names = list(inputs)
    evaluate = partial(_solve_in_blocks, solver, block_size)
    model = ot.PythonFunction(len(names), 1, func_sample=evaluate)
    model.setInputDescription(names)
    model.setOutputDescription([output])
    return model


def _solve_in_blocks(solver: Callable[[Array], Array], block_size: int, sample: Values) -> Array:
    points = np.asarray(sample, dtype=float)
    outputs = np.empty((len(points), 1))
    for start in range(0, len(points), block_size):
        block = slice(start, start + block_size)
        outputs[block, 0] = solver(points[block])
    return outputs


def bar_stiffness(nodes: Array, bars: Iterable[Sequence[int]]) -> Array:
    """The stiffness matrix of pin-jointed bars with E A = 1, its unknowns ordered node by node."""
    stiffness = np.zeros((nodes.size, nodes.size))
    for start, end in bars:
        span = nodes[end] - nodes[start]
        length = np.linalg.norm(span)
        stretch = np.zeros(nodes.shape)
        stretch[start], stretch[end] = -span / length, span / length
        stiffness += np.outer(stretch, stretch) / length
    return stiffness
