"""Inputs whose imprecise parameters are named by *keys*, such as "R.mu" or "copula.tau".

`_Keys` finds what each key sets in a given distribution, and `NamedSource` sets it at each θ.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import parameter_names
from .._names import are_unnamed, numbered, unknown_name
from .._openturns import as_distribution, class_name, naming, parametrisation
from .copulas import FROM_TAU, from_tau
from .decomposition import (
    Piece,
    parameter_values,
    piece_parameter_names,
    pieces_of,
    with_marginals,
    with_parameter,
)
from .source import Source
from .space import ParameterSpace
from .univariate.forms import native_distribution
from .univariate.moments import (
    fixed_by_moments,
    mean_at_median,
    moments_of,
    native_with_moments,
    with_moments,
)
from .univariate.tabulation import scipy_parameters

#: What a key may set in place of a marginal's own parameters.
_MOMENTS = ("mean", "median", "std", "cov")
#: What a key that is just an input's name sets.
_CONSTANT = "constant"
#: The names of coefficients of variation.
_RELATIVE_SPREADS = ("cov", "sigmaOverMu")
#: The names of all measures of spread.
_SPREADS = ("std", "sigma", "sigmaLog", *_RELATIVE_SPREADS)
#: OpenTURNS refuses a spread of zero, so this fraction of the interval's upper end stands for it.
_NEARLY_ZERO = 1e-6


class _Target(NamedTuple):
    """What a key sets."""

    piece: int
    #: A position among the piece's parameters, one of `_MOMENTS`, or `_CONSTANT`.
    what: int | str
    #: Whether the key's value is the Kendall's τ that this parameter of a copula is to give.
    tau: bool = False


def _dotted_name(piece: Piece, name: str, variables: list[str]) -> str:
    """The key of the parameter that a piece calls `name`."""
    if piece.kind == "copula":
        return f"copula.{name}"
    if piece.kind != "whole":
        return f"{variables[piece.variables[-1]]}.{name.removesuffix('_0')}"
    if pair := re.fullmatch(r"R_(\d+)_(\d+)", name):
        return f"copula.R_{int(pair[1]) + 1}_{int(pair[2]) + 1}"
    found = re.fullmatch(r"([A-Za-z]+)_(\d+)", name)
    if found and int(found[2]) < len(piece.variables):
        return f"{variables[piece.variables[int(found[2])]]}.{found[1]}"
    return name


class _Keys:
    """Resolves keys. Each `_by_...` method reads one way to write them, or returns None."""

    def __init__(self, distribution: ot.Distribution, pieces: list[Piece]) -> None:
        self._distribution = distribution
        self._pieces = pieces
        self._variables = list(distribution.getDescription())
        #: The piece of each input that has a marginal of its own.
        self._marginals: dict[str, int] = {}
        for index, piece in enumerate(pieces):
            if piece.kind == "marginal":
                self._marginals.setdefault(self._variables[piece.variables[0]], index)
        #: The pieces that join several inputs, with their class names.
        self._joining = {
            index: class_name(piece.law)
            for index, piece in enumerate(pieces)
            if piece.kind in ("copula", "whole")
        }
        #: Messages about keys that could be misread.
        self.warnings: list[str] = []

    def targets(self, keys: Sequence[str]) -> list[_Target]:
        found: dict[_Target, str] = {}
        for key in keys:
            target = (
                self._by_dotted_name(key)
                or self._by_tau(key)
                or self._by_joined_inputs(key)
                or self._by_marginal(key)
                or self._openturns_names.get(key)
                or self._by_input_name(key)
            )
            if target is None:
                raise self._unknown(key)
            if same := found.get(target) or found.get(target._replace(tau=not target.tau)):
                raise ValueError(f"{same!r} and {key!r} name the same parameter")
            self._warn_of_misleading_numbers(key, target)
            found[target] = key
        return list(found)

    @cached_property
    def _names(self) -> list[list[str]]:
        """What each piece calls its parameters."""
        return [piece_parameter_names(piece.law) for piece in self._pieces]

    def _table(self, names: list[list[str]]) -> dict[str, _Target]:
        targets = {
            _Target(index, position): _dotted_name(piece, name, self._variables)
            for index, piece in enumerate(self._pieces)
            for position, name in enumerate(names[index])
        }
        return dict(zip(numbered(targets.values()), targets))

    @cached_property
    def _dotted(self) -> dict[str, _Target]:
        return self._table(self._names)

    @cached_property
    def _dotted_without_copulas(self) -> dict[str, _Target]:
        """A copula of many inputs has a great many names, which few boxes need."""
        return self._table(
            [[] if p.kind == "copula" else piece_parameter_names(p.law) for p in self._pieces]
        )

    def _by_dotted_name(self, key: str) -> _Target | None:
        """``X.mu``, or ``X.mu_0`` as a normal marginal calls it."""
        return (
            self._dotted_without_copulas.get(key)
            or self._dotted.get(key)
            or self._dotted.get(key.removesuffix("_0"))
        )

    def _by_tau(self, key: str) -> _Target | None:
        """``copula.tau``, or ``copula.tau(a, b)``."""
        if not (found := re.fullmatch(r"copula\.tau\s*(\((.*)\))?", key)):
            return None
        pair = None if found[1] is None else {name.strip() for name in found[2].split(",")}

        def joins_the_pair(piece: Piece) -> bool:
            if pair is None:
                return len(piece.variables) == 2
            return len(pair) == 2 and pair <= {self._variables[i] for i in piece.variables}

        copulas = [
            index
            for index, kind in self._joining.items()
            if kind != "IndependentCopula" and joins_the_pair(self._pieces[index])
            if self._pieces[index].law.isCopula()
        ]
        if len(copulas) != 1:
            raise ValueError(
                f"{key!r} needs just one copula that joins two inputs, and there are "
                f"{len(copulas)}. Give them one, such as ot.FrankCopula(); or name them, as in "
                '"copula.tau(a, b)"'
            )
        index = copulas[0]
        if self._joining[index] not in FROM_TAU:
            raise ValueError(
                f"{key!r} cannot be set for a {self._joining[index]}, only for "
                f"{', '.join(FROM_TAU)}: name its own parameter"
            )
        several_pairs = len(self._pieces[index].variables) > 2
        if several_pairs and (target := self._by_joined_inputs(key.replace("tau", "R", 1))):
            return target._replace(tau=True)
        return _Target(index, len(self._names[index]) - 1, tau=True)

    def _is_elliptical(self, index: int) -> bool:
        """Whether a piece's last parameters are the lower triangle of correlations, by rows."""
        return self._joining.get(index) in ("NormalCopula", "StudentCopula", "Student")

    def _correlation_position(self, index: int, row: int, column: int) -> int:
        size = len(self._pieces[index].variables)
        first = len(self._names[index]) - size * (size - 1) // 2
        return first + row * (row - 1) // 2 + column

    def _by_joined_inputs(self, key: str) -> _Target | None:
        """``copula.R(a, b)``, or another parameter of the copula that joins these inputs."""
        if not (found := re.fullmatch(r"copula\.(\w+)\s*\((.*)\)", key)):
            return None
        parameter = found[1]
        names = [name.strip() for name in found[2].split(",")]
        for name in names:
            if name not in self._variables:
                raise unknown_name(name, self._variables, f"input in {key!r}:")
        inputs = {self._variables.index(name) for name in names}
        for index in self._joining:
            joined = self._pieces[index].variables
            if not inputs <= set(joined):
                continue
            if parameter == "R" and len(inputs) == len(names) == 2 and self._is_elliptical(index):
                column, row = sorted(map(joined.index, inputs))
                return _Target(index, self._correlation_position(index, row, column))
            if parameter in self._names[index]:
                return _Target(index, self._names[index].index(parameter))
        raise ValueError(
            f"{key!r} names no parameter: no copula that joins these inputs has one called "
            f"{parameter!r}. For a correlation, give two inputs an ot.NormalCopula"
        )

    def _by_marginal(self, key: str) -> _Target | None:
        """A moment, as ``X.mean``; or OpenTURNS' name for a parameter of a SciPy distribution."""
        variable, _, name = key.rpartition(".")
        if variable not in self._marginals:
            return None
        index = self._marginals[variable]
        law = self._pieces[index].law
        if name not in _MOMENTS:
            names = parameter_names(law)
            return _Target(index, names.index(name)) if name in names else None
        if not fixed_by_moments(native_distribution(law)):
            raise ValueError(
                f"{key!r} cannot be set: a mean and a standard deviation do not fix a "
                f"{class_name(native_distribution(law))} distribution. Name its own parameters "
                f"({', '.join(self._names[index]) or 'it has none'}), or use FromFunction"
            )
        return _Target(index, name)

    @cached_property
    def _openturns_names(self) -> dict[str, _Target]:
        """The unambiguous names in ``getParameterDescription()`` of the whole distribution."""
        if not (recent := parameter_names(self._distribution)):
            return {}
        targets = []
        values = []
        for index, piece in enumerate(self._pieces):
            # OpenTURNS only knows the positional parameters of a SciPy distribution.
            scipy = scipy_parameters(piece.law) if piece.kind == "marginal" else None
            count = scipy[2] if scipy else len(self._names[index])
            targets += [_Target(index, position) for position in range(count)]
            values += parameter_values(piece.law)[:count]
        if values != list(self._distribution.getParameter()):
            return {}
        spellings = [
            set(pair) for pair in zip(self._distribution.getParameterDescription(), recent)
        ]
        counts = Counter(name for names in spellings for name in names)
        return {
            name: target
            for names, target in zip(spellings, targets)
            for name in names
            if counts[name] == 1
        }

    def _by_input_name(self, key: str) -> _Target | None:
        """``X``, which makes that input a constant."""
        if key in self._marginals:
            return _Target(self._marginals[key], _CONSTANT)
        if key in self._variables:
            raise ValueError(
                f"{key!r} cannot be a constant, as it is part of a joint distribution that has no "
                "separate marginals: give it a distribution of its own"
            )
        return None

    def _unknown(self, key: str) -> ValueError:
        names = self._variables
        if are_unnamed(names) and key.split(".")[0] not in (*names, "copula"):
            return ValueError(
                f"unknown parameter {key!r}: the inputs are unnamed, so OpenTURNS calls "
                f"them {', '.join(names[:8])}. Name them with setDescription. The valid "
                f"names are: {', '.join(list(self._dotted)[:24])}"
            )
        moments = [f"{name}.{moment}" for name in names for moment in _MOMENTS]
        error = unknown_name(key, list(self._dotted), others=moments + names)
        return ValueError(
            f'{error}; also "X.mean", "X.median", "X.std", "X.cov", "copula.R(X, Y)", '
            '"copula.tau", and "X" for a constant'
        )

    def _warn_of_misleading_numbers(self, key: str, target: _Target) -> None:
        """In ``copula.R_i_j``, the numbers count within the copula, and from 0 in some classes."""
        found = re.match(r"copula\.R_(\d+)_(\d+)", key)
        if not found or not self._is_elliptical(target.piece):
            return
        joined = self._pieces[target.piece].variables
        rows, columns = np.tril_indices(len(joined), -1)
        from_the_end = int(target.what) - len(self._names[target.piece])
        actual = joined[rows[from_the_end]], joined[columns[from_the_end]]
        i, j = int(found[1]), int(found[2])
        suggested = (i, j) if j == 0 else (i - 1, j - 1)
        if actual != suggested:
            pair = f"{self._variables[actual[1]]}, {self._variables[actual[0]]}"
            self.warnings.append(
                f"{key!r} is the correlation of ({pair}), which its numbers do not suggest. "
                f'Write "copula.R({pair})".'
            )


class NamedSource(Source):
    """θ replaces some parameters of a given distribution.

    `floors` are the least values used for the parameters; a part of a box keeps those of the whole.
    """

    def __init__(
        self, distribution: Any, space: ParameterSpace, floors: Array | None = None
    ) -> None:
        self.origin = as_distribution(distribution, "distribution")
        self.space = space
        self.variables = list(self.origin.getDescription())
        self.pieces = pieces_of(self.origin)
        keys = _Keys(self.origin, self.pieces)
        #: For each piece, the target of each coordinate of θ that sets something of it.
        self._targets: list[dict[int, _Target]] = [{} for _ in self.pieces]
        for i, target in enumerate(keys.targets(space.names)):
            self._targets[target.piece][i] = target
        #: For each piece that is a constant, the coordinate of θ that is its value.
        self._constants = {
            index: i
            for index, targets in enumerate(self._targets)
            for i, target in targets.items()
            if target.what == _CONSTANT
        }
        self.constants = [self.pieces[index].variables[0] for index in self._constants]
        self.depends = [[i for i in targets if space.width[i] > 0] for targets in self._targets]
        self.warnings = keys.warnings + self._per_cent_warnings()
        self._values = [np.array(parameter_values(piece.law)) for piece in self.pieces]
        self._floors = self._floors_of_spreads() if floors is None else floors
        for index, targets in enumerate(self._targets):
            self._refuse_conflicts(index)
            if targets and index not in self._constants:
                self._build_or_refuse(partial(self._check_kept, index), space.center, list(targets))

    def within(self, space: ParameterSpace) -> Source:
        return NamedSource(self.origin, space, self._floors)

    def parameters_of(self, index: int) -> list[int]:
        return list(self._targets[index])

    def _coordinates_called(self, names: Sequence[str]) -> list[int]:
        """The coordinates of θ that set a marginal's parameter or moment of one of these names."""
        found = []
        for piece, targets in zip(self.pieces, self._targets):
            if piece.kind == "marginal":
                for i, (_, what, _) in targets.items():
                    name = what if isinstance(what, str) else piece_parameter_names(piece.law)[what]
                    if name.removesuffix("_0") in names:
                        found.append(i)
        return found

    def _floors_of_spreads(self) -> Array:
        floors = np.full(self.space.size, -np.inf)
        for i in self._coordinates_called(_SPREADS):
            if self.space.low[i] == 0:
                floors[i] = _NEARLY_ZERO * self.space.high[i]
        return floors

    def _per_cent_warnings(self) -> list[str]:
        return [
            f"{self.space.names[i]!r} reaches {high:g}, a standard deviation of {high:g} times the "
            f"mean. If that is in per cent, write {high / 100:g}"
            for i in self._coordinates_called(_RELATIVE_SPREADS)
            if (high := self.space.high[i]) > 1
        ]

    def _refuse_conflicts(self, index: int) -> None:
        """Refuse keys that cannot all hold for one piece."""
        whats = {i: target.what for i, target in self._targets[index].items()}
        if index in self._constants and len(whats) > 1:
            names = ", ".join(repr(self.space.names[i]) for i in whats)
            raise ValueError(f"{names} cannot all be set: a constant has no other parameter")
        moments = [i for i, what in whats.items() if what in _MOMENTS]
        fixed = fixed_by_moments(native_distribution(self.pieces[index].law)) if moments else ()
        clashing = [i for i, what in whats.items() if what in fixed]
        if clashing or len(moments) > 2 or {"mean", "median"} <= set(whats.values()):
            names = ", ".join(repr(self.space.names[i]) for i in moments + clashing)
            raise ValueError(
                f"{names} cannot all be set: two of the mean (or the median), std and cov fix the "
                "distribution, or else its own parameters do"
            )

    def _check_kept(self, index: int, theta: Array) -> None:
        kept = np.array(parameter_values(self.part(index, theta)))
        asked = self._values_at(index, theta)
        if kept.shape != asked.shape or not np.allclose(kept, asked, rtol=1e-9, atol=0):
            raise ValueError("OpenTURNS does not keep this value; use FromFunction")

    def _values_at(self, index: int, theta: Array) -> Array:
        """The parameters of one piece at θ. The piece of a constant keeps those that were given."""
        law = self.pieces[index].law
        values = self._values[index].copy()
        if index in self._constants:
            return values
        moments = {}
        for i, (_, what, tau) in self._targets[index].items():
            # A negative spread stays, so that it is refused.
            value = max(theta[i], self._floors[i]) if theta[i] >= 0 else theta[i]
            if isinstance(what, str):
                moments[what] = value
            else:
                values[what] = from_tau(class_name(law), value) if tau else value
        return _match_moments(law, values, moments) if moments else values

    def distribution(self, theta: Array) -> ot.Distribution:
        values = [self._values_at(index, theta) for index in range(len(self.pieces))]
        with naming(", ".join(map(repr, self.variables[:8]))):
            law = with_parameter(self.origin, np.concatenate(values))
        if not self._constants:
            return law
        diracs = {i: self.part(index, theta) for index, i in zip(self._constants, self.constants)}
        return with_marginals(law, diracs, self.variables)

    def part(self, index: int, theta: Array) -> Any:
        if index in self._constants:
            return ot.Distribution(ot.Dirac(float(theta[self._constants[index]])))
        law = self.pieces[index].law
        return with_parameter(law, self._values_at(index, theta)) if self._targets[index] else law

    def natives(self, index: int, thetas: Array) -> list[Any] | None:
        law = self.pieces[index].law
        targets = self._targets[index]
        given: dict[Any, Array] = {
            target.what: np.maximum(thetas[:, i], self._floors[i]) for i, target in targets.items()
        }
        if any(target.tau for target in targets.values()):
            columns = list(self._values[index])
            for _, what, tau in targets.values():
                columns[int(what)] = from_tau(class_name(law), given[what]) if tau else given[what]
            return columns
        if not given or not set(given) <= set(_MOMENTS):
            return None
        means, stds = np.broadcast_arrays(*_mean_and_std(law, given))
        return native_with_moments(native_distribution(law), means, stds)


def _mean_and_std(law: ot.Distribution, moments: dict[str, Any]) -> tuple[Any, Any]:
    """From one or two of `_MOMENTS`. With only one, `law` keeps its spread or its mean."""
    moments = dict(moments)
    if len(moments) < 2:
        mean, std = moments_of(native_distribution(law))
        if "std" in moments or "cov" in moments:
            moments["mean"] = mean
        elif parametrisation(law).endswith("OverMu"):
            moments["cov"] = std / abs(mean)
        else:
            moments["std"] = std
    if "mean" in moments:
        mean = moments["mean"]
    elif "median" in moments:
        spread = moments.get("std", 0.0), moments.get("cov", 0.0)
        mean = mean_at_median(native_distribution(law), moments["median"], *spread)
    else:
        mean = moments["std"] / moments["cov"]
    return mean, moments["std"] if "std" in moments else moments["cov"] * abs(mean)


def _match_moments(law: ot.Distribution, values: Array, moments: dict[str, float]) -> Array:
    """`values` of the parameters of `law`, changed to give these moments."""
    mean, std = _mean_and_std(law, moments)
    native = native_distribution(law)
    if native is law:
        return with_moments(law, values, mean, std)
    # A parametrisation differs from its native class only in the first two parameters.
    native_values = np.r_[np.array(native.getParameter())[:2], values[2:]]
    matched = with_moments(native, native_values, mean, std)
    return np.array(getattr(ot, parametrisation(law))().inverse(matched.tolist()))
