"""The source of inputs of which some have rival laws, or a free probability box."""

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
from .free_boxes import Cells
from .marginals import Law, Varying
from .parameters import picked
from .parametrisations import Source
from .rival_families import RivalCopula, RivalLaw, Rivals, are_copulas, joined_inputs, rival_form
from .space import ParameterSpace
from .univariate.forms import fast_form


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
        #: For the piece of some rival copulas, the coordinate of the τ that they share.
        self._taus: dict[int, int] = {}
        self._open = {
            (self._copula if are_copulas(value) else self._piece)(key): key
            for key, value in given.items()
            if is_open(value)
        }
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
            owned += [self._taus[index]] if index in self._taus else []
            self.depends[index] = [i for i in owned if i in space.imprecise]

    @property
    def given(self) -> dict[str, Any]:
        return self._given

    def _copula(self, key: str) -> int:
        plain, rivals = self._plain, self._given[key]
        wanted = joined_inputs(key, rivals, plain.distribution(plain.space.center))
        if ("copula", wanted) not in (kinds := [piece[:2] for piece in self.pieces]):
            raise ValueError(f"the builder must give the inputs of {key!r} a copula of their own")
        for i in plain.keyed(index := kinds.index(("copula", wanted))):
            if not (name := plain.space.names[i]).startswith("copula.tau") or len(wanted) > 2:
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

    def _piece(self, key: str) -> int:
        if key.startswith("copula") and key not in self.variables:
            raise ValueError(f"the alternatives of {key!r} must be copulas")
        if key not in self.variables:
            error = unknown_name(key, self.variables, "input")
            unnamed = ". They are unnamed: use setDescription" * are_unnamed(self.variables)
            raise ValueError(f"the key of an open family names an input: {error}{unnamed}")
        variable, kinds = self.variables.index(key), [piece[:2] for piece in self.pieces]
        if ("marginal", [variable]) not in kinds:
            raise ValueError(
                f"the family of {key!r} cannot be open, as it is part of a joint distribution "
                "that has no separate marginals: give it a distribution of its own"
            )
        for i in self._plain.keyed(index := kinds.index(("marginal", [variable]))):
            raise ValueError(
                f"{self._plain.space.names[i]!r} acts on the distribution of {key!r}, which its "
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
        law = source.part(0, theta[self.space.choices[self._choices[index]][pick]])
        if index not in self._taus:
            return law
        return with_parameter(law, np.hstack(self._at_tau(index, law, theta[None])))

    def _at_tau(self, index: int, copula: ot.Distribution, thetas: Array) -> list[Any]:
        last = from_tau(class_name(copula), thetas[:, self._taus[index]])
        return [*list(copula.getParameter())[:-1], last]

    def part(self, index: int, theta: Array) -> Any:
        if index in self._choices:
            choice = self._choices[index]
            pick = picked(theta[choice], len(self.space.choices[choice]))
            return self._member(index, int(pick), theta)
        if index in self._open:
            return ot.Distribution(ot.Normal())
        return self._plain.part(index, theta[self._own])

    def natives(self, index: int, thetas: Array) -> list[Any] | None:
        return None if index in self._open else self._plain.natives(index, thetas[:, self._own])

    def distribution(self, theta: Array) -> ot.Distribution:
        law = self._plain.distribution(theta[self._own])
        kinds = {
            kind: [i for i, p in enumerate(self.pieces) if p.kind == kind]
            for kind in ("marginal", "copula")
        }
        if set(self._open) & set(kinds["copula"]):
            law = assemble(*([self.part(i, theta) for i in indices] for indices in kinds.values()))
        opened = set(self._open) & set(kinds["marginal"])
        others = {self.pieces[index].variables[0]: self.part(index, theta) for index in opened}
        return with_marginals(law, others, self.variables)

    def _rival_copula(self, index: int) -> RivalCopula:
        choice, options = self._choices[index], []
        shared = [self._taus[index]] if index in self._taus else []
        for pick, owned in enumerate(self.space.choices[choice]):
            build = partial(self._member, index, pick)
            imprecise = [i for i in owned + shared if i in self.space.imprecise]
            for theta in (probes := self.probes(imprecise)):
                self._require(build, theta, owned + shared)
            source = self._given[self._open[index]].members[pick].structure.source
            natives = (
                partial(self._at_tau, index, source.origin)
                if shared
                else partial(_natives, source, owned)
            )
            options.append(
                Varying(build, partial(_form, rival_form, build), imprecise, probes, natives)
            )
        parameters = self.depends[index]
        return RivalCopula(
            partial(self.part, index), choice, options, parameters, self.probes(parameters)
        )

    def varying(self, index: int) -> Any:
        if index not in self._choices:
            return super().varying(index)
        if self.pieces[index].kind == "copula":
            return self._rival_copula(index)
        choice, options = self._choices[index], []
        for pick, owned in enumerate(self.space.choices[choice]):
            build = partial(self._member, index, pick)
            imprecise = [i for i in owned if i in self.space.imprecise]
            options.append(
                Law(build, partial(_form, fast_form, build), imprecise, self.probes(imprecise))
            )
        return RivalLaw(choice, options, self.probes(self.depends[index]))


def _form(form_of: Callable, build: Callable[[Array], ot.Distribution], theta: Array) -> Any:
    return form_of(build(theta))


def _natives(member: Source, owned: list[int], thetas: Array) -> Any:
    return member.natives(0, thetas[:, owned])
