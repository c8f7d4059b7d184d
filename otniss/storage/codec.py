"""An imprecise distribution as plain JSON values, the same under every OpenTURNS version.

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

from ..laws.free_boxes import Band, Envelope, FreeBox, Moments
from ..laws.imprecise_inputs import (
    Inputs,
    described_by,
    fingerprint,
    same_distributions,
    same_fingerprint,
    same_tail_fingerprint,
    tail_fingerprint,
    trial_points,
)
from ..laws.open_families import is_open
from ..laws.parameters import EvidenceStructure, FuzzyNumber, Parameter
from ..laws.rival_families import Rivals
from .distributions import decode_distribution, encode_distribution

#: The functions and constants that a stored constraint may use.
_FUNCTIONS = {"abs", "sqrt", "exp", "log", "ln", "log10", "min", "max", "sin", "cos", "tan", "pi_"}
#: Words of OpenTURNS' formula language that would turn a formula into a program.
_KEYWORDS = {"while", "for", "repeat", "until", "var", "if", "switch"}
#: A token of a formula: a space, a number, an operator, or a name, which is the only group.
_TOKEN = re.compile(r"\s+|\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+(?:[eE][-+]?\d+)?|[-+*/^(),]|(\w+)")
#: The comparisons that a stored constraint may use.
_OPERATORS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")
#: The message for a part of a box that was stored as null.
_PASS_BOX = "a file cannot hold this box's constraint or parameter distribution: pass box="


class Missing(ValueError):
    """The file is sound, but the user has to pass something again, or passed the wrong thing."""


def _is_arithmetic(formula: str, variables: list[str]) -> bool:
    tokens = list(_TOKEN.finditer(formula))
    whole = sum(len(token[0]) for token in tokens) == len(formula)
    return whole and all(t[1] is None or t[1] in _FUNCTIONS or t[1] in variables for t in tokens)


def _encode_constraint(level_set: ot.LevelSet) -> dict[str, Any] | None:
    """Return a constraint's JSON values, or None unless it is a formula of plain arithmetic."""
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
    has_keyword = any(variable.lower() in _KEYWORDS for variable in variables)
    is_plain = _is_arithmetic(spec["formula"], variables) and spec["operator"] in _OPERATORS
    if has_keyword or not is_plain:
        raise ValueError("the constraint is not plain arithmetic")
    function = ot.SymbolicFunction(variables, [spec["formula"]])
    return ot.LevelSet(function, getattr(ot, spec["operator"])(), spec["level"])


def _encode_value(parameter: Parameter) -> Any:
    if parameter.kind == "distribution":
        return encode_distribution(parameter.value)
    if parameter.kind == "evidence":
        return np.array(parameter.value.getFocalElements()).tolist()
    return list(parameter.value.getCorners() if parameter.kind == "fuzzy" else parameter.value)


def _encode_open_family(family: Rivals | FreeBox) -> tuple[str, Any]:
    """Return the kind and the JSON values of `Alternatives` or of a `ProbabilityBox`."""
    if isinstance(family, Moments):
        return "moments", list(astuple(family))
    if isinstance(family, Band):
        samples = [list(values) for values in (family.data, family.ceilings) if values]
        return "band", [family.low, family.high, family.level, *samples]
    assert isinstance(family, (Rivals, Envelope))
    members = [encode(member) for member in family.members]
    if isinstance(family, Envelope):
        return "envelope", {"members": members}
    return "alternatives", {
        "members": members,
        "labels": list(family.labels),
        "dropped": dict(family.dropped),
    }


def _decode_members(spec: dict[str, Any], code: Any) -> tuple[Inputs, ...]:
    codes = code or [None] * len(spec["members"])
    try:
        return tuple(decode(member, None, own) for member, own in zip(spec["members"], codes))
    except Missing:
        raise Missing(
            "a file cannot hold a distribution of its Alternatives or ProbabilityBox: pass box="
        ) from None


#: For each simple kind of parameter, the function that builds its value.
_DECODERS: dict[str, Any] = {
    "interval": tuple,
    "fuzzy": lambda corners: FuzzyNumber(*corners),
    "evidence": EvidenceStructure,
    "distribution": decode_distribution,
    "band": lambda spec: Band(spec[0], spec[1], spec[2], *map(tuple, spec[3:])),
    "moments": lambda spec: Moments(*spec),
}


def _decode_value(kind: str, spec: Any, code: Any) -> Any:
    if kind == "alternatives":
        return Rivals(tuple(spec["labels"]), _decode_members(spec, code), spec["dropped"])
    if kind == "envelope":
        return Envelope(_decode_members(spec, code))
    if spec is not None:
        return _DECODERS[kind](spec)
    if code is None:
        raise Missing(_PASS_BOX)
    return code


def _slacks(inputs: Inputs) -> list[float] | None:
    """Return the constraint's slack at a few fixed θ, by which even code can be compared."""
    thetas = trial_points(inputs.space, len(inputs.variables), 8)[1]
    return None if inputs.constraint is None else inputs.constraint.slack(thetas).tolist()


def _encode_parameters(inputs: Inputs) -> list[dict[str, Any]]:
    found = []
    for name, value in inputs.given.items():
        if is_open(value):
            kind, spec = _encode_open_family(value)
        else:
            parameter = inputs.space.parameters[inputs.space.index(name)]
            kind, spec = parameter.kind, _encode_value(parameter)
        found.append({"name": name, "kind": kind, "value": spec})
    return found


def _alike(first: Any, second: Any) -> bool:
    """Whether two JSON values are equal, but for rounding and for descriptions."""
    if isinstance(first, dict) and isinstance(second, dict):
        if "fingerprint" in first and "fingerprint" in second:  # A member of an open family.
            prints = (np.array(box["fingerprint"], float) for box in (first, second))
            tails = [np.array(spec["tails"], float) for spec in (first, second) if "tails" in spec]
            alike = _alike(first["parameters"], second["parameters"]) and same_fingerprint(*prints)
            return alike and (len(tails) < 2 or same_tail_fingerprint(*tails))
        return all(_alike(first.get(k), second.get(k)) for k in {*first, *second} - {"description"})
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_alike, first, second))
    numbers = all(isinstance(value, (int, float)) for value in (first, second))
    return math.isclose(first, second, rel_tol=1e-6) if numbers else first == second


def _same_slacks(first: list[float] | None, second: list[float] | None) -> bool:
    if first is None or second is None:
        return first == second
    return np.allclose(first, second, atol=1e-7)


def same_inputs(first: Inputs, second: Inputs) -> bool:
    """Whether two boxes have the same parameters, constraint and distributions."""
    return (
        _alike(_encode_parameters(first), _encode_parameters(second))
        and _same_slacks(_slacks(first), _slacks(second))
        and same_distributions(first.structure, second.structure)
    )


def lies_within(outer: Inputs, inner: Inputs) -> bool:
    """Whether one box lies within another, and gives the same distribution at each of its θ."""
    return (
        outer.space.names == inner.space.names
        and not outer.cells
        and not outer.space.outside(np.array([inner.space.low, inner.space.high])).any()
        and same_distributions(outer.structure, inner.structure)
    )


def encode(inputs: Inputs) -> dict[str, Any]:
    """Return a box as JSON values, with a few quantiles by which to recognise it."""
    origin = inputs.structure.source.origin
    constraint = inputs.level_set
    return {
        "variables": inputs.structure.variables,
        "built": callable(origin),
        "distribution": None if callable(origin) else encode_distribution(origin),
        "parameters": _encode_parameters(inputs),
        "range": [inputs.space.low.tolist(), inputs.space.high.tolist()],
        "constrained": constraint is not None,
        "constraint": None if constraint is None else _encode_constraint(constraint),
        "slacks": _slacks(inputs),
        "fingerprint": fingerprint(inputs.structure).tolist(),
        "tails": tail_fingerprint(inputs.structure).tolist(),
        "data": dict(inputs.data),
        "level": inputs.level,
        "censored": dict(inputs.censored),
    }


def code_in(inputs: Inputs, spec: dict[str, Any]) -> dict[str, Any]:
    """Return what `encode` stored as null: the user's functions and Python distributions."""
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
    """Build the box. `origin` is its builder or its distribution, if the file lacks that."""
    if origin is None and spec["built"]:
        raise Missing("the box came from FromFunction, and a file holds no code: pass builder=")
    if origin is None and spec["distribution"] is None:
        raise Missing("a file cannot hold this kind of distribution: pass distribution=")
    constraint = code.get("constraint")
    if spec["constraint"]:
        constraint = _decode_constraint(spec["constraint"])
    if spec["constrained"] and constraint is None:
        raise Missing(_PASS_BOX)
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
    """Whether the far quantiles agree. Files before format 3 hold none."""
    return "tails" not in spec or same_tail_fingerprint(
        tail_fingerprint(inputs.structure), np.array(spec["tails"], float)
    )


def decode(spec: dict[str, Any], given: Any = None, code: dict[str, Any] | None = None) -> Inputs:
    """Return the box that `encode` stored, after checking that it is the same one.

    `given` is what the user passed again: a builder, a distribution or a whole box. In its place,
    a pickle has the `code` that `code_in` gave.
    """
    code = code or {"parameters": {}}
    inputs = given if isinstance(given, Inputs) else _decode(spec, code.get("origin", given), code)
    space = inputs.space
    same = (
        list(inputs.given) == [p["name"] for p in spec["parameters"]]
        and len(spec["range"][0]) == space.size
        and np.allclose([space.low, space.high], spec["range"], rtol=1e-6, atol=0)
        and (inputs.constraint is not None) == spec["constrained"]
        and (given is None or _alike(_encode_parameters(inputs), spec["parameters"]))
        and (given is None or _same_constraint(inputs, spec))
        and same_fingerprint(fingerprint(inputs.structure), np.array(spec["fingerprint"], float))
        and (given is None or _same_tails(inputs, spec))
    )
    if not same:
        raise Missing("these inputs are not those that the result was computed with")
    return inputs
