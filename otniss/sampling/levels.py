"""The levels of one subset simulation.

After Au and Beck, *Estimation of small failure probabilities in high dimensions by subset
simulation*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Callable

import numpy as np

from .._arrays import Array, effective_size
from ..densities.weighted_sample import WeightedSample, joined
from ..estimation.parts import Part
from ..estimation.quantities import deviation
from ..estimation.records import History
from .chains import Kernel
from .collector import MIN_SAMPLE_SIZE, Collector, bounds_so_far, empty_part, part_of, resolution
from .job import Job, max_kept_values

#: The most floats in the levels of a run that keeps them for other thresholds.
_MAX_GRADED_VALUES = 10_000_000
#: From states, the logarithm of the share of each that counts for the chains; see `Supplement`.
Share = Callable[[Array], Array]


@dataclass
class Level:
    """The states of one level: its chains, laid end to end."""

    u: Array
    margins: Array
    #: The first-level ancestor of each state.
    sources: Array
    #: The probability of the domain that the states are drawn from.
    probability: float
    #: Whether a state differs from the one before it.
    fresh: Array
    acceptance: float = 1.0
    threshold: float = 0.0

    @property
    def passed(self) -> Array:
        return self.margins <= self.threshold

    @property
    def passed_probability(self) -> float:
        """The probability of a margin at or below the threshold."""
        return self.probability * self.passed.mean()

    def distinct(self, rows: Array) -> tuple[Array, Array]:
        """The first row of each run of repeated states among `rows`, and its log-coefficient."""
        starts = np.flatnonzero(self.fresh)
        repeats = np.diff(starts, append=len(self.u))
        kept = rows[starts]
        return starts[kept], np.log(repeats[kept] * self.probability / len(self.u))


def next_threshold(margins: Array, share: float) -> float | None:
    """The margin that about `share` of the points reach; None if all are alike.

    With ties, the level keeps either all the tied points or none, whichever is nearer the share.
    """
    rank = max(math.ceil(share * len(margins) - 1e-9), 1) - 1
    value = np.partition(margins, rank)[rank]
    if value <= 0:
        return 0.0
    below = (margins < value).sum()
    within = (margins <= value).sum()
    if within < len(margins) and (not below or below * within <= (rank + 1) ** 2):
        return float(value)
    if not below:
        return None
    return float(np.nextafter(value, 0)) if margins[margins < value].max() > 0 else 0.0


def _grow(job: Job, kernel: Kernel, level: Level) -> Level | None:
    """The next level, from the seeds of this one. A stop keeps the chains as far as they got."""
    seeds = job.rng.permutation(np.flatnonzero(level.passed))
    states = [(level.u[seeds], level.margins[seeds])]
    with job.control.stoppable():
        kernel.begin(*states[0], level.sources[seeds], level.threshold)
        for done in range(len(seeds), job.size, len(seeds)):
            u, margins = states[-1]
            states.append(kernel.step(u[: job.size - done], margins[: job.size - done]))
    if len(states) == 1:
        return None
    chains = np.concatenate([np.arange(len(margins)) for _, margins in states])
    order = np.argsort(chains, kind="stable")
    u, margins = (np.concatenate(column)[order] for column in zip(*states))
    chains = chains[order]
    fresh = np.r_[True, (chains[1:] != chains[:-1]) | (u[1:] != u[:-1]).any(axis=1)]
    acceptance = (fresh.sum() - len(seeds)) / (len(u) - len(seeds))
    sources = level.sources[seeds][chains]
    return Level(u, margins, sources, level.passed_probability, fresh, acceptance)


class SubsetRun:
    """Runs the levels down to the event, unless a limit of the run or an `obstacle` stops it."""

    def __init__(self, job: Job, kernel: Kernel, share: float, min_probability: float) -> None:
        self._job = job
        self._design = job.design(job.density.dimension)
        self.levels: list[Level] = []
        self.obstacle = ""
        # Weights are slow where θ is drawn too. A chain's states are alike, so every third serves.
        self._thinning = 1 if job.density.dimension == job.density.inputs else 3
        u = self._design.draw(job.size)
        margins = job.limit.some(job.density.physical(u))
        if len(margins) < MIN_SAMPLE_SIZE:
            return
        count = len(margins)
        self._units, self._unit_count, _ = self._design.units(count)
        level: Level | None = Level(u[:count], margins, np.arange(count), 1.0, np.ones(count, bool))
        with job.control.stoppable():
            while level is not None:
                self.levels.append(level)
                self._make_room()
                level = self._next(level, kernel, share, min_probability)
        if self.levels:
            self.levels[-1].threshold = 0.0

    def _make_room(self) -> None:
        """Where memory is short, drop the states of the levels between the first and the last."""
        for level in self.levels[1:-1]:
            if sum(each.u.size for each in self.levels) > 2 * max_kept_values():
                level.u = np.empty((len(level.u), 0))

    def _next(
        self, level: Level, kernel: Kernel, share: float, min_probability: float
    ) -> Level | None:
        """Set the threshold of a level, and return the next; None if this is the last."""
        job = self._job
        threshold = next_threshold(level.margins, share)
        job.observer(level.u[level.fresh], threshold or 0.0)
        if threshold == 0 or job.control.reason:
            return None
        if threshold is None:
            self.obstacle = "the output is the same at every point of a level"
            return None
        level.threshold = threshold
        if level.passed_probability < min_probability * (1 - 1e-9):
            self.obstacle = f"the levels reached the minimum probability of {min_probability:g}"
            return None
        start = np.median(self.levels[0].margins)
        progress = 1 - threshold / start if threshold < start < np.inf else 0.0
        job.control.report(
            progress,
            f"level {len(self.levels)} ends at a margin of {threshold:.4g}",
            lambda: bounds_so_far(job, lambda: Part(self.weighed(level, level.passed)), "below"),
        )
        return _grow(job, kernel, level)

    def weighed(
        self, level: Level, rows: Array, log_share: Share | None = None, graded: bool = False
    ) -> WeightedSample:
        """The weighted sample of some rows of a level; with their margins if `graded`."""
        first, log_coefficients = level.distinct(rows)
        if log_share is not None:
            log_coefficients = log_coefficients + log_share(level.u[first])
        sources = level.sources[first]
        margins = level.margins[first] if graded else None
        return self._job.density.weigh(
            level.u[first],
            log_coefficients,
            self._units[sources],
            self._unit_count,
            sources,
            margins,
        )

    def _graded(self, log_share: Share | None) -> WeightedSample | None:
        """The sample for other thresholds, in which each level stands for the margins between its
        threshold and the one before."""
        sizes = [level.u.size for level in self.levels]
        if not self._job.graded or not all(sizes) or sum(sizes) > _MAX_GRADED_VALUES:
            return None
        *earlier, last = self.levels
        strata = [self.weighed(last, np.ones(len(last.u), bool), log_share, True)]
        for level in earlier:
            rows = ~level.passed & self.thinned(level)
            strata.append(self.weighed(level, rows, log_share, True).scaled(np.log(self._thinning)))
        return joined(strata)

    def thinned(self, level: Level) -> Array:
        """The rows of a level that serve where all would be too slow."""
        return np.cumsum(level.fresh) % self._thinning == 0

    def part(self, log_share: Share | None = None, graded: bool = True) -> Part:
        """The LESS and GESS estimators: the failed points of the last level, reweighted."""
        job = self._job
        if not self.levels:
            return empty_part(job.density)
        first, last = self.levels[0], self.levels[-1]
        if last is first:
            collector = Collector(job, self._design, graded=True)
            collector.add(first.u, first.margins)
            return collector.part()
        sample = self.weighed(last, last.passed, log_share)
        if len(sample):
            seen, trials = sample, 1.0
        else:  # With no failure, the chains of one ancestor count as a single trial.
            seen = self.weighed(last, np.ones(len(last.u), bool))
            trials = effective_size(np.bincount(last.sources)) / len(last.u)
        if job.limit.undefined < 0:
            undefined = self.weighed(last, last.margins == job.limit.undefined, log_share)
        else:  # Chains avoid what counts as safe, so only the first level measures that.
            undefined = self.weighed(first, first.margins == job.limit.undefined)
        return part_of(
            job.density,
            sample,
            undefined=undefined,
            resolution=min(resolution(job.density, seen) / trials, 1.0),
            graded=self._graded(log_share) if graded else None,
            graded_to=np.inf,
        )

    def history(self, keep_sample: bool) -> History:
        levels = self.levels
        counts = [np.bincount(self._units[each.sources[each.passed]]) for each in levels]
        history: History = {
            "thresholds": np.array([level.threshold for level in levels]),
            "probabilities": np.array([level.passed_probability for level in levels]),
            "variations": np.array(
                [deviation(c, self._unit_count) / max(c.sum(), 1) for c in counts]
            ),
        }
        if keep_sample and levels and all(level.u.size for level in levels):
            u = np.concatenate([level.u[level.fresh] for level in levels])
            states = np.cumsum(np.concatenate([level.fresh for level in levels])) - 1
            history["inputs"] = self._job.density.physical(u)[states]
            history["margins"] = np.concatenate([level.margins for level in levels])
            history["steps"] = np.repeat(np.arange(len(levels)), [len(level.u) for level in levels])
        return history
