"""What an algorithm is given, and what it gives back."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Callable

import numpy as np

from .._arrays import Array
from .._caveats import Caveat
from ..densities.density import Density, Design, Scheme
from ..estimation.parts import Part
from ..estimation.records import History, Scouting
from ..laws.univariate.families import LARGEST_SCORE
from ..model.control import Control
from ..model.limit_state import Evaluator

#: The most numbers that a run draws, and of those the most that it keeps for each 8 GB.
MOST_VALUES, _KEPT_IN_8_GB = 500_000_000, 40_000_000
#: Beside its inputs, a point has an output, a weight and labels.
OVERHEAD = 4


def cgroup_limits(membership: Path, root: Path) -> list[int]:
    """Of this process's control groups and of those above them, as a queue sets for a job."""
    lines = membership.read_text().splitlines() if membership.is_file() else []
    groups = [PurePosixPath(line.split(":", 2)[-1]) for line in ["/", *lines]]
    paths = [
        root / hierarchy / folder.relative_to("/") / name
        for group in groups
        for folder in (group, *group.parents)
        for hierarchy, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
    ]
    texts = [path.read_text().strip() for path in paths if os.access(path, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def _available() -> float:
    """The least of the machine's memory and of the limits on this process; 8 GB if unknown."""
    try:
        import resource

        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        sizes += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    except (ImportError, ValueError, AttributeError):  # Windows has neither.
        return 8e9
    sizes += cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min(size for size in sizes if size > 0)


@lru_cache(maxsize=1)
def most_kept() -> int:
    return int(min(_KEPT_IN_8_GB * max(_available() // 8e9, 1), MOST_VALUES))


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
    history: History = field(default_factory=History)  # type: ignore[assignment]
    searched: list[int] | None = None
    scouting: Scouting | None = None


#: An algorithm: from a margin, a weighted sample of its failures.
Sampler = Callable[[Job], Outcome]
