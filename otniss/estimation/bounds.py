"""A quantity as a function of θ: its values and gradient, and its bounds over any box."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Callable, TypeVar

import numpy as np

from .. import _checks
from .._arrays import Array
from .._caveats import Caveat, Kind, announce, concerning
from .derived import of_the_condition
from .estimates import MEMBER_REMEDY, NEGLIGIBLE, Estimate, estimate_at, selection_bias, support_at
from .parts import Part
from .pooling import pool
from .quantities import Quantity
from .records import Record
from .search import LOWER, UPPER, RivalSearch, Search, gradient, search_of
from .targets import target_value
from .weights import Statistic

SIDES = {"lower": LOWER, "upper": UPPER}
#: The share of a bound that may lie in a tail which is not known.
_NEGLIGIBLE = 0.01
_REMEMBERED = 20_000
#: Runs whose levels ended at their least probability say nothing of a Pf above this.
_DEEPEST = 1e-15
#: Where a condition has this share of its greatest probability, it speaks against that θ.
_UNLIKELY = 0.01

T = TypeVar("T")
E = TypeVar("E", bound="ParametricEstimate")


class ParametricEstimate:
    """`name` is short, for axes and warnings; `title` is whole, for headings."""

    #: What to do about a bound that the sample does not support.
    remedy = "Use more samples, or narrow the box."

    def __init__(self, record: Record, quantity: Quantity, name: str = "", title: str = "") -> None:
        self.record, self.quantity, self.name, self.title = record, quantity, name, title
        self.structure, self.constraint = record.inputs.structure, record.inputs.constraint
        self.space = record.space
        #: What queries have computed, under keys of their own.
        self.memory: dict[Any, Any] = {}

    def _once(self, make: Callable[[], T], *key: Any) -> T:
        key = tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in key)
        if key not in self.memory:
            if len(self.memory) > _REMEMBERED:
                self.memory.clear()
            self.memory[key] = make()
        return self.memory[key]

    def within(self: E, low: Array, high: Array) -> E:
        """The same estimate, for a part of the box alone."""
        twin = copy.copy(self)
        twin.record = self.record.narrowed(low, high)
        twin.space, twin.memory = twin.record.space, {}
        for name in ("bounds", "sample_caveats", "condition"):
            vars(twin).pop(name, None)
        return twin

    def admitted(self, thetas: Array) -> Array:
        """Optimisers step outside their bounds, so a function extrapolates, and says so."""
        if not np.isfinite(thetas).all():
            raise ValueError("theta holds a value that is not finite")
        outside = self.space.outside(thetas).any(axis=1)
        if outside.any():
            for theta in thetas[outside]:
                self.structure.source.distribution(theta)
            _checks.warn(
                "theta lies outside the box, where the sample may miss probability: the value is "
                "an extrapolation, and its error bar may be too small"
            )
        return thetas

    def checked_value(self, value: Any, name: str) -> float:
        """A number that the user compares the quantity with, such as a target."""
        return target_value(value, name, self.quantity.probability)

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        return self.quantity.weights.evaluate(statistic, self.admitted(thetas))

    def values(self, thetas: Array) -> Array:
        return self.evaluate(self.quantity.value, thetas)

    def errors(self, thetas: Array) -> Array:
        return self.evaluate(self.quantity.standard_error, thetas)

    def gradient(self, theta: Array) -> Array:
        quantity, space, rough = self.quantity, self.space, self.structure.rough
        self.admitted(theta[None])
        slopes = gradient(quantity.weights, quantity.objective, theta, space.low, space.high, rough)
        return slopes * self.values(theta[None])[0] if quantity.logarithmic else slopes

    def verdict(self, estimate: Estimate, what: str, side: str | None = None) -> list[Caveat]:
        fault, remedy = estimate.fault, self.remedy
        if estimate.may_lie_between_stations:
            remedy = "Use more samples, or split the range of a constant and run each part."
        words = {"what": what, "name": self.name, "fault": fault, "remedy": remedy}
        return [Kind.UNSUPPORTED(side, **words)] if fault else []

    def checked(self, theta: Array, what: str, sign: int = UPPER) -> Estimate:
        """The estimate at θ, with a warning about `what` if the sample does not support it."""
        return self.announced(estimate_at(self.quantity, theta, sign), what)

    def search(self, low: Array, high: Array) -> Search | RivalSearch:
        weights, objective = self.quantity.weights, self.quantity.objective
        make = partial(search_of, self.structure, weights, objective, (low, high), self.constraint)
        return self._once(make, "search", low, high)

    def allowed(self, thetas: Array) -> Array:
        return (
            np.ones(len(thetas), bool) if self.constraint is None else self.constraint.holds(thetas)
        )

    def searched(self, theta: Array, sign: int, low: Array, high: Array) -> Estimate:
        """At a θ that a search between these ends has found."""
        return self._once(partial(self._judged, theta, sign, low, high), theta, sign, low, high)

    def _judged(self, theta: Array, sign: int, low: Array, high: Array) -> Estimate:
        moving = [i for i in self.space.active(theta) if high[i] > low[i]]
        bias = selection_bias(self.quantity, self.space, theta, sign, moving)
        reach = self.quantity.reach(theta, sign, low, high, self.allowed)
        return estimate_at(self.quantity, theta, sign, bias)._replace(reach=reach)

    def _find_bounds(self) -> dict[str, Estimate]:
        ends = self.space.low, self.space.high
        search = self.search(*ends)
        return {side: self.searched(search.extreme(s), s, *ends) for side, s in SIDES.items()}

    def bound_within(
        self, low: Array, high: Array, sign: int, starts: int, hint: Array
    ) -> Estimate:
        """Unlike `side_within`, it raises no warning."""
        if (bound := self.negligible_at(np.clip(hint, low, high), sign)) is not None:
            return bound
        find = partial(self.search(low, high).extreme, sign, starts, hint)
        return self.searched(self._once(find, low, high, sign, starts, hint), sign, low, high)

    def negligible_at(self, theta: Array, sign: int) -> Estimate | None:
        """If this θ already makes a lower bound negligible, no search need find a lower one."""
        if sign != LOWER or not self.negligible_lower_bound or not self.allowed(theta[None])[0]:
            return None
        if self.values(theta[None])[0] > NEGLIGIBLE * self.bounds["upper"].value:
            return None
        return estimate_at(self.quantity, theta, LOWER)._replace(floor=self.bounds["lower"].floor)

    def announced(self, estimate: Estimate, what: str) -> Estimate:
        announce(self.verdict(estimate, what))
        return estimate

    @cached_property
    def bounds(self) -> dict[str, Estimate]:
        return self._find_bounds()

    def extremes(self, low: Array, high: Array, starts: int = 3) -> Array:
        """The two rows of θ at which Q is least and greatest in a part of the box."""
        search = self.search(low, high)
        return np.array([search.extreme(b.sign, starts, b.theta) for b in self.bounds.values()])

    def side_within(self, side: str, low: Array, high: Array, which: str = "this") -> Estimate:
        whole = self.bounds[side]
        if np.array_equal(low, self.space.low) and np.array_equal(high, self.space.high):
            return whole
        bound = self.bound_within(low, high, whole.sign, 3, whole.theta)
        return self.announced(bound, f"{which} {side} bound")

    @property
    def caveats(self) -> list[Caveat]:
        """Every reason not to trust it: the run's, and the sample's."""
        caveats = self.record.caveats + self.sample_caveats
        if self.record.within and self.bounds["lower"].value > _DEEPEST:
            caveats = [c for c in caveats if not c.is_depth_limit]
        return concerning(["upper"], caveats) if self.negligible_lower_bound else caveats

    @property
    def negligible_lower_bound(self) -> bool:
        return self.record.kriging.used and bool(self.bounds["lower"].floor)

    @cached_property
    def sample_caveats(self) -> list[Caveat]:
        return self._remarks() + self._against_the_bounds()

    def _remarks(self) -> list[Caveat]:
        return []

    def _against_the_bounds(self) -> list[Caveat]:
        if not len(self.quantity.sample) and not self.quantity.stationed:
            return []  # That no failure was seen says it all.
        sides = self.bounds.items()
        found = [c for side, b in sides for c in self.verdict(b, f"the {side} bound", side)]
        if found or self.record.covers_box:
            return found
        # Where such a sample runs out its estimate falls, and the search passes by.
        for theta in self.space.probes(16):
            if fault := support_at(self.quantity, theta).fault:
                where = self.space.describe(theta, self.space.imprecise[:6])
                return [Kind.BOX_UNCOVERED(name=self.name, where=where, fault=fault)]
        return []


class ProbabilityEstimate(ParametricEstimate):
    """Pf, from all the parts of a record. `stations.estimates.probability_of` makes one."""

    #: The parameters that are held still in the runs that `nearest_run` gives.
    held: Sequence[int] = ()

    def __init__(self, record: Record) -> None:
        self.part, quantity = self._pooled(record)
        title = f"Failure probability Pf of {record.subject['event']}"
        super().__init__(record, quantity, "Pf", title)
        if not record.run.refinement:
            self.remedy = "Call setBoundRefinement(True), use more samples, or narrow the box."
        if record.event.is_member:
            self.remedy = MEMBER_REMEDY

    def _pooled(self, record: Record) -> tuple[Part, Quantity]:
        part = pool(record.inputs.structure, record.parts)
        return part, part.probability(record.inputs.structure)

    def of(self, record: Record) -> ProbabilityEstimate:
        """That of a record from the same runs: of a member, a period, or the condition."""
        return type(self)(record)

    def nearest_run(self, theta: Array) -> ProbabilityEstimate:
        """The estimate whose own sample serves this θ best."""
        return self

    def _extremes(self) -> list[Estimate]:
        """The lower and the upper bound, as they were found."""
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
        lower, upper = lower._replace(sign=LOWER), upper._replace(sign=UPPER)
        negligible = lower.value < NEGLIGIBLE * upper.value and not lower.is_zero
        if self.record.kriging.used and negligible:
            # Just below the limit, the estimate may itself be several times too low.
            lower = lower._replace(floor=10 * NEGLIGIBLE * upper.interval()[1])
        return {"lower": self._capped(lower, upper), "upper": upper}

    def _capped(self, lower: Estimate, upper: Estimate) -> Estimate:
        """The least Pf is at most that at any θ, such as those on the way to the upper bound."""
        if not lower.fault or not upper.value or lower.interval()[1] <= upper.interval()[1]:
            return lower
        thetas = upper.theta + 0.5 ** np.arange(1, 9)[:, None] * (lower.theta - upper.theta)
        thetas[:, list(self.space.choices)] = upper.theta[list(self.space.choices)]
        between = [estimate_at(self.quantity, theta) for theta in thetas[self.allowed(thetas)]]
        supported = [upper, *(estimate for estimate in between if not estimate.fault)]
        return lower._replace(ceiling=min(supported, key=lambda own: own.interval()[1]))

    @cached_property
    def condition(self) -> ProbabilityEstimate | None:
        """That of a condition's own probability."""
        return self.of(of_the_condition(self.record)) if self.part.given else None

    def _unlikely_condition(self) -> list[Caveat]:
        """Constants, such as a proof load, are held where the upper bound lies."""
        if not (self.part.given and len(self.part.given.sample) and self.condition):
            return []
        run = self.condition.nearest_run(self.bounds["upper"].theta)
        held = list(self.held)
        thetas = run.search(*self.space.held(held, run.space.center[held])).rough_extremes()
        least, most = run.values(thetas)
        where = self.space.describe(
            thetas[0], [i for i in self.space.imprecise if i not in held][:12]
        )
        return [Kind.AGAINST_PARAMETERS(least=least, most=most, where=where)] * bool(
            least < _UNLIKELY * most
        )

    def _remarks(self) -> list[Caveat]:
        """Earlier versions stored some of these with the run."""
        found = self._no_failure() + self._undefined_calls() + self._cut_tails()
        found += self._unlikely_condition()
        said = {caveat.kind for caveat in self.record.caveats}
        return [caveat for caveat in found if caveat.kind not in said]

    def _no_failure(self) -> list[Caveat]:
        record, remedy = (
            self.record,
            "Use more samples, or ImpreciseSubsetSimulation for a rare event.",
        )
        if len(self.part.sample) and (len(self.quantity.sample) or self.quantity.offset):
            return []
        if record.event.is_member:
            return [Kind.NO_MEMBER_FAILURE()]
        if record.kriging.used:
            remedy = "A surrogate can miss a region: try a larger setInitialSize, or do without."
        elif record.kind == "SubsetResult":
            remedy = "Check the event, and what ended the levels."
        return [Kind.NO_FAILURE(limit=self.bounds["upper"].interval()[1], remedy=remedy)]

    def _undefined_calls(self) -> list[Caveat]:
        record = self.record
        if not (count := record.run.undefined_calls):
            return []
        if (policy := record.subject["errors"]) == "raise":
            return [Kind.POINTS_LEFT_OUT(count=count)]
        low, high = self.undefined()
        carried = "about " * record.kriging.used + f"{low:.2g} to {high:.2g} over the box"
        if not high:
            counted = (
                record.run.size and not record.kriging.used and record.kind != "LineSamplingResult"
            )
            carried = (
                f"under about {3 / record.run.size:.1g}" if counted else "too little to measure"
            )
        return [Kind.POLICY_APPLIED(count=count, policy=policy, probability=carried)]

    def _cut_tails(self) -> list[Caveat]:
        """About the inputs whose tail ends before it stops mattering to a bound."""
        found: dict[str, float] = {}
        for bound in self.bounds.values():
            least, points = _NEGLIGIBLE * bound.value, self.part.sample.points
            found.update(self.structure.cut_tails(bound.theta, least, points))
        return [Kind.CUT_TAIL(name=name, cut=cut) for name, cut in found.items()]

    def undefined(self) -> list[float]:
        """Bounds on the probability of the inputs at which the model gave no value."""
        if self.part.undefined is None or not len(self.part.undefined):
            return [0.0, 0.0]
        quantity = Quantity(self.structure.blocks, self.part.undefined, probability=True)
        lower, upper = ParametricEstimate(self.record, quantity).bounds.values()
        if self.record.kriging.used:  # A few signs leave the edge of that region uncertain.
            return [float(lower.interval()[0]), float(upper.interval()[1])]
        return [lower.value, upper.value]
