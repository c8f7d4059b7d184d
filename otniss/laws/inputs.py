"""Imprecise inputs as the package sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import openturns as ot

from ..parameters.constraint import Constraint
from ..parameters.space import ParameterSpace
from .parametrisations import BuilderSource, NamedSource
from .structure import Structure


@dataclass(frozen=True)
class Inputs:
    structure: Structure
    constraint: Constraint | None = None

    @property
    def space(self) -> ParameterSpace:
        return self.structure.space

    @property
    def variables(self) -> list[str]:
        return self.structure.variables

    @property
    def level_set(self) -> ot.LevelSet | None:
        return None if self.constraint is None else ot.LevelSet(self.constraint.level_set)

    def constrained(self, level_set: ot.LevelSet | None) -> Inputs:
        constraint = None if level_set is None else Constraint(level_set, self.space)
        return replace(self, constraint=constraint)

    def __reduce__(self) -> tuple:
        """Only what the user gave is pickled, so that all else may change."""
        parameters = {p.name: p.value for p in self.space.parameters}
        return described_by, (self.structure.source.origin, parameters, self.level_set)


def described_by(
    origin: Any, parameters: Mapping[str, Any], level_set: ot.LevelSet | None
) -> Inputs:
    """From a builder or a distribution."""
    source = (BuilderSource if callable(origin) else NamedSource)(
        origin, ParameterSpace(parameters)
    )
    return Inputs(Structure(source)).constrained(level_set)
