"""A union or an intersection with a surrogate for each condition, free of its kinks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Union

import numpy as np

from .._typing import Array
from ..model.events import Tree, combined, leaves
from .scaling import OutputScaling
from .surrogate import TEMPERING, Predictor, Surrogate, credence

#: A system takes each member's candidate at these shares of its credence, and has this say.
_CANDIDATES = ((0.0, 0.5), (0.6, 0.2), (0.8, 0.2), (0.95, 0.1))


@dataclass(frozen=True)
class SystemSurrogate(Predictor):
    """`members` holds a surrogate for each leaf of the tree, and `scales` their margins' sizes."""

    tree: Tree
    members: Mapping[int, Surrogate]
    scales: Sequence[float]
    score: float = 0.0
    output: OutputScaling = OutputScaling(1.0)
    level: float = 0.0

    @property
    def roughness(self) -> float:
        return float(np.mean([member.roughness for member in self.members.values()]))

    def at(self, margin: float) -> SystemSurrogate:
        assert not margin, "a system has no threshold to move"
        return self

    def mean(self, x: Array) -> Array:
        return combined(self.tree, lambda i: self.members[i].mean(x))

    def margins(self, x: Array) -> Array:
        return combined(self.tree, lambda i: self.members[i].margins(x) / self.scales[i])

    def lower_limit(self, x: Array, deviations: float) -> Array:
        return combined(self.tree, lambda i: self.members[i].lower_limit(x, deviations))

    def governed(self, x: Array) -> tuple[Array, Array, Array]:
        """The member that decides each point's sign, with its mean and deviation there."""
        leaves = list(self.members)
        means, sigmas = np.transpose([self.members[i].predict(x) for i in leaves], (1, 0, 2))
        scores, rows = means / sigmas, np.arange(len(x))
        owners = np.argmax(scores == combined(self.tree, lambda i: scores[leaves.index(i)]), axis=0)
        return np.array(leaves)[owners], means[owners, rows], sigmas[owners, rows]

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.governed(x)[1:]

    def covariance(self, x: Array) -> Array:
        owners, covariance = self.governed(x)[0], np.zeros((len(x), len(x)))
        for index, member in self.members.items():
            if (rows := owners == index).any():
                covariance[np.ix_(rows, rows)] = member.covariance(x[rows])
        return covariance

    def noise_at(self, x: Array) -> Array:
        noises = {index: member.noise for index, member in self.members.items()}
        return np.array([noises[i] for i in self.governed(x)[0]])


AnySurrogate = Union[Surrogate, SystemSurrogate]


def candidate_systems(
    tree: Tree, candidates: Mapping[int, list[Surrogate]], scales: Sequence[float]
) -> list[AnySurrogate]:
    """The likeliest first. All the combinations would be too many, so the members doubt in step."""
    if isinstance(tree, int):
        return list(candidates[tree])
    edges = {i: np.cumsum(credence(fits))[:-1] for i, fits in candidates.items()}
    says: dict[tuple[int, ...], float] = {}
    for share, say in _CANDIDATES:
        picks = tuple(int(np.searchsorted(cumulative, share)) for cumulative in edges.values())
        says[picks] = says.get(picks, 0.0) + say
    roughest = (int(np.argmax([c.roughness for c in fits])) for fits in candidates.values())
    says.setdefault(tuple(roughest), 1e-3)
    first = SystemSurrogate(tree, {}, scales)
    return [
        replace(
            first,
            members={i: fits[pick] for (i, fits), pick in zip(candidates.items(), picks)},
            score=TEMPERING * np.log(say),
        )
        for picks, say in says.items()
    ]


def members_of(surrogate: AnySurrogate, tree: Tree) -> Mapping[int, Surrogate]:
    return (
        surrogate.members
        if isinstance(surrogate, SystemSurrogate)
        else {leaves(tree)[0]: surrogate}
    )
