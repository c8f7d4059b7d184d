"""The source of inputs of which some have rival laws, or a free probability box."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Callable

import openturns as ot

from .._names import are_unnamed, unknown_name
from .._typing import Array
from ..parameters.kinds import picked
from ..parameters.space import ParameterSpace
from ..univariate.forms import fast_form
from .cells import Cells
from .decomposition import with_marginals
from .marginal import Law
from .parametrisations import Source
from .rivals import RivalLaw, Rivals


def is_open(value: Any) -> bool:
    return isinstance(value, (Rivals, Cells))


def expanded(given: Mapping[str, Any]) -> ParameterSpace:
    """Rivals bring coordinates of their own, and a free box has none."""
    pairs: list[tuple[str, Any]] = []
    for key, value in given.items():
        if not isinstance(value, Cells):
            pairs += value.parameters(key).items() if is_open(value) else [(key, value)]
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a parameter has the name of one that Alternatives bring: rename it")
    return ParameterSpace(dict(pairs))


class OpenSource(Source):
    """`plain` makes the source of the other parameters. The input of a free box is replaced by the
    normal score of its level, which keeps its place in any copula."""

    def __init__(
        self,
        plain: Callable[[ParameterSpace], Source],
        given: Mapping[str, Any],
        space: ParameterSpace,
    ) -> None:
        self._given, self.space = dict(given), space
        self._own = [space.index(key) for key, value in given.items() if not is_open(value)]
        subspace = ParameterSpace({space.names[i]: space.parameters[i].value for i in self._own})
        self._plain = base = plain(subspace)
        self.origin, self.variables, self.pieces = base.origin, base.variables, base.pieces
        self.warnings, self.constants = base.warnings, base.constants
        self.depends = [[self._own[i] for i in indices] for indices in base.depends]
        self._open = {self._piece(key): key for key, value in given.items() if is_open(value)}
        self.cells = {
            self.variables.index(key): box for key, box in given.items() if isinstance(box, Cells)
        }
        #: For the piece of each input with rivals, the coordinate of its family.
        self._choices = {
            index: space.index(f"{key}.family")
            for index, key in self._open.items()
            if isinstance(given[key], Rivals)
        }
        for index, choice in self._choices.items():
            owned = [choice, *(i for family in space.choices[choice] for i in family)]
            self.depends[index] = [i for i in owned if i in space.imprecise]

    @property
    def given(self) -> dict[str, Any]:
        return self._given

    def _piece(self, key: str) -> int:
        if key not in self.variables:
            error = unknown_name(key, self.variables, "input")
            unnamed = ". They are unnamed: use setDescription" * are_unnamed(self.variables)
            raise ValueError(f"the key of an open family names an input: {error}{unnamed}")
        variable, kinds = self.variables.index(key), [piece[:2] for piece in self.pieces]
        if ("marginal", [variable]) not in kinds:
            raise ValueError(
                f"the family of {key!r} cannot be open, as it is part of a joint law that has no "
                "separate marginals: give it a law of its own"
            )
        for i in self._plain.keyed(index := kinds.index(("marginal", [variable]))):
            raise ValueError(
                f"{self._plain.space.names[i]!r} acts on the law of {key!r}, which its "
                "Alternatives or ProbabilityBox replaces: put the parameter there"
            )
        conditioned = (piece for piece in self.pieces if piece.kind == "conditioned")
        if isinstance(self._given[key], Cells) and any(
            variable in group.variables for group in conditioned
        ):
            raise ValueError(f"{key!r} cannot be a ProbabilityBox, as another input is given it")
        return index

    def within(self, space: ParameterSpace) -> Source:
        return OpenSource(self._plain.within, self._given, space)

    def _member(self, index: int, pick: int, theta: Array) -> ot.Distribution:
        source = self._given[self._open[index]].members[pick].structure.source
        return source.part(0, theta[self.space.choices[self._choices[index]][pick]])

    def part(self, index: int, theta: Array) -> Any:
        if index in self._choices:
            choice = self._choices[index]
            pick = picked(theta[choice], len(self.space.choices[choice]))
            return self._member(index, int(pick), theta)
        if index in self._open:
            return ot.Distribution(ot.Normal())
        return self._plain.part(index, theta[self._own])

    def distribution(self, theta: Array) -> ot.Distribution:
        law = self._plain.distribution(theta[self._own])
        others = {self.pieces[index].variables[0]: self.part(index, theta) for index in self._open}
        return with_marginals(law, others, self.variables)

    def varying(self, index: int) -> Any:
        if index not in self._choices:
            return super().varying(index)
        choice, options = self._choices[index], []
        for pick, owned in enumerate(self.space.choices[choice]):
            build = partial(self._member, index, pick)
            imprecise = [i for i in owned if i in self.space.imprecise]
            options.append(Law(build, partial(_form, build), imprecise, self.probes(imprecise)))
        return RivalLaw(choice, options, self.probes(self.depends[index]))


def _form(build: Callable[[Array], ot.Distribution], theta: Array) -> Any:
    return fast_form(build(theta))
