"""Queries for parameters that are more than intervals, and on what is worth learning."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array, Values
from ..inputs.measure import placed
from ..sampling.designs import fixed_points
from .core import FunctionQueries
from .functions import as_interval
from .learning import LearningTable
from .search import UPPER

MOST_FOCAL_ELEMENTS = 2000
_EPISTEMIC_DRAWS = 4096
_KINDS = {
    "interval": "an interval",
    "fuzzy": "a fuzzy number",
    "evidence": "an evidence structure",
    "distribution": "a distribution",
}


class BeyondQueries(FunctionQueries):
    def _require_kinds(self, query: str, *kinds: str) -> None:
        for i in self._space.free:
            parameter = self._space.parameters[i]
            if parameter.kind not in kinds:
                raise ValueError(
                    f"{query} has no meaning here: it needs each parameter to be "
                    f"{' or '.join(_KINDS[kind] for kind in kinds)}, and {parameter.name!r} is "
                    f"{_KINDS[parameter.kind]}, which says something else. getBounds() holds for "
                    "any mixture of kinds"
                )

    def _alpha_box(self, alpha: float) -> tuple[Array, Array]:
        self._require_kinds("an alpha-cut", "fuzzy", "interval")
        if not 0 <= _checks.number(alpha, "alpha") <= 1:
            raise ValueError(f"alpha must lie in [0, 1], got {alpha!r}")
        low, high = self._space.low.copy(), self._space.high.copy()
        for i, parameter in enumerate(self._space.parameters):
            if parameter.kind == "fuzzy":
                cut = parameter.value.getAlphaCut(alpha)
                low[i], high[i] = cut.getLowerBound()[0], cut.getUpperBound()[0]
        return low, high

    def getAlphaCut(self, alpha: float) -> ot.Interval:
        """Return the bounds with each fuzzy parameter cut at `alpha`; intervals stay whole."""
        return self._bounds_within(*self._alpha_box(alpha))

    @cached_property
    def _focal_images(self) -> Array:
        """A row (least value, greatest value, mass) for each joint focal element."""
        self._require_kinds("a belief", "evidence", "interval")
        elements = [
            np.array(p.value.getFocalElements() if p.kind == "evidence" else [[p.low, p.high, 1]])
            for p in self._space.parameters
        ]
        if (count := math.prod(map(len, elements))) > MOST_FOCAL_ELEMENTS:
            raise ValueError(
                f"{count} joint focal elements pass the limit of {MOST_FOCAL_ELEMENTS}; join "
                "some, or give the parameters that matter least as intervals"
            )
        constraint, rows = self._record.box._constraint, []
        for combination in itertools.product(*elements):
            low, high, masses = np.array(combination).reshape(-1, 3).T
            # Dempster's conditioning: what the constraint rules out gives up its mass.
            if constraint is None or constraint.inner_point(low, high) is not None:
                rows.append([*self._values(self._extremes(low, high, starts=1)), masses.prod()])
        if not rows:
            raise ValueError("no focal element meets the constraint")
        images = np.array(rows)
        return images / [1, 1, images[:, 2].sum()]

    def getBeliefPlausibility(self, limit: float) -> ot.Interval:
        """Return the belief and the plausibility that the value is at most `limit`.

        The parameters' bodies of evidence are taken as independent. An interval is one focal
        element.
        """
        limit = _checks.number(limit, "limit")
        least, greatest, masses = self._focal_images.T
        return as_interval(
            *np.minimum([masses @ (greatest <= limit), masses @ (least <= limit)], 1)
        )

    @cached_property
    def _epistemic_values(self) -> Array:
        self._require_kinds("a distribution over θ", "distribution")
        thetas = self._space.quantiles(fixed_points(_EPISTEMIC_DRAWS, len(self._space.free)))
        if (constraint := self._record.box._constraint) is not None:
            thetas = thetas[constraint.holds(thetas)]
            if len(thetas) < _EPISTEMIC_DRAWS / 50:
                raise ValueError("the constraint keeps under 2 % of the probability of θ")
        return self._values(thetas)

    def getEpistemicDistribution(self) -> ot.Distribution:
        """Return the law of the value when θ follows its distributions, given any constraint.

        It is drawn from 4,096 well-spread values of θ, so it says little beyond its 0.1 % tails.
        """
        values, counts = np.unique(self._epistemic_values, return_counts=True)
        if len(values) == 1:
            return ot.Distribution(ot.Dirac(float(values[0])))
        # A histogram keeps the scale; a discrete law would merge values below 1e-14.
        edges = np.unique(np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]])
        masses = np.histogram(values, edges, weights=counts)[0] / counts.sum()
        widths = np.diff(edges)
        law = ot.Histogram(float(edges[0]), widths.tolist(), (masses / widths).tolist())
        law.setDescription([self._name])
        return ot.Distribution(law)

    def getCredibleInterval(self, level: float = 0.95) -> ot.Interval:
        """Return the equal-tailed interval of :meth:`getEpistemicDistribution`."""
        tail = (1 - _checks.fraction(level, "level")) / 2
        return as_interval(*np.quantile(self._epistemic_values, [tail, 1 - tail]))

    def getLearningTable(self, theta: Values = None) -> LearningTable:
        """Rank the parameters by how far the bounds close in if each is pinned down.

        Parameters
        ----------
        theta : sequence of float, optional
            The values to pin them at. By default, the centre of the box.
        """
        space = self._space
        pins = space.center if theta is None else space.point(theta)
        starts = 1 if len(space.free) <= 12 else 0
        rows = []
        for i in range(space.size):
            # The value at the lower bound is where the parameter does the least harm.
            boxes = [
                [placed(ends, [i], np.array([[value]]))[0] for ends in (space.low, space.high)]
                for value in (pins[i], self._bounds["lower"]._theta[i])
            ]
            lower, upper = self._values(self._extremes(boxes[0][0], boxes[0][1], starts))
            best = self._search(*boxes[1]).extreme(UPPER, starts, self._bounds["upper"]._theta)
            rows.append([pins[i], lower, upper, min(upper, self._values(best[None])[0])])
        today = self._values(np.array([bound._theta for bound in self._bounds.values()]))
        return LearningTable(self._name, space.names, np.array(rows).reshape(-1, 4), today)
