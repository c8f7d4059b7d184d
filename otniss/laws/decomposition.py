"""Taking OpenTURNS distributions apart, and building them again with other parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import (
    BLOCK_COPULA_CLASSES,
    CONDITIONAL_CLASS,
    JOINT_CLASSES,
    block_copula,
    joint_distribution,
    parameter_names,
)
from .._openturns import class_name, limits, parametrisation
from .univariate.families import Family
from .univariate.forms import CLOSED_FORMS, family_of, maximum_members, native_distribution
from .univariate.tabulation import Untabulated, scipy_parameters


@dataclass(frozen=True, eq=False)
class Conditioned:
    """One input given earlier ones, which `link` maps to the parameters of `template`."""

    template: ot.Distribution
    link: ot.Function

    def _form(self, given: Array) -> tuple[Family, list[Array]] | None:
        """The family of `template`, with a column for each of its native parameters."""
        native = native_distribution(self.template)
        if (name := class_name(native)) not in CLOSED_FORMS:
            return None
        values = np.array(self.link(ot.Sample(given)))
        if native is not self.template:
            convert = getattr(ot, parametrisation(self.template))()
            values = np.array([convert(row) for row in values.tolist()])
        # The formulas check nothing, so OpenTURNS tries the extreme rows.
        for row in {*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}:
            getattr(ot, name)(*values[row].tolist())
        family, to_native = family_of(name)
        return family, to_native(*values.T)

    def _row_by_row(self, given: Array) -> Iterator[Family]:
        for values in np.array(self.link(ot.Sample(given))).tolist():
            law = ot.Distribution(self.template)
            law.setParameter(values)
            yield Untabulated(law)

    def _evaluate(self, method: str, points: Array) -> Array:
        given, last = points[:, :-1], points[:, -1]
        with np.errstate(all="ignore"):
            if form := self._form(given):
                return getattr(form[0], method)(last, *form[1])
            rows = zip(self._row_by_row(given), last[:, None])
            return np.concatenate([getattr(family, method)(value) for family, value in rows])

    def log_pdf(self, points: Array) -> Array:
        """Each row holds the earlier inputs, and then this one."""
        return self._evaluate("log_pdf", points)

    def from_score(self, points: Array) -> Array:
        """Each row holds the earlier inputs, and then the normal score of this one."""
        return self._evaluate("from_score", points)

    def fingerprint(self, given: Array) -> tuple:
        return class_name(self.template), *np.ravel(self.link(ot.Sample(given))).tolist()


class Piece(NamedTuple):
    """A part of a joint distribution that cannot be taken apart further."""

    #: "marginal", "copula", "conditioned" (`law` is a `Conditioned`), or "whole" for any other
    #: multivariate distribution.
    kind: str
    #: The positions of its inputs. A conditioned input is the last, after those that it is given.
    variables: list[int]
    law: Any


def split(distribution: ot.Distribution) -> tuple[list, list] | None:
    """The marginals of a JointDistribution, and its copulas over consecutive inputs.

    Independent inputs have no copulas. Returns None if the core is not a copula.
    """
    joint = distribution.getImplementation()
    copula = joint.getCore() if hasattr(joint, "getCore") else joint.getCopula()
    if not copula.isCopula():
        return None
    copulas = [copula]
    if class_name(copula) in BLOCK_COPULA_CLASSES:
        # In version 1.20 a collection dies with its owner, so a variable must hold that.
        owner = copula.getImplementation()
        copulas = list(owner.getCopulaCollection())
    independent = all(class_name(each) == "IndependentCopula" for each in copulas)
    return list(joint.getDistributionCollection()), [] if independent else copulas


def _conditioning(distribution: ot.Distribution) -> tuple[ot.Distribution, Conditioned] | None:
    """The distribution of the given inputs, and the conditioned input; None if it is several."""
    implementation = distribution.getImplementation()
    template, link = implementation.getConditionedDistribution(), implementation.getLinkFunction()
    if template.getDimension() > 1:
        return None
    return implementation.getConditioningDistribution(), Conditioned(template, link)


def pieces_of(distribution: ot.Distribution, start: int = 0) -> list[Piece]:
    """The pieces of a distribution. Their parameters, end to end, are its `parameter_values`."""
    name = class_name(distribution)
    size = distribution.getDimension()
    variables = list(range(start, start + size))
    if name == "BlockIndependentDistribution":
        owner = distribution.getImplementation()
        blocks = list(owner.getDistributionCollection())
        starts = np.cumsum([start] + [block.getDimension() for block in blocks]).tolist()
        return [piece for pair in zip(blocks, starts) for piece in pieces_of(*pair)]
    if name == CONDITIONAL_CLASS and (pair := _conditioning(distribution)):
        return [*pieces_of(pair[0], start), Piece("conditioned", variables, pair[1])]
    parts = None
    if name in JOINT_CLASSES:
        parts = split(distribution)
    elif name == "Normal" and size > 1:
        moments = zip(distribution.getMean(), distribution.getStandardDeviation())
        copula = ot.Distribution(ot.NormalCopula(distribution.getCorrelation()))
        parts = [ot.Distribution(ot.Normal(*moment)) for moment in moments], [copula]
    if parts is None:
        return [Piece("marginal" if size == 1 else "whole", variables, distribution)]
    marginals, copulas = parts
    ends = np.cumsum([0] + [copula.getDimension() for copula in copulas])
    pieces = [Piece("marginal", [i], law) for i, law in zip(variables, marginals)]
    pieces += [Piece("copula", variables[a:b], law) for a, b, law in zip(ends, ends[1:], copulas)]
    return pieces


def assemble(marginals: Sequence[Any], copulas: Sequence[Any]) -> ot.Distribution:
    """The inverse of `split`."""
    if len(copulas) > 1:
        return joint_distribution(marginals, block_copula(copulas))
    return joint_distribution(marginals, *copulas)


def with_marginals(
    law: ot.Distribution, others: Mapping[int, Any], variables: Sequence[str]
) -> ot.Distribution:
    """The same copula, with other marginals at some positions."""
    marginals = [others[i] if i in others else law.getMarginal(i) for i in range(len(variables))]
    joint = joint_distribution(marginals, None if law.hasIndependentCopula() else law.getCopula())
    joint.setDescription(variables)
    return ot.Distribution(joint)


def parameter_values(law: Any) -> list[float]:
    """The parameters of a distribution; none if it does not tell, as a precise input need not."""
    if isinstance(law, Conditioned):
        return list(law.link.getParameter())
    if (name := class_name(law)) == "MaximumDistribution":
        return parameter_values(maximum_members(law)[0])
    if name in (*JOINT_CLASSES, "BlockIndependentDistribution", CONDITIONAL_CLASS):
        pieces = pieces_of(law)
        if pieces[0].law is not law:
            return [value for piece in pieces for value in parameter_values(piece.law)]
    if name == "PythonDistribution" and (found := scipy_parameters(law)):
        return list(found[1].values())
    try:
        return np.array(law.getParameter()).tolist()  # Much faster than `list` for a large copula.
    except RuntimeError:
        return []


def piece_parameter_names(law: Any) -> list[str]:
    """The names of the `parameter_values` of a piece."""
    if isinstance(law, Conditioned):
        return list(law.link.getParameterDescription())
    if class_name(law) == "MaximumDistribution":
        return piece_parameter_names(maximum_members(law)[0])
    found = scipy_parameters(law)
    return list(found[1]) if found else parameter_names(law)


def truncate(whole: ot.Distribution, low: float, high: float) -> ot.Distribution:
    """Either end may be infinite."""
    if low >= high:
        raise ValueError(f"the lower bound {low:g} is not below the upper bound {high:g}")
    if np.isinf(low) and np.isinf(high):
        return whole
    if np.isinf(high):
        law = ot.TruncatedDistribution(whole, float(low), ot.TruncatedDistribution.LOWER)
    elif np.isinf(low):
        law = ot.TruncatedDistribution(whole, float(high), ot.TruncatedDistribution.UPPER)
    else:
        law = ot.TruncatedDistribution(whole, ot.Interval(float(low), float(high)))
    return ot.Distribution(law)


def with_parameter(distribution: Any, values: Array) -> Any:
    """The same kind of distribution with other parameters.

    Compound distributions are built afresh: ``setParameter`` leaves a truncated one with the
    numerical range of its old parameters, also inside a mixture or a joint distribution.
    """
    if isinstance(distribution, Conditioned):
        link = ot.Function(distribution.link)
        link.setParameter(values.tolist())
        return Conditioned(distribution.template, link)
    name = class_name(distribution)
    size = distribution.getDimension()
    if name in JOINT_CLASSES and (parts := split(distribution)):
        pieces = _each_with_parameter(parts[0] + parts[1], values)
        fresh = assemble(pieces[:size], pieces[size:])
    elif name == "TruncatedDistribution" and size == 1:
        fresh = _truncated_with_parameter(distribution.getImplementation(), values)
    elif name == "Mixture":
        fresh = _mixture_with_parameter(distribution.getImplementation(), values)
    elif name == "BlockIndependentDistribution":
        owner = distribution.getImplementation()
        fresh = type(owner)(_each_with_parameter(list(owner.getDistributionCollection()), values))
    elif name == CONDITIONAL_CLASS and (pair := _conditioning(distribution)):
        given, marginal = _each_with_parameter(pair, values)
        fresh = getattr(ot, name)(marginal.template, given, marginal.link)
    elif name == "MaximumDistribution":
        inner, count = maximum_members(distribution)
        inner = with_parameter(inner, values)
        of_copies = inner.getDimension() == 1
        fresh = ot.MaximumDistribution(inner, count) if of_copies else ot.MaximumDistribution(inner)
    elif name == "PythonDistribution" and (found := scipy_parameters(distribution)):
        frozen = found[0](*values.tolist())
        if np.isnan(frozen.support()).any():
            raise ValueError("SciPy does not take these parameters")
        fresh = ot.Distribution(ot.SciPyDistribution(frozen))
    elif name in CLOSED_FORMS and size == 1:
        # Not every version checks what setParameter is given.
        fresh = getattr(ot, name)(*values.tolist())
    else:
        fresh = ot.Distribution(distribution)
        if len(values):
            fresh.setParameter(values.tolist())
    fresh.setDescription(distribution.getDescription())
    return ot.Distribution(fresh)


def _truncated_with_parameter(law: ot.TruncatedDistribution, values: Array) -> ot.Distribution:
    whole = law.getDistribution()
    count = len(parameter_values(whole))
    ends = np.concatenate(limits(law.getBounds()))
    ends[np.isfinite(ends)] = values[count:]
    return truncate(with_parameter(whole, values[:count]), *ends)


def _mixture_with_parameter(law: ot.Mixture, values: Array) -> ot.Mixture:
    members = list(law.getDistributionCollection())
    weights = law.getWeights()
    sizes = [len(parameter_values(member)) for member in members]
    if len(values) > sum(sizes):  # In some versions each member's weight leads its parameters.
        starts = np.cumsum([0, *sizes[:-1]]) + np.arange(len(members))
        weights = values[starts].tolist()
        values = np.delete(values, starts)
    return ot.Mixture(_each_with_parameter(members, values), weights)


def _each_with_parameter(laws: Sequence[Any], values: Array) -> list[Any]:
    """Share `values` out among `laws`. One whose parameters do not change is not built again."""
    before = [parameter_values(law) for law in laws]
    after = np.split(values, np.cumsum([len(old) for old in before])[:-1])
    return [
        law if np.array_equal(old, new) else with_parameter(law, new)
        for law, old, new in zip(laws, before, after)
    ]


def correlation(copula: ot.Distribution, rows: Sequence[int] | None = None) -> Array:
    """The correlation matrix of a normal copula, or that of its inputs at the rising `rows`."""
    inputs = np.arange(copula.getDimension()) if rows is None else np.array(rows)
    i, j = np.tril_indices(len(inputs), -1)
    # The parameters are the lower triangle, by rows.
    values = np.array(copula.getParameter())[inputs[i] * (inputs[i] - 1) // 2 + inputs[j]]
    matrix = np.eye(len(inputs))
    matrix[i, j] = matrix[j, i] = values
    return matrix
