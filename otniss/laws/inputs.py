"""Imprecise inputs as the package sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Callable

import openturns as ot

from .._openturns import class_name
from ..parameters.constraint import Constraint
from ..parameters.space import ParameterSpace
from .cells import Cells
from .open_families import OpenSource, expanded, is_open
from .parametrisations import BuilderSource, NamedSource, Source
from .rivals import Rivals
from .structure import Structure


@dataclass(frozen=True)
class Inputs:
    """`data` are the measurements that some inputs were fitted to, at the confidence `level`.
    `censored` has their sides, for an input of which some are only limits."""

    structure: Structure
    constraint: Constraint | None = None
    data: Mapping[str, list[float]] = field(default_factory=dict)
    level: float | None = None
    censored: Mapping[str, list[int]] = field(default_factory=dict)

    @property
    def cells(self) -> Mapping[int, Cells]:
        return self.structure.source.cells

    @property
    def given(self) -> dict[str, Any]:
        return self.structure.source.given

    @property
    def dropped(self) -> dict[str, dict[str, str]]:
        """For each input, the families that its data ruled out, and why."""
        pairs = self.given.items()
        return {
            k: dict(value.dropped)
            for k, value in pairs
            if isinstance(value, Rivals) and value.dropped
        }

    @property
    def space(self) -> ParameterSpace:
        return self.structure.space

    @property
    def variables(self) -> list[str]:
        return self.structure.variables

    @property
    def level_set(self) -> ot.LevelSet | None:
        return None if self.constraint is None else ot.LevelSet(self.constraint.level_set)

    def notes(self) -> list[str]:
        """What θ does not say."""
        found = [
            f"{self.variables[i]} is a free probability box: {box}" for i, box in self.cells.items()
        ]
        for name, families in self.dropped.items():
            found += [f"{label} is dropped for {name}: {why}" for label, why in families.items()]
        return (
            found
            + self._lost_scatter()
            + [text.rstrip(".") for text in self.structure.source.warnings]
        )

    def _lost_scatter(self) -> list[str]:
        source = self.structure.source
        names = [
            self.variables[piece.variables[0]]
            for piece in source.pieces
            if piece.kind == "marginal" and piece.variables[0] in source.constants
            if class_name(piece.law) != "Dirac"
        ]
        if not names:
            return []
        return [
            f"Taken as constant, so the scatter of the given distribution was dropped: "
            f'{", ".join(names)}. To keep a scatter, write "{names[0]}.mean"'
        ]

    def refuse_cells(self, what: str, why: str) -> None:
        for index in self.cells:
            raise ValueError(
                f"{what} does not apply to the ProbabilityBox {self.variables[index]!r}, {why}"
            )

    def constrained(self, level_set: ot.LevelSet | None) -> Inputs:
        if level_set is not None and self.space.choices:
            raise ValueError(
                "a constraint cannot be combined with Alternatives: narrow each family's own box"
            )
        constraint = None if level_set is None else Constraint(level_set, self.space)
        return replace(self, constraint=constraint)

    def __reduce__(self) -> tuple:
        """Only what the user gave is pickled, so that all else may change."""
        return described_by, (
            self.structure.source.origin,
            self.given,
            self.level_set,
            self.data,
            self.level,
            self.censored,
        )


def described_by(
    origin: Any,
    parameters: Mapping[str, Any],
    level_set: ot.LevelSet | None = None,
    data: Mapping[str, list[float]] | None = None,
    level: float | None = None,
    censored: Mapping[str, list[int]] | None = None,
) -> Inputs:
    """From a builder or a distribution."""
    kind = BuilderSource if callable(origin) else NamedSource
    return replace(
        made(partial(kind, origin), parameters),
        data=data or {},
        level=level,
        censored=censored or {},
    ).constrained(level_set)


def made(plain: Callable[[ParameterSpace], Source], parameters: Mapping[str, Any]) -> Inputs:
    if isinstance(parameters, Mapping) and any(map(is_open, parameters.values())):
        return Inputs(Structure(OpenSource(plain, parameters, expanded(parameters))))
    return Inputs(Structure(plain(ParameterSpace(parameters))))
