"""An imprecise distribution as the algorithms and the results see it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._arrays import Array
from .._openturns import naming
from .groups import Group, Single, blocks_of
from .marginals import Law, Varying
from .parametrisations import Source
from .space import ParameterSpace
from .univariate.families import score_of

#: Failures within this many deviations of where a tail is cut may go on beyond it.
_NEAR_A_CUT = 1.5
#: A density has faded if, at this score, it is below this logarithm of that at the median.
_FAR_SCORE, _FADED = 4.75, -9.0


class Structure:
    """The log-density leaves out groups that no parameter acts on: they cancel in every ratio."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.space: ParameterSpace = source.space
        self.variables = source.variables
        self.groups = source.groups()
        self.blocks = blocks_of(self.groups)
        #: The parameters that move the values of a discrete input, such as a constant.
        self.moving: set[int] = set()
        for group in self.groups:
            self._check_density(group)
        # A law that cannot be tabulated is refused here, before any model call.
        self.from_normal(np.zeros((1, len(self.variables))), self.space.center[None])

    def _check_density(self, group: Group) -> None:
        for variable, member in zip(group.variables, group.members):
            if member.central.isContinuous() or not group.parameters:
                continue
            name = self.variables[variable]
            if isinstance(group, Single) and not group.law.discrete:
                if group.law.atoms is None:
                    raise ValueError(
                        f"{name!r} has an atom that moves with theta, or is not in an ot.Mixture, "
                        "so no algorithm can reweight a sample of it"
                    )
                continue
            if len(group.variables) > 1 or not member.central.isDiscrete():
                raise ValueError(
                    f"{name!r} is not continuous, so no algorithm can reweight the imprecise "
                    "distribution that it is part of; a discrete input must be independent of "
                    "the others"
                )
            values = [np.ravel(law.getSupport()) for law, _ in member.shares(self._corners(member))]
            lattice = all((value == np.round(value)).all() for value in values)
            single = all(len(value) == 1 for value in values)
            if (single or not lattice) and any(not np.array_equal(values[0], v) for v in values):
                self.moving.update(member.parameters)

    def _corners(self, member: Varying) -> Array:
        return np.vstack([self.space.center, self.space.corners(member.parameters, 64)])

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        total = np.zeros(len(x) if paired else (len(thetas), len(x)))
        for block in self.blocks:
            total += block.log_density(x, thetas, paired)
        return total

    def log_precise(self, x: Array) -> Array:
        """The density of the inputs that no parameter acts on, for where it does not cancel."""
        total, center = np.zeros(len(x)), self.space.center[None]
        for group in self.groups:
            total += 0 if group.parameters else group.log_density(x, center)[0]
        return total

    @cached_property
    def _discrete(self) -> dict[int, bool]:
        """For each discrete input, whether it has one value at each θ."""
        return {
            variable: all(
                law.getSupport().getSize() == 1 for law, _ in member.shares(self._corners(member))
            )
            for group in self.groups
            for variable, member in zip(group.variables, group.members)
            if member.central.isDiscrete()
        }

    @property
    def constants(self) -> list[int]:
        return [variable for variable, single in self._discrete.items() if single]

    def discrete_variables(self) -> list[str]:
        """Inputs that take separate values; a constant does not count."""
        return [self.variables[i] for i, single in self._discrete.items() if not single]

    def uncovered(self, theta: Array, groups: list[Group] | None = None) -> list[str]:
        """Inputs that can, somewhere in the box, take values which they cannot at θ."""
        return [
            ", ".join(self.variables[v] for v in group.variables)
            for group in groups or self.groups
            if any(not self._covers(member, theta) for member in group.members if member.parameters)
        ]

    def _covers(self, member: Varying, theta: Array) -> bool:
        corners = self._corners(member)
        if isinstance(member, Law) and member.discrete:
            values = np.concatenate(
                [np.ravel(law.getSupport()) for law, _ in member.shares(corners)]
            )
            return bool(np.isfinite(member.log_pdf(np.unique(values), theta[None])).all())
        atoms = member.atoms if isinstance(member, Law) else None
        if (
            isinstance(member, Law)
            and atoms is not None
            and len(atoms)
            and np.isinf(member.log_pdf(atoms, theta[None])).any()
        ):
            return False
        low, high = member.support(theta)
        supports = [member.support(corner) for corner in corners]
        return all((low <= other[0]).all() and (other[1] <= high).all() for other in supports)

    @cached_property
    def rough(self) -> set[int]:
        """Parameters that move the end of a support: a reweighted sum jumps as they vary."""
        return {
            i
            for group in self.groups
            for whole in group.members
            for member in whole.variants
            for i in member.parameters
            if not member.central.isDiscrete() and _moves_an_end(member, self.space.corners([i], 2))
        }

    def from_normal(self, u: Array, thetas: Array) -> Array:
        """The inputs from independent normal values, each row at its own θ or all at one."""
        x = np.empty((len(u), len(self.variables)))
        for group in self.groups if len(u) else []:
            x[:, group.variables] = group.from_normal(
                u, thetas if group.parameters else thetas[:1], x
            )
        return x

    def marginal(self, variable: int) -> Law:
        for group in self.groups:
            for index, member in zip(group.variables, group.members):
                if index == variable and isinstance(member, Law):
                    return member
        build, space = self.source.distribution, self.space
        return Law(
            lambda theta: build(theta).getMarginal(variable),
            lambda theta: None,
            space.imprecise,
            space.center[None],
        )

    def cut_tails(self, theta: Array, least: float, failures: Array) -> list[tuple[str, float]]:
        """The inputs whose law is unknown beyond a probability above `least`, on a side that the
        failures reach or if there are none; each with that probability."""
        found = []
        for group in self.groups:
            if ndtr(-group.reach) > least:
                found.append((group.label, ndtr(-group.reach)))
            for variable, law in zip(group.variables, group.members):
                with naming(group.label):
                    for side, cut in zip((-1, 1), law.cuts(theta) if isinstance(law, Law) else ()):
                        if cut > least and _reaches(law, failures[:, variable], theta, side, cut):
                            found.append((repr(self.variables[variable]), cut))
        return found


def _reaches(law: Any, x: Array, theta: Array, side: int, cut: float) -> bool:
    return not len(x) or (side * law.score(x, theta[None], True)).max() > -ndtri(cut) - _NEAR_A_CUT


def _moves_an_end(member: Varying, thetas: Array) -> bool:
    """An end at which the density has long faded, as a generalised Pareto law's may, is none."""
    moves = np.not_equal(*(np.array(member.support(theta)) for theta in thetas)).any(axis=1)
    if moves.any() and isinstance(member, Law) and member.direct:
        x = member.from_score(np.array([-_FAR_SCORE, 0, _FAR_SCORE]), thetas)
        logs = np.array([member.log_pdf(point, theta[None])[0] for point, theta in zip(x, thetas)])
        moves &= (logs[:, [0, 2]] - logs[:, [1]] > _FADED).any(axis=0)
    return bool(moves.any())


_FARTHEST, _BISECTIONS = 14.0, 18


def _bisected(group: Group, u: Array, x: Array, theta: Array, place: int, side: np.ufunc) -> Array:
    variable = group.variables[place]
    u[:, variable] = 0
    for step in _FARTHEST * 0.5 ** np.arange(1, _BISECTIONS):
        below = side(group.from_normal(u, theta[None], x)[:, place], x[:, variable])
        u[:, variable] += np.where(below, step, -step)
    return u[:, variable].copy()


def _between(low: Array, high: Array) -> Array:
    """Draws of a standard normal variable, from a fixed stream."""
    shares = np.random.default_rng(0).random(len(low))
    return score_of(*((1 - shares) * ndtr(s * low) + shares * ndtr(s * high) for s in (1, -1)))


def to_normal(structure: Structure, x: Array, theta: Array) -> Array:
    """Rosenblatt's transform. An atom goes to any of its normal values, and a constant to 0."""
    u = np.zeros(x.shape)
    for group in structure.groups:
        continuous = all(law.continuous for law in group.members if isinstance(law, Law))
        for place, variable in enumerate(group.variables):
            if isinstance(group, Single) and continuous:
                u[:, variable] = group.law.score(x[:, variable], theta[None], paired=True)
            elif variable not in structure.constants:
                low = _bisected(group, u, x, theta, place, np.less)
                if not continuous:
                    high = _bisected(group, u, x, theta, place, np.less_equal)
                    u[:, variable] = _between(low, high)
    return np.clip(u, -_FARTHEST, _FARTHEST)


def own_scores(structure: Structure, u: Array, theta: Array) -> Array:
    """The normal score of each input within its own law, at these independent normal values."""
    scores, x = u.copy(), structure.from_normal(u, theta[None])
    for group in structure.groups:
        for variable in () if isinstance(group, Single) else group.variables:
            if (law := structure.marginal(variable)).continuous:
                scores[:, variable] = law.score(x[:, variable], theta[None], paired=True)
    return scores
