"""The course of one line sampling run."""

from __future__ import annotations

import math

import numpy as np

from ..._typing import Array
from ...model.control import Stop
from ...results.record import Part
from ..design_point import DesignPoint
from ..job import Job
from ..regions import Regions
from ..tally import FEWEST_POINTS, empty_part
from .bundle import NUMERICAL_ERROR, PILOTS, Bundle, part_from, solve
from .roots import Line

_DRAWN_LINES = 40


class LineRun:
    """Solves the lines of all the directions in waves, each of which starts from the last."""

    def __init__(self, job: Job, given: list[Array], three_points: bool) -> None:
        self.job, self.regions, self._three_points = job, Regions(job), three_points
        self.bundles: list[Bundle] = []
        self.tolerance = NUMERICAL_ERROR
        with job.control.stoppable():
            self._aim(given)
            while count := job.next_size(self.done * len(self.bundles), self.part, 64) // len(
                self.bundles
            ):
                self._stage(count)
            if three_points:
                self._check_three_points()

    @property
    def done(self) -> int:
        """The lines of each direction."""
        return len(self.bundles[0].lines) if self.bundles else 0

    def _aim(self, given: list[Array]) -> None:
        """A given direction takes its β from the line through the origin."""
        job, regions = self.job, self.regions
        lines = [Line(-1.25, 7.5) for _ in given]
        if given:
            directions = job.density.padded(np.array(given))
            solve(job, 0 * directions, directions, [line.survey() for line in lines])
        betas = [max(line.segments[0][0], line.low) if line.segments else 7.5 for line in lines]
        regions.find([DesignPoint(*pair) for pair in zip(given, betas)])
        if not regions.points:
            regions.points = [DesignPoint(np.eye(job.density.inputs)[0], 0.0)]
        if len(regions.points) * FEWEST_POINTS > job.size:
            del regions.points[job.size // FEWEST_POINTS :]
            regions.doubts.append("there are too few lines for all the design points")
        each = job.size // len(regions.points)
        self.bundles = [Bundle(job, regions, point, each) for point in regions.points]

    def _stage(self, count: int) -> None:
        control, goal = self.job.control, self.done + count
        for bundle in self.bundles:
            bundle.reserve(count)
        each = 12.0
        while self.done < goal:
            # A wave that the budget cut short would be lost, so size it to what is left.
            affordable = control.remaining / (1.25 * each * len(self.bundles) * self.job.limit.cost)
            wave = int(min(goal - self.done, 5 * self.done or PILOTS, max(affordable, 0)))
            if wave < (1 if self.done else FEWEST_POINTS):
                control.exhaust()
                raise Stop
            before = control.calls
            self._wave(wave)
            spent = (control.calls - before) / (wave * len(self.bundles) * self.job.limit.cost)
            each = max(spent, 3.0)
            lines = self.done * len(self.bundles)
            control.report(lines / self.job.size, f"{lines} lines")

    def _wave(self, count: int) -> None:
        taken = [bundle.take(count) for bundle in self.bundles]
        searches = [b.searches(*own, self._three_points) for b, own in zip(self.bundles, taken)]
        self._solve([origins for origins, _ in taken], searches)
        for bundle, own in zip(self.bundles, taken):
            bundle.keep(*own)
        alarmed = (
            []
            if self._three_points
            else [b for b in self.bundles if not b.wary and b.unsafe_to_follow()]
        )
        for bundle in alarmed:
            bundle.wary = True
        if alarmed:
            again = [
                [i for i, line in enumerate(b.lines) if b.wary and not line.surveyed]
                for b in self.bundles
            ]
            self._solve(
                [bundle.origins[rows] for bundle, rows in zip(self.bundles, again)],
                [
                    [bundle.lines[i].survey() for i in rows]
                    for bundle, rows in zip(self.bundles, again)
                ],
            )

    def _solve(self, origins: list[Array], searches: list[list]) -> None:
        directions = np.repeat([b.direction for b in self.bundles], list(map(len, origins)), axis=0)
        solve(self.job, np.vstack(origins), directions, [s for own in searches for s in own])

    def _check_three_points(self) -> None:
        """Solve a few lines properly, and count the difference as error."""
        pairs = [
            [(line, Line(line.low, line.high)) for line in b.lines[:PILOTS]] for b in self.bundles
        ]
        searches = [[exact.survey() for _, exact in own] for own in pairs]
        self._solve([bundle.origins[:PILOTS] for bundle in self.bundles], searches)
        rough, exact = np.array([[_mass(line) for line in pair] for own in pairs for pair in own]).T
        self.tolerance += abs(rough - exact).sum() / max(exact.sum(), rough.sum(), 1e-300)

    def part(self) -> Part:
        if self.done < FEWEST_POINTS:
            return empty_part(self.job.density)
        return part_from(self.job, self.bundles, self.regions.origin <= 0, self.tolerance)

    def history(self) -> dict[str, Array]:
        density, rows, paths = self.job.density, [], []
        for index, bundle in enumerate(self.bundles):
            owners, t = bundle.roots()
            u = bundle.origins[owners] + t[:, None] * bundle.direction
            self.job.witness(u, 0.0)
            if len(t):
                labels = [index * self.done + owners, np.full(len(t), index), t]
                rows.append(np.column_stack([*labels, density.physical(u)]))
            for origin, line in zip(
                bundle.origins[: _DRAWN_LINES // len(self.bundles)], bundle.lines
            ):
                steps = np.linspace(max(line.low, 0), line.high, 17)[:, None]
                paths += (
                    [density.physical(origin + steps * bundle.direction)]
                    if density.inputs == 2
                    else []
                )
        directions = [bundle.direction[: density.inputs] for bundle in self.bundles]
        return {
            "directions": np.array(directions or [np.zeros(density.inputs)]),
            "roots": np.vstack([np.empty((0, 3 + density.inputs)), *rows]),
            "paths": np.array(paths).reshape(-1, 17, 2),
        }


def _mass(line: Line) -> float:
    root = math.sqrt(2)
    return sum(math.erfc(start / root) - math.erfc(end / root) for start, end in line.segments)
