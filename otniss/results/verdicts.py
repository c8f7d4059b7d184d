"""Whether a target is met, and if that is not proven, what would prove it."""

from __future__ import annotations

import enum
import math

import numpy as np
from scipy.special import ndtri

from .._arrays import Array
from .._caveats import Kind, concerning
from ..drawing.summary import CONSOLE, Block, Notation
from ..estimation.bounds import ParametricEstimate
from ..estimation.confidence_limit import confidence_limit
from ..estimation.envelopes import default_pins, envelope
from ..estimation.estimates import Estimate, estimate_at
from ..inputs.draws import draws_of
from ..inputs.from_sample import best_fit, box_after_tests

#: The numbers of further tests that are tried.
_TEST_COUNTS = (5, 10, 20, 50, 100, 200, 500, 1000)
#: The most inputs or parameters that are tried one at a time.
_MAX_TRIED = 12
#: The most remedies of one kind that a verdict names.
_MAX_NAMED = 3
#: The values of a parameter at which a confidence limit is tried.
_LIMITS_ALONG = 7


class Outcome(enum.Enum):
    """The value is the number that stands for it in a table."""

    MET = 1
    NOT_PROVEN = 0
    MISSED = -1

    @property
    def label(self) -> str:
        return {1: "Met", 0: "Not proven", -1: "Missed"}[self.value]


def at_best_fit(estimate: ParametricEstimate) -> Estimate | None:
    """The estimate at the θ that fits the data best, or None if a constraint excludes that."""
    inputs, space = estimate.record.inputs, estimate.space
    theta = np.clip(best_fit(inputs, default_pins(estimate)), space.low, space.high)
    return estimate_at(estimate.quantity, theta) if estimate.allowed(theta[None])[0] else None


def _has_warnings(side: str, estimate: ParametricEstimate) -> bool:
    """Whether a warning concerns that bound.

    That a part of the box is implausible does not count: what holds all over the box still holds.
    """
    return any(c.kind != Kind.AGAINST_PARAMETERS for c in concerning([side], estimate.caveats))


class Verdict:
    """Compares the confidence limit and the lower bound with a target. Without data, that limit is
    the upper bound. `period` is the target's reference period in years."""

    def __init__(
        self,
        lower: ParametricEstimate,
        upper: ParametricEstimate,
        target: float,
        notation: Notation = CONSOLE,
        period: float | None = None,
    ) -> None:
        self._lower = lower
        self._upper = upper
        self._target = target
        self._notation = notation
        self._inputs = upper.record.inputs
        self._space = upper.space
        self._period = period
        self._draws = draws_of(self._inputs)
        self._limit = confidence_limit(upper, self._draws)
        if self._limit.fault:  # The upper bound is safe in any case.
            self._draws, self._limit = None, upper.bounds["upper"]
        # First what the figures say, whatever the warnings.
        if self._meets(self._limit):
            self._by_limits = Outcome.MET
        elif lower.bounds["lower"].interval()[0] > target:
            self._by_limits = Outcome.MISSED
        else:
            self._by_limits = Outcome.NOT_PROVEN
        if self._by_limits is Outcome.MISSED:
            self._warned = _has_warnings("lower", lower)
        else:
            self._warned = _has_warnings("upper", upper)
        self.outcome = Outcome.NOT_PROVEN if self._warned else self._by_limits

    def _meets(self, bound: Estimate) -> bool:
        return bool(bound.interval()[1] <= self._target)

    def _text(self, value: float) -> str:
        """A value; a probability comes with its reliability index, if that is finite."""
        if not self._upper.quantity.probability:
            return f"{value:.4g}"
        if 0 < value < 1:
            return f"{value:.3g} ({self._notation.beta} = {-ndtri(value):.2f})"
        return f"{value:.3g}"

    def _figures(self) -> list[str]:
        """The figure that decides, beside the target. Two things are 95 % here: a limit given the
        data, and the interval of the simulation's error."""
        upper, lower, name = (
            self._upper.bounds["upper"],
            self._lower.bounds["lower"],
            self._upper.name,
        )
        target = f"the target of {self._text(self._target)}"
        if self._period is not None:
            target += f" for {self._period:g} year{'' if self._period == 1 else 's'}"
        allowance = "allowing for the error of the simulation"
        if self._by_limits is Outcome.MISSED:
            lowest = self._text(lower.interval()[0])
            return [
                f"Even the lower bound of {name}, {lowest} {allowance}, does NOT meet {target}."
            ]
        verb = "meets" if self._by_limits is Outcome.MET else "does NOT meet"
        highest = self._text(self._limit.interval()[1])
        if self._draws is None:
            return [f"The upper bound of {name}, {highest} {allowance}, {verb} {target}."]
        return [
            f"With {100 * self._draws.level:g} % confidence given the data, {name} is at most "
            f"{highest}, {allowance}. That {verb} {target}.",
            f"The worst case over the box is {self._text(upper.value)}.",
        ]

    def block(self) -> Block:
        """The outcome as the title, with its reasons as the notes."""
        notes = self._figures()
        if self._warned:
            notes.append("But the result has warnings: settle those first.")
        elif self.outcome is Outcome.MISSED:
            notes.append("No better knowledge within the box would change that.")
        elif self.outcome is Outcome.NOT_PROVEN:
            notes += self._remedies(self._limit, self._lower.bounds["lower"])
        scope = " over the whole box"
        if self.outcome is Outcome.NOT_PROVEN:
            scope = ""
        elif self.outcome is Outcome.MET and self._draws is not None:
            scope = " given the data"
        title = f"{self.outcome.label}{scope}."
        return Block(title, notes=notes, alarming=self.outcome is not Outcome.MET)

    def _remedies(self, upper: Estimate, lower: Estimate) -> list[str]:
        """What would settle a target that is not proven."""
        within_error = "The {}, {}, is within its error of the target: use more samples."
        deciding = "upper bound" if self._draws is None else "confidence limit"
        if upper.value <= self._target:
            return [within_error.format(deciding, self._text(upper.value))]
        if lower.value > self._target:
            return [within_error.format("lower bound", self._text(lower.value))]
        notes = [
            f"The lower bound, {self._text(lower.value)}, meets it, so the answer depends on what "
            "is not known of the inputs."
        ]
        if upper.interval()[0] <= self._target:
            notes.append(within_error.format(deciding, self._text(upper.value)))
        best = None if self._inputs.cells else at_best_fit(self._upper)
        if best and not best.fault:
            word = "meets" if best.value <= self._target else "misses"
            notes.append(f"The best fit, {self._text(best.value)}, {word} it.")
        tests = self._sufficient_tests()
        ranges = self._sufficient_ranges()
        if tests:
            notes.append(f"It would be met after {tests}, if they agree with those so far.")
        elif self._inputs.data:
            notes.append(
                f"Even {_TEST_COUNTS[-1]} more tests of each measured input would not prove it, "
                "if they agree with those so far."
            )
        if ranges:
            notes.append(f"It would be met if you showed that {', or that '.join(ranges)}.")
        if not tests and not ranges:
            notes.append(
                "No one parameter can settle it: narrow several, starting with those most "
                "worth learning, or change the design."
            )
        return notes

    def _fewest_tests(self, names: list[str]) -> int | None:
        """How many more tests of each of these inputs would meet the target, if any would."""

        def enough(tests: float) -> bool:
            ends = box_after_tests(self._inputs, self._space, names, tests)
            constraint = self._upper.constraint
            if constraint is not None and constraint.inner_point(*ends) is None:
                return False
            draws = self._draws and draws_of(self._inputs, dict.fromkeys(names, tests))
            return self._meets(confidence_limit(self._upper, draws, ends))

        if not enough(math.inf):
            return None
        too_few, plenty = -1, len(_TEST_COUNTS)
        while plenty - too_few > 1:
            middle = (too_few + plenty) // 2
            if enough(_TEST_COUNTS[middle]):
                plenty = middle
            else:
                too_few = middle
        return _TEST_COUNTS[plenty] if plenty < len(_TEST_COUNTS) else None

    def _sufficient_tests(self) -> str:
        """The cheapest test campaigns that would meet the target, in words, if there are any."""
        names = list(self._inputs.data)
        alone = [(self._fewest_tests([name]), name) for name in names[:_MAX_TRIED]]
        found = sorted((count, name) for count, name in alone if count)[:_MAX_NAMED]
        ways = [f"{count} more tests of {name}" for count, name in found]
        together = self._fewest_tests(names) if len(names) > 1 else None
        if together and together < min((count for count, _ in found), default=math.inf):
            ways.append(f"{together} more tests of each of {', '.join(names)}")
        return ", or ".join(ways)

    def _sufficient_ranges(self) -> list[str]:
        """Ranges of single parameters that would meet the target, the widest first. Only tests
        can narrow a parameter that is drawn."""
        space = self._space
        effects = abs(self._upper.gradient(self._limit.theta)) * space.width
        effects[list(space.choices)] = np.inf
        drawn = [] if self._draws is None else self._draws.indices
        others = sorted(set(space.imprecise) - set(drawn), key=lambda i: -effects[i])
        found = []
        for i in others[:_MAX_TRIED]:
            values, met = self._met_along(i)
            if met.any() and not met.all():
                found.append((-met.mean(), self._range_text(i, values, met)))
        return [text for _, text in sorted(found)[:_MAX_NAMED]]

    def _met_along(self, index: int) -> tuple[Array, Array]:
        """Some values of one parameter, and whether the target would be met at each."""
        curve = envelope(self._upper, index, "upper")
        values = curve.grid()
        if self._draws is None:
            return values, np.array([self._meets(bound) for bound in curve.along(values)], bool)

        def met(value: float) -> bool:
            ends = self._space.held([index], np.array([value]))
            return self._meets(confidence_limit(self._upper, self._draws, ends))

        # Each limit takes a while, so the values in between are only tried if an end is enough.
        if index not in self._space.choices:
            if not (met(values[0]) or met(values[-1])):
                return values, np.zeros(len(values), bool)
            values = np.linspace(values[0], values[-1], _LIMITS_ALONG)
        return values, np.array([met(value) for value in values])

    def _range_text(self, index: int, values: Array, met: Array) -> str:
        """The longest stretch of a parameter's `values` over which the target is `met`."""
        parameter = self._space.parameters[index]
        if parameter.kind == "choice":
            labels = (parameter.value.labels[round(value)] for value in values[met])
            return f"{parameter.name} is {' or '.join(labels)}"
        stretches = np.flatnonzero(np.diff(np.r_[False, met, False])).reshape(-1, 2)
        start, stop = stretches[np.diff(stretches).argmax()]
        # The ends are rounded inwards, to stay on the safe side.
        step = 10.0 ** np.floor(np.log10(parameter.width / 30))
        low = np.ceil(values[start] / step) * step
        high = np.floor(values[stop - 1] / step) * step
        if start == 0:
            return f"{parameter.name} is at most {high:.9g}"
        if stop == len(values):
            return f"{parameter.name} is at least {low:.9g}"
        return f"{parameter.name} lies between {min(low, high):.9g} and {max(low, high):.9g}"
