"""From the name that a user gives to a position among a distribution's parameters."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import openturns as ot

from .._compat import parameter_names
from .._names import unknown_name
from .decomposition import split


def _numbered(names: Iterable[str]) -> list[str]:
    """Repeated names, as in a mixture, become ``x.mu[0]``, ``x.mu[1]``."""
    names = list(names)
    total = Counter(names)
    return [
        name if total[name] == 1 else f"{name}[{names[:i].count(name)}]"
        for i, name in enumerate(names)
    ]


def _dotted(distribution: ot.Distribution) -> list[str]:
    variables = list(distribution.getDescription())
    parts = split(distribution)
    if parts is None:
        return [_dotted_joint(name, variables) for name in parameter_names(distribution)]
    names = [
        f"{variable}.{re.sub('_0$', '', name)}"
        for variable, marginal in zip(variables, parts[0])
        for name in parameter_names(marginal)
    ]
    return names + [f"copula.{name}" for copula in parts[1] for name in parameter_names(copula)]


def _dotted_joint(name: str, variables: list[str]) -> str:
    if pair := re.fullmatch(r"R_(\d+)_(\d+)", name):
        return f"copula.R_{int(pair[1]) + 1}_{int(pair[2]) + 1}"
    own = re.fullmatch(r"([A-Za-z]+)_(\d+)", name)
    return f"{variables[int(own[2])]}.{own[1]}" if own and int(own[2]) < len(variables) else name


def positions(distribution: ot.Distribution, keys: Sequence[str]) -> list[int]:
    """Where each key stands in ``distribution.getParameter()``."""
    dotted = _numbered(_dotted(distribution))
    current = parameter_names(distribution)
    native = list(distribution.getParameterDescription()) if current else []
    counts = Counter(native)
    known = {
        name: i
        for names in (native, current)
        for i, name in enumerate(names)
        if counts[native[i]] == 1
    }
    known.update({name: i for i, name in enumerate(dotted)})
    # A normal marginal calls its own parameters mu_0 and sigma_0.
    known.update({f"{name}_0": i for i, name in enumerate(dotted) if f"{name}_0" not in known})
    found: dict[int, str] = {}
    for key in keys:
        if key not in known:
            raise unknown_name(key, dotted)
        if known[key] in found:
            raise ValueError(f"{found[known[key]]!r} and {key!r} name the same parameter")
        found[known[key]] = key
    return list(found)
