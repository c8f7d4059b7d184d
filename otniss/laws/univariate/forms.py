"""From a one-dimensional distribution of OpenTURNS to its *form*.

A form is a vectorised `Family` with the values of its parameters, the *native* parameters.
"""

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
from .families import Family, Form
from .tabulation import SciPy, Tabulated, identity, scipy_parameters

#: The family of each OpenTURNS class that has one with the same parameters.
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
    "GeneralizedExtremeValue": families.ExtremeValue(),
    "GeneralizedPareto": families.GeneralizedPareto(),
    "Frechet": families.Frechet(),
    "Bernoulli": families.Bernoulli(),
    "Poisson": families.Poisson(),
    "TruncatedNormal": Truncated(families.Normal()),
}
#: Classes that are a family under other parameters, with the conversion of those.
ALIASES: dict[str, tuple[Family, Callable[..., list]]] = {
    "Arcsine": (families.Beta(), lambda a, b: [0.5, 0.5, a, b]),
    "ChiSquare": (families.Gamma(), lambda nu: [nu / 2, 0.5, 0.0]),
    "Pareto": (families.GeneralizedPareto(), lambda b, a, g: [b / a, 1 / a, g + b]),
    "Rayleigh": (families.WeibullMin(), lambda b, g: [b * 2**0.5, 2.0, g]),
    "WeibullMax": (Affine(families.WeibullMin()), lambda b, a, g: [b, a, 0.0, -1.0, g]),
}
#: The classes that `family_of` knows.
CLOSED_FORMS = frozenset([*FAMILIES, *ALIASES])
#: A mixture of more members than this, such as a smoothed sample, is quicker from one table.
_MAX_MEMBERS = 12


def family_of(name: str) -> tuple[Family, Callable[..., list]]:
    """The family of a class, and the conversion of the class's parameters to the family's."""
    return ALIASES.get(name) or (FAMILIES[name], lambda *p: list(p))


def native_distribution(law: ot.Distribution) -> ot.Distribution:
    """The distribution behind a ParametrizedDistribution; any other as it is."""
    if class_name(law) != "ParametrizedDistribution" or not hasattr(ot, parametrisation(law)):
        return law
    parameters = getattr(ot, parametrisation(law))()
    parameters.setValues(law.getParameter())
    return parameters.getDistribution()


def _maximum_argument(law: ot.Distribution) -> ot.Distribution:
    """The distribution that a maximum takes copies of, or else the joint one of its members."""
    found = re.match(
        r"class=MaximumDistribution name=\S* distribution=class=(\w+) name=\S* dimension=(\d+)",
        repr(law),
    )
    if found is None or found[2] != "1":
        return law.getImplementation().getDistribution()
    # getDistribution joins all the copies, which takes seconds for thousands.
    if found[1] in CLOSED_FORMS and parameter_names(law):
        return ot.Distribution(getattr(ot, found[1])(*law.getParameter()))
    return law.getImplementation().getDistribution().getMarginal(0)


def maximum_members(law: ot.Distribution) -> tuple[ot.Distribution, int]:
    """What a MaximumDistribution is the maximum of, and the number of copies."""
    inner = _maximum_argument(law)
    if inner.getDimension() > 1:
        return inner, 1
    # OpenTURNS hides the number n, so it is solved from the CDF, which is that of `inner` to the n.
    for tail in np.geomspace(0.1, 1e-15, 8):
        x = inner.computeQuantile(tail, True)
        of_all, of_one = law.computeCDF(x), inner.computeCDF(x)
        if 1e-100 < of_all < 1 and 0 < of_one < 1:
            return inner, round(np.log(of_all) / np.log(of_one))
    raise ValueError("the number of copies in its maximum cannot be told")


def _continuous(law: ot.Distribution) -> tuple[Family, list[float]]:
    form = fast_form(law)
    assert form is not None
    return form


def _joined(kind: type, forms: Sequence[tuple[Family, list[float]]], last: list[float]) -> Form:
    """The form of a `Mixture` or a `Maximum` of these forms, whose own parameters are `last`."""
    family = kind(tuple(form for form, _ in forms), tuple(len(values) for _, values in forms))
    return family, [value for _, values in forms for value in values] + last


def _members(law: ot.Distribution, weight: float) -> list[tuple[Form, float]]:
    """The forms and weights in nested mixtures. Each value of a discrete member is an atom."""
    if class_name(law) == "Mixture":
        implementation = law.getImplementation()
        weights = np.array(implementation.getWeights()) / sum(implementation.getWeights())
        pairs = zip(implementation.getDistributionCollection(), weight * weights)
        return [member for pair in pairs for member in _members(*pair)]
    if not law.isDiscrete():
        return [(fast_form(law), weight)]
    return [((Atom(), [x[0]]), weight * law.computePDF(x)) for x in law.getSupport()]


def _mixture(law: ot.Distribution) -> Form:
    many = len(law.getImplementation().getWeights()) > _MAX_MEMBERS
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
    bounds = limits(law.getImplementation().getBounds())
    return Truncated(family), values + np.ravel(bounds).tolist()


def _affine(law: ot.Distribution) -> Form:
    implementation = law.getImplementation()
    if len(terms := implementation.getDistributionCollection()) > 1:
        return None
    family, values = _continuous(terms[0])
    factor = implementation.getWeights()[0, 0]
    return Affine(family), [*values, factor, implementation.getConstant()[0]]


def _scipy(law: ot.Distribution) -> Form:
    if (found := scipy_parameters(law)) is None:
        return None
    generator, values, _ = found
    # Generators are compared by class, which is unsafe for one that holds data, as a histogram.
    kind = type(generator)
    if not (kind.__module__.startswith("scipy") and kind.__name__.endswith("_gen")):
        return None
    return SciPy(kind, generator), list(values.values())


#: For each compound class, what finds its form. It returns None if a table must serve.
_COMPOUND: dict[str, Callable[[ot.Distribution], Form]] = {
    "Mixture": _mixture,
    "MaximumDistribution": _maximum,
    "TruncatedDistribution": _truncated,
    "PythonDistribution": _scipy,
    **dict.fromkeys(SUM_CLASSES, _affine),
}


def fast_form(law: ot.Distribution) -> Form:
    """The form of a distribution.

    Every continuous one has a form, if only a table. Of the others, only mixtures that are partly
    continuous and the discrete classes in `FAMILIES` do.
    """
    law = native_distribution(ot.Distribution(law))
    name = class_name(law)
    if name in CLOSED_FORMS:
        family, to_native = family_of(name)
        return family, to_native(*law.getParameter())
    if not law.isContinuous():
        return _mixture(law) if name == "Mixture" and not law.isDiscrete() else None
    form = _COMPOUND[name](law) if name in _COMPOUND else None
    return form or (Tabulated(identity(law), law), [])
