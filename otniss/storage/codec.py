"""An imprecise distribution as plain JSON values, the same under every OpenTURNS version.

An imprecise distribution as plain JSON values, the same under every OpenTURNS version.

Decoding builds only OpenTURNS distributions, and formulas made of plain arithmetic. What cannot
be written so is stored as null, and the user passes it again.
"""

from __future__ import annotations

import math
import re
from dataclasses import astuple
from typing import Any

import numpy as np
import openturns as ot

from .._compat import JOINT_CLASSES, REFUSALS
from .._openturns import class_name, limits, log_pdf_of, parametrisation
from ..laws.decomposition import assemble, split, truncate
from ..laws.free_boxes import Band, Cells, Envelope, Moments
from ..laws.imprecise_inputs import (
    Inputs,
    described_by,
    fingerprint,
    same_fingerprint,
    same_laws,
    same_tail_print,
    tail_print,
    trials,
)
from ..laws.open_families import is_open
from ..laws.parameters import EvidenceStructure, FuzzyNumber, Parameter
from ..laws.rival_families import Rivals
from ..laws.univariate.forms import maximum_members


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


_FUNCTIONS = {"abs", "sqrt", "exp", "log", "ln", "log10", "min", "max", "sin", "cos", "tan", "pi_"}
_TOKEN = re.compile(r"\s+|\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+(?:[eE][-+]?\d+)?|[-+*/^(),]|(\w+)")
_NO_BOX = "a file cannot hold this box's constraint or parameter distribution: pass box="
_OPERATORS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")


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
        return encode_distribution(parameter.value)
    if parameter.kind == "evidence":
        return np.array(parameter.value.getFocalElements()).tolist()
    return list(parameter.value.getCorners() if parameter.kind == "fuzzy" else parameter.value)


def _encode_open(family: Rivals | Cells) -> tuple[str, Any]:
    if isinstance(family, (Band, Moments)):
        return "band" if isinstance(family, Band) else "moments", [
            list(value) if isinstance(value, tuple) else value
            for value in astuple(family)
            if value != ()
        ]
    assert isinstance(family, (Rivals, Envelope))
    members = [encode(member) for member in family.members]
    if isinstance(family, Envelope):
        return "envelope", {"members": members}
    return "alternatives", {
        "members": members,
        "labels": list(family.labels),
        "dropped": dict(family.dropped),
    }


def _members(spec: dict[str, Any], code: Any) -> tuple[Inputs, ...]:
    codes = code or [None] * len(spec["members"])
    try:
        return tuple(decode(member, None, own) for member, own in zip(spec["members"], codes))
    except Missing:
        raise Missing(
            "a file cannot hold a distribution of its Alternatives or ProbabilityBox: pass box="
        ) from None


_VALUES: dict[str, Any] = {
    "interval": tuple,
    "fuzzy": lambda corners: FuzzyNumber(*corners),
    "evidence": EvidenceStructure,
    "distribution": decode_distribution,
    "band": lambda spec: Band(spec[0], spec[1], spec[2], *map(tuple, spec[3:])),
    "moments": lambda spec: Moments(*spec),
}


def _decode_value(kind: str, spec: Any, code: Any) -> Any:
    if kind == "alternatives":
        return Rivals(tuple(spec["labels"]), _members(spec, code), spec["dropped"])
    if kind == "envelope":
        return Envelope(_members(spec, code))
    if spec is not None:
        return _VALUES[kind](spec)
    if code is None:
        raise Missing(_NO_BOX)
    return code


def _slacks(inputs: Inputs) -> list[float] | None:
    """Equal for equal constraints, also where they are code."""
    thetas = trials(inputs.space, len(inputs.variables), 8)[1]
    return None if inputs.constraint is None else inputs.constraint.slack(thetas).tolist()


def _values(inputs: Inputs) -> list[dict[str, Any]]:
    found = []
    for name, value in inputs.given.items():
        parameter = None if is_open(value) else inputs.space.parameters[inputs.space.index(name)]
        kind, spec = (
            _encode_open(value) if parameter is None else (parameter.kind, _encode_value(parameter))
        )
        found.append({"name": name, "kind": kind, "value": spec})
    return found


def _alike(first: Any, second: Any) -> bool:
    """JSON values, but for rounding and for descriptions."""
    if isinstance(first, dict) and isinstance(second, dict):
        if "fingerprint" in first and "fingerprint" in second:  # A member of an open family.
            prints = (np.array(box["fingerprint"], float) for box in (first, second))
            tails = [np.array(spec["tails"], float) for spec in (first, second) if "tails" in spec]
            alike = _alike(first["parameters"], second["parameters"]) and same_fingerprint(*prints)
            return alike and (len(tails) < 2 or same_tail_print(*tails))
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
        and same_laws(first.structure, second.structure)
    )


def lies_within(outer: Inputs, inner: Inputs) -> bool:
    """Whether one box lies within another, and gives the same law at each of its θ."""
    return (
        outer.space.names == inner.space.names
        and not outer.cells
        and not outer.space.outside(np.array([inner.space.low, inner.space.high])).any()
        and same_laws(outer.structure, inner.structure)
    )


def encode(inputs: Inputs) -> dict[str, Any]:
    origin, constraint = inputs.structure.source.origin, inputs.level_set
    return {
        "variables": inputs.structure.variables,
        "built": callable(origin),
        "distribution": None if callable(origin) else encode_distribution(origin),
        "parameters": _values(inputs),
        "range": [inputs.space.low.tolist(), inputs.space.high.tolist()],
        "constrained": constraint is not None,
        "constraint": None if constraint is None else _encode_constraint(constraint),
        "slacks": _slacks(inputs),
        "fingerprint": fingerprint(inputs.structure).tolist(),
        "tails": tail_print(inputs.structure).tolist(),
        "data": dict(inputs.data),
        "level": inputs.level,
        "censored": dict(inputs.censored),
    }


class Missing(ValueError):
    """The file is sound, but the user has to pass something again, or passed the wrong thing."""


def code_in(inputs: Inputs, spec: dict[str, Any]) -> dict[str, Any]:
    """What `encode` had to store as null: the user's functions and Python distributions."""
    code: dict[str, Any] = {"parameters": {}}
    if spec["distribution"] is None:
        code["origin"] = inputs.structure.source.origin
    if spec["constraint"] is None:
        code["constraint"] = inputs.level_set
    for parameter in spec["parameters"]:
        name, stored = parameter["name"], parameter["value"]
        if stored is None:
            code["parameters"][name] = inputs.given[name]
        elif parameter["kind"] in ("alternatives", "envelope"):
            members = zip(inputs.given[name].members, stored["members"])
            code["parameters"][name] = [code_in(*member) for member in members]
    return code


def _decode(spec: dict[str, Any], origin: Any, code: dict[str, Any]) -> Inputs:
    if origin is None and spec["built"]:
        raise Missing("the box came from FromFunction, and a file holds no code: pass builder=")
    if origin is None and spec["distribution"] is None:
        raise Missing("a file cannot hold this kind of distribution: pass distribution=")
    constraint = code.get("constraint")
    if spec["constraint"]:
        constraint = _decode_constraint(spec["constraint"])
    if spec["constrained"] and constraint is None:
        raise Missing(_NO_BOX)
    parameters = {
        p["name"]: _decode_value(p["kind"], p["value"], code["parameters"].get(p["name"]))
        for p in spec["parameters"]
    }
    rest = parameters, constraint, spec.get("data"), spec.get("level"), spec.get("censored")
    if origin is None:
        return described_by(decode_distribution(spec["distribution"]), *rest)
    try:
        return described_by(origin, *rest)
    except (ValueError, TypeError) as error:
        raise Missing(f"what was passed does not fit the saved parameters: {error}") from error


def _same_constraint(inputs: Inputs, spec: dict[str, Any]) -> bool:
    if "slacks" in spec:
        return _same_slacks(_slacks(inputs), spec["slacks"])
    if not spec["constraint"]:  # Of a constraint that was code, format 1 kept nothing.
        return True
    stored = inputs.constrained(_decode_constraint(spec["constraint"]))
    return _same_slacks(_slacks(inputs), _slacks(stored))


def _same_tails(inputs: Inputs, spec: dict[str, Any]) -> bool:
    """Until format 3, a file kept only the centre of its laws."""
    return "tails" not in spec or same_tail_print(
        tail_print(inputs.structure), np.array(spec["tails"], float)
    )


def decode(spec: dict[str, Any], given: Any = None, code: dict[str, Any] | None = None) -> Inputs:
    """`given` is what the user passed again: a builder, a distribution or a whole box. In its
    place, a pickle has the `code` that `code_in` gave."""
    code = code or {"parameters": {}}
    inputs = given if isinstance(given, Inputs) else _decode(spec, code.get("origin", given), code)
    space = inputs.space
    same = (
        list(inputs.given) == [p["name"] for p in spec["parameters"]]
        and len(spec["range"][0]) == space.size
        and np.allclose([space.low, space.high], spec["range"], rtol=1e-6, atol=0)
        and (inputs.constraint is not None) == spec["constrained"]
        and (given is None or _alike(_values(inputs), spec["parameters"]))
        and (given is None or _same_constraint(inputs, spec))
        and same_fingerprint(fingerprint(inputs.structure), np.array(spec["fingerprint"], float))
        and (given is None or _same_tails(inputs, spec))
    )
    if not same:
        raise Missing("these inputs are not those that the result was computed with")
    return inputs
