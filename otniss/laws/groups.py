"""Groups of inputs that are independent of all others, and blocks of groups that share parameters.

Every method takes all the inputs as columns, and full rows of θ. `paired` is as in `Law`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import openturns as ot
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from .._arrays import Array
from .._compat import REFUSALS
from .._openturns import class_name, log_pdf_of, naming
from .decomposition import Conditioned, correlation
from .marginals import Law, Varying

#: Radii, in standard deviations, at which OpenTURNS' inverse Rosenblatt transform is tried.
#: A distribution for which it fails even at the last is refused.
_REACHES = (8.0, 7.0, 6.0, 5.0, 4.0)
#: Number of θ at which that transform is tried.
_TRIED_THETAS = 6
#: Factors that move a point inwards if its transform fails all the same, as in a corner.
_INWARDS = 1 - 0.005 * 2.0 ** np.arange(8)
#: Absolute error allowed in a conditional probability after the transform and its inverse.
_ABSOLUTE_ERROR = 1e-7
#: Further error allowed there, relative to the smaller tail.
_RELATIVE_ERROR = 0.05
#: The range to which the arguments of a copula are clipped, so that their scores are finite.
_UNIT_RANGE = (1e-300, 1 - 2.0**-53)
#: Least eigenvalue of a correlation matrix. A correlation of 1 has no density, so it counts as
#: one of 0.9999.
_MIN_EIGENVALUE = 1e-4


def _try_inverse_rosenblatt(law: ot.Distribution, u: Array) -> Array:
    """OpenTURNS' transform of standard normal rows, with NaN in the rows at which it fails."""
    # Not the distribution's own iso-probabilistic map, whose standard space need not be normal.
    try:
        return np.array(ot.Function(ot.InverseRosenblattEvaluation(law))(ot.Sample(u)))
    except REFUSALS:
        if len(u) == 1:
            return np.full(u.shape, np.nan)
        return np.vstack([_try_inverse_rosenblatt(law, half) for half in np.array_split(u, 2)])


def _inverse_rosenblatt(law: ot.Distribution, u: Array, reach: float) -> Array:
    u = np.clip(u, -reach, reach)
    x = _try_inverse_rosenblatt(law, u)
    for factor in _INWARDS:
        if (failed := ~np.isfinite(x).all(axis=1)).any():
            x[failed] = _try_inverse_rosenblatt(law, u[failed] * factor)
    if not np.isfinite(x).all():
        raise ArithmeticError(f"OpenTURNS cannot transform a point of its {class_name(law)}")
    return x


def _directions(size: int) -> Array:
    """Unit vectors along the axes, and along the two diagonals of each axis with the next."""
    axes = np.eye(size)
    half = np.vstack([axes, (axes[1:] + axes[:-1]) / 2**0.5, (axes[1:] - axes[:-1]) / 2**0.5])
    return np.vstack([half, -half])


def _round_trip_holds(law: ot.Distribution, u: Array) -> bool:
    x = _try_inverse_rosenblatt(law, u)
    if not np.isfinite(x).all():
        return False
    back = np.array([law.computeSequentialConditionalCDF(point) for point in x.tolist()])
    return bool((abs(back - ndtr(u)) <= _ABSOLUTE_ERROR + _RELATIVE_ERROR * ndtr(-abs(u))).all())


def _gives_uniform_marginals(copula: ot.Distribution) -> bool:
    """All that can be checked of the transform of a copula without a density."""
    uniform = np.array(ot.SobolSequence(copula.getDimension()).generate(256))
    values = np.sort(_try_inverse_rosenblatt(copula, ndtri(uniform)), axis=0)
    return bool((abs(values - np.linspace(0, 1, 256)[:, None]) < 0.1).all())


def _reach_of(law: ot.Distribution, reweighted: bool) -> float:
    """The radius out to which OpenTURNS' transform works. To be `reweighted` needs a density."""
    name = class_name(law)
    directions = _directions(law.getDimension())
    if law.isContinuous() and name != "MarshallOlkinCopula":
        sound = all(_round_trip_holds(law, radius * directions + 0.01) for radius in (1, 3))
    elif reweighted:
        raise ArithmeticError(f"a {name} has no density, so no sample of it can be reweighted")
    else:
        sound = not law.isCopula() or _gives_uniform_marginals(law)
    if sound:
        for reach in _REACHES:
            if np.isfinite(_try_inverse_rosenblatt(law, reach * directions)).all():
                return reach
    raise ArithmeticError(
        f"OpenTURNS' transform of this {name} fails within {_REACHES[-1]:g} standard deviations"
    )


class Group:
    """The inputs at the positions `variables`.

    `members` are the parts whose supports make up the support of the group. `other_parameters`
    act on it besides those of its members.
    """

    #: The names of its inputs, for error messages.
    label = ""
    #: Number of earlier inputs that it is conditioned on.
    depth = 0
    #: The part, if any, that has no formulas here and so needs OpenTURNS' transform.
    _by_openturns: Varying | None = None

    def __init__(
        self, variables: list[int], members: Sequence[Varying], other_parameters: Sequence[int] = ()
    ) -> None:
        self.variables = variables
        self.members = list(members)
        self.parameters = sorted({i for m in members for i in m.parameters}.union(other_parameters))

    @cached_property
    def reach(self) -> float:
        """The radius, in standard deviations, out to which `from_normal` is right."""
        if (part := self._by_openturns) is None:
            return np.inf
        laws = [part.at(theta) for theta in part.probes[:_TRIED_THETAS]]
        return min(_reach_of(law, bool(self.parameters)) for law in laws)

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        with naming(self.label):
            return self._log_density(x, thetas, paired)

    def from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        """The group's inputs from independent normal values, paired with `thetas`.

        Each input rises with its own normal value, and depends on no later one. `x` holds the
        inputs of the earlier groups.
        """
        with naming(self.label):
            return self._from_normal(u, thetas, x)

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        raise NotImplementedError

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        raise NotImplementedError


class Single(Group):
    """One independent input."""

    def __init__(self, variable: int, law: Law) -> None:
        super().__init__([variable], [law])
        self.law = law

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        return self.law.log_pdf(np.ascontiguousarray(x[:, self.variables[0]]), thetas, paired)

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        return self.law.from_score(u[:, self.variables[0]], thetas, paired=True)[:, None]


class Coupled(Group):
    """Marginals joined by any copula."""

    def __init__(self, variables: list[int], laws: list[Law], copula: Varying) -> None:
        super().__init__(variables, laws, copula.parameters)
        self.laws = laws
        self.copula = copula
        self._by_openturns = copula if copula.family is None else None

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        # A marginal that no parameter acts on is the same for every θ.
        marginals = [
            (law, np.ascontiguousarray(x[:, variable]), thetas if law.parameters else thetas[:1])
            for law, variable in zip(self.laws, self.variables)
        ]
        scores = [law.score(column, rows, paired) for law, column, rows in marginals]
        total = np.zeros(len(x) if paired else (len(thetas), len(x)))
        if self.copula.family is not None:
            with np.errstate(all="ignore"):
                total += self.copula.family.log_density(scores, *self.copula.native(thetas, paired))
        else:
            table = np.array([np.broadcast_to(z, total.shape) for z in scores])
            for copula, rows in self.copula.shares(thetas):
                part = rows if len(rows) < len(thetas) else slice(None)
                flat = self._log_copula(copula, table[:, part].reshape(len(scores), -1))
                total[part] = flat.reshape(-1, *total.shape[1:])
        for law, column, rows in marginals:
            total += law.log_pdf(column, rows, paired)
        return total

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        u = u[:, self.variables]
        if self.copula.family is None:
            scores = self.copula.apply(self._dependent_scores, u, thetas, paired=True).T
        else:
            with np.errstate(all="ignore"):
                scores = self.copula.family.from_normal(u.T, *self.copula.native(thetas, True))
        return np.array([law.from_score(z, thetas, True) for law, z in zip(self.laws, scores)]).T

    def _log_copula(self, copula: ot.Distribution, scores: Array) -> Array:
        return log_pdf_of(copula, np.clip(ndtr(scores.T), *_UNIT_RANGE))

    def _dependent_scores(self, copula: ot.Distribution, u: Array) -> Array:
        return ndtri(np.clip(_inverse_rosenblatt(copula, u, self.reach), *_UNIT_RANGE))


class NormalCoupled(Coupled):
    """A normal copula, worked in scores: OpenTURNS' own density is zero beyond a score of 9.

    The copula spans the inputs from `first` on. The group may be just a diagonal block of it.
    """

    def __init__(self, variables: list[int], laws: list[Law], copula: Varying, first: int) -> None:
        super().__init__(variables, laws, copula)
        self._by_openturns = None
        self._rows = [variable - first for variable in variables]
        #: The last copula with its matrix, as reading a copula of many inputs is slow.
        self._last: tuple[ot.Distribution | None, Array] = (None, np.empty(0))

    def correlation(self, copula: ot.Distribution) -> Array:
        """The correlation matrix of the group's inputs, which must not be changed."""
        last, matrix = self._last
        if copula is not last:
            matrix = correlation(copula, self._rows)
            if abs(np.linalg.eigvalsh(matrix)[0]) < _MIN_EIGENVALUE:
                matrix += _MIN_EIGENVALUE * (np.eye(len(matrix)) - matrix)
            self._last = (copula, matrix)
        return matrix

    def _log_copula(self, copula: ot.Distribution, scores: Array) -> Array:
        matrix = self.correlation(copula)
        excess = np.linalg.inv(matrix) - np.eye(len(matrix))
        quadratic = np.einsum("ik,ik->k", excess @ scores, scores)
        return -0.5 * (quadratic + np.linalg.slogdet(matrix)[1])

    def _dependent_scores(self, copula: ot.Distribution, u: Array) -> Array:
        return u @ np.linalg.cholesky(self.correlation(copula)).T


def coupled_groups(
    variables: list[int], laws: dict[int, Law], copula: Varying, constants: Sequence[int]
) -> list[Group]:
    """The groups of the inputs that a copula spans; none for independence.

    A normal copula gives one for each set of inputs that it links anywhere in the box.
    """
    copulas = [copula.at(theta) for theta in copula.probes]
    kinds = {class_name(other) for other in copulas}
    if kinds == {"IndependentCopula"} and copula.family is None:
        return []
    random = ~np.isin(variables, constants)
    if kinds != {"NormalCopula"} or copula.family is not None:
        if not random.all():
            raise ValueError(
                "a constant cannot be part of a copula other than the normal one: leave it out of "
                "the copula"
            )
        return [Coupled(variables, [laws[i] for i in variables], copula)]
    links = np.any([correlation(c) != 0 for c in copulas], axis=0) & np.outer(random, random)
    count, labels = connected_components(links)
    components: list[list[int]] = [[] for _ in range(count)]
    for variable, label in zip(variables, labels):
        components[label].append(variable)
    return [
        NormalCoupled(linked, [laws[i] for i in linked], copula, variables[0])
        if len(linked) > 1
        else Single(linked[0], laws[linked[0]])
        for linked in components
    ]


class Multidimensional(Group):
    """A multivariate distribution that is not given as marginals and a copula."""

    def __init__(self, variables: list[int], law: Varying) -> None:
        super().__init__(variables, [law])
        self.law = law
        self._by_openturns = law if law.family is None else None

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        x = x[:, self.variables]
        if self.law.family is None:
            return self.law.apply(log_pdf_of, x, thetas, paired)
        with np.errstate(all="ignore"):
            return self.law.family.log_density(x.T, *self.law.native(thetas, paired))

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        u = u[:, self.variables]
        if self.law.family is None:
            return self.law.apply(partial(_inverse_rosenblatt, reach=self.reach), u, thetas, True)
        with np.errstate(all="ignore"):
            return np.transpose(self.law.family.from_normal(u.T, *self.law.native(thetas, True)))


class Conditional(Group):
    """The last of `variables`, given the others.

    Unless θ acts on it, its conditional density cancels in a ratio like that of any other group.
    """

    def __init__(self, variables: list[int], law: Varying) -> None:
        super().__init__(variables[-1:], [], law.parameters)
        self._given = variables[:-1]
        self._law = law
        self.depth = len(self._given)

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        points = x[:, self._given + self.variables]
        return self._law.apply(Conditioned.log_pdf, points, thetas, paired)

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        points = np.hstack([x[:, self._given], u[:, self.variables]])
        return self._law.apply(Conditioned.from_score, points, thetas, paired=True)[:, None]


class Block:
    """Groups that are linked by shared parameters. No parameter acts on two blocks."""

    def __init__(self, groups: list[Group]) -> None:
        self.groups = groups
        self.parameters = sorted({i for group in groups for i in group.parameters})

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        total = self.groups[0].log_density(x, thetas, paired)
        for group in self.groups[1:]:
            total += group.log_density(x, thetas, paired)
        return total


def blocks_of(groups: Sequence[Group]) -> list[Block]:
    """The blocks of the groups that some parameter acts on."""
    blocks: dict[int, Block] = {}
    key_of_parameter: dict[int, int] = {}
    for key, group in enumerate(groups):
        if group.parameters:
            linked = {key_of_parameter[i] for i in group.parameters if i in key_of_parameter}
            merged = [other for old in sorted(linked) for other in blocks.pop(old).groups]
            blocks[key] = Block([*merged, group])
            key_of_parameter.update(dict.fromkeys(blocks[key].parameters, key))
    return list(blocks.values())
