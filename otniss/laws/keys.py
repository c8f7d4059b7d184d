"""From the name that a user gives to a position among a distribution's parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import openturns as ot

from .._compat import parameter_names
from .._names import are_unnamed, numbered, unknown_name
from .._openturns import class_name
from .copulas import FROM_TAU
from .decomposition import Piece, own_names, parameter_values
from .univariate.forms import native_law
from .univariate.moments import fixed_by_moments
from .univariate.tabulation import scipy_parameters

MOMENTS, CONSTANT = ("mean", "median", "std", "cov"), "constant"
_CORRELATION = re.compile(r"R_(\d+)_(\d+)")


class Target(NamedTuple):
    """What a key sets in one piece: the parameter at a position, a moment, or a constant. With
    `tau`, its value is the Kendall's τ that this parameter of a copula is to give."""

    piece: int
    what: int | str
    tau: bool = False


def _dotted(piece: Piece, name: str, variables: list[str]) -> str:
    inputs = [variables[i] for i in piece.variables] if piece.kind != "copula" else []
    if piece.kind != "whole":
        return f"{inputs[-1]}.{name.removesuffix('_0')}" if inputs else f"copula.{name}"
    if pair := _CORRELATION.fullmatch(name):
        return f"copula.R_{int(pair[1]) + 1}_{int(pair[2]) + 1}"
    found = re.fullmatch(r"([A-Za-z]+)_(\d+)", name)
    return f"{inputs[int(found[2])]}.{found[1]}" if found and int(found[2]) < len(inputs) else name


def _is_elliptical(piece: Piece) -> bool:
    kinds = ("NormalCopula", "StudentCopula", "Student")
    return piece.kind in ("copula", "whole") and class_name(piece.law) in kinds


class Keys:
    """`warnings` are about keys that could be misread."""

    def __init__(self, distribution: ot.Distribution, pieces: list[Piece]) -> None:
        self._distribution, self._pieces = distribution, pieces
        self._variables = list(distribution.getDescription())
        self.warnings: list[str] = []

    @cached_property
    def _names(self) -> list[list[str]]:
        return [own_names(piece.law) for piece in self._pieces]

    def _table(self, names: list[list[str]]) -> dict[str, Target]:
        pairs = zip(self._pieces, names)
        dotted = [
            _dotted(piece, name, self._variables)
            for piece, piece_names in pairs
            for name in piece_names
        ]
        targets = [Target(k, i) for k, name in enumerate(names) for i in range(len(name))]
        return dict(zip(numbered(dotted), targets))

    @cached_property
    def _dotted(self) -> dict[str, Target]:
        return self._table(self._names)

    @cached_property
    def _without_copulas(self) -> dict[str, Target]:
        """A copula of many inputs has a great many names, which few boxes need."""
        return self._table([[] if p.kind == "copula" else own_names(p.law) for p in self._pieces])

    def _native(self, key: str) -> Target | None:
        """By a name from ``getParameterDescription()`` of the whole distribution."""
        if not (current := parameter_names(self._distribution)):
            return None
        native = list(self._distribution.getParameterDescription())
        # OpenTURNS only knows the positional parameters of a SciPy law.
        found = [None if p.kind != "marginal" else scipy_parameters(p.law) for p in self._pieces]
        targets = [
            t
            for t in self._dotted.values()
            if not (earlier := found[t.piece]) or int(t.what) < earlier[2]
        ]
        values = [parameter_values(piece.law) for piece in self._pieces]
        if [values[k][int(i)] for k, i, _ in targets] != list(self._distribution.getParameter()):
            return None
        rows = [i for i, pair in enumerate(zip(native, current)) if key in pair]
        return targets[rows[0]] if len(rows) == 1 else None

    def _tau(self, key: str) -> Target | None:
        """``copula.tau``, or ``copula.tau(a, b)``."""
        if not (found := re.fullmatch(r"copula\.tau\s*(\((.*)\))?", key)):
            return None
        pair = None if found[1] is None else {name.strip() for name in found[2].split(",")}
        joining = [
            (index, piece, names)
            for index, piece in enumerate(self._pieces)
            for names in [[self._variables[i] for i in piece.variables]]
            if len(names) > 1 and piece.kind != "conditioned" and piece.law.isCopula()
            if class_name(piece.law) != "IndependentCopula"
            if (len(names) == 2 if pair is None else len(pair) == 2 and pair <= set(names))
        ]
        if len(joining) != 1:
            raise ValueError(
                f"{key!r} needs just one copula that joins two inputs, and there are "
                f"{len(joining)}. Give them one, such as ot.FrankCopula(); or name them, as in "
                '"copula.tau(a, b)"'
            )
        index, piece, names = joining[0]
        if class_name(piece.law) not in FROM_TAU:
            raise ValueError(
                f"{key!r} cannot be set for a {class_name(piece.law)}, only for "
                f"{', '.join(FROM_TAU)}: name its own parameter"
            )
        if len(names) > 2 and (target := self._by_inputs(key.replace("tau", "R", 1))):
            return target._replace(tau=True)
        return Target(index, len(self._names[index]) - 1, True)

    def _by_inputs(self, key: str) -> Target | None:
        """``copula.R(a, b)``, or another parameter of the copula that joins these inputs."""
        if not (found := re.fullmatch(r"copula\.(\w+)\s*\((.*)\)", key)):
            return None
        names = [name.strip() for name in found[2].split(",")]
        for name in set(names) - set(self._variables):
            raise unknown_name(name, self._variables, f"input in {key!r}:")
        inputs = {self._variables.index(name) for name in names}
        for index, (piece, piece_names) in enumerate(zip(self._pieces, self._names)):
            if piece.kind in ("copula", "whole") and inputs <= set(piece.variables):
                if found[1] == "R" and len(inputs) == len(names) == 2 and _is_elliptical(piece):
                    low, high = sorted(map(piece.variables.index, inputs))
                    size = len(piece.variables)
                    return Target(
                        index, len(piece_names) - (size * (size - 1) - high * (high - 1)) // 2 + low
                    )
                if found[1] in piece_names:
                    return Target(index, piece_names.index(found[1]))
        raise ValueError(
            f"{key!r} names no parameter: no copula that joins these inputs has one called "
            f"{found[1]!r}. For a correlation, give two inputs an ot.NormalCopula"
        )

    def _of_input(self, key: str) -> Target | None:
        """A moment, or the name that OpenTURNS gives to a SciPy law's parameter."""
        variable, _, name = key.rpartition(".")
        for index, piece in enumerate(self._pieces):
            if piece.kind == "marginal" and self._variables[piece.variables[0]] == variable:
                if name in MOMENTS and not fixed_by_moments(native_law(piece.law)):
                    raise ValueError(
                        f"{key!r} cannot be set: a mean and a standard deviation do not fix a "
                        f"{class_name(native_law(piece.law))} distribution. Name its own "
                        f"parameters ({', '.join(self._names[index]) or 'it has none'}), or use "
                        "FromFunction"
                    )
                if name in MOMENTS:
                    return Target(index, name)
                if name in (native_names := parameter_names(piece.law)):
                    return Target(index, native_names.index(name))
        return None

    def _constant(self, key: str) -> Target | None:
        """By an input's own name."""
        for index, piece in enumerate(self._pieces):
            inputs = [self._variables[i] for i in piece.variables]
            if piece.kind == "marginal" and inputs == [key]:
                return Target(index, CONSTANT)
        if key in self._variables:
            raise ValueError(
                f"{key!r} cannot be a constant, as it is part of a joint distribution that has no "
                "separate marginals: give it a distribution of its own"
            )
        return None

    def _check_pair(self, key: str, target: Target) -> None:
        """Numbers in a correlation's key count within its copula, from 0 or from 1."""
        piece, found = self._pieces[target.piece], re.match(r"copula\.R_(\d+)_(\d+)", key)
        if found and _is_elliptical(piece):
            pairs = np.transpose(np.tril_indices(len(piece.variables), -1))
            coupled = [
                piece.variables[i] for i in pairs[int(target.what) - len(self._names[target.piece])]
            ]
            if coupled not in (
                [int(found[1]) - 1, int(found[2]) - 1],
                [int(found[1]), 0] * (found[2] == "0"),
            ):
                pair = ", ".join(self._variables[i] for i in coupled[::-1])
                self.warnings.append(
                    f"{key!r} is the correlation of ({pair}), which its numbers do not suggest. "
                    f'Write "copula.R({pair})".'
                )

    def targets(self, keys: Sequence[str]) -> list[Target]:
        found: dict[Target, str] = {}
        for key in keys:
            # A normal marginal calls its own parameters mu_0 and sigma_0.
            target = self._without_copulas.get(key) or self._dotted.get(key)
            target = target or self._dotted.get(key.removesuffix("_0"))
            target = target or self._tau(key) or self._by_inputs(key) or self._of_input(key)
            target = target or self._native(key) or self._constant(key)
            if target is None:
                if are_unnamed(names := self._variables) and key.split(".")[0] not in (
                    *names,
                    "copula",
                ):
                    raise ValueError(
                        f"unknown parameter {key!r}: the inputs are unnamed, so OpenTURNS calls "
                        f"them {', '.join(names[:8])}. Name them with setDescription. The valid "
                        f"names are: {', '.join(list(self._dotted)[:24])}"
                    )
                moments = [f"{name}.{moment}" for name in names for moment in MOMENTS]
                error = unknown_name(key, list(self._dotted), others=moments + names)
                raise ValueError(
                    f'{error}; also "X.mean", "X.median", "X.std", "X.cov", "copula.R(X, Y)", '
                    '"copula.tau", and "X" for a constant'
                )
            if same := found.get(target) or found.get(target._replace(tau=not target.tau)):
                raise ValueError(f"{same!r} and {key!r} name the same parameter")
            self._check_pair(key, target)
            found[target] = key
        return list(found)
