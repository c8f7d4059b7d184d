"""Groups of inputs that are independent of all other inputs.

Every method takes all the inputs, as columns, and full parameter rows; `paired` is as in `Law`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._typing import Array
from .decomposition import correlation
from .marginal import Law, Varying, log_pdf_of

_EDGE = 2.0**-53


class Group:
    """`members` are the parts whose supports make up the support of the group."""

    def __init__(self, variables: list[int], members: Sequence[Varying], others: list[int]) -> None:
        self.variables = variables
        self.members = list(members)
        self.parameters = sorted({i for part in members for i in part.parameters} | set(others))

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        raise NotImplementedError

    def from_normal(self, u: Array, thetas: Array) -> Array:
        """The group's inputs from independent normal values, paired with `thetas`.

        Each input rises with its own normal value, and depends on no later one.
        """
        raise NotImplementedError


class Single(Group):
    def __init__(self, variable: int, law: Law) -> None:
        super().__init__([variable], [law], [])
        self.law = law

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return self.law.log_pdf(np.ascontiguousarray(x[:, self.variables[0]]), thetas, paired)

    def from_normal(self, u: Array, thetas: Array) -> Array:
        return self.law.from_score(u[:, self.variables[0]], thetas, paired=True)[:, None]


class Coupled(Group):
    """Marginals joined by any copula."""

    def __init__(self, variables: list[int], laws: list[Law], copula: Varying) -> None:
        super().__init__(variables, laws, copula.parameters)
        self.laws = laws
        self.copula = copula

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        columns = [np.ascontiguousarray(x[:, variable]) for variable in self.variables]
        scores = np.array([law.score(c, thetas, paired) for law, c in zip(self.laws, columns)])
        total = np.empty(scores.shape[1:])
        for copula, rows in self.copula.shares(thetas):
            own = rows if len(rows) < len(thetas) else slice(None)
            flat = self._log_copula(copula, scores[:, own].reshape(len(columns), -1))
            total[own] = flat.reshape(-1, *total.shape[1:])
        for law, column in zip(self.laws, columns):
            total += law.log_pdf(column, thetas, paired)
        return total

    def from_normal(self, u: Array, thetas: Array) -> Array:
        scores = self.copula.apply(self._couple, u[:, self.variables], thetas, paired=True)
        return np.array([law.from_score(z, thetas, True) for law, z in zip(self.laws, scores.T)]).T

    def _log_copula(self, copula: ot.Distribution, scores: Array) -> Array:
        return log_pdf_of(copula, np.clip(ndtr(scores.T), 1e-300, 1 - _EDGE))

    def _couple(self, copula: ot.Distribution, u: Array) -> Array:
        return ndtri(np.clip(_inverse_rosenblatt(copula, u), 1e-300, 1 - _EDGE))


class NormalCoupled(Coupled):
    """A normal copula, worked in scores: OpenTURNS' own density is -inf beyond 9 deviations.

    The copula spans the inputs from `first` on. The group may be just a diagonal block of it.
    """

    def __init__(self, variables: list[int], laws: list[Law], copula: Varying, first: int) -> None:
        super().__init__(variables, laws, copula)
        self._rows = [variable - first for variable in variables]

    def correlation(self, copula: ot.Distribution) -> Array:
        return correlation(copula)[np.ix_(self._rows, self._rows)]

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

    def __init__(self, law: Varying) -> None:
        super().__init__(list(range(law.central.getDimension())), [law], [])
        self.law = law

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return self.law.apply(log_pdf_of, x, thetas, paired)

    def from_normal(self, u: Array, thetas: Array) -> Array:
        return self.law.apply(_inverse_rosenblatt, u[:, self.variables], thetas, paired=True)


def _inverse_rosenblatt(law: ot.Distribution, u: Array) -> Array:
    # Not the law's own iso-probabilistic map, whose standard space need not be normal.
    transform = ot.Function(ot.InverseRosenblattEvaluation(law))
    return np.array(transform(ot.Sample(np.clip(u, -8.0, 8.0))))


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
