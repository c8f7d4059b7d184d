"""Choosing and fitting the Gaussian process, on OpenTURNS' likelihood."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import openturns as ot
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from .._compat import process_fitter, process_likelihood
from .._typing import Array
from .process import Process, constant_basis, covariance_model
from .scaling import InputScaling, OutputScaling, output_scalings

#: Smooth models favour the first, and kinks the last.
SMOOTHNESSES = (np.inf, 2.5, 1.5)
_SCALE_RANGE = (0.3, 300.0)
#: A weak prior on each log-scale, without which a few points can be fitted with false certainty.
_PRIOR_SCALE, _PRIOR_SPREAD = 6.0, 1.5
_CLOSEST = 1e-4


@dataclass(frozen=True)
class Surrogate:
    """A process with its scalings. Its values are scaled margins, which fail at or below 0."""

    process: Process
    inputs: InputScaling
    output: OutputScaling
    score: float = 0.0

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.process.predict(self.inputs(x))

    def margins(self, x: Array) -> Array:
        """The mean prediction, in the units of the model."""
        return self.output.inverse(self.process.mean(self.inputs(x)))


def distinct_rows(z: Array) -> Array:
    """The rows that do not nearly repeat an earlier one."""
    return ~np.triu(cdist(z, z) < _CLOSEST, 1).any(axis=0)


def repeats(margins: Array) -> Array:
    """How many points share each point's value."""
    _, inverse, counts = np.unique(margins, return_inverse=True, return_counts=True)
    return counts[inverse]


def _learnable(margins: Array) -> Array:
    """Infinite values are capped, and a plateau at the threshold is moved off it.

    Otherwise each of its points would be learned as an exact point of the boundary.
    """
    finite = abs(margins) < 1e290
    largest = abs(margins[finite]).max(initial=0)
    flat = (repeats(margins) > 1) & (abs(margins) <= max(1e-4 * largest, 1e-150))
    others = abs(margins[finite & ~flat & (margins != 0)])
    step = np.median(others) / 4 if len(others) else 1.0
    cap = 2 * max(largest, step)
    return np.where(flat, np.where(margins <= 0, -step, step), np.clip(margins, -cap, cap))


def _fit_scales(
    z: Array, y: Array, smoothness: float, basis: ot.Basis, starts: list[Array]
) -> tuple:
    """The best log-scales and their score.

    The search runs on logarithms, which OpenTURNS' own optimiser does not: scales span decades.
    """
    model = covariance_model(smoothness, np.full(z.shape[1], _SCALE_RANGE[0]))
    fitter = process_fitter(ot.Sample(z), ot.Sample(y[:, None]), model, basis)
    likelihood = process_likelihood(fitter)

    def cost(logs: Array) -> float:
        try:
            value = likelihood(np.exp(logs).tolist())[0]
        except Exception:
            value = np.nan
        prior = 0.5 * (((logs - np.log(_PRIOR_SCALE)) / _PRIOR_SPREAD) ** 2).sum()
        return prior - (value if abs(value) < 1e8 else -1e8)

    bounds = [np.log(_SCALE_RANGE)] * z.shape[1]
    options = {"eps": 1e-2, "maxiter": 25, "maxls": 6, "ftol": 1e-4, "gtol": 0.02}
    start = min(starts, key=cost)
    found = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, -float(found.fun)


class Fitter:
    """Remembers the scales of each candidate model, to start from at the next step."""

    def __init__(
        self,
        scalings: list[InputScaling],
        covariance: ot.CovarianceModel | None,
        basis: ot.Basis | None,
    ) -> None:
        self._scalings = scalings if covariance is None and basis is None else scalings[:1]
        self._covariance, self._basis = covariance, basis
        self._scales: dict[tuple, tuple[Array, float]] = {}
        self._fitted_size = 0

    def fit(self, x: Array, margins: Array) -> list[Surrogate]:
        """Every candidate, the likeliest first."""
        kept = distinct_rows(self._scalings[0](x))
        x, margins = x[kept], _learnable(margins[kept])
        outputs = output_scalings(margins)
        trend = constant_basis(x.shape[1]) if self._basis is None else self._basis
        if self._covariance is not None:
            return [self._fit_given(self._scalings[0], outputs[0], x, margins, trend)]
        # On many points one more changes the scales little, and a fit is slow.
        refit = len(x) <= 60 or len(x) > 1.08 * self._fitted_size
        self._fitted_size = len(x) if refit else self._fitted_size
        candidates = []
        for (index, inputs), output, smoothness in itertools.product(
            enumerate(self._scalings), outputs, SMOOTHNESSES
        ):
            key, z, y = (index, output.squashed, smoothness), inputs(x), output(margins)
            if refit or key not in self._scales:
                starts = [np.full(z.shape[1], np.log(scale)) for scale in (1.5, 5.0, 15.0)]
                starts += [self._scales[key][0]] if key in self._scales else []
                logs, score = _fit_scales(z, y, smoothness, trend, starts)
                self._scales[key] = logs, score + output.log_jacobian(margins)
            logs, score = self._scales[key]
            process = Process(z, y, covariance_model(smoothness, np.exp(logs)), self._basis)
            candidates.append(Surrogate(process, inputs, output, score))
        return sorted(candidates, key=lambda candidate: -candidate.score)

    def _fit_given(
        self, inputs: InputScaling, output: OutputScaling, x: Array, margins: Array, trend: ot.Basis
    ) -> Surrogate:
        """The user's model, with the parameters that it declares active."""
        z, y = inputs(x), output(margins)
        try:
            fitter = process_fitter(ot.Sample(z), ot.Sample(y[:, None]), self._covariance, trend)
            fitter.run()
            self._covariance = fitter.getResult().getCovarianceModel()
        except Exception as error:
            ot.Log.Info(f"otniss: a Kriging fit failed, so the last one is kept ({error})")
        return Surrogate(Process(z, y, self._covariance, self._basis), inputs, output)
