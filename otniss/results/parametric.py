"""The result for any scalar function of θ: its queries put together, its summary, its graphs."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array, Values
from ..drawing import curves, rankings, summary
from ..inputs.measure import tensor
from .beyond import BeyondQueries
from .change import ChangeQueries, Names
from .quantity import student
from .sensitivity import SensitivityQueries

_PANELS, _LISTED = 9, 12
_CURVE_POINTS = 33


class ParametricResult(SensitivityQueries, ChangeQueries, BeyondQueries):
    """A scalar function of θ, estimated from one simulation.

    No query calls the model, and none draws from ``ot.RandomGenerator``.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> ot.RandomGenerator.SetSeed(0)
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.sigma": (1.0, 2.0)})
    >>> algo = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["x"], ["x^2"]), box)
    >>> algo.run()
    >>> mean = algo.getResult().getMean()
    >>> print(f"{mean.getLowerBound().getValue():.1f} {mean.getUpperBound().getValue():.1f}")
    1.0 4.0
    """

    def _ranked(self) -> list[int]:
        total = self._indices("total").value
        return sorted(range(self._space.size), key=lambda i: -total[i])

    def _bound_block(self) -> summary.Block:
        space, rows, notes = self._space, [], []
        for side in ("upper", "lower"):
            bound = self._bounds[side]
            interval = bound.getConfidenceInterval()
            rows.append(
                [
                    f"{side} bound",
                    summary.figure(bound.getValue(), bound.getStandardDeviation()),
                    summary.span(*interval.getLowerBound(), *interval.getUpperBound()),
                    f"{bound.getEffectiveSampleSize():.0f}"
                    + ("" if bound.isReliable() else " (!)"),
                ]
            )
            if space.free and len(self._quantity.sample):
                more = ", ..." if len(space.free) > _LISTED else ""
                notes.append(
                    f"{side} bound at {space.describe(bound._theta, space.free[:_LISTED])}{more}"
                )
        if self._record.box._constraint is not None:
            notes.append("The bounds obey the constraint; the indices refer to the whole box.")
        if any(parameter.unbounded for parameter in space.parameters):
            notes.append(
                "A parameter is unbounded: these bounds only hold within its 1e-5 quantiles. "
                "getCredibleInterval() says more."
            )
        header = ["", "estimate", "95 % interval", "effective units"]
        return summary.Block(self._title, header, rows, notes)

    def _index_block(self) -> summary.Block:
        kind = "Sobol' indices" if self._record.expansion is None else "Cut-HDMR indices"
        try:
            ranked, columns = self._ranked(), [self._indices("first"), self._indices("total")]
        except ValueError as past_a_limit:
            return summary.Block(kind, notes=[f"Not computed: {past_a_limit}"])
        rows = [
            [self._space.names[i]]
            + [
                t
                for c in columns
                for t in (f"{c.value[i]:.3f}", f"[{c.low[i]:.3f}, {c.high[i]:.3f}]")
            ]
            for i in ranked[:_LISTED]
        ]
        notes = [f"... and {len(ranked) - _LISTED} more"] if len(ranked) > _LISTED else []
        header = ["parameter", "first order", "95 % interval", "total", "95 % interval"]
        title = f"{kind}: shares of the variance of {self._name} over the box"
        return summary.Block(title, header, rows, notes + self._index_warnings())

    def _run_block(self) -> summary.Block:
        record, notes = self._record, []
        if self._space.free:
            where = "Average over the box" if record.expansion is None else "At the expansion point"
            value = summary.figure(self.getConstant(), self._constant_error())
            notes.append(f"{where}: {value}. This is not a safe figure: use the bounds.")
        return summary.run_block(record.method, record.calls, record.converged, notes)

    def _blocks(self) -> list[summary.Block]:
        indexed = self._space.free and len(self._quantity.sample)
        blocks = [
            self._bound_block(),
            *([self._index_block()] if indexed else []),
            self._run_block(),
        ]
        return blocks + summary.warning_blocks(self.getWarnings())

    def __repr__(self) -> str:
        return summary.text(self._blocks())

    def _repr_html_(self) -> str:
        return summary.html(self._blocks())

    def _drawable(self, names: Names, count: int | None = None) -> list[int]:
        """The named parameters, or else those that matter most."""
        free = self._space.free
        if names is None:
            leading = (
                free if len(free) <= (count or _PANELS) else self._ranked()[: count or _PANELS]
            )
            indices = sorted(leading)
        else:
            indices = self._space.indices(names)
        if not indices or not set(indices) <= set(free) or count not in (None, len(indices)):
            raise ValueError(
                f"this graph needs {count or 'one or more'} parameters of nonzero width"
            )
        return indices

    def _banded(self, name: str, x: Array, values: Array, errors: Array) -> curves.Banded:
        margin = student(0.95, self._hdmr.unit_count - 1) * errors
        return curves.Banded(name, x, values, values - margin, values + margin)

    def drawComponents(self, names: Names = None) -> ot.GridLayout:
        """Draw first-order components with 95 % bands; by default, the nine that matter most."""
        panels = []
        for i in self._drawable(names):
            x = self._space.parameters[i].grid(_CURVE_POINTS)
            panels.append(self._banded(self._space.names[i], x, *self._component([i], x[:, None])))
        title = f"First-order {self._hdmr.name}-HDMR components of {self._name}"
        return curves.panels(panels, title, "component")

    def _pair(self, names: Names) -> tuple[list[int], list[str], list[Array]]:
        indices = self._drawable(names, 2)
        axes = [self._space.parameters[i].grid(_CURVE_POINTS) for i in indices]
        return indices, [self._space.names[i] for i in indices], axes

    def drawInteraction(self, names: Names = None) -> ot.Graph:
        """Draw the contours of a pair's second-order component; by default, of the leading pair."""
        indices, labels, axes = self._pair(names)
        values = self._component(indices, tensor(axes))[0].reshape(_CURVE_POINTS, -1)
        title = f"Second-order {self._hdmr.name}-HDMR component of {self._name}"
        return curves.contours(title, labels, axes, values)

    def drawIndices(self) -> ot.Graph:
        """Draw the first-order and total indices with 95 % intervals, for up to 30 parameters."""
        self._drawable(None)
        ranked = self._ranked()
        series = {
            label: tuple(column[ranked] for column in self._indices(kind))
            for label, kind in (("first order", "first"), ("total", "total"))
        }
        kind = "Sobol'" if self._record.expansion is None else "Cut-HDMR"
        names = [self._space.names[i] for i in ranked]
        return rankings.bars(f"{kind} indices of {self._name}", "index", names, series)

    def drawRatio(
        self, reference: Values, names: Names = None, together: bool = False
    ) -> ot.GridLayout:
        """Draw the ratio function with 95 % bands: for each parameter, or along their diagonal.

        The arguments are those of :meth:`getRatioFunction`.
        """
        space, ratio, panels = self._space, self._ratio(reference), []
        indices = self._drawable(names)
        for own in [indices] if together else [[i] for i in indices]:
            x = (
                np.linspace(0, 1, _CURVE_POINTS)
                if together
                else space.parameters[own[0]].grid(_CURVE_POINTS)
            )
            label = ", ".join(space.names[i] for i in own)
            label = f"q: {label}, from low (0) to high (1)" if together else label
            thetas = self._mover(reference, own, together)[1](x[:, None])
            panels.append(self._banded(label, x, *ratio(thetas).T))
        return curves.panels(
            panels, f"{self._name} over its reference value", "ratio", allow_log=True
        )

    def drawRatioContour(self, reference: Values, names: Names = None) -> ot.Graph:
        """Draw the contours of the ratio function for a pair of parameters."""
        indices, labels, axes = self._pair(names)
        thetas = self._mover(reference, indices, False)[1](tensor(axes))
        values = self._ratio(reference)(thetas)[:, 0].reshape(_CURVE_POINTS, -1)
        return curves.contours(f"{self._name} over its reference value", labels, axes, values)

    def drawMembership(self, levels: int = 11) -> ot.Graph:
        """Draw the membership function that fuzzy parameters give, from `levels` alpha-cuts."""
        alphas = np.linspace(0, 1, _checks.count(levels, "levels", 2))
        cuts = np.array([self._values(self._extremes(*self._alpha_box(a))) for a in alphas])
        return curves.membership(self._name, alphas, *cuts.T)

    def drawBeliefPlausibility(self) -> ot.Graph:
        """Draw the belief and the plausibility that the value is at most a limit."""
        return curves.belief_plausibility(self._name, *self._focal_images.T)
