"""The inputs at which the model has no value, as far as the calls of Kriging tell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..densities.doubt import with_doubt
from ..densities.weighted import WeightedSample
from ..kriging.classifier import Classifier
from ..kriging.fitting import distinct_rows
from ..kriging.surrogate import Surrogate
from ..model.events import Tree
from ..samplers.job import Job
from .calls import EventCalls
from .population import Population
from .surrogate_error import SurrogateError


def undefined_sample(
    calls: EventCalls, tree: Tree, job: Job, failed: WeightedSample
) -> WeightedSample | None:
    """Under `job`'s density, with the error that so few signs leave. A region that counts as
    failed is a part of the `failed` sample."""
    if not (undefined := calls.undefined(tree)).any():
        return None
    fails, rows = calls.limit.undefined < 0, distinct_rows(calls.scaled(calls.x))
    if undefined[rows].all() or not undefined[rows].any():
        return failed if fails and undefined[rows].all() else None
    region = Surrogate(
        [Classifier(calls.features).fit(calls.x[rows], undefined[rows])], {0: 0}, 0, ()
    )
    if fails:
        return failed.take(region.mean(failed.points) <= 0)
    population = Population(job.density, job.rng)
    population.search(region.branches, calls.standard[undefined], True)
    u, logs, _ = population.draw(region.mean, 8000)
    rows = np.arange(len(u))
    sample = job.density.weigh(u, logs, rows % 32, 32, rows)
    x, weights = sample.points, np.exp(logs[sample.sources])[None]
    judged = SurrogateError(region, x, weights, region.predict(x))
    inside = replace(sample.take(judged.shifted(np.ones(1)).mean(x) <= 0), values=None)
    if (paths := judged.paths(job.rng)) is None:
        return inside
    return with_doubt(
        inside,
        sample.take(paths[0]).scaled(
            np.log(paths[1] * judged.errors * judged.probabilities / judged.deviations)
        ),
        paths[2],
    )
