"""An imprecise distribution as the algorithms and the results see it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import openturns as ot

from .._typing import Array
from .groups import Group, blocks_of
from .marginal import Law, Varying
from .parametrisations import Source


class Structure:
    """The log-density leaves out groups that no parameter acts on: they cancel in every ratio."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.space = source.space
        self.variables = source.variables
        self.groups = source.groups()
        self.blocks = blocks_of(self.groups)
        for group in self.groups:
            self._check_density(group)

    def _check_density(self, group: Group) -> None:
        for variable, member in zip(group.variables, group.members):
            if member.central.isContinuous() or not group.parameters:
                continue
            name = self.variables[variable]
            if len(group.variables) > 1 or not member.central.isDiscrete():
                raise ValueError(
                    f"{name!r} is not continuous, so no algorithm can reweight the imprecise law "
                    "that it is part of; a discrete input must be independent of the others"
                )
            values = [np.ravel(law.getSupport()) for law, _ in member.shares(self._corners(member))]
            lattice = all((own == np.round(own)).all() for own in values)
            single = all(len(own) == 1 for own in values)
            if (single or not lattice) and any(not np.array_equal(values[0], v) for v in values):
                raise ValueError(
                    f"the values that {name!r} can take move with θ (as for an imprecise Dirac), "
                    "so no algorithm can reweight a sample of it. Give it a narrow continuous law"
                )

    def _corners(self, member: Varying) -> Array:
        return np.vstack([self.space.center, self.space.corners(member.parameters, 64)])

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        total = np.zeros(len(x) if paired else (len(thetas), len(x)))
        for block in self.blocks:
            total += block.log_density(x, thetas, paired)
        return total

    def discrete_variables(self) -> list[str]:
        """Inputs that take separate values; a constant does not count."""
        return [
            self.variables[variable]
            for group in self.groups
            for variable, member in zip(group.variables, group.members)
            if not member.central.isContinuous()
            and (member.parameters or member.central.getRange().getVolume() > 0)
        ]

    def uncovered(self, theta: Array, groups: list[Group] | None = None) -> list[str]:
        """Inputs that can, somewhere in the box, take values which they cannot at θ."""
        return [
            ", ".join(self.variables[v] for v in group.variables)
            for group in groups or self.groups
            if any(not self._covers(member, theta) for member in group.members if member.parameters)
        ]

    def _covers(self, member: Varying, theta: Array) -> bool:
        corners = self._corners(member)
        if isinstance(member, Law) and not member.continuous:
            values = np.concatenate(
                [np.ravel(law.getSupport()) for law, _ in member.shares(corners)]
            )
            return bool(np.isfinite(member.log_pdf(np.unique(values), theta[None])).all())
        low, high = member.support(theta)
        supports = [member.support(corner) for corner in corners]
        return all((low <= other[0]).all() and (other[1] <= high).all() for other in supports)

    @cached_property
    def rough(self) -> set[int]:
        """Parameters that move the end of a support: a reweighted sum jumps as they vary."""
        return {
            i
            for group in self.groups
            for member in group.members
            for i in member.parameters
            if member.central.isContinuous()
            and len({np.array(member.support(t)).tobytes() for t in self.space.corners([i], 2)}) > 1
        }

    def marginal(self, variable: int, theta: Array) -> ot.Distribution:
        return self.source.distribution(theta).getMarginal(variable)
