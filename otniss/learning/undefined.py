"""The inputs at which the model has no value, as far as the calls of Kriging tell."""

from __future__ import annotations

from ..densities.designs import scrambled_sobol
from ..densities.weighted import WeightedSample
from ..kriging.classifier import Classifiers
from ..kriging.fitting import distinct_rows
from ..kriging.scaling import OutputScaling
from ..kriging.surrogate import Surrogate
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import unlimited
from ..samplers.chains.kernels import ConditionalSampling
from ..samplers.chains.levels import SubsetRun
from ..samplers.job import Job
from .training import TrainingSet

#: The subset simulation of a region that counts as safe: a level's size and share, the last level.
_LEVELS = 4000, 0.1, 1e-16


def undefined_sample(
    training: TrainingSet, tree: Tree, job: Job, failed: WeightedSample
) -> WeightedSample | None:
    """Under `job`'s density. A region that counts as failed is a part of the `failed` sample."""
    if not (undefined := training.undefined(tree)).any():
        return None
    fails, rows = training.undefined_fails, distinct_rows(training.scaled(training.x))
    z, inside = training.scaled(training.x[rows]), undefined[rows]
    if inside.all() or not inside.any():
        return failed if fails and inside.all() else None
    region = Surrogate(Classifiers().fit(z, inside)[0][0], training.scaled, OutputScaling(1.0))
    if fails:
        return failed.take(region.mean(failed.points) <= 0)
    size, share, least = _LEVELS
    job = Job(unlimited(region.mean, Control()), job.density, job.rng, size, scrambled_sobol)
    return SubsetRun(job, ConditionalSampling(job), share, least).part().sample
