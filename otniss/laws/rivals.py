"""An input that follows one of several laws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._typing import Array
from ..parameters.kinds import Choice, picked
from .marginal import Law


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
