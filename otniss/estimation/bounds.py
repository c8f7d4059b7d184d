"""A quantity as a function of θ: its values, its bounds over any box, and their warnings."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Callable, TypeVar

import numpy as np

from .. import _checks
from .._arrays import Array
from .._caveats import Caveat, Kind, announce, concerning
from .derived import condition_record
from .estimates import MEMBER_REMEDY, NEGLIGIBLE, Estimate, estimate_at, selection_bias, support_at
from .parts import Part
from .pooling import pool
from .quantities import Quantity
from .records import Record
from .search import LOWER, UPPER, RivalSearch, Search, gradient, search_of
from .targets import target_value
from .weights import Statistic

SIDES = {"lower": LOWER, "upper": UPPER}
#: The share of a bound that may lie in an unknown tail of an input without a warning.
_MAX_UNKNOWN_TAIL = 0.01
#: The number of cached answers at which the cache is emptied.
_CACHE_SIZE = 20_000
#: Subset levels that stopped at their least probability cast no doubt on a lower bound above this.
_DEEP_BOUND = 1e-15
#: Where a condition has under this share of its greatest probability, it speaks against that θ.
_UNLIKELY_CONDITION = 0.01

T = TypeVar("T")
E = TypeVar("E", bound="ParametricEstimate")


class ParametricEstimate:
    """A quantity over a record's box. `name` is for axes and warnings, `title` for headings."""

    #: What to do about a bound that the sample does not support.
    remedy = "Use more samples, or narrow the box."

    def __init__(self, record: Record, quantity: Quantity, name: str = "", title: str = "") -> None:
        self.record = record
        self.quantity = quantity
        self.name = name
        self.title = title
        self.structure = record.inputs.structure
        self.constraint = record.inputs.constraint
        self.space = record.space
        #: What queries have computed; see `cached`.
        self.memory: dict[Any, Any] = {}

    def cached(self, compute: Callable[[], T], *key: Any) -> T:
        """What `compute` returns, computed once for each key. A key may hold arrays."""
        key = tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in key)
        if key not in self.memory:
            if len(self.memory) > _CACHE_SIZE:
                self.memory.clear()
            self.memory[key] = compute()
        return self.memory[key]

    def within(self: E, low: Array, high: Array) -> E:
        """The same estimate, for a part of the box alone."""
        twin = copy.copy(self)
        twin.record = self.record.narrowed(low, high)
        twin.space = twin.record.space
        twin.memory = {}
        for name in ("bounds", "sample_caveats", "condition"):
            vars(twin).pop(name, None)
        return twin

    def checked_thetas(self, thetas: Array) -> Array:
        """The user's rows of θ. Outside the box is only a warning, as optimisers step there."""
        if not np.isfinite(thetas).all():
            raise ValueError("theta holds a value that is not finite")
        outside = self.space.outside(thetas).any(axis=1)
        if outside.any():
            for theta in thetas[outside]:
                self.structure.source.distribution(theta)  # Raises if there is no such one.
            _checks.warn(
                "theta lies outside the box, where the sample may miss probability: the value is "
                "an extrapolation, and its error bar may be too small"
            )
        return thetas

    def checked_value(self, value: Any, name: str) -> float:
        """A number that the user compares the quantity with, such as a target."""
        return target_value(value, name, self.quantity.probability)

    def allowed(self, thetas: Array) -> Array:
        """Whether each row of θ meets any constraint."""
        if self.constraint is None:
            return np.ones(len(thetas), bool)
        return self.constraint.holds(thetas)

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        return self.quantity.weights.evaluate(statistic, self.checked_thetas(thetas))

    def values(self, thetas: Array) -> Array:
        return self.evaluate(self.quantity.value, thetas)

    def errors(self, thetas: Array) -> Array:
        return self.evaluate(self.quantity.standard_error, thetas)

    def gradient(self, theta: Array) -> Array:
        quantity, space, rough = self.quantity, self.space, self.structure.rough
        self.checked_thetas(theta[None])
        slopes = gradient(quantity.weights, quantity.objective, theta, space.low, space.high, rough)
        return slopes * self.values(theta[None])[0] if quantity.logarithmic else slopes

    def verdict(self, estimate: Estimate, what: str, side: str | None = None) -> list[Caveat]:
        """A caveat about `what` if the sample does not support the estimate, or else none."""
        if not (fault := estimate.fault):
            return []
        remedy = self.remedy
        if estimate.may_lie_between_runs:
            remedy = "Use more samples, or split the range of a constant and run each part."
        return [Kind.UNSUPPORTED(side, what=what, name=self.name, fault=fault, remedy=remedy)]

    def with_warning(self, estimate: Estimate, what: str) -> Estimate:
        """The same estimate, after warning of its `verdict`."""
        announce(self.verdict(estimate, what))
        return estimate

    def checked(self, theta: Array, what: str, sign: int = UPPER) -> Estimate:
        """The estimate at θ, with a warning about `what` if the sample does not support it."""
        return self.with_warning(estimate_at(self.quantity, theta, sign), what)

    def search(self, low: Array, high: Array) -> Search | RivalSearch:
        """The search for the extremes between these ends."""

        def build() -> Search | RivalSearch:
            weights, objective = self.quantity.weights, self.quantity.objective
            return search_of(self.structure, weights, objective, (low, high), self.constraint)

        return self.cached(build, "search", low, high)

    def searched(self, theta: Array, sign: int, low: Array, high: Array) -> Estimate:
        """The estimate at a θ that a search between these ends found, with its bias and reach."""

        def compute() -> Estimate:
            moving = [i for i in self.space.active(theta) if high[i] > low[i]]
            bias = selection_bias(self.quantity, self.space, theta, sign, moving)
            reach = self.quantity.reach(theta, sign, low, high, self.allowed)
            return estimate_at(self.quantity, theta, sign)._replace(bias=bias, reach=reach)

        return self.cached(compute, "searched", theta, sign, low, high)

    @cached_property
    def bounds(self) -> dict[str, Estimate]:
        """The "lower" and the "upper" bound over the whole box."""
        return self._find_bounds()

    def _find_bounds(self) -> dict[str, Estimate]:
        low, high = self.space.low, self.space.high
        search = self.search(low, high)
        return {
            side: self.searched(search.extreme(sign), sign, low, high)
            for side, sign in SIDES.items()
        }

    def extremes(self, low: Array, high: Array, starts: int = 3) -> Array:
        """The two rows of θ at which Q is least and greatest in a part of the box."""
        search = self.search(low, high)
        return np.array([search.extreme(b.sign, starts, b.theta) for b in self.bounds.values()])

    def bound_within(
        self, low: Array, high: Array, sign: int, starts: int, hint: Array
    ) -> Estimate:
        """A bound over a part of the box, without a warning. See `Search.extreme`."""
        if (bound := self.negligible_at(np.clip(hint, low, high), sign)) is not None:
            return bound
        search = self.search(low, high)
        key = "extreme", low, high, sign, starts, hint
        theta = self.cached(lambda: search.extreme(sign, starts, hint), *key)
        return self.searched(theta, sign, low, high)

    def side_within(self, side: str, low: Array, high: Array, which: str = "this") -> Estimate:
        """A bound over a part of the box, with a warning if the sample does not support it."""
        whole = self.bounds[side]
        if np.array_equal(low, self.space.low) and np.array_equal(high, self.space.high):
            return whole
        bound = self.bound_within(low, high, whole.sign, 3, whole.theta)
        return self.with_warning(bound, f"{which} {side} bound")

    @property
    def negligible_lower_bound(self) -> bool:
        """Whether Kriging left the lower bound unlearned, as too small to matter."""
        return self.record.kriging.used and bool(self.bounds["lower"].floor)

    def floored(self, estimate: Estimate, upper: Estimate) -> Estimate:
        """On Kriging, a probability that is negligible beside the upper bound is not learned,
        and is only known to lie below a floor."""
        negligible = self.quantity.probability and estimate.value < NEGLIGIBLE * upper.value
        if not (self.record.kriging.used and negligible):
            return estimate
        # Just below the threshold, the estimate may itself be several times too low.
        return estimate._replace(floor=10 * NEGLIGIBLE * upper.interval()[1])

    def negligible_at(self, theta: Array, sign: int) -> Estimate | None:
        """The estimate at θ if it makes a lower bound negligible, so that no search is needed."""
        if sign != LOWER or not self.negligible_lower_bound or not self.allowed(theta[None])[0]:
            return None
        if self.values(theta[None])[0] > NEGLIGIBLE * self.bounds["upper"].value:
            return None
        return estimate_at(self.quantity, theta, LOWER)._replace(floor=self.bounds["lower"].floor)

    @property
    def caveats(self) -> list[Caveat]:
        """Every reason not to trust it: the run's, and the sample's."""
        caveats = self.record.caveats + self.sample_caveats
        if self.record.within and self.bounds["lower"].value > _DEEP_BOUND:
            caveats = [c for c in caveats if not c.is_depth_limit]
        return concerning(["upper"], caveats) if self.negligible_lower_bound else caveats

    @cached_property
    def sample_caveats(self) -> list[Caveat]:
        return self._general_caveats() + self._bound_caveats()

    def _general_caveats(self) -> list[Caveat]:
        return []

    def _bound_caveats(self) -> list[Caveat]:
        if not len(self.quantity.sample) and not self.quantity.fitted_along:
            return []  # There is already a caveat that no failure was seen.
        found = []
        for side, bound in self.bounds.items():
            found += self.verdict(bound, f"the {side} bound", side)
        if found or self.record.covers_box:
            return found
        # Where the sample does not cover the box its estimate falls, and the search passes by.
        for theta in self.space.probes(16):
            if fault := support_at(self.quantity, theta).fault:
                where = self.space.describe(theta, self.space.imprecise[:6])
                return [Kind.BOX_UNCOVERED(name=self.name, where=where, fault=fault)]
        return []


class ProbabilityEstimate(ParametricEstimate):
    """Pf, by reweighting all the parts of a record as one sample.

    A subclass may fit Pf to separate runs instead, so make one with `probability_of`.
    """

    #: The parameters that are fixed in the runs that `nearest_run` gives.
    held: Sequence[int] = ()

    def __init__(self, record: Record) -> None:
        self.part, quantity = self._pooled(record)
        title = f"Failure probability Pf of {record.subject['event']}"
        super().__init__(record, quantity, "Pf", title)
        if record.event.is_member:
            self.remedy = MEMBER_REMEDY
        elif not record.run.refinement:
            self.remedy = "Call setBoundRefinement(True), use more samples, or narrow the box."

    def _pooled(self, record: Record) -> tuple[Part, Quantity]:
        part = pool(record.inputs.structure, record.parts)
        return part, part.probability(record.inputs.structure)

    def of(self, record: Record) -> ProbabilityEstimate:
        """The estimate of a record from the same runs: of a member, a period, or the condition."""
        return type(self)(record)

    def nearest_run(self, theta: Array) -> ProbabilityEstimate:
        """The estimate whose own sample serves this θ best."""
        return self

    @cached_property
    def condition(self) -> ProbabilityEstimate | None:
        """The estimate of the condition's own probability, if there is a condition."""
        return self.of(condition_record(self.record)) if self.part.given else None

    def undefined(self) -> list[float]:
        """Bounds on the probability of the inputs at which the model gave no value."""
        if self.part.undefined is None or not len(self.part.undefined):
            return [0.0, 0.0]
        quantity = Quantity(self.structure.blocks, self.part.undefined, probability=True)
        lower, upper = ParametricEstimate(self.record, quantity).bounds.values()
        if self.record.kriging.used:  # Few calls leave the edge of that region uncertain.
            return [float(lower.interval()[0]), float(upper.interval()[1])]
        return [lower.value, upper.value]

    def _extremes(self) -> list[Estimate]:
        """The lower and the upper bound, before `_find_bounds` limits the lower one."""
        bounds = super()._find_bounds()
        for side, index in self.record.refined.items():
            part = self.record.parts[index]
            # A run that was made after its θ was chosen has no selection bias.
            if part.expansion is not None and bounds[side].bias > bounds[side].noise:
                quantity = part.probability(self.structure)
                bounds[side] = estimate_at(quantity, part.expansion, SIDES[side])
        return [bounds["lower"], bounds["upper"]]

    def _find_bounds(self) -> dict[str, Estimate]:
        lower, upper = self._extremes()
        lower = lower._replace(sign=LOWER)
        upper = upper._replace(sign=UPPER)
        if not lower.is_zero:
            lower = self.floored(lower, upper)
        if lower.fault and upper.value and lower.interval()[1] > upper.interval()[1]:
            lower = lower._replace(ceiling=self._ceiling(lower, upper))
        return {"lower": lower, "upper": upper}

    def _ceiling(self, lower: Estimate, upper: Estimate) -> Estimate:
        """The lowest sound estimate on the way between the bounds: the least Pf is at most that."""
        thetas = upper.theta + 0.5 ** np.arange(1, 9)[:, None] * (lower.theta - upper.theta)
        choices = list(self.space.choices)
        thetas[:, choices] = upper.theta[choices]
        between = [estimate_at(self.quantity, theta) for theta in thetas[self.allowed(thetas)]]
        supported = [upper, *(estimate for estimate in between if not estimate.fault)]
        return min(supported, key=lambda estimate: estimate.interval()[1])

    def _general_caveats(self) -> list[Caveat]:
        found = self._no_failure() + self._undefined_calls() + self._cut_tails()
        found += self._unlikely_condition()
        # An old file may have stored some of these with the run.
        stored = {caveat.kind for caveat in self.record.caveats}
        return [caveat for caveat in found if caveat.kind not in stored]

    def _no_failure(self) -> list[Caveat]:
        record = self.record
        if len(self.part.sample) and (len(self.quantity.sample) or self.quantity.offset):
            return []
        if record.event.is_member:
            return [Kind.NO_MEMBER_FAILURE()]
        if record.kriging.used:
            remedy = "A surrogate can miss a region: try a larger setInitialSize, or do without."
        elif record.kind == "SubsetResult":
            remedy = "Check the event, and what ended the levels."
        else:
            remedy = "Use more samples, or ImpreciseSubsetSimulation for a rare event."
        return [Kind.NO_FAILURE(limit=self.bounds["upper"].interval()[1], remedy=remedy)]

    def _undefined_calls(self) -> list[Caveat]:
        record = self.record
        if not (count := record.run.undefined_calls):
            return []
        if (policy := record.subject["errors"]) == "raise":
            return [Kind.POINTS_LEFT_OUT(count=count)]
        low, high = self.undefined()
        if high:
            about = "about " if record.kriging.used else ""
            probability = f"{about}{low:.2g} to {high:.2g} over the box"
        elif record.run.size and not record.kriging.used and record.kind != "LineSamplingResult":
            probability = f"under about {3 / record.run.size:.1g}"  # The rule of three.
        else:
            probability = "too little to measure"
        return [Kind.POLICY_APPLIED(count=count, policy=policy, probability=probability)]

    def _cut_tails(self) -> list[Caveat]:
        """About the inputs whose known tail ends where it still matters to a bound."""
        found: dict[str, float] = {}
        for bound in self.bounds.values():
            least = _MAX_UNKNOWN_TAIL * bound.value
            found.update(self.structure.cut_tails(bound.theta, least, self.part.sample.points))
        return [Kind.CUT_TAIL(name=name, cut=cut) for name, cut in found.items()]

    def _unlikely_condition(self) -> list[Caveat]:
        """About a part of the box in which what was observed would hardly have happened.

        Held parameters, such as a proof load, stay where the upper bound lies.
        """
        if not (self.part.given and len(self.part.given.sample) and self.condition):
            return []
        run = self.condition.nearest_run(self.bounds["upper"].theta)
        held = list(self.held)
        thetas = run.search(*self.space.held(held, run.space.center[held])).rough_extremes()
        least, most = run.values(thetas)
        if not least < _UNLIKELY_CONDITION * most:
            return []
        shown = [i for i in self.space.imprecise if i not in held][:12]
        where = self.space.describe(thetas[0], shown)
        return [Kind.AGAINST_PARAMETERS(least=least, most=most, where=where)]
