"""Design: the cheapest values of some parameters that meet a target, whatever the others are.

`Designer` finds them on an estimate, without model calls. `confirmed_design` adds runs there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from scipy.optimize import minimize

from .. import _checks
from .._arrays import Array, tensor
from .._caveats import concerning, located, of_auxiliary_run
from ..densities.density import Local, fixed_points
from ..estimation.bounds import ParametricEstimate
from ..estimation.confidence_limit import Draws, at_draw, confidence_limit
from ..estimation.estimates import Estimate
from ..estimation.records import Record, combined
from ..estimation.search import UPPER
from ..sampling.problem import Analysis, Problem
from .estimates import probability_of
from .exploration import Exploration
from .survey import run_at_station, with_survey

#: The number of trial values for a design of one parameter.
_TRIALS = 21
#: The most steps of the search for where the target is just met.
_MAX_STEPS = 20
#: The share of the target that a design may leave unused.
_TOLERANCE = 0.003
#: The number of starts of a full search for the worst θ at a design. A quick search has none.
_STARTS = 2
#: The size of each confirming run in turn, as a multiple of the algorithm's size.
_SIZE_FACTORS = (1, 1, 2, 2, 4, 4)
#: A design is confirmed once the exact one is known to lie within this share of its values.
_PRECISION = 0.009
#: The first-order estimates that each run may add, for each constant that is not designed.
_PLACES = 10


class DesignGoal(NamedTuple):
    """The parameters that are designed, the greatest value that is acceptable, any cost, and
    any draws for a confidence limit, on which the design then rests."""

    indices: list[int]
    target: float
    cost: Any
    draws: Draws | None


def checked_design_goal(
    estimate: ParametricEstimate, names: Any, target: Any, cost: Any, draws: Draws | None
) -> DesignGoal:
    """Check the arguments of `computeDesign`."""
    indices = estimate.space.indices(names)
    target = estimate.checked_value(target, "target")
    if estimate.quantity.probability:
        _checks.fraction(target, "target")
    if not indices or not set(indices) <= set(estimate.space.imprecise):
        raise ValueError("a design needs one or more parameters of nonzero width")
    estimate.space.continuous(indices, "a design")
    if cost is None and len(indices) > 1:
        raise ValueError("a design of several parameters needs a cost, a function of their values")
    if cost is not None and not callable(cost):
        raise TypeError(f"cost must be a function, got {type(cost).__name__}")
    return DesignGoal(indices, target, cost, draws)


class Designer:
    """Searches an estimate for designs. A design is given as the upper bound over the other
    parameters, whose θ holds its values. Here `t` is in the unit cube of the designed ones."""

    def __init__(self, estimate: ParametricEstimate, goal: DesignGoal) -> None:
        self._estimate = estimate
        self._indices, self._target, self._cost, self._draws = goal
        #: The last confidence limit that was found, and its ratio to the value at its own θ.
        self._last_limit: tuple[Estimate, float] | None = None
        self._space = estimate.space
        self._low = estimate.space.low[goal.indices]
        self._width = estimate.space.width[goal.indices]

    def at(self, values: Array) -> Estimate | None:
        """The design with these values; None if the constraint admits no θ there."""
        return self._worst((values - self._low) / self._width, _STARTS)

    def meets(self, design: Estimate) -> bool:
        """Whether its upper confidence limit meets the target."""
        return bool(design.interval()[1] <= self._target)

    def _magnitudes(self, design: Estimate) -> Array:
        """What a relative change of a design refers to: its values, unless those lie near 0."""
        return np.maximum(abs(design.theta[self._indices]), self._width / 4)

    def excess(self, design: Estimate) -> float:
        """The share by which its values may be safer than a target probability needs."""
        slopes = self._estimate.gradient(design.theta)[self._indices] / max(design.value, 1e-300)
        slack = np.log(self._target / max(design.interval()[0], 1e-300))
        return float(slack / max(abs(slopes) @ self._magnitudes(design), 1e-100))

    def is_free_optimum(self, best: Estimate, design: Estimate) -> bool:
        """Whether the best design is this one, with the target not binding: as at the end of a
        range."""
        moves = (best.theta - design.theta)[self._indices] / self._magnitudes(design)
        return bool(abs(moves).max() < 1e-3 and best.interval()[1] < 0.9 * self._target)

    def _values(self, t: Array) -> Array:
        return self._low + np.clip(t, 0, 1) * self._width

    def _worst(self, t: Array, starts: int) -> Estimate | None:
        estimate = self._estimate
        low, high = self._space.held(self._indices, self._values(t))
        if estimate.constraint is not None and estimate.constraint.inner_point(low, high) is None:
            return None
        if self._draws is None:
            return estimate.bound_within(low, high, UPPER, starts, estimate.bounds["upper"].theta)
        if starts or self._last_limit is None:
            limit = confidence_limit(estimate, self._draws, (low, high))
            there = estimate.values(limit.theta[None])[0]
            self._last_limit = limit, limit.value / there if there else 1.0
            return limit
        # A quick search keeps the draw that stood for the last limit.
        limit, ratio = self._last_limit
        quick = at_draw(estimate, self._draws, limit.theta, (low, high), 0)
        return quick._replace(value=ratio * quick.value, error=abs(ratio) * quick.error)

    def _slack(self, t: Array, starts: int = 0) -> float:
        """How far the upper confidence limit lies below the target: on a logarithmic scale for a
        probability, and else as a share of the quantity's range."""
        worst = self._worst(t, starts)
        if worst is None:
            return -1e3
        if self._estimate.quantity.probability:
            return float(np.log(self._target / max(worst.interval()[1], 1e-300)))
        scale = np.ptp([bound.value for bound in self._estimate.bounds.values()]) or 1.0
        return float((self._target - worst.interval()[1]) / scale)

    def _last_safe(self, safe: Array, end: Array) -> Array:
        """The farthest point from `safe` towards `end` that meets the target, by regula falsi."""
        safe_slack = self._slack(safe, _STARTS)
        end_slack = self._slack(end, _STARTS)
        if end_slack >= 0:
            return end
        for _ in range(_MAX_STEPS):
            # The slack is nearly linear, so aim just short of where it would end.
            share = np.clip((safe_slack - _TOLERANCE / 2) / (safe_slack - end_slack), 0.1, 0.95)
            middle = safe + share * (end - safe)
            slack = self._slack(middle, _STARTS)
            if slack >= 0:
                safe, safe_slack = middle, slack
            else:
                end, end_slack = middle, slack
            if safe_slack < _TOLERANCE or abs(end - safe).max() < 1e-4:
                break
        return safe

    def cheapest(self) -> Estimate:
        """The cheapest design that meets the target. Raises a ValueError if none does."""
        best = self.best()
        if best is None:
            raise ValueError("no design that was tried satisfies the constraint")
        if self.meets(best):
            return best
        figure = "upper bound" if self._draws is None else "confidence limit"
        remedy = "use more samples" if best.value <= self._target else "widen their range"
        raise ValueError(
            f"no value in the range is enough for {self._estimate.name} <= {self._target:g}: at "
            f"best, with {self._space.describe(best.theta, self._indices)}, the {figure} is "
            f"{best.value:.3g}, or {best.interval()[1]:.3g} with the simulation's error; {remedy}"
        )

    def _trials(self) -> Array:
        dimension = len(self._indices)
        if dimension == 1:
            return np.linspace(0, 1, _TRIALS)[:, None]
        safest = (self._estimate.bounds["lower"].theta[self._indices] - self._low) / self._width
        corners = [tensor([np.arange(2.0)] * dimension)] if dimension <= 4 else []
        return np.vstack([safest, *corners, fixed_points(16, dimension)])

    def _cost_at(self, t: Array) -> float:
        value = np.ravel(self._cost(ot.Point(self._values(t).tolist())))
        if len(value) != 1:
            raise ValueError(f"the cost must give one number, not {len(value)}")
        return _checks.number(value[0], "the cost")

    def best(self) -> Estimate | None:
        """The cheapest design; or the safest, if none meets the target."""
        if self._draws is not None:
            self._search()  # It leaves the quick searches a draw that suits the best design.
        return self._search()

    def _search(self) -> Estimate | None:
        trials = self._trials()
        slacks = np.array([self._slack(t) for t in trials])
        if self._cost is not None:
            costs = np.array([self._cost_at(t) for t in trials])
        else:  # There is one parameter, which is cheapest at its less safe end.
            costs = trials[:, 0] if slacks[-1] >= slacks[0] else -trials[:, 0]
        for row in np.argsort(costs):
            if slacks[row] >= 0 and self._slack(trials[row], _STARTS) >= 0:
                break
        else:
            return self._worst(trials[slacks.argmax()], _STARTS)
        safe = trials[row]
        cheaper = trials[costs < costs[row]]
        if len(self._indices) == 1 and len(cheaper):
            safe = self._last_safe(safe, cheaper[abs(cheaper - safe).argmin()])
        if self._cost is not None:
            safe = self._optimised(safe, np.ptp(costs) or 1.0)
        return self._worst(safe, _STARTS)

    def _optimised(self, safe: Array, cost_scale: float) -> Array:
        found = minimize(
            lambda t: self._cost_at(t) / cost_scale,
            safe,
            method="SLSQP",
            bounds=[(0, 1)] * len(safe),
            constraints={"type": "ineq", "fun": self._slack},
            options={"eps": 2e-3, "ftol": 1e-5, "maxiter": 30},
        )
        t = self._last_safe(safe, np.clip(np.nan_to_num(found.x), 0, 1))
        return t if self._cost_at(t) < self._cost_at(safe) else safe


def confirmed_design(
    plain: Analysis, at_a_station: Analysis, earlier: Record, goal: DesignGoal, problem: Problem
) -> Record:
    """The earlier record with runs at its best design, until that no longer moves.

    If the last run confirms the design, its values go into `stations.design`.
    """
    record = earlier.with_stations(design=None)
    exploration = None
    if "guide" in earlier.stations.survey:
        exploration = Exploration.resumed(problem, earlier)
    values = None
    for step in range(len(_SIZE_FACTORS) + 1):
        designer = Designer(probability_of(record), goal)
        last = None if values is None else designer.at(values)
        if last is not None and not designer.meets(last):
            last = None
        # Further runs would not lessen a surrogate's error.
        exhausted = record.kriging.used and step > 1
        if last is not None and (exhausted or designer.excess(last) < _PRECISION):
            return record.with_stations(design=values)
        best = designer.best()
        if best is None:
            break
        if last is not None and designer.is_free_optimum(best, last):
            return record.with_stations(design=values)
        if step == len(_SIZE_FACTORS) or problem.control.reason or best.interval()[0] > goal.target:
            break
        with problem.control.phase(step / (step + 1), (step + 1) / (step + 2)):
            sized = replace(problem, size=_SIZE_FACTORS[step] * problem.size, sides=("upper",))
            record = _with_run_at(best, plain, at_a_station, record, sized)
            if exploration is not None:
                record = _explored_at(best.theta, exploration, record, goal)
        values = best.theta[goal.indices]
    return record


def _with_run_at(
    design: Estimate, plain: Analysis, at_a_station: Analysis, record: Record, problem: Problem
) -> Record:
    theta = design.theta
    if indices := record.stations.indices:
        run = run_at_station(at_a_station, indices, theta[indices], problem, {"upper": theta})
    else:
        density = Local(problem.inputs.structure, theta)
        run = plain(replace(problem, density=density, expected=design.value))
    if run.has_sample:
        caveats = located("at the design", of_auxiliary_run(concerning(["upper"], run.caveats)))
    elif indices and not problem.control.reason:
        caveats = []  # A station without failures still gives a limit.
    else:
        return record
    return combined([record, replace(run.with_caveats(caveats), refined={})])


def _explored_at(
    theta: Array, exploration: Exploration, record: Record, goal: DesignGoal
) -> Record:
    """Explore the other constants again, as their worst values may differ at this design."""
    space = record.inputs.space
    indices = record.stations.indices
    t = (theta - space.low)[indices] / space.width[indices]
    designed = np.isin(indices, goal.indices)
    exploration.learn_from(t, record.parts[-1])
    exploration.allow(_PLACES * int((~designed).sum()))
    exploration.refine(np.where(designed, t, 0), np.where(designed, t, 1), (UPPER,))
    return with_survey(record, exploration.survey())
