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

#: The classes of copula that may be rivals.
RIVAL_COPULA_CLASSES = ("IndependentCopula", "NormalCopula", *COPULAS)


@dataclass(frozen=True)
class Rivals:
    """All that an `Alternatives` holds."""

    labels: tuple[str, ...]
    #: An `Inputs` for each label: all of one input, or all of copulas.
    members: tuple[Any, ...]
    #: The labels of the families that data ruled out, with the reasons.
    dropped: Mapping[str, str] = field(default_factory=dict)

    def parameters(self, variable: str) -> dict[str, Any]:
        """Its coordinates of θ: the family, and then the parameters of each member in turn."""
        sizes = tuple(member.space.size for member in self.members)
        found: dict[str, Any] = {f"{variable}.family": Choice(self.labels, sizes)}
        for label, member in zip(self.labels, self.members):
            for parameter in member.space.parameters:
                name = parameter.name.removeprefix(f"{member.variables[0]}.")
                name = name.removeprefix("copula.")
                found[f"{variable}.{label}.{name}"] = parameter.value
        return found


class RivalMarginal(Law):
    """The coordinate `choice` of θ picks one of `options`. The others' parameters do nothing."""

    def __init__(self, choice: int, options: Sequence[Law], probes: Array) -> None:
        self.choice = choice
        self._options = list(options)
        parameters = [choice] if len(options) > 1 else []
        parameters += [i for option in options for i in option.parameters]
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

    def _evaluate(self, method: str, x: Array, thetas: Array, paired: bool) -> Array:
        picks = self._picks(thetas)
        if len(picks) and (picks == picks[0]).all():
            return getattr(self._options[picks[0]], method)(x, thetas, paired)
        values = np.empty(len(x) if paired else (len(thetas), len(x)))
        for index, option in enumerate(self._options):
            if (rows := picks == index).any():
                points = x[rows] if paired else x
                values[rows] = getattr(option, method)(points, thetas[rows], paired)
        return values

    def from_score(self, z: Array, thetas: Array, paired: bool = False) -> Array:
        return self._evaluate("from_score", z, thetas, paired)

    def support(self, theta: Array) -> tuple[Array, Array]:
        return self._option(theta).support(theta)

    def cuts(self, theta: Array) -> tuple[float, float]:
        return self._option(theta).cuts(theta)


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
    """The positions of the inputs that some rival copulas join.

    They are those that the key names; or else all, or else those that depend on others in `law`.
    """
    names = list(law.getDescription())
    size = len(rivals.members[0].variables)
    if not (found := re.fullmatch(r"copula\s*(\((.*)\))?", key)):
        raise ValueError(f'rival copulas take the key "copula" or "copula(a, b)", not {key!r}')
    if found[2] is not None:
        given = [name.strip() for name in found[2].split(",")]
        for name in given:
            if name not in names:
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


def with_copula_placeholders(law: ot.Distribution, given: Mapping[str, Any]) -> ot.Distribution:
    """`law`, with a normal copula as a placeholder for each set of rival copulas in `given`."""
    for key, value in given.items():
        if not are_copulas(value):
            continue
        names = law.getDescription()
        wanted = joined_inputs(key, value, law)
        before, after = range(wanted[0]), range(wanted[-1] + 1, len(names))
        run_of = np.repeat(range(3), [len(before), len(wanted), len(after)])
        if (_links(law) & (run_of[:, None] != run_of)).any():
            raise ValueError(
                f"the inputs of {key!r} must be independent of all others, and lie between no two "
                "that depend on each other"
            )
        # Without some correlation, the plain key "copula" would not find these inputs again.
        placeholder = ot.NormalCopula(len(wanted))
        placeholder.setParameter([0.1] * placeholder.getParameterDimension())
        copulas = [*_copulas_of(law, before), placeholder, *_copulas_of(law, after)]
        law = assemble([law.getMarginal(i) for i in range(len(names))], copulas)
        law.setDescription(names)
    return law


def _copulas_of(law: ot.Distribution, run: range) -> list[Any]:
    """The copulas of some consecutive inputs, end to end."""
    if not run:
        return []
    found = []
    for kind, variables, copula in pieces_of(law):
        rows = [k for k, i in enumerate(variables) if i in run]
        if kind != "copula" or not rows:
            continue
        if len(rows) == len(variables):
            found.append(copula)
        else:
            found.append(copula.getMarginal(rows) if len(rows) > 1 else ot.IndependentCopula(1))
    return found or [ot.IndependentCopula(len(run))]


def rival_form(copula: ot.Distribution) -> tuple[Multivariate, list[float]]:
    """The form of a rival copula. Independence is a normal copula with no correlation."""
    size = copula.getDimension()
    values = list(copula.getParameter()) or [0.0] * (size * (size - 1) // 2)
    return copula_form(copula) or (Gaussian(), values)


@dataclass(frozen=True)
class _RivalFamily(Multivariate):
    """p = the number of a family, and then the parameters of each family in turn."""

    families: tuple[Multivariate, ...]
    #: Number of parameters of each family.
    sizes: tuple[int, ...]

    def _evaluate(self, method: str, outputs: int, x: Columns, p: Columns) -> Array:
        """Call a method of each family on the rows that pick it. The first axis is `outputs`."""
        picks = picked(p[0], len(self.families)).ravel()
        starts = np.cumsum([1, *self.sizes])
        found = np.empty((outputs, *np.broadcast_shapes(*map(np.shape, [*x, *p]))))
        for pick in np.unique(picks):
            rows = slice(None) if (picks == pick).all() else picks == pick
            arrays = [*x, *p[starts[pick] : starts[pick + 1]]]
            arrays = [a[rows] if len(a) == len(picks) else a for a in arrays]
            evaluate = getattr(self.families[pick], method)
            found[:, rows] = evaluate(arrays[: len(x)], *arrays[len(x) :])
        return found

    def log_density(self, x: Columns, *p: Array) -> Array:
        return self._evaluate("log_density", 1, x, p)[0]

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        return list(self._evaluate("from_normal", len(u), u, p))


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
        self._choice = choice
        self._options = options
        sizes = tuple(len(option.native(probes[:1], True)) for option in options)
        self.family = _RivalFamily(tuple(option.family for option in options), sizes)

    def native(self, thetas: Array, paired: bool) -> list[Array]:
        own = [column for option in self._options for column in option.native(thetas, paired)]
        return [thetas[:, self._choice] if paired else thetas[:, [self._choice]], *own]
