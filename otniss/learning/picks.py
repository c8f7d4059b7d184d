"""The rule that picks calls: those that would remove most of the doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import resample
from .._typing import Array
from ..model.limit_state import unlimited
from ..samplers.job import Job, Sampler
from .criteria import PUBLISHED, most_informative
from .misclassification import Misclassification
from .model import Model
from .options import Options, step_size
from .population import InnerControl
from .training import TrainingSet

#: Of the most urgent points, so many compete for a batch.
_COMPETING = 300


class Picks:
    """Each method gives the points of one step, or None if no new point would help."""

    def __init__(
        self, options: Options, training: TrainingSet, model: Model, rng: np.random.Generator
    ) -> None:
        self._options, self._training, self._model, self._rng = options, training, model, rng

    def _batch(self, x: Array, risks: Array, lead: bool, margin: float = 0.0) -> Array:
        best = self._model.candidates[0].at(margin)
        size = step_size(len(self._training) - x.shape[1], self._options.batch)
        return x[most_informative(best.covariance(x), risks, size, lead, best.blur_at(x))]

    def in_doubt(self, risk: Misclassification, margin: float = 0.0) -> Array | None:
        x = risk.pool.points
        if not (risks := risk.risks * self._training.is_new(x)).any():
            return None
        rows, shares = resample(risks, self._rng)
        return self._training.distinct(self._batch(x[rows], shares, False, margin))

    def most_urgent(self, x: Array, urgency: Array) -> Array | None:
        """The most urgent point that is new, and others that add most to it."""
        rows = np.argsort(-urgency)[: 10 * _COMPETING]
        if not len(rows := rows[self._training.is_new(x[rows])][:_COMPETING]):
            return None
        return self._training.distinct(self._batch(x[rows], np.ones(len(rows)), True))

    def as_published(self, sampler: Sampler, job: Job) -> Array | None:
        """U, EFF or η on the algorithm's own points, level by level."""
        options, best = self._options, self._model.candidates[0]
        stages: list[tuple[Array, float]] = []
        limit = unlimited(best.mean, InnerControl())
        sampler(replace(job, limit=limit, observer=lambda u, level: stages.append((u, level))))
        for u, level in stages:
            x = job.density.physical(u) if len(u) else np.empty((0, job.density.inputs))
            mean, sigma = best.predict(x)
            rule = PUBLISHED[options.criterion]
            urgent = (
                urgency := rule(mean - level, sigma, options.threshold, options.tolerance)
            ) > 0
            if (
                urgent.any()
                and (points := self.most_urgent(x[urgent], urgency[urgent])) is not None
            ):
                return points
        return None
