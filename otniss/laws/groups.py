"""Groups of inputs that are independent of all other inputs.

Groups of inputs that are independent of all other inputs.

Every method takes all the inputs, as columns, and full parameter rows; `paired` is as in `Law`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._arrays import Array
from .._compat import REFUSALS
from .._openturns import class_name, log_pdf_of, naming
from .decomposition import Conditioned, correlation
from .marginals import Law, Varying

#: The deviations out to which it is tried. A law that fails at the last is refused.
_REACHES = (8.0, 7.0, 6.0, 5.0, 4.0)
#: A point that fails all the same, as at a corner of that reach, moves inwards by these factors.
_INWARDS = 1 - 0.005 * 2.0 ** np.arange(8)
#: The error that a conditional probability may have: this, and this share of it.
_ABSOLUTE, _RELATIVE = 1e-7, 0.05


def _transformed(law: ot.Distribution, u: Array) -> Array:
    """NaN in the rows at which it fails."""
    # Not the law's own iso-probabilistic map, whose standard space need not be normal.
    try:
        return np.array(ot.Function(ot.InverseRosenblattEvaluation(law))(ot.Sample(u)))
    except REFUSALS:
        if len(u) == 1:
            return np.full(u.shape, np.nan)
        return np.vstack([_transformed(law, half) for half in np.array_split(u, 2)])


def inverse_rosenblatt(law: ot.Distribution, u: Array, reach: float) -> Array:
    x = _transformed(law, u := np.clip(u, -reach, reach))
    for factor in _INWARDS:
        if (rows := ~np.isfinite(x).all(axis=1)).any():
            x[rows] = _transformed(law, u[rows] * factor)
    if not np.isfinite(x).all():
        raise ArithmeticError(f"OpenTURNS cannot transform a point of its {class_name(law)}")
    return x


def _directions(size: int) -> Array:
    """The axes, and the two diagonals of each input with the next."""
    axes = np.eye(size)
    ways = np.vstack([axes, (axes[1:] + axes[:-1]) / 2**0.5, (axes[1:] - axes[:-1]) / 2**0.5])
    return np.vstack([ways, -ways])


def _comes_back(law: ot.Distribution, u: Array) -> bool:
    x = _transformed(law, u)
    if not np.isfinite(x).all():
        return False
    back = np.array([law.computeSequentialConditionalCDF(point) for point in x.tolist()])
    return bool((abs(back - ndtr(u)) <= _ABSOLUTE + _RELATIVE * ndtr(-abs(u))).all())


def _keeps_its_marginals(copula: ot.Distribution) -> bool:
    """What can be checked of a copula without a density."""
    uniform = np.array(ot.SobolSequence(copula.getDimension()).generate(256))
    values = np.sort(_transformed(copula, ndtri(uniform)), axis=0)
    return bool((abs(values - np.linspace(0, 1, 256)[:, None]) < 0.1).all())


def reach_of(law: ot.Distribution, reweighted: bool) -> float:
    """A law that is `reweighted` needs a density too."""
    name, ways = class_name(law), _directions(law.getDimension())
    dense = law.isContinuous() and name != "MarshallOlkinCopula"
    if reweighted and not dense:
        raise ArithmeticError(f"a {name} has no density, so no sample of it can be reweighted")
    if dense:
        sound = all(_comes_back(law, radius * ways + 0.01) for radius in (1, 3))
    else:
        sound = not law.isCopula() or _keeps_its_marginals(law)
    if sound:
        for reach in _REACHES:
            if np.isfinite(_transformed(law, reach * ways)).all():
                return reach
    raise ArithmeticError(
        f"OpenTURNS' transform of this {name} fails within {_REACHES[-1]:g} standard deviations"
    )


_EDGE = 2.0**-53
#: OpenTURNS' own transform is tried at so many θ: the centre, a point inside, and corners.
_PROBED = 6

_LEAST_EIGENVALUE = 1e-4


class Group:
    """`members` are the parts whose supports make up the support of the group."""

    #: The group's names, for errors; and how many earlier inputs it is given.
    label, depth = "", 0
    #: The part, if any, through which OpenTURNS' own transform joins its inputs.
    _general: Varying | None = None

    def __init__(self, variables: list[int], members: Sequence[Varying], others: list[int]) -> None:
        self.variables = variables
        self.members = list(members)
        self.parameters = sorted({i for part in members for i in part.parameters} | set(others))

    @cached_property
    def reach(self) -> float:
        """How many deviations out the inputs can be joined."""
        if (part := self._general) is None:
            return np.inf
        laws = [part.at(theta) for theta in part.probes[:_PROBED]]
        return min(reach_of(law, bool(self.parameters)) for law in laws)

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
    def __init__(self, variable: int, law: Law) -> None:
        super().__init__([variable], [law], [])
        self.law = law

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        return self.law.log_pdf(np.ascontiguousarray(x[:, self.variables[0]]), thetas, paired)

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        return self.law.from_score(u[:, self.variables[0]], thetas, paired=True)[:, None]


class Coupled(Group):
    """Marginals joined by any copula."""

    def __init__(self, variables: list[int], laws: list[Law], copula: Varying) -> None:
        super().__init__(variables, laws, copula.parameters)
        self.laws, self.copula = laws, copula
        self._general = copula if copula.family is None else None

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        columns = [np.ascontiguousarray(x[:, variable]) for variable in self.variables]
        # What no parameter acts on is the same for every θ.
        law_thetas = [thetas if law.parameters else thetas[:1] for law in self.laws]
        scores = [
            law.score(c, rows, paired) for law, c, rows in zip(self.laws, columns, law_thetas)
        ]
        total = np.zeros(len(x) if paired else (len(thetas), len(x)))
        if self.copula.family is not None:
            with np.errstate(all="ignore"):
                total += self.copula.family.log_density(scores, *self.copula.native(thetas, paired))
        else:
            table = np.array([np.broadcast_to(z, total.shape) for z in scores])
            for copula, rows in self.copula.shares(thetas):
                part = rows if len(rows) < len(thetas) else slice(None)
                flat = self._log_copula(copula, table[:, part].reshape(len(columns), -1))
                total[part] = flat.reshape(-1, *total.shape[1:])
        for law, column, rows in zip(self.laws, columns, law_thetas):
            total += law.log_pdf(column, rows, paired)
        return total

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        copula, u = self.copula, u[:, self.variables]
        if copula.family is None:
            scores = copula.apply(self._couple, u, thetas, paired=True).T
        else:
            with np.errstate(all="ignore"):
                scores = copula.family.from_normal(u.T, *copula.native(thetas, True))
        return np.array([law.from_score(z, thetas, True) for law, z in zip(self.laws, scores)]).T

    def _log_copula(self, copula: ot.Distribution, scores: Array) -> Array:
        return log_pdf_of(copula, np.clip(ndtr(scores.T), 1e-300, 1 - _EDGE))

    def _couple(self, copula: ot.Distribution, u: Array) -> Array:
        return ndtri(np.clip(inverse_rosenblatt(copula, u, self.reach), 1e-300, 1 - _EDGE))


class NormalCoupled(Coupled):
    """A normal copula, worked in scores: OpenTURNS' own density is -inf beyond 9 deviations.

    The copula spans the inputs from `first` on. The group may be just a diagonal block of it.
    """

    def __init__(self, variables: list[int], laws: list[Law], copula: Varying, first: int) -> None:
        super().__init__(variables, laws, copula)
        self._rows, self._general = [variable - first for variable in variables], None

    def correlation(self, copula: ot.Distribution) -> Array:
        """A correlation of 1 has no density, so it counts as one of 0.9999."""
        matrix = correlation(copula)[np.ix_(self._rows, self._rows)]
        if abs(np.linalg.eigvalsh(matrix)[0]) < _LEAST_EIGENVALUE:
            matrix += _LEAST_EIGENVALUE * (np.eye(len(matrix)) - matrix)
        return matrix

    def _log_copula(self, copula: ot.Distribution, scores: Array) -> Array:
        matrix = self.correlation(copula)
        excess = np.linalg.inv(matrix) - np.eye(len(matrix))
        return -0.5 * (
            np.einsum("ik,ik->k", excess @ scores, scores) + np.linalg.slogdet(matrix)[1]
        )

    def _couple(self, copula: ot.Distribution, u: Array) -> Array:
        return u @ np.linalg.cholesky(self.correlation(copula)).T


class Whole(Group):
    """A multivariate law that is not given as marginals and a copula."""

    def __init__(self, variables: list[int], law: Varying) -> None:
        super().__init__(variables, [law], [])
        self.law, self._general = law, law if law.family is None else None

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        law, x = self.law, x[:, self.variables]
        if law.family is None:
            return law.apply(log_pdf_of, x, thetas, paired)
        with np.errstate(all="ignore"):
            return law.family.log_density(x.T, *law.native(thetas, paired))

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        law, u = self.law, u[:, self.variables]
        if law.family is None:
            return law.apply(partial(inverse_rosenblatt, reach=self.reach), u, thetas, paired=True)
        with np.errstate(all="ignore"):
            return np.transpose(law.family.from_normal(u.T, *law.native(thetas, True)))


class Dependent(Group):
    """One input given earlier ones. Unless θ acts on it, its density cancels like any other."""

    def __init__(self, variables: list[int], law: Varying) -> None:
        super().__init__(variables[-1:], [], law.parameters)
        self._all, self._law, self.depth = variables, law, len(variables) - 1

    def _log_density(self, x: Array, thetas: Array, paired: bool) -> Array:
        return self._law.apply(Conditioned.log_pdf, x[:, self._all], thetas, paired)

    def _from_normal(self, u: Array, thetas: Array, x: Array) -> Array:
        points = np.hstack([x[:, self._all[:-1]], u[:, self.variables]])
        return self._law.apply(Conditioned.from_score, points, thetas, paired=True)[:, None]


class Block:
    """The groups that some parameters act on. No parameter acts on two blocks."""

    def __init__(self, groups: list[Group]) -> None:
        self.groups = groups
        self.parameters = sorted({i for group in groups for i in group.parameters})

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        total = self.groups[0].log_density(x, thetas, paired)
        for group in self.groups[1:]:
            total += group.log_density(x, thetas, paired)
        return total


def blocks_of(groups: Sequence[Group]) -> list[Block]:
    blocks: list[Block] = []
    for group in groups:
        if group.parameters:
            linked = [block for block in blocks if set(block.parameters) & set(group.parameters)]
            blocks = [block for block in blocks if block not in linked]
            blocks.append(Block([g for block in linked for g in block.groups] + [group]))
    return blocks
