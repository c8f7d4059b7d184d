"""From a one-dimensional law of OpenTURNS to its family and its native parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Callable

import numpy as np
import openturns as ot

from ..._compat import SUM_CLASSES, parameter_names
from ..._openturns import class_name, limits, parametrisation
from . import families
from .compound import Affine, Atom, Largest, Maximum, Mixture, Truncated
from .families import ExtremeValue, Family, Form, Frechet, GeneralizedPareto
from .tabulation import SciPy, Tabulated, identity, scipy_parameters

#: By OpenTURNS class name; the parameters are those of the class, in its order.
FAMILIES: dict[str, Family] = {
    "Normal": families.Normal(),
    "LogNormal": families.LogNormal(),
    "Uniform": families.Uniform(),
    "Gumbel": families.Gumbel(),
    "WeibullMin": families.WeibullMin(),
    "Exponential": families.Exponential(),
    "Gamma": families.Gamma(),
    "Logistic": families.Logistic(),
    "Beta": families.Beta(),
    "Student": families.Student(),
    "GeneralizedExtremeValue": ExtremeValue(),
    "GeneralizedPareto": GeneralizedPareto(),
    "Frechet": Frechet(),
    "Bernoulli": families.Bernoulli(),
    "Poisson": families.Poisson(),
    "TruncatedNormal": Truncated(families.Normal()),
}
#: Classes that are one of those under other parameters.
ALIASES: dict[str, tuple[Family, Callable[..., list]]] = {
    "Arcsine": (families.Beta(), lambda a, b: [0.5, 0.5, a, b]),
    "ChiSquare": (families.Gamma(), lambda nu: [nu / 2, 0.5, 0.0]),
    "Pareto": (GeneralizedPareto(), lambda b, a, g: [b / a, 1 / a, g + b]),
    "Rayleigh": (families.WeibullMin(), lambda b, g: [b * 2**0.5, 2.0, g]),
    "WeibullMax": (Affine(families.WeibullMin()), lambda b, a, g: [b, a, 0.0, -1.0, g]),
}
#: A mixture of more members, such as a smoothed sample, is quicker from one table.
_MOST_MEMBERS = 12


def family_of(name: str) -> tuple[Family, Callable[..., list]]:
    """Of a class, with what turns its parameters into the family's."""
    return ALIASES.get(name) or (FAMILIES[name], lambda *p: list(p))


def native_law(law: ot.Distribution) -> ot.Distribution:
    """The law behind a ParametrizedDistribution; any other as it is."""
    if class_name(law) != "ParametrizedDistribution" or not hasattr(ot, parametrisation(law)):
        return law
    parameters = getattr(ot, parametrisation(law))()
    parameters.setValues(law.getParameter())
    return parameters.getDistribution()


def _copied(law: ot.Distribution) -> ot.Distribution:
    """One of the copies that a maximum is of; or, if they differ, their joint law."""
    found = re.match(
        r"class=MaximumDistribution name=\S* distribution=class=(\w+) name=\S* dimension=(\d+)",
        repr(law),
    )
    copies = found is None or found[2] == "1"
    # getDistribution builds the joint law of all the copies, which takes seconds for thousands.
    if found and copies and found[1] in (*FAMILIES, *ALIASES) and parameter_names(law):
        return ot.Distribution(getattr(ot, found[1])(*law.getParameter()))
    inner = law.getImplementation().getDistribution()
    return inner.getMarginal(0) if found and copies else inner


def maximum_members(law: ot.Distribution) -> tuple[ot.Distribution, int]:
    """What a MaximumDistribution is the largest of, and of how many copies, which it hides."""
    if (inner := _copied(law)).getDimension() > 1:
        return inner, 1
    for share in np.geomspace(0.1, 1e-15, 8):
        x = inner.computeQuantile(share, True)
        if 1e-100 < (whole := law.computeCDF(x)) < 1 and 0 < (level := inner.computeCDF(x)) < 1:
            return inner, round(np.log(whole) / np.log(level))
    raise ValueError("the number of copies in its maximum cannot be told")


def _continuous(law: ot.Distribution) -> tuple[Family, list[float]]:
    form = fast_form(law)
    assert form is not None
    return form


def _joined(kind: type, forms: Sequence[tuple[Family, list[float]]], last: list[float]) -> Form:
    family = kind(tuple(form for form, _ in forms), tuple(len(values) for _, values in forms))
    return family, [value for _, values in forms for value in values] + last


def _members(law: ot.Distribution, weight: float) -> list[tuple[Form, float]]:
    """The members of nested mixtures, with each value of a discrete one as an atom."""
    if class_name(law) == "Mixture":
        implementation = law.getImplementation()
        weights = np.array(implementation.getWeights()) / sum(implementation.getWeights())
        pairs = zip(implementation.getDistributionCollection(), weight * weights)
        return [member for pair in pairs for member in _members(*pair)]
    if not law.isDiscrete():
        return [(fast_form(law), weight)]
    return [((Atom(), [x[0]]), weight * law.computePDF(x)) for x in law.getSupport()]


def _mixture(law: ot.Distribution) -> Form:
    many = len(law.getImplementation().getWeights()) > _MOST_MEMBERS
    if many and law.isContinuous():
        return None
    members = _members(law, 1.0)
    forms = [form for form, _ in members if form is not None]
    return _joined(Mixture, forms, [w for _, w in members]) if len(forms) == len(members) else None


def _maximum(law: ot.Distribution) -> Form:
    inner, count = maximum_members(law)
    if inner.getDimension() == 1:
        family, values = _continuous(inner)
        return Largest(family), [*values, float(count)]
    if not inner.hasIndependentCopula():
        return None
    forms = [_continuous(inner.getMarginal(i)) for i in range(inner.getDimension())]
    if all(form == forms[0] for form in forms):
        return Largest(forms[0][0]), [*forms[0][1], float(len(forms))]
    return _joined(Maximum, forms, [])


def _truncated(law: ot.Distribution) -> Form:
    family, values = _continuous(law.getImplementation().getDistribution())
    return Truncated(family), values + np.ravel(
        limits(law.getImplementation().getBounds())
    ).tolist()


def _affine(law: ot.Distribution) -> Form:
    implementation = law.getImplementation()
    if len(terms := implementation.getDistributionCollection()) > 1:
        return None
    family, values = _continuous(terms[0])
    return Affine(family), [
        *values,
        implementation.getWeights()[0, 0],
        implementation.getConstant()[0],
    ]


def _scipy(law: ot.Distribution) -> Form:
    if (found := scipy_parameters(law)) is None:
        return None
    generator, values, _ = found
    # Each frozen law has a generator of its own. One that SciPy does not ship may hold data.
    shipped = type(generator).__module__.startswith("scipy") and type(generator).__name__.endswith(
        "_gen"
    )
    return (SciPy(type(generator), generator), list(values.values())) if shipped else None


_COMPOUND: dict[str, Callable[[ot.Distribution], Form]] = {
    "Mixture": _mixture,
    "MaximumDistribution": _maximum,
    "TruncatedDistribution": _truncated,
    "PythonDistribution": _scipy,
    **dict.fromkeys(SUM_CLASSES, _affine),
}


def fast_form(law: ot.Distribution) -> Form:
    """Every continuous law has one; a law with atoms has one if it is a mixture."""
    law = native_law(ot.Distribution(law))
    name = class_name(law)
    if name in FAMILIES:
        return FAMILIES[name], list(law.getParameter())
    if name in ALIASES:
        return ALIASES[name][0], ALIASES[name][1](*law.getParameter())
    if not law.isContinuous():
        return _mixture(law) if name == "Mixture" and not law.isDiscrete() else None
    form = _COMPOUND[name](law) if name in _COMPOUND else None
    return form or (Tabulated(identity(law), law), [])
