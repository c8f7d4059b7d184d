"""The queries that only need a lower and an upper bound, which may come from separate runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Union

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._caveats import announce, concerning, texts
from .._openturns import as_interval
from ..drawing import plots, summary
from ..estimation.bounds import ParametricEstimate
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.propagation import Propagation
from ..estimation.targets import Target
from ..inputs.distribution import ImpreciseDistribution, box_of
from ..stations.design import Designer, Wish, checked_wish
from . import tables
from .bounds import Bound, chosen_by
from .graphs import Graphs, Names
from .report import Reported
from .tables import Table
from .verdicts import Verdict

Within = Union[Mapping[str, Any], ot.Interval, Bound, None]


class BoundQueries(Reported):
    """`_estimate` is that of the upper bound."""

    def __init__(self, lower: ParametricEstimate, upper: ParametricEstimate) -> None:
        self._sides, self._estimate, self._space = (
            {"lower": lower, "upper": upper},
            upper,
            upper.space,
        )
        self._sensitivity, self._propagation = Sensitivity(upper), Propagation(upper, lower)
        self._graphs = Graphs(upper, self._sensitivity, lower)

    def _bounds(self) -> dict[str, Estimate]:
        return {side: estimate.bounds[side] for side, estimate in self._sides.items()}

    def _between(self, low: Array, high: Array) -> ot.Interval:
        bounds = [estimate.side_within(side, low, high) for side, estimate in self._sides.items()]
        return as_interval(*np.sort([bound.value for bound in bounds]))

    def _verdict(self, target: Target) -> summary.Block:
        value = self._estimate.checked_value(target, "target")
        return Verdict(self._sides["lower"], self._estimate, value).block()

    def getVerdict(self, target: Target) -> str:
        """Say in words whether a target is met. It makes no model call.

        The text starts with one of three:

        ``Met``
            The upper bound's 95 % confidence interval meets it, and no warning concerns that bound.
        ``Missed``
            Even the lower bound's interval misses it, so no better knowledge within the box helps.
        ``Not proven``
            Anything else. The text says what would settle it.

        Parameters
        ----------
        target : float or :class:`ReliabilityIndex`
            The greatest value that is acceptable.
        """
        return " ".join(self._verdict(target).notes)

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the result as it stands, with what to do."""
        return texts(self._estimate.caveats)

    def getImpreciseDistribution(self) -> ImpreciseDistribution:
        """Return the imprecise inputs that the result is about."""
        return box_of(self._estimate.record.inputs)

    def getBounds(self, within: Within = None) -> ot.Interval:
        """Return the least and the greatest value over the box, or over a part of it.

        Parameters
        ----------
        within : mapping, :class:`openturns.Interval` or :class:`Bound`, optional
            A narrower ``(low, high)``, or a single value, for some parameters; a whole box of θ;
            or a design. A family is pinned by its name or its number: ``{"S.family": "Gumbel"}``.
        """
        return self._between(*self._ends(within))

    def _bound(self, side: str, within: Within) -> Bound:
        bound = self._sides[side].side_within(side, *self._ends(within))
        return Bound(bound, self._space)

    def getLowerBound(self, within: Within = None) -> Bound:
        """Return the least value, with where it occurs and its error; see :meth:`getBounds`."""
        return self._bound("lower", within)

    def getUpperBound(self, within: Within = None) -> Bound:
        """Return the greatest value, with where it occurs and its error; see :meth:`getBounds`."""
        return self._bound("upper", within)

    def computeDesign(self, names: Names, target: Target, cost: Any = None) -> Bound:
        """Return the upper bound at the cheapest design that meets a target.

        The upper 95 % confidence limit must meet it, whatever the other parameters are.
        ``getPoint()`` holds the design, and the worst values of the others. It makes no model
        call; the algorithm's ``computeDesign`` runs at the design, which makes it cheaper.

        Parameters
        ----------
        names : str or sequence of str
            The parameters that are yours to choose.
        target : float or :class:`ReliabilityIndex`
            The greatest value that is acceptable.
        cost : callable or :class:`openturns.Function`, optional
            Takes the values of `names`. One name needs none: the design then lies as near to the
            less safe end of its range as the target allows.

        Raises
        ------
        ValueError
            If no value in the range is enough. The message gives the best there is.
        """
        wish = checked_wish(self._estimate, names, target, cost)
        return self._designed(Designer(self._estimate, wish).cheapest(), wish)

    def _designed(self, design: Estimate, wish: Wish) -> Bound:
        announce(concerning(["upper"], self._estimate.record.caveats))
        design = self._estimate.announced(design, "the design's bound")
        return Bound(design, self._space, wish.indices)

    def _narrowed(self, low: Array, high: Array) -> Any:
        raise NotImplementedError

    def getResultWithin(self, within: Within) -> Any:
        """Return the result for a part of the box alone, at no model call.

        After a design, it prints, ranks what is worth learning, and reports for that design.

        Parameters
        ----------
        within : mapping, :class:`openturns.Interval` or :class:`Bound`
            As in :meth:`getBounds`.
        """
        result = self._narrowed(*self._ends(within))
        for message in result.getWarnings():
            _checks.warn(message)
        return result

    def _ends(self, within: Within) -> tuple[Array, Array]:
        return self._space.sub_box(chosen_by(within) if isinstance(within, Bound) else within)

    def getBoundsSample(self, level: float = 0.95) -> ot.Sample:
        """Return the numbers of :meth:`getBoundsTable`: the lower and then the upper bound."""
        return self.getBoundsTable(level).getSample()

    def getBoundsTable(self, level: float = 0.95) -> Table:
        """Return the rows "lower" and "upper": value, error, confidence limits, and θ."""
        return tables.bounds_table(self._space, self._bounds(), level)

    def getAlphaCut(self, alpha: float) -> ot.Interval:
        """Return the bounds with each fuzzy parameter cut at `alpha`; intervals stay whole."""
        return self._between(*self._propagation.alpha_box(alpha))

    def getBeliefPlausibility(self, limit: Target) -> ot.Interval:
        """Return the belief and the plausibility that the value is at most `limit`.

        The parameters' bodies of evidence are taken as independent. An interval is one focal
        element.
        """
        limit = self._estimate.checked_value(limit, "limit")
        return as_interval(*self._propagation.belief_plausibility(limit))

    def drawBounds(self, names: Names = None, target: Target | None = None) -> ot.GridLayout:
        """Draw both bounds against each named parameter, over all the others, with 95 % bands.

        By default it draws the nine that matter most. A probability has a second axis, for β.
        Against a constant load, this is a bounded fragility curve. `target` adds a line.
        """
        return self._graphs.bounds(names, target)

    def drawMembership(self, levels: int = 11) -> ot.Graph:
        """Draw the membership function that fuzzy parameters give, from `levels` alpha-cuts."""
        estimate, alphas = self._estimate, np.linspace(0, 1, _checks.count(levels, "levels", 2))
        cuts = np.array([self._propagation.image(*self._propagation.alpha_box(a)) for a in alphas])
        return plots.membership(estimate.name, estimate.quantity.probability, alphas, *cuts.T)

    def drawBeliefPlausibility(self) -> ot.Graph:
        """Draw the belief and the plausibility that the value is at most a limit."""
        estimate, images = self._estimate, self._propagation.focal_images.T
        return plots.belief_plausibility(estimate.name, estimate.quantity.probability, *images)


def design_of(result: BoundQueries, wish: Wish) -> Bound:
    """That which runs have confirmed; or else the cheapest that meets the target."""
    estimate = estimate_of(result)
    designer, values = Designer(estimate, wish), estimate.record.stations.design
    found = None if values is None else designer.at(values)
    return result._designed(found or designer.cheapest(), wish)  # noqa: SLF001


def estimate_of(result: BoundQueries) -> ParametricEstimate:
    """That of the upper bound."""
    return result._estimate  # noqa: SLF001
