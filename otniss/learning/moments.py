"""Active learning of whole outputs, for their moments and CDFs: there is no boundary to aim at."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Callable

import numpy as np
from scipy.special import softmax

from .._arrays import Array
from .._caveats import Kind
from ..densities.density import Density, Design, scrambled_sobol
from ..densities.weighted_sample import REALISATIONS
from ..estimation.records import Record
from ..estimation.weights import Weights
from ..kriging.gaussian_process import Process
from ..kriging.selection import Fitter, distinct_rows, replicate
from ..kriging.system_surrogate import Surrogate
from ..model.limit_state import Evaluator
from .calls import Calls
from .history import with_surrogate
from .learner import Learner
from .settings import Options
from .surrogate_error import normal_draws

#: Number of points on which the error is measured, and among which calls are picked.
_POOL_SIZE = 2048


@dataclass(frozen=True)
class OutputAssessment:
    """`error` is twice the root mean square error of the output that is known worst, over its
    standard deviation, at the θ where that is greatest. `surrogate` is that output's, and `risks`
    is the part of the squared error at each of the points `x`."""

    error: float
    surrogate: Surrogate
    x: Array
    risks: Array

    def candidates(self) -> tuple[Array, Array]:
        return self.x, self.risks + 1e-300


class OutputCalls(Calls):
    def append(self, x: Array, table: Array) -> None:
        if (infinite := np.isinf(table).any(axis=1)).any():
            point = x[infinite][0].tolist()
            raise ValueError(f"an output is infinite at {point}, so Kriging cannot learn it")
        whole = ~np.isnan(table).any(axis=1)
        super().append(x[whole], table[whole])


class OutputLearner(Learner[OutputAssessment]):
    """`density` covers the whole box. `x` and `y` are the calls that are given."""

    def __init__(
        self,
        options: Options,
        model: Evaluator,
        density: Density,
        x: Array,
        y: Array,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(options, OutputCalls(model, density, y.shape[1]), rng)
        self.calls.append(x, y)
        design = Design(scrambled_sobol, density.dimension, _POOL_SIZE, rng, 4)
        u = design.draw(_POOL_SIZE)
        rows = np.arange(_POOL_SIZE)
        pool = density.weigh(u, design.narrowing(u), rows, _POOL_SIZE, rows)
        structure = density.structure
        self._x = pool.points
        #: The weights of those points at each of a few θ.
        self._shares = softmax(Weights(structure.blocks, pool).at(structure.space.probes(16)), 1)
        self._fitter: Fitter | None = None

    def learn_outputs(self, state: dict[str, Any] | None) -> None:
        self.start(2 * self.calls.density.inputs + 4, state)
        if len(self.calls) < 3 or not self.learn(confirmations=3):
            reason = self.control.reason or self.unfinished
            raise RuntimeError(f"the run stopped before it had a result, as {reason}")

    def _assess(self, upto: int | None = None) -> Sequence[OutputAssessment]:
        calls = self.calls
        rows = np.flatnonzero(distinct_rows(calls.scaled(calls.x[:upto])))
        if self._fitter is None:
            self._centres = np.median(calls.table, axis=0)
            kernel = self.options.kernel(calls.density.inputs)
            self._fitter = Fitter(calls.features, -self._centres, kernel)
        y = calls.table[rows] - self._centres
        # The outputs that are not constant take turns to calibrate the variance.
        varying = np.flatnonzero(np.ptp(y, axis=0) > 1e-12 * abs(self._centres))
        turns = np.resize(varying if len(varying) else [0], len(rows))
        self._fit = fit = self._fitter.fit(calls.x[rows], y, turns)
        mean, sigma = fit.predict(fit.features(self._x))
        values = fit.warps.inverse(mean)
        squares = ((fit.warps.inverse(mean + sigma) - fit.warps.inverse(mean - sigma)) / 2) ** 2
        variances = self._shares @ values**2 - (self._shares @ values) ** 2
        # An output is not learned more closely than its noise or its rounding allows.
        noise = fit.nugget_std if fit.noisy else 0.0
        floor = (16 * noise + 1e-4) * fit.warps.size + 1e-9 * abs(self._centres)
        variances = np.maximum(variances, floor**2)
        errors = 2 * np.sqrt(self._shares @ squares / variances).max(axis=0)
        worst = int(errors.argmax())
        risks = squares[:, worst] * (1 / variances[:, worst] @ self._shares)
        self.control.report(
            min(self.allowed_error / max(errors[worst], 1e-9), 1),
            f"Kriging's relative error is {errors[worst] / 2:.1%}",
        )
        return [OutputAssessment(errors[worst], Surrogate.of_column(fit, worst), self._x, risks)]

    def _test_points(
        self, assessments: Sequence[OutputAssessment], converged: bool
    ) -> tuple[Array, int]:
        calls = self.calls
        if self._fitter is None or not self._fitter.wants_replicate:
            return calls.no_points, 0
        margins = calls.table[:, 0] - self._centres[0]
        return replicate(calls.x, margins, calls.features.spread, self.rng), 0

    def with_posterior_draws(self) -> Callable[[Array], Array]:
        """A function that gives the outputs, and then the same columns for each draw of the
        posterior. A draw is made at some anchors, and is interpolated between them."""
        fit, process = self._fit, self._fit.process
        anchors = np.vstack([process.x, fit.features(self._x[:200])])
        anchors = anchors[distinct_rows(anchors)]
        departures = normal_draws(process.posterior(anchors), REALISATIONS, self.rng).T
        paths = Process(anchors, departures, process.kernel)

        def values(x: Array) -> Array:
            z = fit.features(x)
            shifts = np.c_[np.zeros(len(z)), paths.mean(z)][:, :, None] * process.amplitude
            outputs = self._centres + fit.warps.inverse(process.mean(z)[:, None] + shifts)
            return outputs.reshape(len(x), -1)

        return values

    def annotated(self, record: Record) -> Record:
        names, table = record.subject["outputs"], self.calls.table
        centres = self._centres.tolist()
        columns = list(range(len(names)))
        constant = [Kind.CONSTANT_OUTPUT(name=n) for n, y in zip(names, table.T) if not np.ptp(y)]
        record = record.with_kriging(training=np.hstack([self.calls.x, table]))
        record = replace(record, caveats=record.caveats + constant)
        surrogate = Surrogate([self._fit], dict(enumerate(columns)), [True, columns], ())
        outputs = [(i, 1.0, centres[i]) for i in columns]
        checked = {i: (names[i], 1.0, centres[i]) for i in columns}
        return with_surrogate(record, surrogate, outputs, checked)
