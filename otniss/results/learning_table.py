"""The table of what is worth learning."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import openturns as ot

from .._openturns import as_sample
from .._typing import Array
from ..drawing import rankings, summary

_COLUMNS = ["pinned_at", "lower", "upper", "upper_fall", "width_fall", "least_upper"]


class LearningTable(summary.Summarised):
    """How far the bounds close in if each parameter is pinned down, best first.

    The falls are shares of today's upper bound and width. What a measurement will find is not
    known: it may leave the upper bound as it is, and at best brings it to ``least_upper``.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> algo.getResult().getLearningTable().getDescription()[0]
    'x1.sigma'
    """

    _labels: Mapping[str, str] = {}

    def __init__(
        self,
        name: str,
        parameters: list[str],
        pinned: Array,
        today: Array,
        labels: Mapping[str, str],
    ) -> None:
        """`pinned` has a row (value, lower, upper, least upper) for each parameter. `labels` stand
        for the values that are no numbers."""
        self._labels = labels
        value, lower, upper, least = pinned.T
        upper_fall = (today[1] - upper) / (abs(today[1]) or 1.0)
        width = today[1] - today[0]
        width_fall = 1 - (upper - lower) / width if width else np.zeros(len(upper))
        order = np.argsort(upper, kind="stable")
        falls = np.maximum([upper_fall, width_fall], 0)
        self._table = np.column_stack([value, lower, upper, *falls, least])[order]
        self._name, self._parameters = name, [parameters[i] for i in order]

    def getDescription(self) -> ot.Description:
        """Return the parameters, ranked by the fall of the upper bound."""
        return ot.Description(self._parameters)

    def getSample(self) -> ot.Sample:
        """Return a row for each of them.

        The columns are pinned_at, lower, upper, upper_fall, width_fall and least_upper. A family
        is pinned at its number. A ProbabilityBox has NaN in the first and the last.
        """
        return as_sample(self._table, _COLUMNS)

    def draw(self) -> ot.Graph:
        """Draw the two falls of each parameter."""
        series = {"upper bound": (self._table[:, 3],), "width": (self._table[:, 4],)}
        title = f"What pinning a parameter does to the bounds of {self._name}"
        return rankings.bars(title, "relative fall", self._parameters, series)

    def _blocks(self) -> list[summary.Block]:
        header = [
            "parameter",
            "pinned at",
            "lower",
            "upper",
            "upper falls",
            "width falls",
            "upper at best",
        ]
        rows = [
            [
                name,
                self._labels.get(name, f"{row[0]:.4g}"),
                *(f"{v:.4g}" for v in row[1:3]),
                f"{row[3]:.0%}",
                f"{row[4]:.0%}",
                "" if np.isnan(row[5]) else f"{row[5]:.4g}",
            ]
            for name, row in zip(self._parameters, self._table)
        ]
        return [summary.Block(f"Bounds of {self._name} with one parameter pinned", header, rows)]
