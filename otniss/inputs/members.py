"""Checks on the members of `Alternatives` and of envelopes: boxes of one input, or copulas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._openturns import class_name
from ..laws.imprecise_inputs import Inputs
from ..laws.rival_families import RIVAL_COPULA_CLASSES, Rivals
from ..laws.univariate.forms import native_distribution
from ..stations.selection import parameters_needing_stations


def check_single(member: Inputs, what: str) -> Inputs:
    """Return the member if it is a parametric box of one input. `what` names it in errors."""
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


def is_copula(member: Inputs) -> bool:
    origin = member.structure.source.origin
    return len(member.variables) > 1 and not callable(origin) and bool(origin.isCopula())


def rival_copulas(members: Mapping[str, Inputs]) -> Rivals:
    """Return alternative copulas, by label."""
    for label, member in members.items():
        if (
            not is_copula(member)
            or class_name(member.structure.source.origin) not in RIVAL_COPULA_CLASSES
        ):
            raise ValueError(
                f"the alternative {label!r} must be one of {', '.join(RIVAL_COPULA_CLASSES)}"
            )
        if member.constraint is not None or member.space.choices:
            raise ValueError(f"the alternative {label!r} cannot have a constraint or Alternatives")
    if len({len(member.variables) for member in members.values()}) > 1:
        raise ValueError("rival copulas must all have one dimension")
    return Rivals(tuple(members), tuple(members.values()))


def family_name(member: Inputs) -> str:
    """Return the default label of a member, such as "Gumbel"."""
    if is_copula(member):
        return class_name(member.structure.source.origin).removesuffix("Copula")
    return class_name(native_distribution(member.structure.marginal(0).central))


def rivals_of(members: Mapping[str, Inputs], dropped: Mapping[str, str]) -> Rivals:
    """Return the alternative families of one input. `dropped` says why others were rejected."""
    for label, member in members.items():
        structure = check_single(member, f"the alternative {label!r}").structure
        if member.space.choices:
            raise ValueError(
                f"the alternative {label!r} has Alternatives itself: list them all once"
            )
        if not structure.marginal(0).continuous:
            raise ValueError(
                f"the alternative {label!r} is not continuous; a ProbabilityBox takes such "
                "distributions"
            )
        if too_wide := parameters_needing_stations(structure):
            raise ValueError(
                f"the alternative {label!r} is too narrow beside the range of "
                f"{member.space.names[too_wide[0]]!r} for one sample to serve it. Give more data "
                "or a narrower range, or run that family alone"
            )
    return Rivals(tuple(members), tuple(members.values()), dict(dropped))


class Wrapped:
    """A public value of a parameter, around the internal object `_core`."""

    _core: Any


def unwrapped(parameters: Any) -> Any:
    """Replace each `Wrapped` value by its core. `ParameterSpace` refuses what is no mapping."""
    if not isinstance(parameters, Mapping):
        return parameters
    return {k: v._core if isinstance(v, Wrapped) else v for k, v in parameters.items()}  # noqa: SLF001
