"""Whether a target is met over the whole box, missed over it, or not proven; and what would
settle it."""

from __future__ import annotations

import math

import numpy as np

from .._caveats import Kind, concerning
from ..drawing import summary
from ..estimation.bounds import ParametricEstimate
from ..estimation.envelopes import default_pins, envelope
from ..estimation.estimates import Estimate, estimate_at
from ..estimation.search import UPPER
from ..estimation.targets import with_index
from ..inputs.from_sample import best_fit, ends_after

_TESTS = (5, 10, 20, 50, 100, 200, 500, 1000)
#: So many parameters are tried alone, and so many remedies of a kind are named.
_MOST_TRIED, _MOST_NAMED = 12, 3


def at_best_fit(estimate: ParametricEstimate) -> Estimate | None:
    """None if a constraint excludes it."""
    inputs, space = estimate.record.inputs, estimate.space
    theta = np.clip(best_fit(inputs, default_pins(estimate)), space.low, space.high)
    return estimate_at(estimate.quantity, theta) if estimate.allowed(theta[None])[0] else None


def _doubts(side: str, estimate: ParametricEstimate) -> bool:
    """That a part of the box is implausible takes nothing from what holds all over it."""
    return any(c.kind != Kind.AGAINST_PARAMETERS for c in concerning([side], estimate.caveats))


class Verdict:
    """The two bounds may be of separate runs."""

    def __init__(self, lower: ParametricEstimate, upper: ParametricEstimate, target: float) -> None:
        self._lower, self._upper, self._target = lower, upper, target
        self._inputs, self._space = upper.record.inputs, upper.space

    def _shown(self, value: float) -> str:
        return with_index(value) if self._upper.quantity.probability else f"{value:.4g}"

    def _meets(self, bound: Estimate) -> bool:
        return bool(bound.interval()[1] <= self._target)

    def _side(self) -> str:
        """What the confidence limits say, whatever the warnings."""
        if self._meets(self._upper.bounds["upper"]):
            return "Met"
        if self._lower.bounds["lower"].interval()[0] > self._target:
            return "Missed"
        return "Not proven"

    def _doubted(self) -> bool:
        if self._side() == "Missed":
            return _doubts("lower", self._lower)
        return _doubts("upper", self._upper)

    def word(self) -> str:
        """One of "Met", "Missed" and "Not proven"."""
        return "Not proven" if self._doubted() else self._side()

    def block(self) -> summary.Block:
        upper, lower = self._upper.bounds["upper"], self._lower.bounds["lower"]
        highest, lowest = float(upper.interval()[1]), float(lower.interval()[0])
        target = f"the target of {self._shown(self._target)}"
        limit = f"upper 95 % confidence limit of {self._upper.name}, {self._shown(highest)},"
        side, doubted, word = self._side(), self._doubted(), self.word()
        if side == "Met":
            notes = [f"The {limit} meets {target}."]
        elif side == "Missed":
            notes = [
                f"Even the lower 95 % confidence limit of {self._upper.name}, "
                f"{self._shown(lowest)}, does NOT meet {target}."
            ]
            if not doubted:
                notes.append("No better knowledge within the box would change that.")
        else:
            notes = [f"The {limit} does NOT meet {target}."]
            if not doubted:
                notes += self._remedies(upper, lower)
        if doubted:
            notes.append("But the result has warnings: settle those first.")
        case = "Not proven." if word == "Not proven" else f"{word} over the whole box."
        return summary.Block("Verdict", notes=[case, *notes], alarming=word != "Met")

    def _remedies(self, upper: Estimate, lower: Estimate) -> list[str]:
        within_error = "The {} bound, {}, is within its error of the target: use more samples."
        if upper.value <= self._target:
            return [within_error.format("upper", self._shown(upper.value))]
        if lower.value > self._target:
            return [within_error.format("lower", self._shown(lower.value))]
        notes = [
            f"The lower bound, {self._shown(lower.value)}, meets it, so the answer depends on what "
            "is not known of the inputs."
        ]
        if upper.interval()[0] <= self._target:
            notes.append(within_error.format("upper", self._shown(upper.value)))
        best = None if self._inputs.cells else at_best_fit(self._upper)
        if best and not best.fault:
            word = "meets" if best.value <= self._target else "misses"
            notes.append(f"The best fit, {self._shown(best.value)}, {word} it.")
        tests, ranges = self._tests(), self._ranges()
        if tests:
            notes.append(f"It would be met after {tests}, if they agree with those so far.")
        elif self._inputs.data:
            notes.append(
                f"Even {_TESTS[-1]} more tests of each measured input would not prove it, if they "
                "agree with those so far."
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
        def enough(tests: float) -> bool:
            ends = ends_after(self._inputs, self._space, names, tests)
            constraint, hint = self._upper.constraint, self._upper.bounds["upper"].theta
            possible = constraint is None or constraint.inner_point(*ends) is not None
            return possible and self._meets(self._upper.bound_within(*ends, UPPER, 1, hint))

        return next(filter(enough, _TESTS), None) if enough(math.inf) else None

    def _tests(self) -> str:
        names = list(self._inputs.data)
        alone = [(self._fewest_tests([name]), name) for name in names[:_MOST_TRIED]]
        found = sorted((count, name) for count, name in alone if count)[:_MOST_NAMED]
        ways = [f"{count} more tests of {name}" for count, name in found]
        together = self._fewest_tests(names) if len(names) > 1 else None
        if together and together < min((count for count, _ in found), default=math.inf):
            ways.append(f"{together} more tests of each of {', '.join(names)}")
        return ", or ".join(ways)

    def _ranges(self) -> list[str]:
        """Of single parameters; the one that has to narrow least comes first."""
        space, found, theta = self._space, [], self._upper.bounds["upper"].theta
        gains = abs(self._upper.gradient(theta)) * space.width
        gains[list(space.choices)] = np.inf
        for i in sorted(space.imprecise, key=lambda i: -gains[i])[:_MOST_TRIED]:
            values = (along := envelope(self._upper, i, "upper")).grid()
            met = np.array([self._meets(bound) for bound in along.along(values)], bool)
            found += [(-met.mean(), self._worded(i, values, met))] if 0 < met.mean() < 1 else []
        return [text for _, text in sorted(found)[:_MOST_NAMED]]

    def _worded(self, index: int, values: np.ndarray, met: np.ndarray) -> str:
        parameter = self._space.parameters[index]
        if parameter.kind == "choice":
            labels = (parameter.value.labels[round(value)] for value in values[met])
            return f"{parameter.name} is {' or '.join(labels)}"
        edges = np.flatnonzero(np.diff(np.r_[False, met, False])).reshape(-1, 2)
        start, stop = edges[np.diff(edges).argmax()]
        # Rounding goes inwards.
        step = 10.0 ** np.floor(np.log10(parameter.width / 30))
        low, high = np.ceil(values[start] / step) * step, np.floor(values[stop - 1] / step) * step
        if start and stop < len(values):
            return f"{parameter.name} lies between {min(low, high):.9g} and {max(low, high):.9g}"
        return f"{parameter.name} is at " + (f"least {low:.9g}" if start else f"most {high:.9g}")
