"""Taking OpenTURNS distributions apart, and building them again with other parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot

from .._compat import BLOCK_COPULA_CLASSES, JOINT_CLASSES, block_copula, joint_distribution
from .._openturns import limits
from .._typing import Array
from .families import FAMILIES, Form, Truncated


def class_name(distribution: ot.Distribution) -> str:
    # getImplementation gives no usable object for a Python distribution.
    return repr(distribution).split(maxsplit=1)[0].removeprefix("class=")


def split(distribution: ot.Distribution) -> tuple[list, list] | None:
    """The marginals, and the independent copulas over consecutive inputs that join them.

    Their parameters, end to end, are those of the distribution. Any other joint law gives None.
    """
    size, name = distribution.getDimension(), class_name(distribution)
    if size == 1 and name not in JOINT_CLASSES:
        return [distribution], []
    if name == "Normal":
        copula = ot.Distribution(ot.NormalCopula(distribution.getCorrelation()))
        return [distribution.getMarginal(i) for i in range(size)], [copula]
    if name not in JOINT_CLASSES:
        return None
    joint = distribution.getImplementation()
    copula = joint.getCore() if hasattr(joint, "getCore") else joint.getCopula()
    if not copula.isCopula():
        return None
    several = class_name(copula) in BLOCK_COPULA_CLASSES
    copulas = list(copula.getImplementation().getCopulaCollection()) if several else [copula]
    independent = all(class_name(each) == "IndependentCopula" for each in copulas)
    return list(joint.getDistributionCollection()), [] if independent else copulas


def parts_of(distribution: ot.Distribution) -> list[ot.Distribution]:
    pieces = split(distribution)
    return [distribution] if pieces is None else pieces[0] + pieces[1]


def assemble(marginals: Sequence[Any], copulas: Sequence[Any]) -> ot.Distribution:
    copula = block_copula(copulas) if len(copulas) > 1 else copulas[0] if copulas else None
    return joint_distribution(marginals, copula)


def parameter_values(law: ot.Distribution) -> list[float]:
    """Some laws do not say; they can still be precise inputs."""
    try:
        return list(law.getParameter())
    except RuntimeError:
        return []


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


def with_parameter(distribution: ot.Distribution, values: Array) -> ot.Distribution:
    """The same kind of distribution with other parameters.

    Compound laws are built afresh: ``setParameter`` leaves a truncated law with the numerical
    range of its old parameters, also inside a mixture or a joint distribution.
    """
    name, size = class_name(distribution), distribution.getDimension()
    compound = name in ("TruncatedDistribution", "Mixture")
    law = distribution.getImplementation() if compound else distribution
    parts = split(distribution) if name in JOINT_CLASSES else None
    if parts is not None:
        pieces = _each_with_parameter(parts[0] + parts[1], values)
        fresh = assemble(pieces[:size], pieces[size:])
    elif name == "TruncatedDistribution" and size == 1:
        whole = law.getDistribution()
        shared = whole.getParameterDimension()
        ends = np.concatenate(limits(law.getBounds()))
        ends[np.isfinite(ends)] = values[shared:]
        fresh = truncate(with_parameter(whole, values[:shared]), *ends)
    elif name == "Mixture":
        fresh = _mixture(list(law.getDistributionCollection()), law.getWeights(), values)
    elif name in FAMILIES and size == 1:
        # Not every version checks what setParameter is given.
        fresh = getattr(ot, name)(*values.tolist())
    else:
        fresh = ot.Distribution(distribution)
        if len(values):
            fresh.setParameter(values.tolist())
    fresh.setDescription(distribution.getDescription())
    return ot.Distribution(fresh)


def _mixture(atoms: list[ot.Distribution], weights: Any, values: Array) -> ot.Mixture:
    sizes = [atom.getParameterDimension() for atom in atoms]
    if len(values) > sum(sizes):  # In some versions each atom's weight leads its parameters.
        starts = np.cumsum([0, *sizes[:-1]]) + np.arange(len(atoms))
        weights, values = values[starts].tolist(), np.delete(values, starts)
    return ot.Mixture(_each_with_parameter(atoms, values), weights)


def _each_with_parameter(laws: Sequence[ot.Distribution], values: Array) -> list[ot.Distribution]:
    ends = np.cumsum([len(parameter_values(law)) for law in laws])
    return [
        law if np.array_equal(own, parameter_values(law)) else with_parameter(law, own)
        for law, own in zip(laws, np.split(values, ends[:-1]))
    ]


def parametrisation(law: ot.Distribution) -> str:
    """The class, such as ``LogNormalMuSigma``, behind a ParametrizedDistribution."""
    found = re.search(r"parameters=class=(\w+)", repr(law))
    return found.group(1) if found else ""


def fast_form(law: ot.Distribution) -> Form:
    """The vectorised family of a one-dimensional law and its native parameters, if it has one."""
    name = class_name(law)
    if name in FAMILIES:
        return FAMILIES[name], list(law.getParameter())
    if name == "ParametrizedDistribution" and hasattr(ot, parametrisation(law)):
        parameters = getattr(ot, parametrisation(law))()
        parameters.setValues(law.getParameter())
        return fast_form(parameters.getDistribution())
    if name == "TruncatedDistribution" and law.isContinuous():
        whole = fast_form(law.getImplementation().getDistribution())
        if whole is not None:
            ends = np.concatenate(limits(law.getImplementation().getBounds()))
            return Truncated(whole[0]), whole[1] + ends.tolist()
    return None


def correlation(copula: ot.Distribution) -> Array:
    """The matrix of a normal copula, whose parameters are its lower triangle by rows."""
    size = copula.getDimension()
    lower = np.zeros((size, size))
    lower[np.tril_indices(size, -1)] = copula.getParameter()
    return lower + lower.T + np.eye(size)
