"""A union or an intersection with a surrogate for each member, free of its kinks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Union

import numpy as np
from scipy.special import ndtr

from .._typing import Array
from ..model.events import Tree, combined, leaves
from .stack import Stack
from .surrogate import TEMPERING, Predictor, Surrogate, credence


@dataclass(frozen=True)
class SystemSurrogate(Predictor):
    """`members` holds a surrogate for each leaf of the tree, and `scales` their margins' sizes.

    The members are the conditions of an event, or the modes that were found behind one output.
    """

    tree: Tree
    members: Mapping[int, AnySurrogate]
    scales: Sequence[float]
    score: float = 0.0
    #: Whether they are modes, of which a call only shows the least.
    veiled: bool = False

    @property
    def pieces(self) -> list[Surrogate]:
        return [piece for member in self.members.values() for piece in member.pieces]

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.members)

    def at(self, margin: float) -> SystemSurrogate:
        members = {i: member.at(margin * self.scales[i]) for i, member in self.members.items()}
        return replace(self, members=members)

    def mean(self, x: Array) -> Array:
        means = self._stack.means(x)
        return combined(self.tree, lambda i: means[i] if i in means else self.members[i].mean(x))

    def margins(self, x: Array) -> Array:
        return combined(self.tree, lambda i: self.members[i].margins(x) / self.scales[i])

    def margin_at(self, values: Array) -> Array:
        return combined(self.tree, lambda i: self.members[i].margin_at(values) / self.scales[i])

    def lower_limit(self, x: Array, deviations: float) -> Array:
        limits = {i: m - deviations * s for i, (m, s) in self._stack.predictions(x).items()}
        return combined(
            self.tree,
            lambda i: limits[i] if i in limits else self.members[i].lower_limit(x, deviations),
        )

    def governed(self, x: Array) -> tuple[Array, Array, Array]:
        """The member that decides each point's sign, with its mean and deviation there."""
        places = {leaf: place for place, leaf in enumerate(self.members)}
        known = self._stack.predictions(x)
        table = [known.get(i) or self.members[i].predict(x) for i in places]
        means, sigmas = np.transpose(table, (1, 0, 2))
        scores, rows = means / sigmas, np.arange(len(x))
        owners = np.argmax(scores == combined(self.tree, lambda i: scores[places[i]]), axis=0)
        return np.array(list(places))[owners], means[owners, rows], sigmas[owners, rows]

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.governed(x)[1:]

    def covariance(self, x: Array) -> Array:
        owners, covariance = self.governed(x)[0], np.zeros((len(x), len(x)))
        for index in np.unique(owners):
            rows = owners == index
            covariance[np.ix_(rows, rows)] = self.members[index].covariance(x[rows])
        return covariance

    def noise_at(self, x: Array) -> Array:
        noises = {i: member.pieces[0].noise for i, member in self.members.items()}
        owners = self.governed(x)[0] if any(noises.values()) else [min(noises)] * len(x)
        return np.array([noises[i] for i in owners])

    def blur_at(self, x: Array) -> Array:
        """A call that shows the mode in doubt with the chance p is worth a noisy one, whose
        variance is 1 / p - 1 times the mode's own."""
        if not self.veiled:
            return self.noise_at(x)
        (owners, mean, sigma), chances = self.governed(x), np.ones(len(x))
        margins = {i: mode.margins(x) for i, mode in self.members.items()}
        for i in np.unique(owners):
            rows = owners == i
            others = np.min([values[rows] for j, values in margins.items() if j != i], axis=0)
            chances[rows] = ndtr(
                (self.members[i].pieces[0].output(others) - mean[rows]) / sigma[rows]
            )
        return sigma * np.sqrt(1 / np.maximum(np.nan_to_num(chances), 1e-3) - 1)


AnySurrogate = Union[Surrogate, SystemSurrogate]


def candidate_systems(
    tree: Tree,
    candidates: Mapping[int, Sequence[AnySurrogate]],
    scales: Sequence[float],
    veiled: bool = False,
) -> list[AnySurrogate]:
    """The likeliest first. All the combinations would be too many, so the members doubt in step."""
    if isinstance(tree, int):
        return list(candidates[tree])
    says = np.zeros((len(candidates), max(map(len, candidates.values()))))
    for row, fits in zip(says, candidates.values()):
        row[: len(fits)] = credence(fits)
    return [
        SystemSurrogate(
            tree,
            {i: fits[rank if rank < len(fits) else 0] for i, fits in candidates.items()},
            scales,
            TEMPERING * np.log(say),
            veiled,
        )
        for rank, say in enumerate(says.mean(axis=0))
    ]


def members_of(surrogate: AnySurrogate, tree: Tree) -> Mapping[int, AnySurrogate]:
    """The surrogate of each condition."""
    if isinstance(tree, int) or not isinstance(surrogate, SystemSurrogate):
        return {leaves(tree)[0]: surrogate}
    return surrogate.members
