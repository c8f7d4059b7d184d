"""Plain sampling from a job's density."""

from __future__ import annotations

import numpy as np

from .collector import Collector, glimpse, in_stages, leading_values
from .job import Job, Outcome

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
