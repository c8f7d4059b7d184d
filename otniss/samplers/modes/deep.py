"""A local run for a probability that is too small for levels."""

from __future__ import annotations

from ..collector import Collector
from ..design_points.mixture import Mixture
from ..job import Job, Outcome
from .search import ModeSearch


def around_design_points(job: Job) -> Outcome | None:
    """Plain importance sampling; None if the design points may be incomplete."""
    search = ModeSearch(job, job.size)
    with job.control.stoppable():
        search.find()
        if search.regions.points:
            design = job.design(job.density.dimension + 1)
            u, log_ratios = Mixture(job, search.regions).place(design.draw(job.size))
            collector = Collector(job, design, graded=True)
            collector.add(u, job.margins(u, True), log_ratios)
            outcome = search.outcome(collector.part())
            return None if outcome.caveats else outcome
    return None
