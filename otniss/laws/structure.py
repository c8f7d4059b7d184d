"""An imprecise distribution as the algorithms and the results see it: densities and transforms."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from .._arrays import Array
from .._openturns import naming
from .groups import Group, Single, blocks_of
from .marginals import Law, Varying
from .source import Source
from .space import ParameterSpace
from .univariate.families import normal_score

#: Failures that come within this score of where a tail is cut may go on beyond it.
_NEAR_A_CUT = 1.5
#: Score at which the density near the end of a support is examined: a tail of 1e-6.
_FAR_SCORE = 4.75
#: Log of the ratio of that density to the one at the median, below which the end does not matter.
_LOG_NEGLIGIBLE = -9.0
#: Largest normal value that `to_normal` returns.
_MAX_SCORE = 14.0
#: Number of bisection steps for such a value, which is then right to 1e-4.
_BISECTIONS = 17


class Structure:
    """The inputs as independent groups, and the groups that θ acts on as blocks."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.space: ParameterSpace = source.space
        self.variables = source.variables
        self.groups = source.groups()
        self.blocks = blocks_of(self.groups)
        #: Each member of a group, by the position of its (first) input.
        self._members = {
            variable: member
            for group in self.groups
            for variable, member in zip(group.variables, group.members)
        }
        #: The parameters that move the values of a discrete input, such as a constant.
        self.moving: set[int] = set()
        for group in self.groups:
            for variable, member in zip(group.variables, group.members):
                if group.parameters and not member.central.isContinuous():
                    _check_reweightable(group, member, self.variables[variable])
                    if member.central.isDiscrete() and self._moves_its_values(member):
                        self.moving.update(member.parameters)
        # A distribution that cannot be tabulated is refused here, before any model call.
        self.from_normal(np.zeros((1, len(self.variables))), self.space.center[None])

    def _probes(self, member: Varying) -> Array:
        return np.vstack([self.space.center, self.space.corners(member.parameters, 64)])

    def _discrete_supports(self, member: Varying) -> list[Array]:
        """The values that a discrete member takes at the centre and at corners of the box."""
        return [np.ravel(law.getSupport()) for law, _ in member.shares(self._probes(member))]

    def _moves_its_values(self, member: Varying) -> bool:
        supports = self._discrete_supports(member)
        if all(np.array_equal(supports[0], values) for values in supports):
            return False
        # Integers do not move: only the range that OpenTURNS lists of them does.
        integers = all((values == np.round(values)).all() for values in supports)
        return not integers or all(len(values) == 1 for values in supports)

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """Of the groups that θ acts on. The others cancel in every ratio of densities."""
        total = np.zeros(len(x) if paired else (len(thetas), len(x)))
        for block in self.blocks:
            total += block.log_density(x, thetas, paired)
        return total

    def log_precise_density(self, x: Array) -> Array:
        """The log-density of the groups that `log_density` leaves out."""
        total = np.zeros(len(x))
        for group in self.groups:
            if not group.parameters:
                total += group.log_density(x, self.space.center[None])[0]
        return total

    def from_normal(self, u: Array, thetas: Array, groups: list[Group] | None = None) -> Array:
        """The inputs from independent normal values, each row at its own θ or all at one.

        With `groups`, only the columns of those are filled.
        """
        x = np.empty((len(u), len(self.variables)))
        if not len(u):
            return x
        for group in groups or self.groups:
            rows = thetas if group.parameters else thetas[:1]
            x[:, group.variables] = group.from_normal(u, rows, x)
        return x

    def marginal(self, variable: int) -> Law:
        if isinstance(member := self._members.get(variable), Law):
            return member
        source = self.source
        return Law(
            lambda theta: source.distribution(theta).getMarginal(variable),
            lambda theta: None,
            self.space.imprecise,
            self.space.center[None],
        )

    def marginals_under(self, parameters: Iterable[int]) -> dict[int, Law]:
        """The marginals that any of these parameters acts on, by the position of their input."""
        wanted = set(parameters)
        return {
            variable: member
            for variable, member in self._members.items()
            if isinstance(member, Law) and not wanted.isdisjoint(member.parameters)
        }

    @cached_property
    def _is_constant(self) -> dict[int, bool]:
        """For each discrete input, whether it has only one value at each θ."""
        return {
            variable: all(
                law.getSupport().getSize() == 1 for law, _ in member.shares(self._probes(member))
            )
            for variable, member in self._members.items()
            if member.central.isDiscrete()
        }

    @property
    def constants(self) -> list[int]:
        return [variable for variable, constant in self._is_constant.items() if constant]

    def discrete_variables(self) -> list[str]:
        """The names of the discrete inputs that are not constants."""
        return [self.variables[i] for i, constant in self._is_constant.items() if not constant]

    def uncovered(self, theta: Array, groups: list[Group] | None = None) -> list[str]:
        """The names of the groups that take values, somewhere in the box, that they cannot at θ."""
        return [
            ", ".join(self.variables[v] for v in group.variables)
            for group in groups or self.groups
            if any(not self._covers(member, theta) for member in group.members if member.parameters)
        ]

    def _covers(self, member: Varying, theta: Array) -> bool:
        if isinstance(member, Law):
            if member.discrete:
                values = np.unique(np.concatenate(self._discrete_supports(member)))
                return bool(np.isfinite(member.log_pdf(values, theta[None])).all())
            atoms = member.atoms
            has_atoms = atoms is not None and len(atoms) > 0
            if has_atoms and np.isinf(member.log_pdf(np.asarray(atoms), theta[None])).any():
                return False
        low, high = member.support(theta)
        supports = map(member.support, self._probes(member))
        return all((low <= start).all() and (end <= high).all() for start, end in supports)

    @cached_property
    def rough(self) -> set[int]:
        """The parameters that move an end of a support. A reweighted sum jumps as they vary."""
        return {
            i
            for member in self._members.values()
            for variant in member.variants
            if not variant.central.isDiscrete()
            for i in variant.parameters
            if _moves_an_end(variant, self.space.corners([i], 2))
        }

    def cut_tails(self, theta: Array, least: float, failures: Array) -> list[tuple[str, float]]:
        """The inputs with a tail that cannot be evaluated, each with that tail's probability.

        Only tails more probable than `least` count. If there are `failures`, the tail of a
        marginal also only counts if they come near it.
        """
        found = []
        for group in self.groups:
            if ndtr(-group.reach) > least:
                found.append((group.label, ndtr(-group.reach)))
            for variable, law in zip(group.variables, group.members):
                if not isinstance(law, Law):
                    continue
                with naming(group.label):
                    for side, cut in zip((-1, 1), law.cuts(theta)):
                        if cut > least and _near(law, failures[:, variable], theta, side, cut):
                            found.append((repr(self.variables[variable]), cut))
        return found


def _check_reweightable(group: Group, member: Varying, name: str) -> None:
    """Refuse a member that is not continuous, unless densities at two θ can still be compared."""
    if isinstance(group, Single) and not group.law.discrete:
        if group.law.atoms is None:
            raise ValueError(
                f"{name!r} has an atom that moves with theta, or is not in an ot.Mixture, "
                "so no algorithm can reweight a sample of it"
            )
    elif len(group.variables) > 1 or not member.central.isDiscrete():
        raise ValueError(
            f"{name!r} is not continuous, so no algorithm can reweight the imprecise "
            "distribution that it is part of; a discrete input must be independent of the others"
        )


def _near(law: Law, x: Array, theta: Array, side: int, cut: float) -> bool:
    """Whether `x` is empty or comes near the tail of probability `cut` on that side."""
    return not len(x) or (side * law.score(x, theta[None], True)).max() > -ndtri(cut) - _NEAR_A_CUT


def _moves_an_end(member: Varying, thetas: Array) -> bool:
    """Whether the support differs between two θ, at an end where the density is not negligible."""
    first, second = (np.array(member.support(theta)) for theta in thetas)
    moves = (first != second).any(axis=1)
    if moves.any() and isinstance(member, Law) and member.direct:
        x = member.from_score(np.array([-_FAR_SCORE, 0, _FAR_SCORE]), thetas)
        logs = np.array([member.log_pdf(point, theta[None])[0] for point, theta in zip(x, thetas)])
        moves &= (logs[:, [0, 2]] - logs[:, [1]] > _LOG_NEGLIGIBLE).any(axis=0)
    return bool(moves.any())


def _bisect(group: Group, u: Array, x: Array, theta: Array, place: int, less: np.ufunc) -> Array:
    """The normal value of one input of a group beyond which it is no longer `less` than in `x`.

    `u` holds those of the earlier inputs, and receives this one.
    """
    variable = group.variables[place]
    u[:, variable] = 0
    for step in _MAX_SCORE * 0.5 ** np.arange(1, _BISECTIONS + 1):
        below = less(group.from_normal(u, theta[None], x)[:, place], x[:, variable])
        u[:, variable] += np.where(below, step, -step)
    return u[:, variable].copy()


def _truncated_normal(low: Array, high: Array) -> Array:
    """Standard normal draws between these ends, from a fixed stream."""
    t = np.random.default_rng(0).random(len(low))
    return normal_score(
        (1 - t) * ndtr(low) + t * ndtr(high), (1 - t) * ndtr(-low) + t * ndtr(-high)
    )


def to_normal(structure: Structure, x: Array, theta: Array) -> Array:
    """Rosenblatt's transform. An atom goes to any of its normal values, and a constant to 0."""
    u = np.zeros(x.shape)
    constants = set(structure.constants)
    for group in structure.groups:
        continuous = all(law.continuous for law in group.members if isinstance(law, Law))
        for place, variable in enumerate(group.variables):
            if isinstance(group, Single) and continuous:
                u[:, variable] = group.law.score(x[:, variable], theta[None], paired=True)
            elif variable not in constants:
                low = _bisect(group, u, x, theta, place, np.less)
                if not continuous:
                    high = _bisect(group, u, x, theta, place, np.less_equal)
                    u[:, variable] = _truncated_normal(low, high)
    return np.clip(u, -_MAX_SCORE, _MAX_SCORE)


def marginal_scores(structure: Structure, u: Array, theta: Array) -> Array:
    """The normal score of each input within its marginal, at these independent normal values."""
    x = structure.from_normal(u, theta[None])
    scores = u.copy()
    for group in structure.groups:
        if isinstance(group, Single):
            continue
        for variable in group.variables:
            if (law := structure.marginal(variable)).continuous:
                scores[:, variable] = law.score(x[:, variable], theta[None], paired=True)
    return scores
