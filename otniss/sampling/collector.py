"""From evaluated points to a weighted sample, and the loop of plain Monte Carlo sampling."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, Callable

import numpy as np

from .._arrays import Array, log_sum
from ..densities.density import Density, Design
from ..densities.weighted_sample import WeightedSample
from ..estimation.parts import Part
from ..estimation.search import search_of
from ..estimation.weights import Weights, heaviest_weight
from .job import POINT_OVERHEAD, Job, Outcome, max_kept_values

#: The smallest sample: a standard error needs a spread between units, and the jackknife one more.
MIN_SAMPLE_SIZE = 4
#: The number of points that serve for a rough figure: the resolution, or the bounds so far.
_ROUGH_POINTS = 4096
#: The most points that are kept for other thresholds.
_MAX_GRADED_POINTS = 50_000
#: The most floats in those points.
_MAX_GRADED_VALUES = 1_000_000
#: The most floats that are drawn at a time.
_MAX_STAGE_VALUES = 1 << 22
#: The number of pieces that a stage is cut into, so that progress can show bounds.
_PIECES = 10


def resolution(density: Density, sample: WeightedSample) -> float:
    """The largest weight of any of these points, anywhere in the box."""
    return heaviest_weight(density.structure.blocks, sample, density.structure.space.probes(16))


def part_of(density: Density, sample: WeightedSample, **others: Any) -> Part:
    return Part(sample, density.expansion, density.relaxation, **others)


def empty_part(density: Density) -> Part:
    """The part of a run that was stopped before it knew anything."""
    none = np.empty(0, int)
    sample = density.weigh(
        np.empty((0, density.dimension)), np.empty(0), none, MIN_SAMPLE_SIZE, none
    )
    return part_of(density, sample, resolution=1.0)


class Collector:
    """Keeps, of the points of a design, only those that a result needs."""

    def __init__(self, job: Job, design: Design, graded: bool = False) -> None:
        self._job = job
        self._design = design
        self.count = 0
        self._stored_values = 0
        #: For each kind of point, batches of (u, log-ratios, positions in the design).
        self._kept: dict[str, list[tuple[Array, Array, Array]]] = defaultdict(list)
        #: For other thresholds: the same columns and the margins, up to the margin `_graded_to`.
        self._graded: list[Array] | None = [] if graded and job.graded else None
        self._graded_to = np.inf
        self._mostly_failing = False

    def add(self, u: Array, margins: Array, log_ratios: Array | None = None) -> None:
        """Add points. `log_ratios` is the standard normal density over the one they came from."""
        positions = self.count + np.arange(len(u))
        failed = margins <= 0
        log_ratios = np.zeros(len(u)) if log_ratios is None else log_ratios
        if not self.count:
            self._mostly_failing = bool(failed.sum() > len(u) / 2) and np.allclose(log_ratios, 0)
        kinds = {
            "sample": failed,
            "undefined": margins == self._job.limit.undefined,
            "complement": ~failed & self._mostly_failing,
            "first": positions < _ROUGH_POINTS,
        }
        for kind, rows in kinds.items():
            self._kept[kind].append((u[rows], log_ratios[rows], positions[rows]))
            self._stored_values += int(rows.sum()) * (u.shape[1] + POINT_OVERHEAD)
        if self._graded is not None:
            self._graded = self._lowest(self._graded, [u, log_ratios, positions, margins])
        self.count += len(u)
        if self._stored_values > max_kept_values() and self.count < self._job.size:
            self._job.control.halt("its failed points filled the memory that a run may take")

    def _lowest(self, kept: list[Array], new: list[Array]) -> list[Array]:
        """The rows of both with the lowest margins, as many as there is room for."""
        rows = new[-1] <= self._graded_to
        columns = [column[rows] for column in new]
        if kept:
            columns = [np.concatenate(pair) for pair in zip(kept, columns)]
        u, *_, margins = columns
        room = min(_MAX_GRADED_POINTS, _MAX_GRADED_VALUES // u.shape[1])
        if len(margins) > room:
            self._graded_to = np.nextafter(np.partition(margins, room)[room], -np.inf)
        return [column[margins <= self._graded_to] for column in columns]

    def part(self) -> Part:
        density = self._job.density
        if self.count < MIN_SAMPLE_SIZE:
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
            resolution=resolution(density, weighed("first")),
            graded=weigh(*self._graded) if self._graded else None,
            graded_to=float(self._graded_to),
        )


def bounds_so_far(job: Job, part: Callable[[], Part], word: str = "about") -> str:
    """The rough bounds of Pf, for a line of progress. It is empty for moments."""
    if job.control.reason:
        return ""
    sample = part().sample
    if not len(sample) or sample.factors.ndim > 1:
        return ""
    structure = job.density.structure
    step = len(sample) // _ROUGH_POINTS + 1
    weights = Weights(structure.blocks, sample.take(slice(None, None, step)))
    thetas = search_of(structure, weights, log_sum).rough_extremes()
    low, high = np.minimum(np.exp(Weights(structure.blocks, sample).at(thetas)) @ sample.factors, 1)
    return f"Pf {word} [{low:.2g}, {high:.2g}]"


def in_stages(
    job: Job, done: Callable[[], int], part: Callable[[], Part], stage: Callable[[int], None]
) -> None:
    """Call `stage` with numbers of points to add, until the size, the target or a limit is met."""
    most = max(_MAX_STAGE_VALUES // job.density.dimension, job.control.block_size or 1)
    with job.control.stoppable():
        while not job.control.reason and (count := min(job.next_size(done(), part, 256), most)):
            stage(count)
            progress = done() / job.size
            job.control.report(progress, f"{done()} samples", lambda: bounds_so_far(job, part))


def leading_values(job: Job, u: Array, done: int) -> Array:
    """The model at as many of the points as the limits allow, with progress along the way."""
    return job.limit.some(
        job.density.physical(u), after=lambda count: job.control.report((done + count) / job.size)
    )


def plain_sampling(job: Job) -> Outcome:
    """Monte Carlo simulation from the job's density."""
    design = job.design(job.density.dimension)
    collector = Collector(job, design, graded=True)

    def stage(count: int) -> None:
        u = design.draw(count)
        pieces = _PIECES if job.control.cuts_batches(count // _PIECES) else 1
        for piece in np.array_split(u, pieces):
            margins = leading_values(job, piece, collector.count)
            collector.add(piece[: len(margins)], margins)
            progress = collector.count / job.size
            job.control.report(progress, "", lambda: bounds_so_far(job, collector.part))
        job.observer(u, 0.0)

    in_stages(job, lambda: collector.count, collector.part, stage)
    return Outcome(collector.part())
