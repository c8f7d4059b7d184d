"""The base class of the ways to say how the distribution of the inputs depends on θ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array, placed
from .._compat import REFUSALS
from .._openturns import naming
from .copulas import copula_form, joint_form
from .decomposition import Piece
from .free_boxes import FreeBox
from .groups import Conditional, Group, Multidimensional, Single, coupled_groups
from .marginals import Law, Varying
from .space import ParameterSpace
from .univariate.forms import fast_form

#: Maximum number of corners of the box at which a piece is checked.
_CHECKED_CORNERS = 256
#: For each kind of piece, what finds its vectorised family and native parameters, if it has any.
FORM_OF: dict[str, Callable[[Any], Any]] = {
    "marginal": fast_form,
    "copula": copula_form,
    "whole": joint_form,
    "conditioned": lambda law: None,
}


class Source:
    """Builds each `Piece` of the distribution at any θ. An `index` is the position of a piece."""

    #: What the user gave: the distribution, or the builder.
    origin: Any
    space: ParameterSpace
    #: The names of the inputs.
    variables: list[str]
    pieces: list[Piece]
    #: For each piece, the imprecise parameters that act on it.
    depends: list[list[int]]
    warnings: Sequence[str] = ()
    #: The inputs that a key has made constants, which no copula links any more.
    constants: Sequence[int] = ()
    #: The inputs that are free probability boxes.
    cells: Mapping[int, FreeBox] = {}

    @property
    def given(self) -> dict[str, Any]:
        """The parameters as the user gave them."""
        return {p.name: p.value for p in self.space.parameters}

    def parameters_of(self, index: int) -> list[int]:
        """Like `depends`, but with the parameters of zero width, where those are known."""
        return self.depends[index]

    def within(self, space: ParameterSpace) -> Source:
        """The same source on a part of the box."""
        raise NotImplementedError

    def distribution(self, theta: Array) -> ot.Distribution:
        """The joint distribution at θ."""
        raise NotImplementedError

    def part(self, index: int, theta: Array) -> Any:
        """The distribution of one piece at θ."""
        raise NotImplementedError

    def form(self, index: int, theta: Array) -> Any:
        """The vectorised family of one piece and its native parameters at θ, or None."""
        return FORM_OF[self.pieces[index].kind](self.part(index, theta))

    def natives(self, index: int, thetas: Array) -> list[Any] | None:
        """Those native parameters at many θ at once; None if each θ needs an OpenTURNS object."""
        return None

    def label(self, variables: list[int]) -> str:
        return ", ".join(repr(self.variables[i]) for i in variables)

    def _build_or_refuse(
        self, build: Callable[[Array], Any], theta: Array, suspects: list[int]
    ) -> Any:
        """`build(theta)`; if that fails, refuse the box and name the parameters at fault."""
        try:
            return build(theta)
        except Exception as error:
            guilty = [i for i in suspects if self._valid_if_moved(build, theta, i)] or suspects
            raise ValueError(
                f"no valid distribution at {self.space.describe(theta, guilty)} ({error}). "
                "Every point of the box must give one: narrow the range, or truncate the "
                "parameter's distribution" + "".join(f". {text}" for text in self.warnings)
            ) from error

    def _valid_if_moved(self, build: Callable[[Array], Any], theta: Array, parameter: int) -> bool:
        for trial in placed(theta, [parameter], self.space.parameters[parameter].grid(3)[:, None]):
            try:
                build(trial)
            except (*REFUSALS, ArithmeticError):  # The caller is about to raise an error.
                continue
            return True
        return False

    def probes(self, parameters: list[int]) -> Array:
        """The θ at which a piece is examined: the centre, an irregular point, and corners."""
        space = self.space
        # The irregular point exposes a function of θ that equals θ only at the centre and corners.
        inside = space.low + space.width * (0.1 + np.sqrt(np.arange(space.size) + 1.3) % 0.8)
        return np.vstack([space.center, inside, space.corners(parameters, _CHECKED_CORNERS)])

    def varying(self, index: int) -> Any:
        """One piece as a `Varying`, after checking that it is valid at the corners of the box."""
        piece = self.pieces[index]
        parameters = self.depends[index]
        build = partial(self.part, index)
        probes = self.probes(parameters)
        for corner in probes[2:]:
            self._build_or_refuse(build, corner, parameters)
        kind = Law if piece.kind == "marginal" else Varying
        with naming(self.label(piece.variables)):
            return kind(
                build, partial(self.form, index), parameters, probes, partial(self.natives, index)
            )

    def groups(self) -> list[Group]:
        """The independent groups of inputs. A conditional input comes after those it is given."""
        parts = [(piece, self.varying(index)) for index, piece in enumerate(self.pieces)]
        laws = {piece.variables[0]: law for piece, law in parts if piece.kind == "marginal"}
        groups: list[Group] = []
        for piece, part in parts:
            if piece.kind == "copula":
                groups += coupled_groups(piece.variables, laws, part, self.constants)
            elif piece.kind == "whole":
                groups.append(Multidimensional(piece.variables, part))
            elif piece.kind == "conditioned":
                groups.append(Conditional(piece.variables, part))
        taken = {variable for group in groups for variable in group.variables}
        groups += [Single(i, law) for i, law in laws.items() if i not in taken]
        for group in groups:
            group.label = self.label(group.variables)
        return sorted(groups, key=lambda group: group.variables[0])
