"""An OpenTURNS distribution as plain JSON values, the same under every version."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot

from .._compat import JOINT_CLASSES, REFUSALS
from .._openturns import class_name, limits, log_pdf_of, parametrisation
from ..laws.decomposition import assemble, split, truncate
from ..laws.inputs import described_by
from ..univariate.forms import maximum_members


def _class(name: str, base: type) -> Any:
    found = getattr(ot, name, None)
    if not (isinstance(found, type) and issubclass(found, base)) or name.startswith("Python"):
        raise ValueError(f"{name!r} is no {base.__name__} of OpenTURNS {ot.__version__}")
    return found


def _spec(law: ot.Distribution) -> dict[str, Any]:
    if (name := class_name(law)) == "PythonDistribution":
        raise ValueError("a Python distribution is code")
    implementation = law.getImplementation()
    if name in JOINT_CLASSES and (parts := split(law)) is not None:
        marginals, copulas = ([_spec(part) for part in group] for group in parts)
        return {"class": "Joint", "marginals": marginals, "copulas": copulas}
    if name == "TruncatedDistribution":
        ends = [
            None if np.isinf(end) else end
            for end in np.ravel(limits(implementation.getBounds())).tolist()
        ]
        return {"class": name, "whole": _spec(implementation.getDistribution()), "bounds": ends}
    if name == "Mixture":
        atoms = [_spec(atom) for atom in implementation.getDistributionCollection()]
        return {"class": name, "atoms": atoms, "weights": list(implementation.getWeights())}
    if name == "BlockIndependentDistribution":
        return {
            "class": name,
            "blocks": [_spec(block) for block in implementation.getDistributionCollection()],
        }
    if name == "MaximumDistribution":
        inner, count = maximum_members(law)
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
        return {
            "class": name,
            "bars": [
                implementation.getFirst(),
                list(implementation.getWidth()),
                list(implementation.getHeight()),
            ],
        }
    if name in ("UserDefined", "FiniteDiscreteDistribution"):
        return {
            "class": "UserDefined",
            "points": np.array(implementation.getX()).tolist(),
            "weights": list(implementation.getP()),
        }
    spec = {"class": name, "dimension": law.getDimension(), "parameters": list(law.getParameter())}
    return {**spec, "as": parametrisation(law)} if name == "ParametrizedDistribution" else spec


def _build(spec: dict[str, Any]) -> Any:
    name = spec["class"]
    if name == "Joint":
        return assemble(*([_build(part) for part in spec[key]] for key in ("marginals", "copulas")))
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
        return ot.MaximumDistribution(inner, *[spec["copies"]] * (inner.getDimension() == 1))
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
        parameters = _class(spec["as"], ot.DistributionParametersImplementation)()
        parameters.setValues(spec["parameters"])
        return ot.ParametrizedDistribution(parameters)
    kind, size = _class(name, ot.DistributionImplementation), int(spec["dimension"])
    law = kind()
    if law.getDimension() != size:
        if size > (100_000 if name == "IndependentCopula" else len(spec["parameters"]) + 2):
            raise ValueError(f"a {name} of dimension {size} has too few parameters")
        law = kind(4.0, size) if name == "Student" else kind(size)
    if spec["parameters"]:
        law.setParameter(spec["parameters"])
    return law


def encode_distribution(law: ot.Distribution) -> dict[str, Any] | None:
    """None unless the copy that comes back has the same density."""
    try:
        spec = _spec(law)
        copy = _build(spec)
        normal = np.random.default_rng(0).standard_normal((8, law.getDimension()))
        x = described_by(law, {}, None).structure.from_normal(normal, np.empty((1, 0)))
        same = np.allclose(log_pdf_of(copy, x), log_pdf_of(law, x), rtol=1e-9, atol=1e-9)
    except REFUSALS:  # Loading then says what to pass again.
        return None
    return {**spec, "description": list(law.getDescription())} if same else None


def decode_distribution(spec: dict[str, Any]) -> ot.Distribution:
    law = ot.Distribution(_build(spec))
    law.setDescription(spec["description"])
    return law
