"""The inputs as the user sees them: as text, as the tables of a report, and as a graph."""

from __future__ import annotations

from collections import Counter

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._arrays import Array
from .._openturns import class_name, naming, parametrisation
from ..drawing import plots, summary
from ..laws.decomposition import correlation, parameter_values, piece_parameter_names
from ..laws.imprecise_inputs import Inputs
from ..laws.parameters import Parameter
from .from_sample import approximate_inputs, best_fit
from .measurements import Measurements, measurements_of

#: Most parameters or correlations that are listed for one distribution.
_MAX_VALUES = 12
#: Most censoring limits that are listed for one input.
_MAX_LIMITS = 3
#: Normal score at the ends of a drawn CDF, which spans the probabilities from 0.002 to 0.998.
_DRAWN_SCORE = 2.88


def _joined(items: list[str], most: int) -> str:
    return ", ".join([*items[:most], "..."] if len(items) > most else items)


def _distribution_text(distribution: object) -> str:
    pairs = zip(piece_parameter_names(distribution), parameter_values(distribution))
    values = [f"{name.removesuffix('_0')} = {value:.6g}" for name, value in pairs]
    if not hasattr(distribution, "computeCDF"):
        family = "conditional"
    elif class_name(distribution) == "ParametrizedDistribution":
        family = parametrisation(distribution)
    else:
        family = class_name(distribution)
    return f"{family}({_joined(values, _MAX_VALUES)})"


def _range_text(parameter: Parameter) -> str:
    if parameter.kind == "choice":
        return str(parameter.value)
    interval = f"in [{parameter.low:.6g}, {parameter.high:.6g}]"
    return interval if parameter.kind == "interval" else f"{interval}, as {parameter.value}"


def _copula_text(inputs: Inputs, index: int, copula: object) -> str:
    """Describe the copula that is piece `index` of the inputs; "" if it is always independent."""
    source = inputs.structure.source
    if choices := set(source.depends[index]) & set(inputs.space.choices):
        return f"a copula: {inputs.space.parameters[min(choices)].value}"
    is_independent = class_name(copula) == "IndependentCopula"
    if class_name(copula) == "NormalCopula":
        names = [inputs.variables[i] for i in source.pieces[index].variables]
        matrix = correlation(copula)
        pairs = np.argwhere(np.triu(matrix, 1))
        listed = [f"R({names[i]}, {names[j]}) = {matrix[i, j]:.4g}" for i, j in pairs[:_MAX_VALUES]]
        if len(pairs) > _MAX_VALUES:
            listed.append(f"and {len(pairs) - _MAX_VALUES} more")
        if listed:
            return f"NormalCopula: {', '.join(listed)}"
        is_independent = True
    return "" if is_independent and not source.depends[index] else _distribution_text(copula)


def _distribution_rows(inputs: Inputs, theta: Array) -> list[list[str]]:
    """Return a row for each marginal, copula or joint block: its inputs, and what it is at θ."""
    source = inputs.structure.source
    rows = []
    for index, piece in enumerate(source.pieces):
        distribution = source.part(index, theta)
        name = ", ".join(inputs.variables[i] for i in piece.variables)
        if piece.kind == "copula":
            text = _copula_text(inputs, index, distribution)
        elif piece.kind == "marginal" and piece.variables[0] in inputs.cells:
            text = "a free probability box"
        elif piece.kind == "marginal" and piece.variables[0] in source.constants:
            text = "an unknown constant"
        elif members := getattr(inputs.given.get(name), "members", None):
            families = [member.structure.marginal(0).central for member in members]
            text = " or ".join(map(_distribution_text, families))
        else:
            text = _distribution_text(distribution)
        if text:
            rows.append([name, text])
    return rows


def _sample_text(name: str, data: Measurements) -> str:
    values, exact = data.values, data.exact
    if data.censored:
        limits = Counter(
            f"{'below' if side < 0 else 'above'} {value:.6g}" for value, side in zip(*data) if side
        )
        listed = _joined([f"{count} {limit}" for limit, count in limits.most_common()], _MAX_LIMITS)
        figures = f"which {len(values) - len(exact)} censored ({listed}); the others lie"
    else:
        figures = f"mean {values.mean():.5g} and standard deviation {values.std(ddof=1):.4g},"
    span = f"between {exact.min():.6g} and {exact.max():.6g}"
    return f"{name} is from {len(values)} measurements, of {figures} {span}"


def _sample_lines(inputs: Inputs) -> list[str]:
    """Say enough of the measurements to check that they were read as meant."""
    lines = [_sample_text(name, measurements_of(inputs, name)) for name in inputs.data]
    if inputs.level is not None and (names := approximate_inputs(inputs)):
        lines.append(
            f"The confidence level is approximate, with so few values of {', '.join(names)}"
        )
    return lines


def as_text(inputs: Inputs) -> str:
    """Return what printing an `ImpreciseDistribution` shows."""
    lines = [f"ImpreciseDistribution of {', '.join(inputs.variables)}"]
    for name, text in _distribution_rows(inputs, inputs.space.center):
        lines.append(f"{name}, at the centre of the box: {text}")
    lines += _sample_lines(inputs)
    for parameter in inputs.space.parameters:
        subject = f"{parameter.name} is" if parameter.kind == "choice" else parameter.name
        lines.append(f"{subject} {_range_text(parameter)}")
    lines += inputs.notes()
    if inputs.constraint is not None:
        lines.append("under a constraint")
    return "\n  ".join(lines)


def blocks(inputs: Inputs) -> list[summary.Block]:
    """Return the tables of the inputs and of their imprecise parameters, for HTML."""
    rows = _distribution_rows(inputs, best_fit(inputs, inputs.space.center))
    notes = [f"{note}." for note in _sample_lines(inputs) + inputs.notes()]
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
    title = f"Inputs ({len(inputs.variables)})"
    tables = [summary.Block(title, ["input", f"distribution, {where}"], rows, notes)]
    if ranges := [[p.name, _range_text(p)] for p in inputs.space.parameters]:
        tables.append(summary.Block("Imprecise parameters", ["parameter", "known to be"], ranges))
    return tables


def cdf_graph(
    inputs: Inputs, index: int, start: float | None = None, end: float | None = None
) -> ot.Graph:
    """Draw the lowest and the highest CDF of one input from `start` to `end`, over its data."""
    name = inputs.variables[index]
    data = measurements_of(inputs, name).empirical() if name in inputs.data else None
    drawn_scores = np.array([-_DRAWN_SCORE, _DRAWN_SCORE])
    if (cells := inputs.cells.get(index)) is not None:
        scores = np.r_[-7, -5, -4, np.linspace(-3.5, 3.5, 1001), 4, 5, 7]
        left, right = cells.ends(scores)
        x = plots.spanned(np.ravel(cells.ends(drawn_scores)), start, end)
        if not getattr(cells, "ceilings", ()):  # No value is censored.
            data = np.array(cells.data), np.linspace(0, 1, len(cells.data) + 1)
        return plots.free_box(name, x, ndtr(scores), left, right, data)
    thetas = _drawn_thetas(inputs, index)
    with naming(repr(name)):
        marginal = inputs.structure.marginal(index)
        reach = np.append(marginal.from_score(drawn_scores, thetas), inputs.data.get(name, []))
        x = plots.spanned(reach, start, end)
        cdfs = [ndtr(variant.score(x, thetas)) for variant in marginal.variants]
        best = ndtr(marginal.score(x, best_fit(inputs, thetas[0])[None])[0])
    envelopes = [(cdf.min(axis=0), cdf.max(axis=0)) for cdf in cdfs]
    if labels := getattr(inputs.given.get(name), "labels", None):
        return plots.rivals(name, x, dict(zip(labels, envelopes)), data, best)
    lowest, highest = envelopes[0]
    legend = "best fit" if name in inputs.data else "centre of the box"
    return plots.parametric_box(name, x, lowest, highest, best, data, legend)


def _drawn_thetas(inputs: Inputs, index: int) -> Array:
    """Return the θ whose CDFs make up an input's envelope: a central one, corners, and others."""
    space = inputs.space
    inside = space.quantiles(np.random.default_rng(0).random((128, len(space.imprecise))))
    group = next(group for group in inputs.structure.groups if index in group.variables)
    thetas = np.vstack([space.center, space.corners(group.parameters, 256), inside])
    if inputs.constraint is None:
        return thetas
    return np.vstack([inputs.constraint.inner, thetas[inputs.constraint.holds(thetas)]])
