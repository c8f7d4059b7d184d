"""The learning loop and its learning functions."""

from __future__ import annotations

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
    correlations: Array, risks: Array, count: int, blur: Array | float = 0.0, lead: bool = False
) -> list[int]:
    """The points whose values would remove the most error, each given the ones before it.

    The error at a point is `risks`, and falls as its deviation does. A point that is correlated
    with many uncertain ones is worth more than the most uncertain. `blur` is the variance of a call
    at each point, over that of its prediction. With `lead`, the first row is taken first.
    """
    covariance, chosen = correlations, list[int]()
    for _ in range(min(count, len(risks))):
        variances = np.maximum(np.diag(covariance), 1e-10)
        # Once rounding is all that is left, it would grow without end.
        limits = np.sqrt(np.outer(variances, variances))
        covariance = np.clip(covariance, -limits, limits)
        left = np.sqrt(1 - np.minimum(covariance**2 / np.outer(variances + blur, variances), 1))
        gains = (1 - left) @ risks
        gains[chosen] = -1
        chosen.append(best := 0 if lead and not chosen else int(np.argmax(gains)))
        risks, column = risks * left[best], covariance[best]
        covariance = covariance - np.outer(column, column) / (variances + blur)[best]
    return chosen


class Assessment(Protocol):
    """What a goal makes of a surrogate."""

    @property
    def error(self) -> float:
        """The relative standard error that the surrogate leaves."""

    @property
    def surrogate(self) -> Surrogate: ...

    def candidates(self) -> tuple[Array, Array]:
        """Points for a call, and the part of the squared error that lies at each."""


F = TypeVar("F", bound=Assessment)


class Learner(Generic[F]):
    """A subclass fits the calls and judges the fit in `_assess`, and may ask for tests of it.

    The budget only limits the model's calls. So when it ends, the run goes on, and `unfinished`
    says why learning could not.
    """

    def __init__(self, options: Options, calls: Calls, rng: np.random.Generator) -> None:
        self.options, self.calls, self.control, self.rng = options, calls, calls.control, rng
        self._own_budget = bool(np.isinf(self.control.maximum_calls))
        if self._own_budget:
            self.control.maximum_calls = default_budget(calls.density.inputs) * calls.model.cost
        self.unfinished, self._confirmed = "", 0

    @property
    def fitted(self) -> int:
        """The number of calls that the surrogate rests on."""
        return len(self.calls)

    def _assess(self, upto: int | None = None) -> Sequence[F]:
        """Fit the first so many calls, and judge that fit by each goal."""
        raise NotImplementedError

    def _tests(self, findings: Sequence[F], settled: bool) -> tuple[Array, int]:
        """Points that are due whatever the error is; and how many, from the first on, may get no
        value."""
        raise NotImplementedError

    def _call(self, points: Array, optional: int, picked: int, findings: Sequence[F]) -> None:
        """The last so many points are `picked`."""
        self.calls.add(points, optional)

    def state(self) -> dict[str, Any]:
        """What `start` needs to go on with an external model, as JSON values."""
        asked = self.calls.asked
        aside = [i for i, point in enumerate(asked) if point.tobytes() in self.calls.aside]
        return {"points": asked.tolist(), "aside": aside, "confirmed": self._confirmed}

    def start(self, size: int, state: dict[str, Any] | None) -> None:
        """Call a first design of about this size. With the `state` of an earlier attempt, its
        answers are looked up instead: another machine would not ask for the same points."""
        calls, batch = self.calls, self.options.batch
        size = -(-(self.options.initial or size) // batch) * batch
        with self.control.stoppable():
            if state is not None and len(points := np.array(state["points"])):
                calls.lenient, self._confirmed = True, state.get("confirmed", 0)
                aside = [i for i in state.get("aside", []) if i < len(points)]
                calls.aside |= {point.tobytes() for point in points[aside]}
                calls.add(self._affordable(points))
            if not len(calls.asked) or len(calls) < 3:
                calls.add(self._affordable(calls.first_points(size, self.rng)))
            if not len(calls):
                self.control.halt(self.unfinished or "the model gave no value at any point")
                raise Stop
            # Forecasts of the later calls from the earlier ones calibrate the variance.
            if len(calls) > size:
                step = max(batch, len(calls) // 8)
                for upto in sorted({max(len(calls) - k * step, size) for k in (1, 2)}):
                    if max(own.error for own in self._assess(upto)) < self.allowed_error:
                        self._confirmed = max(self._confirmed, 1)

    def _affordable(self, points: Array) -> Array:
        """As many as the limits allow."""
        paid = int(min(self.control.remaining // self.calls.model.cost, len(points)))
        if self.fitted >= MOST_TRAINING_POINTS:
            paid, limit = 0, f"{MOST_TRAINING_POINTS} training points"
        else:
            limit = f"{self.control.maximum_calls:.0f} model calls"
        if paid < len(points):
            self.unfinished = self.unfinished or f"the limit of {limit} was reached"
        return points[: max(paid, 0)]

    def learn(self, confirmations: int) -> Sequence[F]:
        """Until the error is small enough, so many picked calls have borne that out, and every
        test has passed. It returns the last findings."""
        with self.control.stoppable():
            while len(self.calls) and not self.control.reason:
                findings = self._assess()
                error, allowed = max(own.error for own in findings), self.allowed_error
                self._confirmed *= error < 2 * allowed
                settled = error < allowed and self._confirmed >= confirmations
                tests, optional = self._tests(findings, settled)
                settled &= bool(len(tests)) or error < self.options.strictest
                picks = self._picks(findings, self._picks_due(len(tests), settled), tests)
                if not len(points := np.vstack([tests, picks])):
                    return findings
                if settled and self.control.remaining >= len(tests) * self.calls.model.cost:
                    points = points[: int(self.control.remaining // self.calls.model.cost)]
                if not len(points := self._affordable(points)):
                    return findings
                picked = max(len(points) - len(tests), 0)
                self._confirmed += picked * (error < 2 * allowed)
                self.unfinished = ""  # The next round tells whether more were needed.
                self._call(points, optional, picked, findings)
        return self._assess() if len(self.calls) > 2 else []

    @property
    def allowed_error(self) -> float:
        return self.options.allowed_error(self.fitted)

    def _picks_due(self, tests: int, settled: bool) -> int:
        """Enough to fill the batch. One call changes little among many, so steps then grow."""
        batch = self.options.batch
        if tests or settled:
            return -tests % batch
        step = (self.fitted - self.calls.density.inputs) // 12
        return batch * max(step // batch // (1 if batch == 1 else 2), 1)

    def _picks(self, findings: Sequence[F], count: int, beside: Array) -> Array:
        """New points, for the goal whose error is greatest first."""
        picks = beside
        for finding in sorted(findings, key=lambda own: -own.error):
            if (left := count + len(beside) - len(picks)) <= 0:
                break
            x, risks = finding.candidates()
            # Heavy points stay, and light ones are drawn: each then stands for those that are not.
            rows, chances = thinned(risks, max(300, 3 * count), self.rng.random())
            new = self.calls.is_new(x[rows])
            rows, shares = rows[new], (risks[rows] / chances)[new]
            wanting = sum(own.error > self.allowed_error for own in findings)
            share = left if wanting < 2 else min(-(-count // wanting), left)
            picks = np.vstack([picks, best_points(finding.surrogate, x[rows], shares, share)])
            picks = np.vstack([beside, self.calls.distinct(picks[len(beside) :])])
        return picks[len(beside) : len(beside) + count]


def best_points(
    surrogate: Surrogate, x: Array, risks: Array, count: int, lead: bool = False
) -> Array:
    if not len(x):
        return x
    correlations = surrogate.correlations(x, surrogate.predict(x)[0], across_outputs=False)
    return x[most_informative(correlations, risks, count, surrogate.blur(x), lead)]
