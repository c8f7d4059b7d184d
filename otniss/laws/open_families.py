"""Inputs of which some have an *open* family: rival distributions, or a free probability box."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array
from .._names import are_unnamed, unknown_name
from .._openturns import class_name
from .copulas import FROM_TAU, from_tau
from .decomposition import assemble, with_marginals, with_parameter
from .free_boxes import FreeBox
from .marginals import Law, Varying
from .parameters import picked
from .rival_families import (
    RivalCopula,
    RivalMarginal,
    Rivals,
    are_copulas,
    joined_inputs,
    rival_form,
)
from .source import Source
from .space import ParameterSpace
from .univariate.forms import fast_form


def is_open(value: Any) -> bool:
    return isinstance(value, (Rivals, FreeBox))


def open_space(given: Mapping[str, Any]) -> ParameterSpace:
    """The box of θ. Rivals bring coordinates of their own, and a free box has none."""
    pairs: list[tuple[str, Any]] = []
    for key, value in given.items():
        if isinstance(value, Rivals):
            pairs += value.parameters(key).items()
        elif not isinstance(value, FreeBox):
            pairs.append((key, value))
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a parameter has the name of one that Alternatives bring: rename it")
    return ParameterSpace(dict(pairs))


class OpenSource(Source):
    """Replaces the open pieces of another source, which `plain` makes from the other parameters.

    The input of a free box is replaced by the normal score of its probability level, which keeps
    its place in any copula.
    """

    def __init__(
        self,
        plain: Callable[[ParameterSpace], Source],
        given: Mapping[str, Any],
        space: ParameterSpace,
    ) -> None:
        self._given = dict(given)
        self.space = space
        #: The coordinates of θ that belong to the plain source.
        self._own = [space.index(key) for key, value in given.items() if not is_open(value)]
        subspace = ParameterSpace({space.names[i]: space.parameters[i].value for i in self._own})
        self._plain = plain(subspace)
        self.origin = self._plain.origin
        self.variables = self._plain.variables
        self.pieces = self._plain.pieces
        self.warnings = self._plain.warnings
        self.constants = self._plain.constants
        self.depends = [[self._own[i] for i in indices] for indices in self._plain.depends]
        self._piece_at = {(p.kind, *p.variables): index for index, p in enumerate(self.pieces)}
        #: For the piece of some rival copulas, the coordinate of the τ that they share.
        self._taus: dict[int, int] = {}
        #: For each open piece, its `Rivals` or `FreeBox`.
        self._open: dict[int, Any] = {}
        #: For each piece with rivals, the coordinate that picks one.
        self._choices: dict[int, int] = {}
        for key, value in given.items():
            if not is_open(value):
                continue
            index = self._copula_piece(key) if are_copulas(value) else self._marginal_piece(key)
            self._open[index] = value
            if isinstance(value, Rivals):
                choice = self._choices[index] = space.index(f"{key}.family")
                owned = [i for family in space.choices[choice] for i in family]
                self.depends[index] = self._imprecise([choice, *owned, *self._shared_tau(index)])
        self.cells = {
            self.variables.index(key): box for key, box in given.items() if isinstance(box, FreeBox)
        }

    @property
    def given(self) -> dict[str, Any]:
        return self._given

    def _imprecise(self, coordinates: list[int]) -> list[int]:
        return [i for i in coordinates if self.space.width[i] > 0]

    def _shared_tau(self, index: int) -> list[int]:
        return [self._taus[index]] if index in self._taus else []

    def _copula_piece(self, key: str) -> int:
        """The piece that rival copulas replace. It also notes a τ that they share."""
        plain = self._plain
        rivals = self._given[key]
        joined = joined_inputs(key, rivals, plain.distribution(plain.space.center))
        if (index := self._piece_at.get(("copula", *joined))) is None:
            raise ValueError(f"the builder must give the inputs of {key!r} a copula of their own")
        for i in plain.parameters_of(index):
            name = plain.space.names[i]
            if not name.startswith("copula.tau") or len(joined) > 2:
                raise ValueError(
                    f"{name!r} acts on the copula that {key!r} replaces: use "
                    '"copula.tau" for two inputs, or put the parameter in its alternative'
                )
            for label, member in zip(rivals.labels, rivals.members):
                if member.space.size or class_name(member.structure.source.origin) not in FROM_TAU:
                    raise ValueError(
                        f"{name!r} cannot be set for the alternative {label!r}, which is "
                        "independence or has parameters of its own"
                    )
            self._taus[index] = self._own[i]
        return index

    def _marginal_piece(self, key: str) -> int:
        """The piece that rival marginals or a free box replace."""
        if key not in self.variables:
            if key.startswith("copula"):
                raise ValueError(f"the alternatives of {key!r} must be copulas")
            error = unknown_name(key, self.variables, "input")
            hint = ". They are unnamed: use setDescription" if are_unnamed(self.variables) else ""
            raise ValueError(f"the key of an open family names an input: {error}{hint}")
        variable = self.variables.index(key)
        if (index := self._piece_at.get(("marginal", variable))) is None:
            raise ValueError(
                f"the family of {key!r} cannot be open, as it is part of a joint distribution "
                "that has no separate marginals: give it a distribution of its own"
            )
        if acting := self._plain.parameters_of(index):
            raise ValueError(
                f"{self._plain.space.names[acting[0]]!r} acts on the distribution of {key!r}, "
                "which its Alternatives or ProbabilityBox replaces: put the parameter there"
            )
        if isinstance(self._given[key], FreeBox) and any(
            piece.kind == "conditioned" and variable in piece.variables for piece in self.pieces
        ):
            raise ValueError(f"{key!r} cannot be a ProbabilityBox, as another input is given it")
        return index

    def within(self, space: ParameterSpace) -> Source:
        return OpenSource(self._plain.within, self._given, space)

    def _rival(self, index: int, pick: int) -> tuple[Source, list[int]]:
        """The source of one rival of a piece, and the coordinates of θ that are its parameters."""
        source = self._open[index].members[pick].structure.source
        return source, self.space.choices[self._choices[index]][pick]

    def _rival_at(self, index: int, pick: int, theta: Array) -> ot.Distribution:
        source, owned = self._rival(index, pick)
        law = source.part(0, theta[owned])
        if index in self._taus:
            return with_parameter(law, np.hstack(self._rival_natives(index, pick, theta[None])))
        return law

    def _rival_natives(self, index: int, pick: int, thetas: Array) -> Any:
        """`natives` for one rival copula."""
        source, owned = self._rival(index, pick)
        if index not in self._taus:
            return source.natives(0, thetas[:, owned])
        last = from_tau(class_name(source.origin), thetas[:, self._taus[index]])
        return [*list(source.origin.getParameter())[:-1], last]

    def part(self, index: int, theta: Array) -> Any:
        if index in self._choices:
            pick = picked(theta[self._choices[index]], len(self._open[index].members))
            return self._rival_at(index, int(pick), theta)
        if index in self._open:
            return ot.Distribution(ot.Normal())
        return self._plain.part(index, theta[self._own])

    def natives(self, index: int, thetas: Array) -> list[Any] | None:
        return None if index in self._open else self._plain.natives(index, thetas[:, self._own])

    def distribution(self, theta: Array) -> ot.Distribution:
        law = self._plain.distribution(theta[self._own])
        marginals = [i for i, piece in enumerate(self.pieces) if piece.kind == "marginal"]
        copulas = [i for i, piece in enumerate(self.pieces) if piece.kind == "copula"]
        if any(i in self._open for i in copulas):
            law = assemble(
                [self.part(i, theta) for i in marginals], [self.part(i, theta) for i in copulas]
            )
        opened = [i for i in marginals if i in self._open]
        others = {self.pieces[i].variables[0]: self.part(i, theta) for i in opened}
        return with_marginals(law, others, self.variables)

    def _varying_rival(self, index: int, pick: int) -> Any:
        build = partial(self._rival_at, index, pick)
        coordinates = self._rival(index, pick)[1] + self._shared_tau(index)
        parameters = self._imprecise(coordinates)
        probes = self.probes(parameters)
        if self.pieces[index].kind == "marginal":
            return Law(build, lambda theta: fast_form(build(theta)), parameters, probes)
        for theta in probes:  # A shared τ may not suit this copula.
            self._build_or_refuse(build, theta, coordinates)
        natives = partial(self._rival_natives, index, pick)
        return Varying(build, lambda theta: rival_form(build(theta)), parameters, probes, natives)

    def varying(self, index: int) -> Any:
        if index not in self._choices:
            return super().varying(index)
        choice = self._choices[index]
        options = [self._varying_rival(index, k) for k in range(len(self._open[index].members))]
        parameters = self.depends[index]
        probes = self.probes(parameters)
        if self.pieces[index].kind == "marginal":
            return RivalMarginal(choice, options, probes)
        return RivalCopula(partial(self.part, index), choice, options, parameters, probes)
