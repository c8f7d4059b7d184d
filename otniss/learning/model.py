"""The model of the calls: candidate surrogates of an event, from a fit to each condition."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..kriging.system import AnySurrogate, SystemSurrogate, candidate_systems
from ..model.events import Tree, leaves
from .options import Options
from .readings import Readings
from .training import TrainingSet

#: So many conditions, those most in doubt, are followed closely at a step.
_FOLLOWED = 3


class Model:
    """`candidates` are those of the last `refit`, the likeliest first."""

    def __init__(self, training: TrainingSet, options: Options) -> None:
        self._training = training
        self._conditions = {leaf: Readings(training, options) for leaf in leaves(training.tree)}
        self._followed = list(self._conditions)[:_FOLLOWED]
        self.candidates: list[AnySurrogate] = []

    def _owners(self, x: Array) -> Array:
        if isinstance(best := self.candidates[0], SystemSurrogate) and len(self._conditions) > 1:
            return best.governed(x)[0]
        return np.full(len(x), next(iter(self._conditions)))

    def follow(self, x: Array, doubts: Array) -> None:
        """The conditions that decide these doubtful points get the fitting time."""
        if len(self._conditions) > _FOLLOWED:
            shares = np.bincount(self._owners(x), doubts)
            self._followed = [i for i in np.argsort(-shares)[:_FOLLOWED].tolist() if shares[i]]

    def refit(self, without: int = 0) -> list[AnySurrogate]:
        """`without` is a number of the latest calls to leave out."""
        for leaf, own in self._conditions.items():
            x, margins = (values[: -without or None] for values in self._training.of(leaf))
            own.update(x, margins, leaf in self._followed)
        self.candidates = self.of(self._training.tree)
        return self.candidates

    def of(self, tree: Tree) -> list[AnySurrogate]:
        """Of the event, or of one of its members."""
        of_leaves = {leaf: self._conditions[leaf].candidates for leaf in leaves(tree)}
        return candidate_systems(tree, of_leaves, self._training.scales)

    def test(self, learned: bool, rng: np.random.Generator) -> Array | None:
        """The calls that a fit asks for, if any. `learned` is whether little is in doubt."""
        tests = (self._conditions[leaf].test(learned, rng) for leaf in self._followed)
        return next((points for points in tests if points is not None), None)

    @property
    def kinked(self) -> bool:
        """Whether an output looks like the least of several."""
        return any(own.kinked for own in self._conditions.values())
