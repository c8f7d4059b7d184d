"""The queries that only need a lower and an upper bound, which may come from separate runs."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, Union

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._caveats import announce, concerning, texts
from .._openturns import as_interval
from ..drawing import plots
from ..drawing.summary import CONSOLE, REPORT, Block, Notation, Summarised
from ..estimation.bounds import ParametricEstimate
from ..estimation.confidence_limit import confidence_limit
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.propagation import Propagation
from ..estimation.targets import Target, period_of
from ..inputs.distribution import ImpreciseDistribution, box_of
from ..inputs.draws import draws_of
from ..stations.design import Designer, DesignGoal, checked_design_goal
from . import report, tables
from .base import with_progress, with_warnings
from .bounds import Bound, design_parameters
from .graphs import Graphs, Names
from .summaries import Summary
from .tables import Table
from .verdicts import Outcome, Verdict

Within = Union[Mapping[str, Any], ot.Interval, Bound, None]


@with_progress
class BoundQueries(Summarised):
    """The base of every result that has two bounds.

    `lower` and `upper` are the same estimate, except with free probability boxes. `_estimate` is
    that of the upper bound.
    """

    def __init__(self, lower: ParametricEstimate, upper: ParametricEstimate) -> None:
        self._sides = {"lower": lower, "upper": upper}
        self._estimate = upper
        self._space = upper.space
        self._sensitivity = Sensitivity(upper)
        self._propagation = Propagation(upper, lower)
        self._graphs = Graphs(lower, upper, self._sensitivity)

    def _narrowed(self, low: Array, high: Array) -> Any:
        """A result of the same class, for a part of the box."""
        raise NotImplementedError

    def _summary(self, notation: Notation) -> Summary:
        raise NotImplementedError

    def _report(self, target: Target | None, characteristic: Any) -> report.Report:
        """The content of the report, but for its verdict."""
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        return self._summary(CONSOLE).blocks()

    def _bounds(self) -> dict[str, Estimate]:
        return {side: estimate.bounds[side] for side, estimate in self._sides.items()}

    def _between(self, low: Array, high: Array) -> ot.Interval:
        bounds = [estimate.side_within(side, low, high) for side, estimate in self._sides.items()]
        return as_interval(*np.sort([bound.value for bound in bounds]))

    def _verdict(self, target: Target, notation: Notation = CONSOLE) -> Verdict:
        value = self._estimate.checked_value(target, "target")
        return Verdict(self._sides["lower"], self._estimate, value, notation, period_of(target))

    def _verdict_block(self, target: Target, notation: Notation) -> Block:
        return self._verdict(target, notation).block()

    def meetsTarget(self, target: Target) -> bool:
        """Return whether :meth:`getVerdict` says "Met"."""
        return self._verdict(target).outcome is Outcome.MET

    def getConfidenceLimit(self, level: float | None = None) -> Bound:
        """Return the one-sided upper limit on the true value, given the data. It calls no model.

        The upper bound has every parameter at its worst at once, which is far safer than the box's
        level. This limit is exceeded with just the stated risk. Whatever has no data stays at its
        worst, so without data it is the upper bound. Its own error is that of the simulation.

        Parameters
        ----------
        level : float, optional
            The confidence, at most that of the box, which is the default.
        """
        draws = draws_of(self._estimate.record.inputs)
        if level is not None:
            level = _checks.fraction(level, "level")
        if level is not None and draws is not None:
            if level > draws.level:
                raise ValueError(
                    f"the run only covers the box at the level {draws.level:g}: for a limit at "
                    f"{level:g}, give FromSample that level, and run again"
                )
            draws = draws._replace(level=level)
        limit = confidence_limit(self._estimate, draws)
        return Bound(self._estimate.with_warning(limit, "the confidence limit"), self._space)

    def getVerdict(self, target: Target) -> str:
        """Say in words whether a target is met. It makes no model call.

        The text starts with one of three:

        ``Met``
            :meth:`getConfidenceLimit` meets it, even at the upper end of the simulation's 95 %
            interval, and no warning concerns the upper bound. Without data, the two are the same.
        ``Missed``
            Even the lower bound's interval misses it, so no better knowledge within the box helps.
        ``Not proven``
            Anything else. The text says what would settle it.

        Parameters
        ----------
        target : float or :class:`ReliabilityIndex`
            The greatest value that is acceptable.
        """
        block = self._verdict_block(target, CONSOLE)
        return " ".join([block.title, *block.notes])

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
        """Return the confidence limit at the cheapest design that meets a target.

        The verdict there must be "Met"; see :meth:`getVerdict`. Without data it is the upper bound.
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
        request = checked_design_goal(
            self._estimate, names, target, cost, draws_of(self._estimate.record.inputs)
        )
        return self._designed(Designer(self._estimate, request).cheapest(), request)

    def _designed(self, design: Estimate, request: DesignGoal) -> Bound:
        announce(concerning(["upper"], self._estimate.record.caveats))
        design = self._estimate.with_warning(design, "the design's bound")
        return Bound(design, self._space, request.indices)

    def getResultWithin(self, within: Within) -> Any:
        """Return the result for a part of the box alone, at no model call.

        After a design, it prints, ranks what is worth learning, and reports for that design.

        Parameters
        ----------
        within : mapping, :class:`openturns.Interval` or :class:`Bound`
            As in :meth:`getBounds`.
        """
        return with_warnings(self._narrowed(*self._ends(within)))

    def _ends(self, within: Within) -> tuple[Array, Array]:
        """The lower and the upper corner of that part of the box."""
        return self._space.sub_box(
            design_parameters(within) if isinstance(within, Bound) else within
        )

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
        estimate = self._estimate
        alphas = np.linspace(0, 1, _checks.count(levels, "levels", 2))
        cuts = np.array([self._propagation.image(*self._propagation.alpha_box(a)) for a in alphas])
        return plots.membership(estimate.name, estimate.quantity.probability, alphas, *cuts.T)

    def drawBeliefPlausibility(self) -> ot.Graph:
        """Draw the belief and the plausibility that the value is at most a limit."""
        estimate = self._estimate
        images = self._propagation.focal_images.T
        return plots.belief_plausibility(estimate.name, estimate.quantity.probability, *images)

    def exportReport(
        self,
        path: str | os.PathLike,
        target: Target | None = None,
        title: str | None = None,
        author: str | None = None,
        notes: str | None = None,
        within: Any = None,
        characteristic: Mapping[str, float] | None = None,
    ) -> None:
        """Write a report for a client or a checker, as one HTML file that prints on A4.

        It has the verdict and any warnings; then the bounds, what governs failure, what is worth
        learning, the inputs, the checks, and the method. Its figures need Matplotlib.

        Parameters
        ----------
        path : path
            For a PDF, open this file in a browser and print it.
        target : float or :class:`ReliabilityIndex`, optional
            The greatest value that is acceptable. The report has :meth:`getVerdict`, and draws it.
        title, author, notes : str, optional
            They head the report as plain text. The notes keep their line breaks.
        within : mapping, :class:`openturns.Interval` or :class:`Bound`, optional
            Report on a part of the box alone, such as a design; see :meth:`getBounds`.
        characteristic : mapping, optional
            Add partial factors, as in :meth:`ProbabilityResult.getDesignValues`.
        """
        if within is not None:
            part = self.getResultWithin(within)
            part.exportReport(path, target, title, author, notes, characteristic=characteristic)
            return

        def build() -> report.Report:
            content = self._report(target, characteristic)
            if target is not None:
                content.verdict = [self._verdict_block(target, REPORT)]
            return content

        report.export(build, path, title, author, notes)


def design_of(result: BoundQueries, request: DesignGoal) -> Bound:
    """The design that runs have confirmed, or else the cheapest that meets the target."""
    estimate = estimate_of(result)
    designer = Designer(estimate, request)
    values = estimate.record.stations.design
    found = None if values is None else designer.at(values)
    return result._designed(found or designer.cheapest(), request)  # noqa: SLF001


def estimate_of(result: BoundQueries) -> ParametricEstimate:
    """The estimate behind the upper bound."""
    return result._estimate  # noqa: SLF001
