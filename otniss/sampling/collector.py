"""Plain sampling, and the way from evaluated points to a weighted sample."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np

from .._arrays import Array, log_sum
from ..densities.density import Density, Design
from ..densities.weighted_sample import WeightedSample
from ..estimation.parts import Part
from ..estimation.search import search_of
from ..estimation.weights import Weights, heaviest_weight
from .job import OVERHEAD, Job, Outcome, most_kept

#: Errors need a spread between units, and the jackknife one more.
FEWEST_POINTS = 4
_SHOWN = 4096
#: For other thresholds, the least margins are kept: about so many points, or so many numbers.
_GRADED_POINTS, _GRADED_VALUES = 50_000, 1_000_000
_STAGE_VALUES = 1 << 22


def resolution(density: Density, sample: WeightedSample) -> float:
    """The most that one of these points weighs anywhere in the box."""
    return heaviest_weight(density.structure.blocks, sample, density.structure.space.probes(16))


def part_of(density: Density, sample: WeightedSample, **others: Any) -> Part:
    return Part(sample, density.expansion, density.relaxation, **others)


def empty_part(density: Density) -> Part:
    """The part of a run that was stopped before it knew anything."""
    none = np.empty(0, int)
    sample = density.weigh(np.empty((0, density.dimension)), np.empty(0), none, FEWEST_POINTS, none)
    return part_of(density, sample, resolution=1.0)


class Collector:
    """Keeps, of the points of a design, only those that a result needs."""

    def __init__(self, job: Job, design: Design, graded: bool = False) -> None:
        self._job, self._design = job, design
        self._graded: list[Array] | None = [] if graded and job.graded else None
        self._graded_to = np.inf
        self.count = self._values = 0
        self._kept: dict[str, list[tuple[Array, Array, Array]]] = {}
        self._mostly_failing = False

    def add(self, u: Array, margins: Array, log_ratios: Array | None = None) -> None:
        """`log_ratios` is the standard normal density over the one that the points came from."""
        positions, failed = self.count + np.arange(len(u)), margins <= 0
        log_ratios = np.zeros(len(u)) if log_ratios is None else log_ratios
        if not self.count:
            self._mostly_failing = bool(failed.sum() > len(u) / 2) and np.allclose(log_ratios, 0)
        kinds = {
            "sample": failed,
            "undefined": margins == self._job.limit.undefined,
            "complement": ~failed & self._mostly_failing,
            "shown": positions < _SHOWN,
        }
        for kind, rows in kinds.items():
            self._kept.setdefault(kind, []).append((u[rows], log_ratios[rows], positions[rows]))
        if self._graded is not None:
            self._grade(self._graded, [u, log_ratios, positions, margins])
        self.count += len(u)
        self._values += sum(int(rows.sum()) for rows in kinds.values()) * (u.shape[1] + OVERHEAD)
        if self._values > most_kept() and self.count < self._job.size:
            self._job.control.halt("its failed points filled the memory that a run may take")

    def _grade(self, kept: list[Array], new: list[Array]) -> None:
        rows = new[3] <= self._graded_to
        new = [column[rows] for column in new]
        new = [np.concatenate(pair) for pair in zip(kept, new)] if kept else new
        if len(new[3]) > (most := min(_GRADED_POINTS, _GRADED_VALUES // new[0].shape[1])):
            self._graded_to = np.nextafter(np.partition(new[3], most)[most], -np.inf)
        rows = new[3] <= self._graded_to
        self._graded = [column[rows] for column in new]

    def part(self) -> Part:
        density = self._job.density
        if self.count < FEWEST_POINTS:
            return empty_part(density)

        def weigh(u: Array, log_ratios: Array, rows: Array, *values: Array) -> WeightedSample:
            units, unit_count, log_coefficients = self._design.units(self.count, rows)
            return density.weigh(u, log_coefficients + log_ratios, units, unit_count, rows, *values)

        def weighed(kind: str) -> WeightedSample:
            return weigh(*map(np.concatenate, zip(*self._kept[kind])))

        return part_of(
            density,
            weighed("sample"),
            complement=weighed("complement") if self._mostly_failing else None,
            undefined=weighed("undefined"),
            resolution=resolution(density, weighed("shown")),
            graded=weigh(*self._graded) if self._graded else None,
            graded_to=float(self._graded_to),
        )


def glimpse(job: Job, part: Callable[[], Part], word: str = "about") -> str:
    """The rough bounds of Pf so far; nothing for moments."""
    structure, sample = job.density.structure, None if job.control.reason else part().sample
    if sample is None or not len(sample) or sample.factors.ndim > 1:
        return ""
    step = len(sample) // _SHOWN + 1
    weights = Weights(structure.blocks, sample.take(slice(None, None, step)))
    thetas = search_of(structure, weights, log_sum).rough_extremes()
    low, high = np.minimum(np.exp(Weights(structure.blocks, sample).at(thetas)) @ sample.factors, 1)
    return f"Pf {word} [{low:.2g}, {high:.2g}]"


def in_stages(
    job: Job, done: Callable[[], int], part: Callable[[], Part], stage: Callable[[int], None]
) -> None:
    """Call `stage` with numbers of points to add, until the size, the target or a limit is met."""
    most = max(_STAGE_VALUES // job.density.dimension, job.control.block_size or 1)
    with job.control.stoppable():
        while not job.control.reason and (count := min(job.next_size(done(), part, 256), most)):
            stage(count)
            job.control.report(done() / job.size, f"{done()} samples", lambda: glimpse(job, part))


def leading_values(job: Job, u: Array, done: int) -> Array:
    """The model at as many of the points as the limits allow, with progress along the way."""
    return job.limit.some(
        job.density.physical(u), after=lambda count: job.control.report((done + count) / job.size)
    )


_PIECES = 10


def plain_sampling(job: Job) -> Outcome:
    design = job.design(job.density.dimension)
    collector = Collector(job, design, graded=True)

    def stage(count: int) -> None:
        u = design.draw(count)
        # A line of progress has bounds to show after each piece.
        for piece in np.array_split(
            u, _PIECES if job.control.cuts_batches(count // _PIECES) else 1
        ):
            margins = leading_values(job, piece, collector.count)
            collector.add(piece[: len(margins)], margins)
            job.control.report(collector.count / job.size, "", lambda: glimpse(job, collector.part))
        job.observer(u, 0.0)

    in_stages(job, lambda: collector.count, collector.part, stage)
    return Outcome(collector.part())
