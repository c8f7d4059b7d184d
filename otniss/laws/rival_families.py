"""Inputs that follow one of several distributions, or one of several copulas."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array
from .._names import unknown_name
from .._openturns import class_name
from .copulas import COPULAS, Columns, Gaussian, Multivariate, copula_form
from .decomposition import assemble, correlation, pieces_of
from .marginals import Law, Varying
from .parameters import Choice, picked


@dataclass(frozen=True)
class Rivals:
    """`members` are `Inputs` of one input each, or all copulas. `dropped` says why data ruled
    out others."""

    labels: tuple[str, ...]
    members: tuple[Any, ...]
    dropped: Mapping[str, str] = field(default_factory=dict)

    def parameters(self, variable: str) -> dict[str, Any]:
        """Its coordinates of θ: the family, and then the parameters of each member in turn."""
        sizes = tuple(member.space.size for member in self.members)
        found: dict[str, Any] = {f"{variable}.family": Choice(self.labels, sizes)}
        for label, member in zip(self.labels, self.members):
            for parameter in member.space.parameters:
                name = parameter.name.removeprefix(f"{member.variables[0]}.").removeprefix(
                    "copula."
                )
                found[f"{variable}.{label}.{name}"] = parameter.value
        return found


class RivalLaw(Law):
    """The coordinate `choice` of θ picks one of `options`; the others' parameters then idle."""

    def __init__(self, choice: int, options: Sequence[Law], probes: Array) -> None:
        self.choice, self._options = choice, list(options)
        parameters = [choice] * (len(options) > 1) + [
            i for option in options for i in option.parameters
        ]
        super().__init__(lambda t: self._option(t).at(t), lambda t: None, parameters, probes)

    @property
    def variants(self) -> Sequence[Law]:
        return self._options

    @property
    def direct(self) -> bool:
        return all(option.direct for option in self._options)

    def _picks(self, thetas: Array) -> Array:
        return picked(thetas[:, self.choice], len(self._options))

    def _option(self, theta: Array) -> Law:
        return self._options[self._picks(theta[None])[0]]

    def _evaluate(self, name: str, x: Array, thetas: Array, paired: bool) -> Array:
        picks = self._picks(thetas)
        if len(picks) and (picks == picks[0]).all():
            return getattr(self._options[picks[0]], name)(x, thetas, paired)
        values = np.empty(len(x) if paired else (len(thetas), len(x)))
        for index, option in enumerate(self._options):
            if (rows := picks == index).any():
                values[rows] = getattr(option, name)(x[rows] if paired else x, thetas[rows], paired)
        return values

    def from_score(self, z: Array, thetas: Array, paired: bool = False) -> Array:
        return self._evaluate("from_score", z, thetas, paired)

    def support(self, theta: Array) -> tuple[Array, Array]:
        return self._option(theta).support(theta)

    def cuts(self, theta: Array) -> tuple[float, float]:
        return self._option(theta).cuts(theta)


KINDS = ("IndependentCopula", "NormalCopula", *COPULAS)


def are_copulas(value: Any) -> bool:
    return isinstance(value, Rivals) and len(value.members[0].variables) > 1


def _links(law: ot.Distribution) -> Array:
    """Which pairs of inputs are in one copula, or correlated in a normal one."""
    links = np.eye(law.getDimension(), dtype=bool)
    for kind, variables, part in pieces_of(law):
        if kind not in ("marginal", "copula"):
            raise ValueError("rival copulas need inputs that are given as marginals and a copula")
        if kind == "copula" and class_name(part) != "IndependentCopula":
            normal = class_name(part) == "NormalCopula"
            links[np.ix_(variables, variables)] = correlation(part) != 0 if normal else True
    return links


def joined_inputs(key: str, rivals: Rivals, law: ot.Distribution) -> list[int]:
    """Those that the key names; or all; or else the only ones that a copula joins."""
    names, size = list(law.getDescription()), len(rivals.members[0].variables)
    if not (found := re.fullmatch(r"copula\s*(\((.*)\))?", key)):
        raise ValueError(f'rival copulas take the key "copula" or "copula(a, b)", not {key!r}')
    if found[2] is not None:
        given = [name.strip() for name in found[2].split(",")]
        for name in set(given) - set(names):
            raise unknown_name(name, names, f"input in {key!r}:")
        wanted = sorted({names.index(name) for name in given})
    else:
        dependent = np.flatnonzero(_links(law).sum(axis=1) > 1).tolist()
        wanted = list(range(size)) if size == len(names) else dependent
    if len(wanted) != size:
        raise ValueError(
            f"the rival copulas join {size} inputs: say which, as in "
            f'"copula({", ".join(names[:size])})"'
        )
    if wanted[-1] - wanted[0] >= size:
        raise ValueError(f"the inputs of {key!r} must follow each other in the distribution")
    return wanted


def with_room_for_copulas(law: ot.Distribution, given: Mapping[str, Any]) -> ot.Distribution:
    """The inputs of each set of rival copulas get a normal one of their own, to be replaced."""
    for key in (key for key, value in given.items() if are_copulas(value)):
        wanted, names = joined_inputs(key, given[key], law), law.getDescription()
        runs = [list(range(wanted[0])), wanted, list(range(wanted[-1] + 1, len(names)))]
        run_of = np.repeat(range(3), [*map(len, runs)])
        if (_links(law) & (run_of[:, None] != run_of)).any():
            raise ValueError(
                f"the inputs of {key!r} must be independent of all others, and lie between no two "
                "that depend on each other"
            )
        before, after = (_copulas_of(law, run) for run in runs[::2])
        # Some correlation keeps the place known to a plain "copula".
        place = ot.NormalCopula(len(wanted))
        place.setParameter([0.1] * place.getParameterDimension())
        law = assemble([law.getMarginal(i) for i in range(len(names))], [*before, place, *after])
        law.setDescription(names)
    return law


def _copulas_of(law: ot.Distribution, run: list[int]) -> list[Any]:
    found = []
    for kind, variables, part in pieces_of(law):
        if kind == "copula" and (rows := [k for k, i in enumerate(variables) if i in run]):
            whole = len(rows) == len(variables)
            lone = ot.IndependentCopula(1)
            found.append(part if whole else part.getMarginal(rows) if len(rows) > 1 else lone)
    return found or [ot.IndependentCopula(len(run))] if run else []


def rival_form(copula: ot.Distribution) -> tuple[Multivariate, list[float]]:
    size = copula.getDimension()
    values = list(copula.getParameter()) or [0.0] * (size * (size - 1) // 2)
    return copula_form(copula) or (Gaussian(), values)


@dataclass(frozen=True)
class _Picked(Multivariate):
    """Its parameters are the position of a family, and then so many for each family in turn."""

    families: tuple[Multivariate, ...]
    sizes: tuple[int, ...]

    def _each(self, method: str, x: Columns, p: Columns) -> Array:
        """Its last axes are those of the points."""
        picks, starts = picked(p[0], len(self.families)).ravel(), np.cumsum([1, *self.sizes])
        shape = np.broadcast_shapes(*map(np.shape, [*x, *p]))
        found = np.empty((len(x) if method == "from_normal" else 1, *shape))
        for pick in np.unique(picks):
            rows = slice(None) if (picks == pick).all() else picks == pick
            points, own = (
                [a[rows] if len(a) == len(picks) else a for a in arrays]
                for arrays in (x, p[starts[pick] : starts[pick + 1]])
            )
            found[:, rows] = getattr(self.families[pick], method)(points, *own)
        return found

    def log_density(self, x: Columns, *p: Array) -> Array:
        return self._each("log_density", x, p)[0]

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        return list(self._each("from_normal", u, p))


class RivalCopula(Varying):
    """The coordinate `choice` of θ picks one of `options`."""

    def __init__(
        self,
        build: Callable[[Array], Any],
        choice: int,
        options: Sequence[Varying],
        parameters: list[int],
        probes: Array,
    ) -> None:
        super().__init__(build, lambda theta: None, parameters, probes)
        self._choice, self._options = choice, options
        sizes = tuple(len(option.native(probes[:1], True)) for option in options)
        self.family = _Picked(tuple(option.family for option in options), sizes)

    def native(self, thetas: Array, paired: bool) -> list[Array]:
        own = [column for option in self._options for column in option.native(thetas, paired)]
        return [thetas[:, self._choice] if paired else thetas[:, [self._choice]], *own]
