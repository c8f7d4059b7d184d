"""Checks of the one-input boxes that rival families and envelopes are made of."""

from __future__ import annotations

from collections.abc import Mapping

from .._openturns import class_name
from ..laws.inputs import Inputs
from ..laws.rivals import Rivals
from ..laws.stations import unreachable
from ..univariate.forms import native_law


def check_single(member: Inputs, what: str) -> Inputs:
    if len(member.variables) != 1:
        raise ValueError(
            f"{what} must be of one input, not of {len(member.variables)}: as in "
            'ImpreciseDistribution(ot.Normal(5, 1), {"X0.mu": (4, 6)})'
        )
    if member.constraint is not None:
        raise ValueError(f"{what} cannot have a constraint: narrow its box")
    if member.cells:
        raise ValueError(f"{what} cannot be a ProbabilityBox")
    return member


def family_of(member: Inputs) -> str:
    return class_name(native_law(member.structure.marginal(0).central))


def rivals_of(members: Mapping[str, Inputs], dropped: Mapping[str, str]) -> Rivals:
    for label, member in members.items():
        structure = check_single(member, f"the alternative {label!r}").structure
        if member.space.choices:
            raise ValueError(
                f"the alternative {label!r} has Alternatives itself: list them all once"
            )
        if not structure.marginal(0).continuous:
            raise ValueError(
                f"the alternative {label!r} is not continuous; a ProbabilityBox takes such laws"
            )
        for i in unreachable(structure):
            raise ValueError(
                f"the alternative {label!r} is too narrow beside the range of "
                f"{member.space.names[i]!r} for one sample to serve it. Give more data or a "
                "narrower range, or run that family alone"
            )
    return Rivals(tuple(members), tuple(members.values()), dict(dropped))
