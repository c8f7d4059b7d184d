"""A local run for a probability that is too small for levels."""

from __future__ import annotations

from ..collector import Collector
from ..job import Job, Outcome
from .mixture import Mixture
from .regions import Regions


def around_design_points(job: Job) -> Outcome | None:
    """Plain importance sampling; None if the design points may be incomplete."""
    regions = Regions(job, depth=2.0)
    with job.control.stoppable():
        if not job.density.structure.discrete_variables():
            regions.find(tolerant=True)
        if regions.points and not regions.caveats:
            design = job.design(job.density.dimension + 1)
            u, log_ratios = Mixture(job, regions).place(design.draw(job.size))
            collector = Collector(job, design, graded=True)
            collector.add(u, job.margins(u, True), log_ratios)
            return Outcome(collector.part())
    return None
