"""The numbers behind the graph of one input's probability box."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._openturns import naming
from ..drawing import laws
from ..laws.inputs import Inputs
from .measurements import measurements_of
from .more_tests import best_fit

#: A drawn CDF spans the probabilities from 0.002 to 0.998.
_DRAWN_SCORE = 2.88


def cdf_graph(
    inputs: Inputs, index: int, start: float | None = None, end: float | None = None
) -> ot.Graph:
    name, space, constraint = inputs.variables[index], inputs.space, inputs.constraint
    data = measurements_of(inputs, name).empirical() if name in inputs.data else None
    if (cells := inputs.cells.get(index)) is not None:
        left, right = cells.ends(z := np.r_[-7, -5, -4, np.linspace(-3.5, 3.5, 1001), 4, 5, 7])
        x = laws.spanned(np.ravel(cells.ends(np.array([-1, 1]) * _DRAWN_SCORE)), start, end)
        if not getattr(cells, "ceilings", ()):
            data = np.array(cells.data), np.linspace(0, 1, len(cells.data) + 1)
        return laws.free_box(name, x, ndtr(z), left, right, data)
    inside = space.quantiles(np.random.default_rng(0).random((128, len(space.imprecise))))
    owner = next(group for group in inputs.structure.groups if index in group.variables)
    thetas = np.vstack([space.center, space.corners(owner.parameters, 256), inside])
    if constraint is not None:
        thetas = np.vstack([constraint.inner, thetas[constraint.holds(thetas)]])
    with naming(repr(name)):
        law = inputs.structure.marginal(index)
        ends = np.append(
            law.from_score(np.array([-_DRAWN_SCORE, _DRAWN_SCORE]), thetas),
            inputs.data.get(name, []),
        )
        x = laws.spanned(ends, start, end)
        tables = [ndtr(variant.score(x, thetas)) for variant in law.variants]
        best = ndtr(law.score(x, best_fit(inputs, thetas[0])[None])[0])
    if labels := getattr(inputs.given.get(name), "labels", None):
        edges = {
            label: (table.min(axis=0), table.max(axis=0)) for label, table in zip(labels, tables)
        }
        return laws.rivals(name, x, edges, data, best)
    return laws.parametric_box(
        name,
        x,
        tables[0].min(0),
        tables[0].max(0),
        best,
        data,
        "best fit" if name in inputs.data else "centre of the box",
    )
