"""What an algorithm is given, what it gives back, and how much memory it may take."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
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

#: The most floats that a run draws.
MAX_DRAWN_VALUES = 500_000_000
#: The most floats that a run keeps, for each 8 GB of memory.
_KEPT_PER_8_GB = 40_000_000
#: The floats that a point takes beside its inputs: an output, a weight and labels.
POINT_OVERHEAD = 4
#: A run with a target error aims at this multiple of the size that it seems to need.
_OVERSHOOT = 1.1
#: The least share by which such a run grows at a time.
_MIN_GROWTH = 0.25


def cgroup_limits(membership: Path, root: Path) -> list[int]:
    """The memory limits, in bytes, of this process's control groups and of those above them.

    A batch queue sets those for a job.
    """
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
    """The memory that this process may take, in bytes; 8 GB if that is unknown."""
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
def max_kept_values() -> int:
    """The most floats that a run keeps on this machine."""
    return int(min(_KEPT_PER_8_GB * max(_available() // 8e9, 1), MAX_DRAWN_VALUES))


def refuse_discrete(method: str, discrete_inputs: Sequence[str]) -> None:
    if discrete_inputs:
        raise ValueError(
            f"{method} needs continuous inputs, and {discrete_inputs[0]!r} is discrete; use "
            "ImpreciseSubsetSimulation or ImpreciseMonteCarlo"
        )


@dataclass(frozen=True)
class Job:
    """One simulation to run.

    Attributes
    ----------
    limit
        The margin at physical points: the model's, or a surrogate's.
    shortfall
        The error of a result divided by its target error, if there is a target.
    observer
        Is called with the standard points that decide the result, and their threshold.
    failures
        Physical points that are known to fail.
    graded
        Whether to keep points for other thresholds, if the algorithm can.
    expected
        For a run at one bound, about the probability that will be found; else 1.
    skip_scouts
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
    skip_scouts: bool = False

    @property
    def control(self) -> Control:
        return self.limit.control

    @property
    def thetas(self) -> Array:
        """The θ to check a run at: the bound that it is for, or else points around the box."""
        return (
            self.density.structure.space.probes(16) if self.expected == 1 else self.density.probes
        )

    def margins(self, u: Array, tolerant: bool = False) -> Array:
        """The margins at standard points. If `tolerant`, an error of the model gives NaN."""
        u = np.clip(u, 1 - LARGEST_SCORE, LARGEST_SCORE - 1)  # Beyond, an input may be infinite.
        return self.limit(self.density.physical(u), tolerant) if len(u) else np.empty(0)

    def design(self, dimension: int, widened: int = 0, size: int | None = None) -> Design:
        """See `Design`. Joint sampling is never widened, so that it stays as published."""
        widened = 0 if self.density.name == "joint" else widened
        return Design(
            self.scheme, dimension, self.size if size is None else size, self.rng, widened
        )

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
        growth = min(max(_OVERSHOOT * shortfall**2 - 1, _MIN_GROWTH), 1.0)
        return min(left, math.ceil(done * growth))


@dataclass
class Outcome:
    """The result of a job. Each field goes into the `Record` under the same name."""

    part: Part
    caveats: list[Caveat] = field(default_factory=list)
    history: History = field(default_factory=History)  # type: ignore[assignment]
    searched: list[int] | None = None
    scouting: Scouting | None = None


#: An algorithm: from a margin, a weighted sample of its failures.
Sampler = Callable[[Job], Outcome]
