"""Taking OpenTURNS distributions apart, and building them again with other parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from .._openturns import class_name, limits, log_pdf_of, parametrisation
from .univariate.families import Family
from .univariate.forms import ALIASES, FAMILIES, family_of, maximum_members, native_law
from .univariate.tabulation import Untabulated, scipy_parameters


@dataclass(frozen=True, eq=False)
class Conditioned:
    """One input. `link` maps the earlier inputs to the parameters of `template`."""

    template: ot.Distribution
    link: ot.Function

    def _form(self, given: Array) -> tuple[Family | None, list[Any]]:
        values = np.array(self.link(ot.Sample(given)))
        native = native_law(self.template)
        if (name := class_name(native)) not in (*FAMILIES, *ALIASES):
            return None, values.tolist()
        if native is not self.template:
            convert = getattr(ot, parametrisation(self.template))()
            values = np.array([convert(row) for row in values.tolist()])
        family, to_native = family_of(name)
        # The formulas check nothing, so OpenTURNS tries the extreme rows.
        for row in {*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}:
            getattr(ot, name)(*values[row].tolist())
        return family, list(to_native(*values.T))

    def _laws(self, rows: list[Any]) -> Any:
        for row in rows:
            law = ot.Distribution(self.template)
            law.setParameter(row)
            yield law

    def log_pdf(self, points: Array) -> Array:
        """Each row holds the earlier inputs, and then this one."""
        (family, values), x = self._form(points[:, :-1]), points[:, -1]
        if family is None:
            return np.concatenate(
                [log_pdf_of(*pair) for pair in zip(self._laws(values), x[:, None])]
            )
        with np.errstate(all="ignore"):
            return family.log_pdf(x, *values)

    def from_score(self, points: Array) -> Array:
        """Each row holds the earlier inputs, and then the score of this one."""
        (family, values), z = self._form(points[:, :-1]), points[:, -1]
        with np.errstate(all="ignore"):
            if family is not None:
                return family.from_score(z, *values)
            return np.concatenate(
                [
                    Untabulated(law).from_score(score)
                    for law, score in zip(self._laws(values), z[:, None])
                ]
            )

    def fingerprint(self, given: Array) -> tuple:
        return class_name(self.template), *np.ravel(self.link(ot.Sample(given))).tolist()


class Piece(NamedTuple):
    """A "marginal", a "copula", a "conditioned" input, or a "whole" law of several.

    A conditioned input is the last of its `variables`, after those that it is given.
    """

    kind: str
    variables: list[int]
    law: Any


def split(distribution: ot.Distribution) -> tuple[list, list] | None:
    """Of a JointDistribution: the marginals, and the copulas over consecutive inputs."""
    joint = distribution.getImplementation()
    copula = joint.getCore() if hasattr(joint, "getCore") else joint.getCopula()
    if not copula.isCopula():
        return None
    # In version 1.20 a collection dies with its owner, so that needs a name.
    several, implementation = class_name(copula) in BLOCK_COPULA_CLASSES, copula.getImplementation()
    copulas = list(implementation.getCopulaCollection()) if several else [copula]
    independent = all(class_name(each) == "IndependentCopula" for each in copulas)
    return list(joint.getDistributionCollection()), [] if independent else copulas


def _conditioning(distribution: ot.Distribution) -> tuple[ot.Distribution, Conditioned] | None:
    implementation = distribution.getImplementation()
    template, link = implementation.getConditionedDistribution(), implementation.getLinkFunction()
    if template.getDimension() > 1:
        return None
    return implementation.getConditioningDistribution(), Conditioned(template, link)


def pieces_of(distribution: ot.Distribution, start: int = 0) -> list[Piece]:
    """The simplest parts. Their parameters, end to end, are those that `with_parameter` takes."""
    size, name = distribution.getDimension(), class_name(distribution)
    variables, parts = list(range(start, start + size)), None
    if name == "BlockIndependentDistribution":
        owner = distribution.getImplementation()
        blocks = list(owner.getDistributionCollection())
        starts = np.cumsum([start] + [block.getDimension() for block in blocks]).tolist()
        return [piece for pair in zip(blocks, starts) for piece in pieces_of(*pair)]
    if name == CONDITIONAL_CLASS and (pair := _conditioning(distribution)):
        return [*pieces_of(pair[0], start), Piece("conditioned", variables, pair[1])]
    if name in JOINT_CLASSES:
        parts = split(distribution)
    elif name == "Normal" and size > 1:
        moments = zip(distribution.getMean(), distribution.getStandardDeviation())
        copula = ot.Distribution(ot.NormalCopula(distribution.getCorrelation()))
        parts = [ot.Distribution(ot.Normal(*moment)) for moment in moments], [copula]
    if parts is None:
        return [Piece("marginal" if size == 1 else "whole", variables, distribution)]
    ends = np.cumsum([0] + [copula.getDimension() for copula in parts[1]])
    return [Piece("marginal", [i], law) for i, law in zip(variables, parts[0])] + [
        Piece("copula", variables[a:b], law) for a, b, law in zip(ends, ends[1:], parts[1])
    ]


def assemble(marginals: Sequence[Any], copulas: Sequence[Any]) -> ot.Distribution:
    copula = block_copula(copulas) if len(copulas) > 1 else copulas[0] if copulas else None
    return joint_distribution(marginals, copula)


def with_marginals(
    law: ot.Distribution, others: Mapping[int, Any], variables: Sequence[str]
) -> ot.Distribution:
    """The same copula, with other marginals at some positions."""
    marginals = [others[i] if i in others else law.getMarginal(i) for i in range(len(variables))]
    joint = joint_distribution(marginals, None if law.hasIndependentCopula() else law.getCopula())
    joint.setDescription(variables)
    return ot.Distribution(joint)


def parameter_values(law: Any) -> list[float]:
    """Some laws do not say; they can still be precise inputs."""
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
        return list(law.getParameter())
    except RuntimeError:
        return []


def own_names(law: Any) -> list[str]:
    """Of `parameter_values`."""
    if isinstance(law, Conditioned):
        return list(law.link.getParameterDescription())
    if class_name(law) == "MaximumDistribution":
        return own_names(maximum_members(law)[0])
    found = scipy_parameters(law)
    return list(found[1]) if found else parameter_names(law)


def truncate(whole: ot.Distribution, low: float, high: float) -> ot.Distribution:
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

    Compound laws are built afresh: ``setParameter`` leaves a truncated law with the numerical
    range of its old parameters, also inside a mixture or a joint distribution.
    """
    if isinstance(distribution, Conditioned):
        link = ot.Function(distribution.link)
        link.setParameter(values.tolist())
        return Conditioned(distribution.template, link)
    name, size = class_name(distribution), distribution.getDimension()
    compound = name in ("TruncatedDistribution", "Mixture", "BlockIndependentDistribution")
    law = distribution.getImplementation() if compound else distribution
    parts = split(distribution) if name in JOINT_CLASSES else None
    if parts is not None:
        pieces = _each_with_parameter(parts[0] + parts[1], values)
        fresh = assemble(pieces[:size], pieces[size:])
    elif name == "TruncatedDistribution" and size == 1:
        whole = law.getDistribution()
        shared = len(parameter_values(whole))
        ends = np.concatenate(limits(law.getBounds()))
        ends[np.isfinite(ends)] = values[shared:]
        fresh = truncate(with_parameter(whole, values[:shared]), *ends)
    elif name == "Mixture":
        fresh = _mixture(list(law.getDistributionCollection()), law.getWeights(), values)
    elif name == "BlockIndependentDistribution":
        fresh = type(law)(_each_with_parameter(list(law.getDistributionCollection()), values))
    elif name == CONDITIONAL_CLASS and (pair := _conditioning(distribution)):
        given, marginal = _each_with_parameter(pair, values)
        fresh = getattr(ot, name)(marginal.template, given, marginal.link)
    elif name == "MaximumDistribution":
        inner, count = maximum_members(distribution)
        copies = [count] if inner.getDimension() == 1 else []
        fresh = ot.MaximumDistribution(with_parameter(inner, values), *copies)
    elif name == "PythonDistribution" and (found := scipy_parameters(distribution)):
        frozen = found[0](*values.tolist())
        if np.isnan(frozen.support()).any():
            raise ValueError("SciPy does not take these parameters")
        fresh = ot.Distribution(ot.SciPyDistribution(frozen))
    elif name in (*FAMILIES, *ALIASES) and size == 1:
        # Not every version checks what setParameter is given.
        fresh = getattr(ot, name)(*values.tolist())
    else:
        fresh = ot.Distribution(distribution)
        if len(values):
            fresh.setParameter(values.tolist())
    fresh.setDescription(distribution.getDescription())
    return ot.Distribution(fresh)


def _mixture(atoms: list[ot.Distribution], weights: Any, values: Array) -> ot.Mixture:
    sizes = [len(parameter_values(atom)) for atom in atoms]
    if len(values) > sum(sizes):  # In some versions each atom's weight leads its parameters.
        starts = np.cumsum([0, *sizes[:-1]]) + np.arange(len(atoms))
        weights, values = values[starts].tolist(), np.delete(values, starts)
    return ot.Mixture(_each_with_parameter(atoms, values), weights)


def _each_with_parameter(laws: Sequence[Any], values: Array) -> list[Any]:
    ends = np.cumsum([len(parameter_values(law)) for law in laws])
    return [
        law if np.array_equal(parameter, parameter_values(law)) else with_parameter(law, parameter)
        for law, parameter in zip(laws, np.split(values, ends[:-1]))
    ]


def correlation(copula: ot.Distribution) -> Array:
    """The matrix of a normal copula, whose parameters are its lower triangle by rows."""
    size = copula.getDimension()
    lower = np.zeros((size, size))
    lower[np.tril_indices(size, -1)] = copula.getParameter()
    return lower + lower.T + np.eye(size)
