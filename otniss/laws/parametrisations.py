"""The two ways to say how the inputs depend on θ: named parameters, or a builder function.

A source has *parts*: the marginals and then the copulas, or the whole law if it has no such form.
It tells which coordinates of θ each part depends on, and builds it.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.sparse.csgraph import connected_components

from .._arrays import placed
from .._compat import REFUSALS
from .._openturns import as_distribution
from .._typing import Array
from ..parameters.space import ParameterSpace
from .decomposition import (
    class_name,
    correlation,
    fast_form,
    parameter_values,
    parts_of,
    with_parameter,
)
from .families import FAMILIES, Form
from .groups import Coupled, Group, NormalCoupled, Single, Whole
from .keys import positions
from .marginal import Law, Varying

_CHECKED_CORNERS = 256
_KEPT_AT_MOST = 512
_KEPT_NUMBERS = 500_000


class Source:
    #: What the user gave: the distribution, or the builder.
    origin: Any
    space: ParameterSpace
    variables: list[str]
    depends: list[list[int]]

    def distribution(self, theta: Array) -> ot.Distribution:
        raise NotImplementedError

    def part(self, index: int, theta: Array) -> ot.Distribution:
        raise NotImplementedError

    def slots(self, index: int) -> list[int] | None:
        """Where the part's parameters stand among those of its fast family, if they simply do."""
        return None

    def form(self, index: int, theta: Array) -> Form:
        return fast_form(self.part(index, theta))

    def _require(self, build: Callable[[Array], Any], theta: Array, suspects: list[int]) -> Any:
        """Build at θ, or refuse the box and name the parameters at fault."""
        try:
            return build(theta)
        except Exception as error:
            guilty = [i for i in suspects if self._is_cured_by(build, theta, i)] or suspects
            raise ValueError(
                f"no valid distribution at {self.space.describe(theta, guilty)} ({error}). "
                "Every point of the box must give one: narrow the range, or truncate the "
                "parameter's distribution"
            ) from error

    def _is_cured_by(self, build: Callable[[Array], Any], theta: Array, index: int) -> bool:
        for value in self.space.parameters[index].grid(3):
            try:
                build(placed(theta, [index], np.array([[value]]))[0])
            except (*REFUSALS, ArithmeticError):  # This only words an error that is on its way.
                continue
            return True
        return False

    def groups(self) -> list[Group]:
        """The independent groups of inputs, once every part is valid at its corners."""
        space, size = self.space, len(self.variables)
        builders = [partial(self.part, index) for index in range(len(self.depends))]
        corners = [space.corners(own, _CHECKED_CORNERS) for own in self.depends]
        for build, own, rows in zip(builders, self.depends, corners):
            for theta in rows:
                self._require(build, theta, own)
        if len(builders) < size:
            return [Whole(Varying(builders[0], self.depends[0], space.center))]
        laws = [
            Law(
                builders[i],
                partial(self.form, i),
                self.depends[i],
                space.center,
                corners[i],
                self.slots(i),
            )
            for i in range(size)
        ]
        groups: list[Group] = []
        start = 0
        for build, own, rows in list(zip(builders, self.depends, corners))[size:]:
            copula = Varying(build, own, space.center)
            variables = list(range(start, start := start + copula.central.getDimension()))
            groups += _coupled_groups(variables, laws, copula, rows)
        return groups or [Single(i, law) for i, law in enumerate(laws)]


def _coupled_groups(
    variables: list[int], laws: list[Law], copula: Varying, corners: Array
) -> list[Group]:
    """For a normal copula, one group for each set of inputs that it links anywhere in the box."""
    copulas = [copula.central] + [copula.at(theta) for theta in corners]
    kinds = {class_name(other) for other in copulas}
    if kinds == {"IndependentCopula"}:
        return [Single(i, laws[i]) for i in variables]
    if kinds != {"NormalCopula"}:
        return [Coupled(variables, [laws[i] for i in variables], copula)]
    count, labels = connected_components(np.any([correlation(c) != 0 for c in copulas], axis=0))
    members = [np.compress(labels == label, variables).tolist() for label in range(count)]
    return [
        NormalCoupled(own, [laws[i] for i in own], copula, variables[0])
        if len(own) > 1
        else Single(own[0], laws[own[0]])
        for own in members
    ]


class NamedSource(Source):
    """θ replaces some parameters of a given distribution."""

    def __init__(self, distribution: Any, space: ParameterSpace) -> None:
        self.origin = as_distribution(distribution, "distribution")
        self.space = space
        self.variables = list(self.origin.getDescription())
        self._positions = np.array(positions(self.origin, space.names), dtype=int)
        self._parts = parts_of(self.origin)
        values = [parameter_values(part) for part in self._parts]
        self._values = np.concatenate(values)
        self._starts = np.cumsum([0, *map(len, values)])
        owners = np.searchsorted(self._starts, self._positions, side="right") - 1
        self._named = [np.flatnonzero(owners == k).tolist() for k in range(len(self._parts))]
        self.depends = [[i for i in own if space.width[i] > 0] for own in self._named]
        for index, own in enumerate(self._named):
            self._require(partial(self._verified_part, index), space.center, own)

    def _filled(self, theta: Array) -> Array:
        values = self._values.copy()
        values[self._positions] = theta
        return values

    def distribution(self, theta: Array) -> ot.Distribution:
        return with_parameter(self.origin, self._filled(theta))

    def part(self, index: int, theta: Array) -> ot.Distribution:
        if not self._named[index]:
            return self._parts[index]
        own = self._filled(theta)[self._starts[index] : self._starts[index + 1]]
        return with_parameter(self._parts[index], own)

    def _verified_part(self, index: int, theta: Array) -> None:
        held = np.array(parameter_values(self.part(index, theta)))
        asked = self._filled(theta)[self._starts[index] : self._starts[index + 1]]
        if held.shape != asked.shape or not np.allclose(held, asked, rtol=1e-9, atol=0):
            raise ValueError("OpenTURNS does not keep this value; use FromFunction")

    def slots(self, index: int) -> list[int] | None:
        if class_name(self._parts[index]) not in FAMILIES:
            return None
        return (self._positions[self.depends[index]] - self._starts[index]).tolist()


class BuilderSource(Source):
    """A function of θ returns the distribution; its structure is found by trying it."""

    def __init__(self, builder: Callable[[ot.Point], Any], space: ParameterSpace) -> None:
        if not callable(builder):
            raise TypeError(f"builder must be callable, got {type(builder).__name__}")
        self.origin = builder
        self.space = space
        self._built: dict[bytes, list[ot.Distribution]] = {}
        self._forms: dict[bytes, list[Form]] = {}
        everything = list(range(space.size))
        central = self._require(self.distribution, space.center, everything)
        self.variables = list(central.getDescription())
        self._count = len(parts_of(central))
        self.depends = self._find_dependence()

    def distribution(self, theta: Array) -> ot.Distribution:
        return as_distribution(self.origin(ot.Point(theta.tolist())), "the builder's result")

    def _all_parts(self, theta: Array) -> list[ot.Distribution]:
        key = theta.tobytes()
        if key not in self._built:
            if len(self._built) >= _KEPT_AT_MOST:
                self._built.clear()
            parts = parts_of(self.distribution(theta))
            if len(parts) != self._count:
                raise ValueError("the builder must keep the dimension and the kind of copula")
            self._built[key] = parts
        return self._built[key]

    def part(self, index: int, theta: Array) -> ot.Distribution:
        return self._all_parts(theta)[index]

    def form(self, index: int, theta: Array) -> Form:
        """Joint sampling asks for each input in turn at thousands of θ: build each θ once."""
        key = theta.tobytes()
        if key not in self._forms:
            if len(self._forms) * len(theta) >= _KEPT_NUMBERS:
                self._forms.clear()
            marginals = self._all_parts(theta)[: len(self.variables)]
            self._forms[key] = [
                fast_form(m) if own else None for m, own in zip(marginals, self.depends)
            ]
        return self._forms[key][index]

    def _fingerprints(self, theta: Array) -> list[tuple]:
        return [_fingerprint(p) for p in self._require(self._all_parts, theta, self.space.free)]

    def _find_dependence(self) -> list[list[int]]:
        """Move each parameter in turn, then confirm on whole rows that nothing else matters."""
        space = self.space
        trials = space.quantiles(np.random.default_rng(0).random((4, len(space.free))))
        depends: list[set[int]] = [set() for _ in range(self._count)]
        for base in (space.center, trials[0]):
            before = self._fingerprints(base)
            for i in space.free:
                for theta in placed(base, [i], space.parameters[i].grid(2)[:, None]):
                    for own, old, new in zip(depends, before, self._fingerprints(theta)):
                        own.update([i] if old != new else [])
        found = [sorted(own) for own in depends]
        for theta in [*trials[1:], *space.corners(space.free, 8)]:
            for index, actual in enumerate(self._fingerprints(theta)):
                alone = placed(space.center, found[index], theta[None, found[index]])[0]
                if _fingerprint(self._require(partial(self.part, index), alone, [])) != actual:
                    found[index] = space.free
        return found


def _fingerprint(law: ot.Distribution) -> tuple:
    """Differs between two laws that differ; many keep part of their state out of the parameters."""
    name = class_name(law)
    if name in FAMILIES or name == "NormalCopula":
        return name, tuple(law.getParameter())
    if law.getDimension() == 1:
        return name, tuple(np.ravel(law.computeQuantile([0.001, 0.1, 0.4, 0.6, 0.9, 0.999])))
    return repr(law), tuple(parameter_values(law))
