"""The numbers behind each graph of a result; `drawing.plots` draws them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Union

import numpy as np
import openturns as ot

from .._arrays import Array, tensor
from ..drawing import canvas, plots
from ..estimation.bounds import ParametricEstimate
from ..estimation.envelopes import envelope
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.propagation import Ratio
from ..estimation.quantities import student
from ..estimation.targets import Target
from ..model.control import watched

Names = Union[str, Sequence[Union[str, int]], None]

#: The most parameters that get a panel, unless the user names them.
_MAX_PANELS = 9
#: Points on a curve, and along each side of a contour plot.
_CURVE_POINTS = 33


def as_curves(name: str, x: Array, bounds: Sequence[Sequence[Estimate]]) -> list[plots.Banded]:
    """The curves of the lower and the upper bound, from a pair of those at each x."""
    table = np.array([[[bound.value, *bound.interval()] for bound in pair] for pair in bounds])
    return [plots.Banded(name, x, *side) for side in table.transpose(1, 2, 0)]


class Graphs:
    """The graphs against θ. With free boxes, the `lower` bound comes from a run of its own."""

    def __init__(
        self, lower: ParametricEstimate, estimate: ParametricEstimate, sensitivity: Sensitivity
    ) -> None:
        self._lower = lower
        self._estimate = estimate
        self._sensitivity = sensitivity
        self._space = estimate.space
        self._name = estimate.name

    def _leading(self, candidates: Sequence[int], count: int) -> list[int]:
        """Up to `count` of these parameters: those that matter most, in the order of θ."""
        ranked = candidates if len(candidates) <= count else self._sensitivity.ranked()
        return sorted([i for i in ranked if i in candidates][:count])

    def _panel_parameters(self, names: Names) -> list[int]:
        """The named parameters, or else those that matter most."""
        imprecise = self._space.imprecise
        if names is None:
            indices = self._leading(imprecise, _MAX_PANELS)
        else:
            indices = self._space.indices(names)
        if not indices or not set(indices) <= set(imprecise):
            raise ValueError("this graph needs one or more parameters of nonzero width")
        return indices

    def _contour_parameters(self, names: Names) -> list[int]:
        """The two named parameters, or else the two continuous ones that matter most."""
        imprecise = self._space.imprecise
        if names is None:
            indices = self._leading([i for i in imprecise if i not in self._space.choices], 2)
        else:
            indices = self._space.indices(names)
        if len(indices) != 2 or not set(indices) <= set(imprecise):
            raise ValueError("this graph needs 2 parameters of nonzero width")
        return self._space.continuous(indices, "a contour")

    def _grid(self, index: int) -> Array:
        return self._space.parameters[index].grid(_CURVE_POINTS)

    def _banded(self, name: str, x: Array, values: Array, errors: Array) -> plots.Banded:
        margin = student(0.95, self._sensitivity.hdmr.unit_count - 1) * errors
        return plots.Banded(name, x, values, values - margin, values + margin, self._labels(name))

    def _labels(self, name: str) -> tuple[str, ...]:
        """The names of the families, if this parameter is a choice among some."""
        named = (self._space.parameters[i] for i in self._space.choices)
        return next((parameter.value.labels for parameter in named if parameter.name == name), ())

    def _contours(
        self, title: str, indices: list[int], values: Array, mark: Array | None = None
    ) -> ot.Graph:
        labels = [self._space.names[i] for i in indices]
        axes = [self._grid(i) for i in indices]
        return plots.contours(title, labels, axes, values.reshape(_CURVE_POINTS, -1), mark)

    def components(self, names: Names) -> ot.GridLayout:
        panels = []
        for i in self._panel_parameters(names):
            x = self._grid(i)
            values, errors = self._sensitivity.component([i], x[:, None])
            panels.append(self._banded(self._space.names[i], x, values, errors))
        title = f"First-order {self._sensitivity.hdmr.name}-HDMR components of {self._name}"
        return plots.panels(panels, title, "component")

    def _bounds_along(self, index: int) -> list[plots.Banded]:
        """The curves of both bounds against one parameter."""
        name = self._space.names[index]
        upper_envelope = envelope(self._estimate, index, "upper")
        grid = upper_envelope.grid()
        upper = upper_envelope.along(grid)
        if self._lower.negligible_lower_bound:
            # A curve at zero is not drawn, and takes no room on a logarithmic axis.
            lower = [bound._replace(value=0.0) for bound in upper]
        else:
            lower = envelope(self._lower, index, "lower").along(grid)
        pair = as_curves(name, grid, list(zip(lower, upper)))
        return [curve._replace(labels=self._labels(name)) for curve in pair]

    def bounds(self, names: Names, target: Target | None) -> ot.GridLayout:
        target = None if target is None else self._estimate.checked_value(target, "target")
        pairs = [
            self._bounds_along(i)
            for i in watched(self._panel_parameters(names), "drawing the bounds")
        ]
        graphs = plots.bound_panels(self._name, pairs, target, self._estimate.quantity.probability)
        return canvas.layout(
            graphs, f"Bounds of {self._name} over the other parameters, with 95 % bands"
        )

    def interaction(self, names: Names) -> ot.Graph:
        indices = self._contour_parameters(names)
        values = self._sensitivity.component(indices, tensor([self._grid(i) for i in indices]))[0]
        title = f"Second-order {self._sensitivity.hdmr.name}-HDMR component of {self._name}"
        return self._contours(title, indices, values)

    def indices(self) -> ot.Graph:
        self._panel_parameters(None)  # Refuses a box without an imprecise parameter.
        ranked = self._sensitivity.ranked()
        series = {
            label: tuple(column[ranked] for column in self._sensitivity.indices(kind))
            for label, kind in (("first order", "first"), ("total", "total"))
        }
        kind = "Sobol'" if self._estimate.record.expansion is None else "Cut-HDMR"
        names = [self._space.names[i] for i in ranked]
        return plots.bars(f"{kind} indices of {self._name}", "index", names, series)

    def ratio(self, ratio: Ratio, names: Names, together: bool) -> ot.GridLayout:
        indices = self._panel_parameters(names)

        def panel(label: str, group: list[int], x: Array) -> plots.Banded:
            values, errors = ratio.along(group, together)(x[:, None]).T
            return self._banded(label, x, values, errors)

        if together:
            moved = ", ".join(self._space.names[i] for i in indices)
            label = f"q: {moved}, from low (0) to high (1)"
            panels = [panel(label, indices, np.linspace(0, 1, _CURVE_POINTS))]
        else:
            panels = [panel(self._space.names[i], [i], self._grid(i)) for i in indices]
        marks = [None] if together else ratio.reference[indices].tolist()
        return plots.panels(panels, f"{self._name} over its reference value", "ratio", marks)

    def ratio_contour(self, ratio: Ratio, names: Names) -> ot.Graph:
        indices = self._contour_parameters(names)
        values = ratio.along(indices, False)(tensor([self._grid(i) for i in indices]))[:, 0]
        return self._contours(
            f"{self._name} over its reference value", indices, values, ratio.reference[indices]
        )
