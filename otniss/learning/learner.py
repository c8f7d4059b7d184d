"""The loop of active learning, and its learning functions.

Each published function gives an urgency, which is positive where a point still needs a call. `gap`
is the predicted mean less the threshold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.special import ndtr

from .._arrays import Array, thinned
from ..kriging.system_surrogate import Surrogate
from ..model.control import Stop
from .calls import Calls
from .settings import MOST_TRAINING_POINTS, Options, default_budget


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
    correlations: Array, risks: Array, count: int, noise: Array, keep_first: bool
) -> list[int]:
    """The rows of `count` points whose values would remove the most error, each given the ones
    before it: a greedy stepwise uncertainty reduction.

    The error at a point is `risks`, and falls as its standard deviation does. So a point that is
    correlated with many uncertain ones is worth more than the most uncertain. `noise` is the
    variance of a call at each point, over that of its prediction.
    """
    covariance = correlations
    chosen: list[int] = []
    for _ in range(min(count, len(risks))):
        variances = np.maximum(np.diag(covariance), 1e-10)
        # Once rounding is all that is left, it would grow without end.
        limits = np.sqrt(np.outer(variances, variances))
        covariance = np.clip(covariance, -limits, limits)
        left = np.sqrt(1 - np.minimum(covariance**2 / np.outer(variances + noise, variances), 1))
        gains = (1 - left) @ risks
        gains[chosen] = -1
        best = 0 if keep_first and not chosen else int(np.argmax(gains))
        chosen.append(best)
        risks = risks * left[best]
        column = covariance[best]
        covariance = covariance - np.outer(column, column) / (variances + noise)[best]
    return chosen


class Assessed(Protocol):
    """What the loop needs to know of a surrogate under one goal."""

    @property
    def error(self) -> float:
        """The relative standard error that the surrogate leaves."""

    @property
    def surrogate(self) -> Surrogate: ...

    def candidates(self) -> tuple[Array, Array]:
        """Points for a call, and the part of the squared error that lies at each."""


A = TypeVar("A", bound=Assessed)


class Learner(Generic[A]):
    """The loop. A subclass fits the calls, assesses the fit, and may ask for test points.

    Each batch holds the test points, and is filled with *picks*: points that reduce the error most.

    The budget only limits the model's calls. So when it ends, the run goes on, and `unfinished`
    says why learning could not.
    """

    def __init__(self, options: Options, calls: Calls, rng: np.random.Generator) -> None:
        self.options = options
        self.calls = calls
        self.control = calls.control
        self.rng = rng
        self._default_budget = bool(np.isinf(self.control.maximum_calls))
        if self._default_budget:
            self.control.maximum_calls = default_budget(calls.density.inputs) * calls.model.cost
        self.unfinished = ""
        #: The number of picks since the error was last large.
        self._confirmed = 0

    @property
    def fitted(self) -> int:
        """The number of calls that the surrogate rests on."""
        return len(self.calls)

    @property
    def allowed_error(self) -> float:
        return self.options.allowed_error(self.fitted)

    def _assess(self, upto: int | None = None) -> Sequence[A]:
        """Fit the first `upto` calls, or all, and assess that fit for each goal."""
        raise NotImplementedError

    def _test_points(self, assessments: Sequence[A], converged: bool) -> tuple[Array, int]:
        """Points that are due whatever the error is; and how many, from the first on, may get no
        value."""
        raise NotImplementedError

    def _call(self, points: Array, optional: int, picked: int, assessments: Sequence[A]) -> None:
        """Call a batch, whose last `picked` points are picks."""
        self.calls.add(points, optional)

    def state(self) -> dict[str, Any]:
        """What `start` needs to go on with an external model, as JSON values."""
        points = self.calls.requested
        held_out = np.flatnonzero(self.calls.is_held_out(points))
        return {"points": points.tolist(), "aside": held_out.tolist(), "confirmed": self._confirmed}

    def start(self, size: int, state: dict[str, Any] | None) -> None:
        """Call an initial design of about this size. With the `state` of an earlier attempt, its
        answers are looked up instead: another machine would not ask for the same points."""
        calls, batch = self.calls, self.options.batch
        size = math.ceil((self.options.initial or size) / batch) * batch
        with self.control.stoppable():
            if state is not None and len(points := np.array(state["points"])):
                calls.lenient = True
                self._confirmed = state.get("confirmed", 0)
                calls.hold_out(points[[i for i in state.get("aside", []) if i < len(points)]])
                calls.add(self._affordable(points))
            if not len(calls.requested) or len(calls) < 3:
                calls.add(self._affordable(calls.first_points(size, self.rng)))
            if not len(calls):
                self.control.halt(self.unfinished or "the model gave no value at any point")
                raise Stop
            # Predictions of the later calls from the earlier ones calibrate the variance.
            if len(calls) > size:
                step = max(batch, len(calls) // 8)
                for upto in sorted({max(len(calls) - k * step, size) for k in (1, 2)}):
                    if max(own.error for own in self._assess(upto)) < self.allowed_error:
                        self._confirmed = max(self._confirmed, 1)

    def _affordable(self, points: Array) -> Array:
        """As many of the points as the limits allow."""
        if self.fitted >= MOST_TRAINING_POINTS:
            count = 0
            limit = f"{MOST_TRAINING_POINTS} training points"
        else:
            count = int(min(self.control.remaining // self.calls.model.cost, len(points)))
            limit = f"{self.control.maximum_calls:.0f} model calls"
        if count < len(points):
            self.unfinished = self.unfinished or f"the limit of {limit} was reached"
        return points[: max(count, 0)]

    def learn(self, confirmations: int) -> Sequence[A]:
        """Call batches until the error is small enough, `confirmations` picks have borne that out,
        and every test has passed. It returns the last assessments."""
        cost = self.calls.model.cost
        with self.control.stoppable():
            while len(self.calls) and not self.control.reason:
                assessments = self._assess()
                error = max(own.error for own in assessments)
                allowed = self.allowed_error
                nearly = error < 2 * allowed
                if not nearly:
                    self._confirmed = 0
                converged = error < allowed and self._confirmed >= confirmations
                tests, optional = self._test_points(assessments, converged)
                # A stricter threshold only counts after the tests, so the same calls come first.
                converged = converged and (len(tests) > 0 or error < self.options.strict_threshold)
                picks = self._picks(assessments, self._picks_due(len(tests), converged))
                if not len(points := np.vstack([tests, picks])):
                    return assessments
                if converged and self.control.remaining >= len(tests) * cost:
                    # Picks that only fill the batch may be dropped without a warning.
                    points = points[: int(self.control.remaining // cost)]
                if not len(points := self._affordable(points)):
                    return assessments
                picked = max(len(points) - len(tests), 0)
                if nearly:
                    self._confirmed += picked
                self.unfinished = ""  # The next round tells whether more were needed.
                self._call(points, optional, picked, assessments)
        return self._assess() if len(self.calls) > 2 else []

    def _picks_due(self, tests: int, converged: bool) -> int:
        """The number that fills the batch. One call changes little among many, so rounds grow."""
        batch = self.options.batch
        if tests or converged:
            return -tests % batch
        step = (self.fitted - self.calls.density.inputs) // 12
        return batch * max(step // batch // (1 if batch == 1 else 2), 1)

    def _picks(self, assessments: Sequence[A], count: int) -> Array:
        """Up to `count` new points, first for the goal of the greatest error."""
        picks = self.calls.no_points
        unmet = sum(own.error > self.allowed_error for own in assessments)
        for assessment in sorted(assessments, key=lambda own: -own.error):
            if (left := count - len(picks)) <= 0:
                break
            x, risks = assessment.candidates()
            # Heavy points stay, and light ones are drawn: each then stands for those that are not.
            rows, chances = thinned(risks, max(300, 3 * count), self.rng.random())
            new = self.calls.is_new(x[rows])
            quota = left if unmet < 2 else min(math.ceil(count / unmet), left)
            weights = risks[rows] / chances
            best = best_points(assessment.surrogate, x[rows[new]], weights[new], quota)
            picks = self.calls.distinct(np.vstack([picks, best]))
        return picks[:count]


def best_points(
    surrogate: Surrogate, x: Array, risks: Array, count: int, keep_first: bool = False
) -> Array:
    """The `most_informative` of the candidates `x`."""
    if not len(x):
        return x
    correlations = surrogate.correlations(x, surrogate.predict(x)[0], across_outputs=False)
    noise = surrogate.observation_noise(x)
    return x[most_informative(correlations, risks, count, noise, keep_first)]
