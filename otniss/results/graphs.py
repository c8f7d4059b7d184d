"""The numbers behind each graph of a result; `drawing` makes the strokes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Union

import numpy as np
import openturns as ot

from .._arrays import Array, tensor
from .._caveats import announce, concerning
from ..drawing import canvas, plots
from ..estimation.bounds import ParametricEstimate, ProbabilityEstimate
from ..estimation.derived import in_window, window_of
from ..estimation.envelopes import envelope
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.propagation import Ratio
from ..estimation.quantities import student
from ..estimation.search import UPPER
from ..estimation.targets import Target
from ..model.control import watched
from ..model.lifetime import position
from ..stations.estimates import probability_of

Names = Union[str, Sequence[Union[str, int]], None]

_PANELS, _CURVE_POINTS = 9, 33


def as_curves(name: str, x: Array, bounds: Sequence[Sequence[Estimate]]) -> list[plots.Banded]:
    """From a lower and an upper bound at each x."""
    table = np.array([[[bound.value, *bound.interval()] for bound in pair] for pair in bounds])
    return [plots.Banded(name, x, *side) for side in table.transpose(1, 2, 0)]


class Graphs:
    def __init__(
        self,
        estimate: ParametricEstimate,
        sensitivity: Sensitivity,
        lower: ParametricEstimate | None = None,
    ) -> None:
        """`lower` gives the lower bound, if that is of another run."""
        self._sides = {"lower": lower or estimate, "upper": estimate}
        self._estimate, self._sensitivity = estimate, sensitivity
        self._space, self._name = estimate.space, estimate.name

    def _drawable(self, names: Names, count: int | None = None) -> list[int]:
        """The named parameters, or else those that matter most."""
        imprecise, most = self._space.imprecise, count or _PANELS
        if names is None:
            imprecise = [i for i in imprecise if not count or i not in self._space.choices]
            ranked = imprecise if len(imprecise) <= most else self._sensitivity.ranked()
            indices = sorted([i for i in ranked if i in imprecise][:most])
        else:
            indices = self._space.indices(names)
        if not indices or not set(indices) <= set(imprecise) or count not in (None, len(indices)):
            raise ValueError(
                f"this graph needs {count or 'one or more'} parameters of nonzero width"
            )
        return self._space.continuous(indices, "a contour") if count else indices

    def _grid(self, index: int) -> Array:
        return self._space.parameters[index].grid(_CURVE_POINTS)

    def _banded(self, name: str, x: Array, values: Array, errors: Array) -> plots.Banded:
        margin = student(0.95, self._sensitivity.hdmr.unit_count - 1) * errors
        return plots.Banded(name, x, values, values - margin, values + margin, self._labels(name))

    def _labels(self, name: str) -> tuple[str, ...]:
        named = (self._space.parameters[i] for i in self._space.choices)
        return next((parameter.value.labels for parameter in named if parameter.name == name), ())

    def _contours(
        self, title: str, indices: list[int], values: Array, mark: Array | None = None
    ) -> ot.Graph:
        labels, axes = [self._space.names[i] for i in indices], [self._grid(i) for i in indices]
        return plots.contours(title, labels, axes, values.reshape(_CURVE_POINTS, -1), mark)

    def components(self, names: Names) -> ot.GridLayout:
        panels = [
            self._banded(self._space.names[i], x, *self._sensitivity.component([i], x[:, None]))
            for i in self._drawable(names)
            for x in [self._grid(i)]
        ]
        title = f"First-order {self._sensitivity.hdmr.name}-HDMR components of {self._name}"
        return plots.panels(panels, title, "component")

    def _bounds_along(self, index: int) -> list[plots.Banded]:
        grid, name = envelope(self._estimate, index, "upper").grid(), self._space.names[index]
        upper = envelope(self._estimate, index, "upper").along(grid)
        if self._sides["lower"].negligible_lower_bound:
            # A curve at zero is not drawn, and takes no room on a logarithmic axis.
            lower = [bound._replace(value=0.0) for bound in upper]
        else:
            lower = envelope(self._sides["lower"], index, "lower").along(grid)
        pair = as_curves(name, grid, list(zip(lower, upper)))
        return [curve._replace(labels=self._labels(name)) for curve in pair]

    def bounds(self, names: Names, target: Target | None) -> ot.GridLayout:
        target = None if target is None else self._estimate.checked_value(target, "target")
        pairs = [
            self._bounds_along(i) for i in watched(self._drawable(names), "drawing the bounds")
        ]
        graphs = plots.bounded(self._name, pairs, target, self._estimate.quantity.probability)
        return canvas.layout(
            graphs, f"Bounds of {self._name} over the other parameters, with 95 % bands"
        )

    def interaction(self, names: Names) -> ot.Graph:
        indices = self._drawable(names, 2)
        values = self._sensitivity.component(indices, tensor([self._grid(i) for i in indices]))[0]
        title = f"Second-order {self._sensitivity.hdmr.name}-HDMR component of {self._name}"
        return self._contours(title, indices, values)

    def indices(self) -> ot.Graph:
        self._drawable(None)
        ranked = self._sensitivity.ranked()
        series = {
            label: tuple(column[ranked] for column in self._sensitivity.indices(kind))
            for label, kind in (("first order", "first"), ("total", "total"))
        }
        kind = "Sobol'" if self._estimate.record.expansion is None else "Cut-HDMR"
        names = [self._space.names[i] for i in ranked]
        return plots.bars(f"{kind} indices of {self._name}", "index", names, series)

    def ratio(self, ratio: Ratio, names: Names, together: bool) -> ot.GridLayout:
        indices, panels = self._drawable(names), []
        for group in [indices] if together else [[i] for i in indices]:
            x = np.linspace(0, 1, _CURVE_POINTS) if together else self._grid(group[0])
            label = ", ".join(self._space.names[i] for i in group)
            label = f"q: {label}, from low (0) to high (1)" if together else label
            panels.append(self._banded(label, x, *ratio.along(group, together)(x[:, None]).T))
        marks = [None] if together else ratio.reference[indices].tolist()
        return plots.panels(panels, f"{self._name} over its reference value", "ratio", marks)

    def ratio_contour(self, ratio: Ratio, names: Names) -> ot.Graph:
        indices = self._drawable(names, 2)
        values = ratio.along(indices, False)(tensor([self._grid(i) for i in indices]))[:, 0]
        return self._contours(
            f"{self._name} over its reference value", indices, values, ratio.reference[indices]
        )


_DRAWN_TIMES = 9


class Lifetime:
    """Of an estimate over a window of periods. It remembers the estimates of other windows."""

    def __init__(self, estimate: ProbabilityEstimate) -> None:
        if (window := window_of(estimate.record)) is None:
            raise ValueError("this result has no lifetime: its event must be a LifetimeEvent")
        self._estimate, (self._first, self._end) = estimate, window
        self._times = np.array(estimate.record.subject["times"])

    def over(self, first: int, end: int) -> ProbabilityEstimate:
        if (first, end) == (self._first, self._end):
            return self._estimate
        if (key := ("window", first, end)) not in (memory := self._estimate.memory):
            memory[key] = probability_of(in_window(self._estimate.record, first, end))
        return memory[key]

    def at(self, t: float, period: bool) -> ProbabilityEstimate:
        if (index := position(self._times, t)) < self._first:
            raise ValueError(f"the structure is known to have survived the time {t:g}")
        return self.over(index if period else self._first, index + 1)

    def _upper(self, first: int, end: int) -> Estimate:
        estimate, hint = self.over(first, end), self._estimate.bounds["upper"].theta
        if estimate is self._estimate:
            return estimate.bounds["upper"]
        return estimate.bound_within(estimate.space.low, estimate.space.high, UPPER, 2, hint)

    def _cumulative_life(self, target: float) -> int:
        """The periods, by bisection. The earliest may be too safe for the sample to say so, but a
        failure by then is no likelier than one by a later time."""
        met, missed = self._first, self._end + 1
        while missed - met > 1:
            middle = end = (met + missed) // 2
            while (bound := self._upper(self._first, end)).fault and end + 1 < missed:
                if bound.interval()[1] <= target:
                    break
                end += 1
            met, missed = (end, missed) if bound.interval()[1] <= target else (met, middle)
        return met

    def service_life(self, target: float, per_period: bool) -> float:
        """A failure in a period is no likelier than one by its end."""
        met = self._cumulative_life(target)
        decisive = [self._upper(self._first, met)] if met > self._first else []
        for period in watched(range(met, self._end), "trying each period") if per_period else ():
            if (bound := self._upper(period, period + 1)).interval()[1] > target:
                break
            met, decisive = period + 1, [*decisive, bound]
        if met == self._first:
            bound = self._upper(met, met + 1)
            raise ValueError(
                f"the target of {target:.3g} is not met even by the time {self._times[met]:g}: the "
                f"upper confidence limit is {bound.interval()[1]:.3g}"
                + f", and {bound.fault}"
                * bool(bound.fault)
            )
        doubts = [
            c for b in decisive for c in self._estimate.verdict(b, "for this life, the upper bound")
        ]
        announce(concerning(["upper"], self._estimate.record.caveats) + doubts[:1])
        return float(self._times[met - 1])

    def graph(self, target: float | None, per_period: bool) -> ot.Graph:
        count = self._end - self._first
        steps = np.linspace(0, 1, _DRAWN_TIMES) ** 1.7
        indices = self._first + np.unique(np.round(steps * (count - 1)).astype(int))
        estimates = (
            self.at(self._times[i], per_period)
            for i in watched(indices.tolist(), "drawing the lifetime")
        )
        pair = as_curves("time", self._times[indices], [list(e.bounds.values()) for e in estimates])
        name = "Pf in the period, given none before" if per_period else "Pf by that time"
        return canvas.titled(
            plots.bounded(name, [pair], target)[0], "Bounds over the lifetime, with 95 % bands"
        )
