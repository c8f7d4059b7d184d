"""Inputs whose distribution is returned by a function of θ that the user wrote."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array, placed
from .._openturns import as_distribution, class_name, naming
from .decomposition import Conditioned, parameter_values, pieces_of
from .marginals import remembered
from .source import FORM_OF, Source
from .space import ParameterSpace
from .univariate.forms import fast_form
from .univariate.tabulation import identity

#: Maximum number of θ whose OpenTURNS pieces are cached.
_MAX_CACHED_THETAS = 512
#: Maximum number of those pieces in all, which binds if there are many inputs.
_MAX_CACHED_PIECES = 20_000
#: Maximum size of the cache of forms, in coordinates of θ.
_MAX_CACHED_NUMBERS = 500_000


class BuilderSource(Source):
    """Which parameters act on which piece is found by calling the builder."""

    def __init__(self, builder: Callable[[ot.Point], Any], space: ParameterSpace) -> None:
        if not callable(builder):
            raise TypeError(f"builder must be callable, got {type(builder).__name__}")
        self.origin = builder
        self.space = space
        self._cached_parts: dict[bytes, list[Any]] = {}
        self._cached_forms: dict[bytes, list[Any]] = {}
        self._central = self._build_or_refuse(self.distribution, space.center, space.indices(None))
        self.variables = list(self._central.getDescription())
        self.pieces = pieces_of(self._central)
        for piece in self.pieces:
            truncated = piece.kind == "whole" and class_name(piece.law) == "TruncatedDistribution"
            if truncated and len(piece.variables) > 2:
                raise ValueError(
                    f"the TruncatedDistribution of {self.label(piece.variables)} is too slow for "
                    "OpenTURNS to integrate at each theta: truncate the marginals, and join "
                    "them by a copula"
                )
        self.depends = self._find_dependence()

    def within(self, space: ParameterSpace) -> Source:
        return BuilderSource(self.origin, space)

    def distribution(self, theta: Array) -> ot.Distribution:
        return as_distribution(self.origin(ot.Point(theta.tolist())), "the builder's result")

    def _parts(self, theta: Array) -> list[Any]:
        def build() -> list[Any]:
            pieces = pieces_of(self.distribution(theta))
            if [piece[:2] for piece in pieces] != [piece[:2] for piece in self.pieces]:
                raise ValueError("the builder must keep the dimension and the kind of copula")
            return [piece.law for piece in pieces]

        size = min(_MAX_CACHED_THETAS, _MAX_CACHED_PIECES // len(self.pieces))
        return remembered(self._cached_parts, theta, build, size)

    def part(self, index: int, theta: Array) -> Any:
        return self._parts(theta)[index]

    def form(self, index: int, theta: Array) -> Any:
        if not self.depends[index]:
            return super().form(index, theta)

        # Joint sampling asks for each input in turn at thousands of θ, so build each θ only once.
        def forms() -> list[Any]:
            parts = zip(self.pieces, self._parts(theta), self.depends)
            return [FORM_OF[piece.kind](law) if varies else None for piece, law, varies in parts]

        size = _MAX_CACHED_NUMBERS // len(theta)
        return remembered(self._cached_forms, theta, forms, size)[index]

    def _checked_parts(self, theta: Array) -> list[Any]:
        return self._build_or_refuse(self._parts, theta, self.space.imprecise)

    def _fingerprint(self, index: int, law: Any) -> tuple:
        """A key that differs between two distributions of a piece that differ.

        Their parameters would not do: many classes keep state outside those.
        """
        piece = self.pieces[index]
        with naming(self.label(piece.variables)):
            if isinstance(law, Conditioned):
                return law.fingerprint(_typical_points(self._central)[:, piece.variables[:-1]])
            if piece.kind == "marginal":
                return fast_form(law) or identity(law)
            text = "" if class_name(law) == "NormalCopula" else repr(law)
            return text, parameter_values(law)

    def _fingerprints(self, theta: Array) -> list[tuple]:
        return [self._fingerprint(*pair) for pair in enumerate(self._checked_parts(theta))]

    def _find_dependence(self) -> list[list[int]]:
        """For each piece, the parameters that act on it."""
        space = self.space
        trials = space.quantiles(np.random.default_rng(0).random((4, len(space.imprecise))))
        # Move each parameter in turn to its ends, from two points.
        acting: list[set[int]] = [set() for _ in self.pieces]
        for base in (space.center, trials[0]):
            before = self._fingerprints(base)
            for i in space.imprecise:
                for theta in placed(base, [i], space.parameters[i].grid(2)[:, None]):
                    for index, after in enumerate(self._fingerprints(theta)):
                        if after != before[index]:
                            acting[index].add(i)
        # Confirm elsewhere that no other parameter matters; if one does, assume that all do.
        found = [sorted(parameters) for parameters in acting]
        for theta in [*trials[1:], *space.corners(space.imprecise, 8)]:
            for index, actual in enumerate(self._fingerprints(theta)):
                alone = placed(space.center, found[index], theta[None, found[index]])[0]
                if self._fingerprint(index, self._checked_parts(alone)[index]) != actual:
                    found[index] = space.imprecise
        return found


def _typical_points(law: ot.Distribution) -> Array:
    """The inputs at which the link functions of conditional inputs are compared."""
    low, high = np.array(law.getRange().getLowerBound()), np.array(law.getRange().getUpperBound())
    return low + (high - low) * np.array([[0.02], [0.13], [0.47], [0.81]])
