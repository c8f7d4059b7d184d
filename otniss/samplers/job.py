"""What an algorithm is given, and what it gives back."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Callable

import numpy as np

from .._caveats import Caveat
from .._typing import Array
from ..densities.density import Density
from ..densities.designs import Design, Scheme
from ..estimation.part import Part
from ..estimation.record import Scouting
from ..model.control import Control
from ..model.limit_state import Evaluator
from ..univariate.base import LARGEST_SCORE

#: A run with a target aims this much past it, and grows by at least this share at a time.
_OVERSHOOT, _LEAST_GROWTH = 1.1, 0.25


@dataclass(frozen=True)
class Job:
    """One simulation to run.

    Attributes
    ----------
    limit
        The margin at physical points: the model's, or a surrogate's.
    shortfall
        The error of a result over its target, if there is a target.
    observer
        Is shown the standard points that decide the result, and the threshold they are held to.
    failures
        Physical points that are known to fail.
    graded
        Whether to keep points for other thresholds, if the algorithm can.
    expected
        For a run at one bound: about the probability that will be found.
    brief
        Whether `failures` already show every mode that matters, so that chains need no scouts.
    """

    limit: Evaluator
    density: Density
    rng: np.random.Generator
    size: int
    scheme: Scheme | None
    shortfall: Callable[[Part], float] | None = None
    observer: Callable[[Array, float], None] = lambda points, threshold: None
    failures: Array = field(default_factory=lambda: np.empty((0, 0)))
    graded: bool = False
    expected: float = 1.0
    brief: bool = False

    @property
    def control(self) -> Control:
        return self.limit.control

    @property
    def thetas(self) -> Array:
        """Where a check of the run looks: at the bound that it is for, or else around the box."""
        point, space = self.density.expansion, self.density.structure.space
        return space.probes(16) if point is None or self.expected == 1 else point[None]

    def margins(self, u: Array, tolerant: bool = False) -> Array:
        u = np.clip(u, 1 - LARGEST_SCORE, LARGEST_SCORE - 1)  # Beyond, an input may be infinite.
        return self.limit(self.density.physical(u), tolerant) if len(u) else np.empty(0)

    def design(self, dimension: int) -> Design:
        return Design(self.scheme, dimension, self.size, self.rng)

    def widened(self, dimensions: int) -> int:
        """For `Design`: joint sampling stays as published."""
        return 0 if self.density.name == "joint" else dimensions

    def next_size(self, done: int, part: Callable[[], Part], first: int) -> int:
        """How many more samples to take: all that are left, or what the target seems to need."""
        left = self.size - done
        if self.shortfall is None or not left:
            return left
        if not done:
            return min(first, left)
        shortfall = min(self.shortfall(part()), 2.0)
        if shortfall <= 1:
            return 0
        return min(
            left, math.ceil(done * min(max(_OVERSHOOT * shortfall**2 - 1, _LEAST_GROWTH), 1.0))
        )


@dataclass
class Outcome:
    """`searched` and `scouting` are as in `Record`."""

    part: Part
    caveats: list[Caveat] = field(default_factory=list)
    history: dict[str, Array] = field(default_factory=dict)
    searched: list[int] | None = None
    scouting: Scouting | None = None


#: An algorithm: from a margin, a weighted sample of its failures.
Sampler = Callable[[Job], Outcome]
