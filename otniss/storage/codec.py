"""An imprecise distribution as plain JSON values, the same under every OpenTURNS version.

Decoding builds only OpenTURNS distributions, and formulas made of plain arithmetic. What cannot
be written so is stored as null, and the user passes it again.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._compat import JOINT_CLASSES, REFUSALS
from .._openturns import class_name, limits, log_pdf_of, parametrisation
from .._typing import Array
from ..laws.decomposition import assemble, split, truncate
from ..laws.inputs import Inputs, described_by
from ..laws.structure import Structure
from ..parameters.kinds import EvidenceStructure, FuzzyNumber, Parameter
from ..univariate.forms import maximum_members

_FUNCTIONS = {"abs", "sqrt", "exp", "log", "ln", "log10", "min", "max", "sin", "cos", "tan", "pi_"}
_TOKEN = re.compile(r"\s+|\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+(?:[eE][-+]?\d+)?|[-+*/^(),]|(\w+)")
_OPERATORS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")


def _class(name: str, base: type) -> Any:
    found = getattr(ot, name, None)
    if not (isinstance(found, type) and issubclass(found, base)) or name.startswith("Python"):
        raise ValueError(f"{name!r} is no {base.__name__} of OpenTURNS {ot.__version__}")
    return found


def _spec(law: ot.Distribution) -> dict[str, Any]:
    if (name := class_name(law)) == "PythonDistribution":
        raise ValueError("a Python distribution is code")
    own = law.getImplementation()
    if name in JOINT_CLASSES and (parts := split(law)) is not None:
        marginals, copulas = ([_spec(part) for part in own] for own in parts)
        return {"class": "Joint", "marginals": marginals, "copulas": copulas}
    if name == "TruncatedDistribution":
        ends = [
            None if np.isinf(end) else end for end in np.ravel(limits(own.getBounds())).tolist()
        ]
        return {"class": name, "whole": _spec(own.getDistribution()), "bounds": ends}
    if name == "Mixture":
        atoms = [_spec(atom) for atom in own.getDistributionCollection()]
        return {"class": name, "atoms": atoms, "weights": list(own.getWeights())}
    if name == "BlockIndependentDistribution":
        return {
            "class": name,
            "blocks": [_spec(block) for block in own.getDistributionCollection()],
        }
    if name == "MaximumDistribution":
        inner, count = maximum_members(law)
        return {"class": name, "of": _spec(inner), "copies": count}
    if name == "KernelMixture":
        points = np.array(own.getInternalSample()).tolist()
        return {
            "class": name,
            "kernel": _spec(own.getKernel()),
            "bandwidth": list(own.getBandwidth()),
            "points": points,
        }
    if name == "Histogram":
        return {
            "class": name,
            "bars": [own.getFirst(), list(own.getWidth()), list(own.getHeight())],
        }
    if name in ("UserDefined", "FiniteDiscreteDistribution"):
        return {
            "class": "UserDefined",
            "points": np.array(own.getX()).tolist(),
            "weights": list(own.getP()),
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


def _encode_distribution(law: ot.Distribution) -> dict[str, Any] | None:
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


def _decode_distribution(spec: dict[str, Any]) -> ot.Distribution:
    law = ot.Distribution(_build(spec))
    law.setDescription(spec["description"])
    return law


def _is_arithmetic(formula: str, variables: list[str]) -> bool:
    tokens = list(_TOKEN.finditer(formula))
    whole = sum(len(token[0]) for token in tokens) == len(formula)
    return whole and all(t[1] is None or t[1] in _FUNCTIONS or t[1] in variables for t in tokens)


def _encode_constraint(level_set: ot.LevelSet) -> dict[str, Any] | None:
    function = level_set.getFunction()
    found = re.search(
        r"^class=SymbolicEvaluation .* formulas=\[(.*)\]$", repr(function.getEvaluation())
    )
    variables = list(function.getInputDescription())
    if found is None or not _is_arithmetic(found[1], variables):
        return None
    operator = level_set.getOperator().getImplementation().getClassName()
    return {
        "variables": variables,
        "formula": found[1],
        "operator": operator,
        "level": level_set.getLevel(),
    }


def _decode_constraint(spec: dict[str, Any]) -> ot.LevelSet:
    variables = spec["variables"]
    keywords = {"while", "for", "repeat", "until", "var", "if", "switch"} & {
        v.lower() for v in variables
    }
    if (
        keywords
        or not _is_arithmetic(spec["formula"], variables)
        or spec["operator"] not in _OPERATORS
    ):
        raise ValueError("the constraint is not plain arithmetic")
    function = ot.SymbolicFunction(variables, [spec["formula"]])
    return ot.LevelSet(function, getattr(ot, spec["operator"])(), spec["level"])


def _encode_value(parameter: Parameter) -> Any:
    if parameter.kind == "distribution":
        return _encode_distribution(parameter.value)
    if parameter.kind == "evidence":
        return np.array(parameter.value.getFocalElements()).tolist()
    return list(parameter.value.getCorners() if parameter.kind == "fuzzy" else parameter.value)


_VALUES: dict[str, Any] = {
    "interval": tuple,
    "fuzzy": lambda corners: FuzzyNumber(*corners),
    "evidence": EvidenceStructure,
    "distribution": _decode_distribution,
}


def _trials(structure: Structure, count: int) -> tuple[Array, Array]:
    """Fixed normal values, and fixed rows of θ."""
    space, size = structure.space, len(structure.variables)
    golden = (
        np.arange(1, count + 1)[:, None] * np.sqrt(np.arange(2, size + space.size + 2) + 0.5)
    ) % 1
    uniform = 0.02 + 0.96 * golden
    return ndtri(uniform[:, :size]), space.low + uniform[:, size:] * space.width


def fingerprint(structure: Structure) -> Array:
    """A few inputs at a few θ: equal for equal imprecise laws."""
    return structure.from_normal(*_trials(structure, 4))


def _slacks(inputs: Inputs) -> list[float] | None:
    """Equal for equal constraints, also where they are code."""
    thetas = _trials(inputs.structure, 8)[1]
    return None if inputs.constraint is None else inputs.constraint.slack(thetas).tolist()


def _values(inputs: Inputs) -> list[dict[str, Any]]:
    return [
        {"name": p.name, "kind": p.kind, "value": _encode_value(p)} for p in inputs.space.parameters
    ]


def _alike(first: Any, second: Any) -> bool:
    """JSON values, but for rounding and for descriptions."""
    if isinstance(first, dict) and isinstance(second, dict):
        return all(_alike(first.get(k), second.get(k)) for k in {*first, *second} - {"description"})
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_alike, first, second))
    numbers = all(isinstance(value, (int, float)) for value in (first, second))
    return math.isclose(first, second, rel_tol=1e-6) if numbers else first == second


def _same_slacks(first: list[float] | None, second: list[float] | None) -> bool:
    return (
        first == second
        if first is None or second is None
        else np.allclose(first, second, atol=1e-7)
    )


def same_inputs(first: Inputs, second: Inputs) -> bool:
    return (
        _alike(_values(first), _values(second))
        and _same_slacks(_slacks(first), _slacks(second))
        and same_fingerprint(fingerprint(first.structure), fingerprint(second.structure))
    )


def same_laws(outer: Inputs, inner: Inputs) -> bool:
    """Whether one box lies within another, and gives the same law at each of its θ."""
    if (
        outer.space.names != inner.space.names
        or outer.space.outside(np.array([inner.space.low, inner.space.high])).any()
    ):
        return False
    trials = _trials(inner.structure, 4)
    return same_fingerprint(*(own.structure.from_normal(*trials) for own in (outer, inner)))


def same_fingerprint(first: Array, second: Array) -> bool:
    # A tabulated law is right to about 1e-4.
    slack = 2e-4 * np.ptp(first, axis=0) + 1e-12 * abs(first).max(axis=0)
    return first.shape == second.shape and bool((abs(first - second) <= slack).all())


def encode(inputs: Inputs) -> dict[str, Any]:
    origin, constraint = inputs.structure.source.origin, inputs.level_set
    return {
        "variables": inputs.structure.variables,
        "built": callable(origin),
        "distribution": None if callable(origin) else _encode_distribution(origin),
        "parameters": _values(inputs),
        "range": [inputs.space.low.tolist(), inputs.space.high.tolist()],
        "constrained": constraint is not None,
        "constraint": None if constraint is None else _encode_constraint(constraint),
        "slacks": _slacks(inputs),
        "fingerprint": fingerprint(inputs.structure).tolist(),
    }


class Missing(ValueError):
    """The file is sound, but the user has to pass something again, or passed the wrong thing."""


def _decode(spec: dict[str, Any], origin: Any) -> Inputs:
    if origin is None and spec["built"]:
        raise Missing("the box came from FromFunction, and a file holds no code: pass builder=")
    if origin is None and spec["distribution"] is None:
        raise Missing("a file cannot hold this kind of distribution: pass distribution=")
    if any(p["value"] is None for p in spec["parameters"]) or (
        spec["constrained"] and not spec["constraint"]
    ):
        raise Missing(
            "a file cannot hold this box's constraint or parameter distribution: pass box="
        )
    parameters = {p["name"]: _VALUES[p["kind"]](p["value"]) for p in spec["parameters"]}
    constraint = _decode_constraint(spec["constraint"]) if spec["constrained"] else None
    if origin is None:
        return described_by(_decode_distribution(spec["distribution"]), parameters, constraint)
    try:
        return described_by(origin, parameters, constraint)
    except (ValueError, TypeError) as error:
        raise Missing(f"what was passed does not fit the saved parameters: {error}") from error


def _same_constraint(inputs: Inputs, spec: dict[str, Any]) -> bool:
    if "slacks" in spec:
        return _same_slacks(_slacks(inputs), spec["slacks"])
    if not spec["constraint"]:  # Of a constraint that was code, format 1 kept nothing.
        return True
    stored = inputs.constrained(_decode_constraint(spec["constraint"]))
    return _same_slacks(_slacks(inputs), _slacks(stored))


def decode(spec: dict[str, Any], given: Any = None) -> Inputs:
    """`given` is what the user passed again: a builder, a distribution or a whole box."""
    inputs = given if isinstance(given, Inputs) else _decode(spec, given)
    space = inputs.space
    same = (
        space.names == [p["name"] for p in spec["parameters"]]
        and np.allclose([space.low, space.high], spec["range"], rtol=1e-6, atol=0)
        and (inputs.constraint is not None) == spec["constrained"]
        and (given is None or _alike(_values(inputs), spec["parameters"]))
        and (given is None or _same_constraint(inputs, spec))
        and same_fingerprint(fingerprint(inputs.structure), np.array(spec["fingerprint"], float))
    )
    if not same:
        raise Missing("these inputs are not those that the result was computed with")
    return inputs
