"""The kinds of process that compete for a set of values, and the search for the best of each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import openturns as ot

from .._typing import Array
from .likelihood import Factored, fit_scales
from .process import (
    NUGGET,
    PLANE,
    Process,
    Trend,
    correlation_matrix,
    covariance_model,
    trend_terms,
)
from .scaling import InputScaling, OutputScaling
from .surrogate import Surrogate

#: Smooth models favour the first, and kinks the last.
SMOOTHNESSES = (np.inf, 1.5)
#: What a choice that is fitted to the data must gain in log-likelihood: a warp of the output, for
#: being the best of many; and turned axes, for each input.
WARP_COST, _TURN_COST = 5.0, 3.5
#: A warp or noise can only show among so many more values than inputs.
SPARE = 5
#: The scale of what bends a plane, for each input: it is a quadratic over the whole range.
_BENDING = 8.0


@dataclass(frozen=True)
class Family:
    """A process but for its data. `cost` is what its choices take from its likelihood."""

    inputs: InputScaling
    output: OutputScaling
    covariance: ot.CovarianceModel
    basis: Trend = None
    cost: float = 0.0
    noisy: bool = False

    def _factored(self, x: Array) -> Factored:
        z, covariance = self.inputs(x), self.covariance
        matrix = correlation_matrix(covariance, z, z)
        return Factored(matrix, trend_terms(self.basis, z), covariance.getNuggetFactor())

    def scores(self, x: Array, values: Array, outputs: list[OutputScaling]) -> Array:
        """Its log-evidence under each scaling of the output."""
        factored, table = self._factored(x), np.column_stack([o(values) for o in outputs])
        evidence = factored.plane_evidence if self.basis is PLANE else factored.log_likelihood
        own = [o.log_slopes(values).sum() - WARP_COST * bool(o.warp) for o in outputs]
        return evidence(table) + own - self.cost

    def warped(self, x: Array, values: Array, outputs: list[OutputScaling]) -> Family:
        """With the scaling of the output that suits it best. The first is the plain one."""
        outputs = outputs if len(x) >= x.shape[1] + SPARE else outputs[:1]
        return replace(self, output=outputs[np.argmax(self.scores(x, values, outputs))])

    def given(self, x: Array, values: Array) -> Surrogate:
        process = Process(self.inputs(x), self.output(values), self.covariance, self.basis)
        score = float(self.scores(x, values, [self.output])[0])
        scatter = process.amplitude * process.nugget**0.5 * self.noisy
        return Surrogate(process, self.inputs, self.output, score, noise=scatter)

    def searched(self, x: Array, values: Array, smoothness: float, tilted: int = 0) -> Family:
        """With the likeliest scales of a kernel, starting from its own."""
        z, y = self.inputs(x), self.output(values)
        last = np.log([*self.covariance.getScale(), self.covariance.getNuggetFactor()])
        terms = trend_terms(self.basis, z)
        logs, score, turn = fit_scales(z, y, terms, smoothness, last, self.noisy, tilted)
        inputs = self.inputs
        if inputs.axes is not None:
            inputs = replace(inputs, axes=inputs.axes @ turn)
        covariance = covariance_model(smoothness, np.exp(logs[:-1]), float(np.exp(logs[-1])))
        found = replace(self, inputs=inputs, covariance=covariance)
        cost = float(found._factored(x).log_likelihood(y)) - score  # noqa: SLF001
        return replace(found, cost=cost + _TURN_COST * z.shape[1] * (inputs.axes is not None))

    def turned(self, x: Array, values: Array) -> Family:
        """A scale for each input cannot follow a ridge that runs across them. So the axes become
        the eigenvectors of its own gradients at the calls, the steepest first."""
        process, size = self.given(x, values).process, x.shape[1]
        ahead, behind = (
            (process.x[:, None] + step * np.eye(size)).reshape(-1, size) for step in (0.02, -0.02)
        )
        slopes = (process.mean(ahead) - process.mean(behind)).reshape(-1, size)
        slopes = slopes if self.inputs.axes is None else slopes @ self.inputs.axes.T
        # Each point has the same say, or the steepest mode would hide the others.
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        covariance = ot.CovarianceModel(self.covariance)
        covariance.setScale(np.sort(process.scales).tolist())
        inputs = replace(self.inputs, axes=np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1])
        return replace(self, inputs=inputs, covariance=covariance, basis=None)


def plane(inputs: InputScaling, output: OutputScaling) -> Family:
    """A plane that may bend. It needs no search, and knows a flat mode from two spare calls."""
    size = len(inputs.centre)
    covariance = covariance_model(np.inf, np.full(size, _BENDING * size**0.5), NUGGET)
    return Family(inputs, output, covariance, PLANE)
