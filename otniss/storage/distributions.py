"""An OpenTURNS distribution as plain JSON values, the same under every version."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot

from .._compat import JOINT_CLASSES, REFUSALS
from .._openturns import class_name, limits, log_pdf_of, parametrisation
from ..laws.decomposition import assemble, split, truncate
from ..laws.imprecise_inputs import (
    described_by,
)
from ..laws.univariate.forms import maximum_members


def _openturns_class(name: str, base: type) -> Any:
    found = getattr(ot, name, None)
    if not (isinstance(found, type) and issubclass(found, base)) or name.startswith("Python"):
        raise ValueError(f"{name!r} is no {base.__name__} of OpenTURNS {ot.__version__}")
    return found


def _spec(distribution: ot.Distribution) -> dict[str, Any]:
    """Return the JSON values from which `_build` makes the distribution again."""
    if (name := class_name(distribution)) == "PythonDistribution":
        raise ValueError("a Python distribution is code")
    implementation = distribution.getImplementation()
    if name in JOINT_CLASSES and (parts := split(distribution)) is not None:
        marginals, copulas = ([_spec(part) for part in group] for group in parts)
        return {"class": "Joint", "marginals": marginals, "copulas": copulas}
    if name == "TruncatedDistribution":
        bounds = np.ravel(limits(implementation.getBounds())).tolist()
        ends = [None if np.isinf(end) else end for end in bounds]
        return {"class": name, "whole": _spec(implementation.getDistribution()), "bounds": ends}
    if name == "Mixture":
        atoms = [_spec(atom) for atom in implementation.getDistributionCollection()]
        return {"class": name, "atoms": atoms, "weights": list(implementation.getWeights())}
    if name == "BlockIndependentDistribution":
        blocks = [_spec(block) for block in implementation.getDistributionCollection()]
        return {"class": name, "blocks": blocks}
    if name == "MaximumDistribution":
        inner, count = maximum_members(distribution)
        return {"class": name, "of": _spec(inner), "copies": count}
    if name == "KernelMixture":
        points = np.array(implementation.getInternalSample()).tolist()
        return {
            "class": name,
            "kernel": _spec(implementation.getKernel()),
            "bandwidth": list(implementation.getBandwidth()),
            "points": points,
        }
    if name == "Histogram":
        widths, heights = list(implementation.getWidth()), list(implementation.getHeight())
        return {"class": name, "bars": [implementation.getFirst(), widths, heights]}
    if name in ("UserDefined", "FiniteDiscreteDistribution"):
        points = np.array(implementation.getX()).tolist()
        return {"class": "UserDefined", "points": points, "weights": list(implementation.getP())}
    spec = {
        "class": name,
        "dimension": distribution.getDimension(),
        "parameters": list(distribution.getParameter()),
    }
    if name == "ParametrizedDistribution":
        spec["as"] = parametrisation(distribution)
    return spec


def _build(spec: dict[str, Any]) -> Any:
    name = spec["class"]
    if name == "Joint":
        return assemble(list(map(_build, spec["marginals"])), list(map(_build, spec["copulas"])))
    if name == "TruncatedDistribution":
        low, high = spec["bounds"]
        whole = ot.Distribution(_build(spec["whole"]))
        return truncate(whole, -np.inf if low is None else low, np.inf if high is None else high)
    if name == "Mixture":
        return ot.Mixture([_build(atom) for atom in spec["atoms"]], spec["weights"])
    if "blocks" in spec:
        return ot.BlockIndependentDistribution([_build(block) for block in spec["blocks"]])
    if "copies" in spec:
        inner = _build(spec["of"])
        if inner.getDimension() > 1:
            return ot.MaximumDistribution(inner)
        return ot.MaximumDistribution(inner, spec["copies"])
    if "kernel" in spec:
        return ot.KernelMixture(
            _build(spec["kernel"]), spec["bandwidth"], ot.Sample(spec["points"])
        )
    if name == "Histogram":
        return ot.Histogram(*spec["bars"])
    if name == "UserDefined":
        discrete = getattr(ot, "FiniteDiscreteDistribution", None) or ot.UserDefined
        return discrete(ot.Sample(spec["points"]), spec["weights"])
    if name == "ParametrizedDistribution":
        parameters = _openturns_class(spec["as"], ot.DistributionParametersImplementation)()
        parameters.setValues(spec["parameters"])
        return ot.ParametrizedDistribution(parameters)
    kind = _openturns_class(name, ot.DistributionImplementation)
    size = int(spec["dimension"])
    distribution = kind()
    if distribution.getDimension() != size:
        # A damaged file must not ask for a huge matrix.
        if size > (100_000 if name == "IndependentCopula" else len(spec["parameters"]) + 2):
            raise ValueError(f"a {name} of dimension {size} has too few parameters")
        distribution = kind(4.0, size) if name == "Student" else kind(size)
    if spec["parameters"]:
        distribution.setParameter(spec["parameters"])
    return distribution


def encode_distribution(distribution: ot.Distribution) -> dict[str, Any] | None:
    """Return a distribution's JSON values, or None unless they give back the same density."""
    try:
        spec = _spec(distribution)
        copy = _build(spec)
        normal = np.random.default_rng(0).standard_normal((8, distribution.getDimension()))
        x = described_by(distribution, {}, None).structure.from_normal(normal, np.empty((1, 0)))
        same = np.allclose(log_pdf_of(copy, x), log_pdf_of(distribution, x), rtol=1e-9, atol=1e-9)
    except REFUSALS:  # Loading then says what to pass again.
        return None
    return {**spec, "description": list(distribution.getDescription())} if same else None


def decode_distribution(spec: dict[str, Any]) -> ot.Distribution:
    distribution = ot.Distribution(_build(spec))
    distribution.setDescription(spec["description"])
    return distribution
