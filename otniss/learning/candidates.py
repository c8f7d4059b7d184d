"""The candidate surrogates of an event, from a fit to each of its conditions."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..kriging.fitting import Fitter
from ..kriging.noise import twin
from ..kriging.surrogate import Surrogate
from ..kriging.system import AnySurrogate, candidate_systems
from ..model.events import Tree, leaves
from .options import Options
from .training import TrainingSet

#: Twins that a run may spend on each condition, whatever they show.
_MOST_TWINS = 4


class Candidates:
    def __init__(self, training: TrainingSet, options: Options) -> None:
        self._training, self._options = training, options
        self._fitters: dict[int, Fitter] = {}
        self._candidates: dict[int, list[Surrogate]] = {}
        self._sizes: dict[int, int] = {}
        self._twins = 0

    def refit(self) -> list[AnySurrogate]:
        """A condition that has had no new call keeps its fit."""
        training, options = self._training, self._options
        for leaf in leaves(training.tree):
            x, margins = training.of(leaf)
            if leaf not in self._fitters:
                self._fitters[leaf] = Fitter(training.scalings, options.covariance, options.basis)
            if self._sizes.get(leaf) != len(x):
                self._candidates[leaf], self._sizes[leaf] = (
                    self._fitters[leaf].fit(x, margins),
                    len(x),
                )
        return self.of(training.tree)

    def of(self, tree: Tree) -> list[AnySurrogate]:
        """Of the event, or of one of its members."""
        of_leaves = {leaf: self._candidates[leaf] for leaf in leaves(tree)}
        return candidate_systems(tree, of_leaves, self._training.scales)

    def twin(self, rng: np.random.Generator) -> Array | None:
        """A point that tests a suspicion of noise, if there is one."""
        for leaf, fitter in self._fitters.items():
            if fitter.wants_twin and self._twins < _MOST_TWINS * len(self._fitters):
                self._twins += 1
                return twin(*self._training.of(leaf), self._training.scaled.spread, rng)
        return None
