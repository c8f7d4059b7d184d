"""What is assumed of the inputs, in words and as a graph."""

from __future__ import annotations

from collections import Counter

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._arrays import Array
from .._openturns import class_name, naming, parametrisation
from ..drawing import plots, summary
from ..laws.decomposition import correlation, own_names, parameter_values
from ..laws.imprecise_inputs import Inputs
from ..laws.parameters import Parameter
from .from_sample import approximate, best_fit
from .likelihood import Measurements, measurements_of

_MOST_SHOWN, _MOST_LIMITS = 12, 3


def _named(law: object) -> str:
    pairs = list(zip(own_names(law), parameter_values(law)))
    values = [f"{name.removesuffix('_0')} = {value:.6g}" for name, value in pairs[:_MOST_SHOWN]]
    family = "conditional"
    if hasattr(law, "computeCDF"):
        kind = class_name(law)
        family = parametrisation(law) if kind == "ParametrizedDistribution" else kind
    return f"{family}({', '.join(values + ['...'] * (len(pairs) > _MOST_SHOWN))})"


def known(parameter: Parameter) -> str:
    if parameter.kind == "choice":
        return f"is {parameter.value}"
    kind = "" if parameter.kind == "interval" else f", as {parameter.value}"
    return f"in [{parameter.low:.6g}, {parameter.high:.6g}]{kind}"


def _dependence(inputs: Inputs, variables: list[int], law: object) -> str:
    names = [inputs.variables[i] for i in variables]
    if class_name(law) != "NormalCopula":
        return _named(law) * (class_name(law) != "IndependentCopula")
    matrix = correlation(law)
    pairs = np.argwhere(np.triu(matrix, 1))
    listed = [f"R({names[i]}, {names[j]}) = {matrix[i, j]:.4g}" for i, j in pairs[:_MOST_SHOWN]]
    more = [f"and {len(pairs) - _MOST_SHOWN} more"] * (len(pairs) > _MOST_SHOWN)
    return f"NormalCopula: {', '.join(listed + more)}" * bool(listed)


def laws(inputs: Inputs, theta: Array) -> list[list[str]]:
    """Rows (inputs, their law at θ)."""
    source, rows = inputs.structure.source, []
    for index, piece in enumerate(source.pieces):
        law, first = source.part(index, theta), piece.variables[0]
        name = ", ".join(inputs.variables[i] for i in piece.variables)
        if piece.kind == "copula" and (
            choices := set(source.depends[index]) & set(inputs.space.choices)
        ):
            text = f"a copula: {inputs.space.parameters[min(choices)].value}"
        elif piece.kind == "copula":
            text = _dependence(inputs, piece.variables, law)
            text = text or _named(law) * bool(source.depends[index])
        elif piece.kind == "marginal" and first in inputs.cells:
            text = "a free probability box"
        elif piece.kind == "marginal" and first in source.constants:
            text = "an unknown constant"
        elif members := getattr(inputs.given.get(name), "members", None):
            text = " or ".join(_named(member.structure.marginal(0).central) for member in members)
        else:
            text = _named(law)
        rows += [[name, text]] * bool(text)
    return rows


def _measured(name: str, data: Measurements) -> str:
    values, exact = data.values, data.exact
    if data.censored:
        limits = Counter(
            f"{'below' if side < 0 else 'above'} {value:.6g}" for value, side in zip(*data) if side
        )
        shown = [f"{count} {limit}" for limit, count in limits.most_common(_MOST_LIMITS)]
        listed = ", ".join(shown + ["..."] * (len(limits) > _MOST_LIMITS))
        figures = f"which {len(values) - len(exact)} censored ({listed}); the others lie"
    else:
        figures = f"mean {values.mean():.5g} and standard deviation {values.std(ddof=1):.4g},"
    span = f"between {exact.min():.6g} and {exact.max():.6g}"
    return f"{name} is from {len(values)} measurements, of {figures} {span}"


def measurements(inputs: Inputs) -> list[str]:
    """Enough to check that they were read as meant."""
    lines = [_measured(name, measurements_of(inputs, name)) for name in inputs.data]
    if inputs.level is not None and (names := approximate(inputs)):
        lines.append(
            f"The confidence level is approximate, with so few values of {', '.join(names)}"
        )
    return lines


def blocks(inputs: Inputs) -> list[summary.Block]:
    rows = laws(inputs, best_fit(inputs, inputs.space.center))
    notes = [f"{note}." for note in measurements(inputs) + inputs.notes()]
    where = "at the best fit" if inputs.data else "at the centre of the box"
    if len(inputs.variables) > 1:
        notes.insert(0, "Inputs that share no row are independent.")
    if inputs.level is not None:
        notes.append(
            f"The box holds the true distributions with a confidence of {100 * inputs.level:g} %, "
            "if the measurements are independent and of these families."
        )
    if (level_set := inputs.level_set) is not None:
        formula = str(level_set.getFunction().getEvaluation()).splitlines()[0][:200]
        notes.append(
            f"The parameters are under a constraint: {formula} {level_set.getOperator()} "
            f"{level_set.getLevel():g}."
        )
    parameters = [[p.name, known(p)] for p in inputs.space.parameters]
    title = f"Inputs ({len(inputs.variables)})"
    return [
        summary.Block(title, ["input", f"distribution, {where}"], rows, notes),
        *[
            summary.Block(
                "Imprecise parameters",
                ["parameter", "known to be"],
                [[k, v.removeprefix("is ")] for k, v in parameters],
            )
        ]
        * bool(parameters),
    ]


#: A drawn CDF spans the probabilities from 0.002 to 0.998.
_DRAWN_SCORE = 2.88


def cdf_graph(
    inputs: Inputs, index: int, start: float | None = None, end: float | None = None
) -> ot.Graph:
    name, space, constraint = inputs.variables[index], inputs.space, inputs.constraint
    data = measurements_of(inputs, name).empirical() if name in inputs.data else None
    if (cells := inputs.cells.get(index)) is not None:
        left, right = cells.ends(z := np.r_[-7, -5, -4, np.linspace(-3.5, 3.5, 1001), 4, 5, 7])
        x = plots.spanned(np.ravel(cells.ends(np.array([-1, 1]) * _DRAWN_SCORE)), start, end)
        if not getattr(cells, "ceilings", ()):
            data = np.array(cells.data), np.linspace(0, 1, len(cells.data) + 1)
        return plots.free_box(name, x, ndtr(z), left, right, data)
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
        x = plots.spanned(ends, start, end)
        tables = [ndtr(variant.score(x, thetas)) for variant in law.variants]
        best = ndtr(law.score(x, best_fit(inputs, thetas[0])[None])[0])
    if labels := getattr(inputs.given.get(name), "labels", None):
        edges = {
            label: (table.min(axis=0), table.max(axis=0)) for label, table in zip(labels, tables)
        }
        return plots.rivals(name, x, edges, data, best)
    return plots.parametric_box(
        name,
        x,
        tables[0].min(0),
        tables[0].max(0),
        best,
        data,
        "best fit" if name in inputs.data else "centre of the box",
    )
