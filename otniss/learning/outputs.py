"""Learning whole outputs, for their moments and CDFs: there is no boundary to aim at."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import softmax

from .._arrays import resample
from .._caveats import Kind
from .._typing import Array
from ..densities.density import Density
from ..densities.designs import Design, scrambled_sobol
from ..densities.doubt import REALISATIONS
from ..estimation.record import Record
from ..estimation.weights import Weights
from ..kriging import metamodel, validation
from ..kriging.fitting import Fitter, distinct_rows
from ..kriging.noise import twin
from ..kriging.process import NUGGET, SampledProcess
from ..kriging.scaling import input_scalings
from ..kriging.surrogate import Surrogate, credence
from ..model.control import Stop
from ..model.limit_state import Evaluator
from .criteria import most_informative
from .misclassification import normal_draws, votes
from .options import CRITERIA, MOST_TRAINING_POINTS, Options, step_size
from .training import first_points

_POOL, _ANCHORS = 2048, 200
#: Learning stops once the root mean square of the doubt is below this share of the output's
#: deviation, at every θ, and so many further steps have left it there.
_ENOUGH, _CONFIRMATIONS = 0.02, 3
#: A call confirms a surrogate if it lies within this many times that share of its prediction.
_SURPRISE = 4.0


class _Output:
    """The candidate surrogates of one output, less its median."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.centre = fitter, 0.0
        self.candidates: list[Surrogate] = []

    def fit(self, x: Array, y: Array) -> None:
        self.centre = float(np.median(y))
        rows = distinct_rows(self.fitter.scalings[0](x))
        self.candidates = self.fitter.fit(x[rows], y[rows] - self.centre)

    def mean(self, x: Array) -> Array:
        return self.centre + self.candidates[0].margins(x)

    def doubts(self, x: Array) -> Array:
        """The variance about `mean`, in the output's units, between the candidates as well."""
        best, squares = self.candidates[0].margins(x), np.zeros(len(x))
        for candidate, say in zip(self.candidates, credence(self.candidates)):
            if say:
                mean, sigma = candidate.predict(x)
                ends = candidate.output.inverse(np.array([mean - sigma, mean + sigma]))
                squares += say * ((ends - best) ** 2).mean(axis=0)
        return squares

    def paths(self, anchors: Array, rng: np.random.Generator) -> Callable[[Array], Array]:
        """Posterior paths as functions, a column each: drawn at `anchors`, and smooth between."""
        voters, processes = rng.permutation(votes(self.candidates)), {}
        for index in np.unique(voters):
            fits = self.candidates[index]
            kernel = ot.CovarianceModel(fits.process.covariance)
            kernel.setNuggetFactor(NUGGET)
            departures = normal_draws(fits.covariance(anchors), (voters == index).sum(), rng).T
            processes[index] = SampledProcess(
                fits.inputs(anchors), departures, kernel, None, 1.0, 0.0
            )

        def at(x: Array) -> Array:
            table = np.empty((len(x), REALISATIONS))
            for index, process in processes.items():
                z = (fits := self.candidates[index]).inputs(x)
                scaled = (fits.mean(x) + process.mean(z))[:, None] + process.shifts(z)
                table[:, voters == index] = fits.output.inverse(scaled)
            return self.centre + table

        return at


class OutputLearner:
    """`density` covers the whole box. `x` and `y` start as the calls that are given."""

    def __init__(
        self,
        options: Options,
        model: Evaluator,
        density: Density,
        x: Array,
        y: Array,
        rng: np.random.Generator,
    ) -> None:
        self._options, self._model, self._density, self._rng = options, model, density, rng
        self.x, self.y, self._asked, self._calm = x, y, x[:0], 0
        self._scaled = (scalings := input_scalings(density))[0]
        fitters = (Fitter(scalings, *options.process) for _ in y.T)
        self._outputs = [_Output(fitter) for fitter in fitters]
        self._enough = _ENOUGH * options.threshold / CRITERIA["mass"]
        design, structure = (
            Design(scrambled_sobol, density.dimension, _POOL, rng, 4),
            density.structure,
        )
        u, rows = design.draw(_POOL), np.arange(_POOL)
        pool = density.weigh(u, design.narrowing(u), rows, _POOL, rows)
        self._population = pool.points
        self._shares = softmax(
            Weights(structure.blocks, pool).at(structure.space.probes(16)), axis=1
        )

    def state(self) -> dict[str, Any]:
        return {"points": self._asked.tolist(), "calm": self._calm}

    def _add(self, points: Array, tolerant: bool = False) -> None:
        self._asked = np.vstack([self._asked, points])
        values = self._model.some(points, tolerant).reshape(-1, self.y.shape[1])
        for row in np.flatnonzero(np.isinf(values).any(axis=1)):
            raise ValueError(
                f"an output is infinite at {points[row].tolist()}, so Kriging cannot learn it"
            )
        rows = np.flatnonzero(~np.isnan(values).any(axis=1))
        self.x, self.y = np.vstack([self.x, points[rows]]), np.vstack([self.y, values[rows]])
        if len(values) < len(points):
            raise Stop

    def learn(self, state: dict[str, Any] | None) -> None:
        """`state` is that of an earlier attempt with an external model."""
        options, control, inputs = self._options, self._model.control, self._density.inputs
        with control.stoppable():
            if state is not None and state["points"]:
                self._calm = state.get("calm", 0)
                self._add(np.array(state["points"]), tolerant=True)
            if len(self._asked) < 3:
                size = -(-(options.initial or 2 * inputs + 4) // options.batch) * options.batch
                self._add(first_points(size, self._density, self.x, self._rng))
            while self._step():
                if len(self.x) >= MOST_TRAINING_POINTS:
                    control.halt(f"the limit of {MOST_TRAINING_POINTS} training points was reached")
        if len(self.x) < 3:
            raise RuntimeError(f"the run stopped before it had a result, as {control.reason}")
        if control.reason:
            self._fit()

    def _fit(self) -> None:
        for output, y in zip(self._outputs, self.y.T):
            output.fit(self.x, y)

    def _spreads(self, output: _Output) -> Array:
        """The output's deviation at each θ, and at least its noise and its rounding."""
        mean, best = output.mean(self._population) - output.centre, output.candidates[0]
        variances = self._shares @ mean**2 - (self._shares @ mean) ** 2
        floor = best.noise * best.output.size / self._enough / 3 + 1e-6 * best.output.size
        return np.sqrt(np.maximum(variances, floor**2))

    def _step(self) -> bool:
        """Whether it called the model."""
        self._fit()
        for output, y in zip(self._outputs, self.y.T):
            if output.fitter.wants_twin and self._options.batch == 1:
                self._add(twin(self.x, y - output.centre, self._scaled.spread, self._rng))
                return True
        spreads = [self._spreads(output) for output in self._outputs]
        risks = [
            self._shares * output.doubts(self._population) / spread[:, None] ** 2
            for output, spread in zip(self._outputs, spreads)
        ]
        worst = int(np.argmax([risk.sum(axis=1).max() for risk in risks]))
        doubt = float(np.sqrt(risks[worst].sum(axis=1).max()))
        self._model.control.report(
            min(self._enough / max(doubt, 1e-9), 1), f"Kriging's relative error is {doubt:.1%}"
        )
        self._calm = self._calm if doubt < self._enough else 0
        if self._calm >= _CONFIRMATIONS:
            return False
        points = self._pick(self._outputs[worst].candidates[0], risks[worst].sum(axis=0))
        self._calm += len(points) * (doubt < self._enough)
        expected = np.column_stack([output.mean(points) for output in self._outputs])
        self._add(points)
        slack = _SURPRISE * self._enough * np.max(spreads, axis=1)
        self._calm *= bool((abs(self.y[-len(points) :] - expected) < slack).all())
        return True

    def _pick(self, surrogate: Surrogate, risks: Array) -> Array:
        rows, shares = resample(risks + 1e-300, self._rng)
        x, batch = self._population[rows], self._options.batch
        count = batch if self._calm else step_size(len(self.x) - x.shape[1], batch)
        points = x[most_informative(surrogate.covariance(x), shares, count, False, surrogate.noise)]
        return points[distinct_rows(self._scaled(points))]

    def means(self, x: Array) -> Array:
        return np.column_stack([output.mean(x) for output in self._outputs])

    def with_paths(self) -> Callable[[Array], Array]:
        """Gives the outputs, and after them the same columns again for each posterior path."""
        anchors = np.vstack([self.x, self._population[:_ANCHORS]])
        anchors = anchors[distinct_rows(self._scaled(anchors))]
        paths = [output.paths(anchors, self._rng) for output in self._outputs]
        return lambda x: np.hstack(
            [self.means(x), np.stack([path(x) for path in paths], axis=2).reshape(len(x), -1)]
        )

    def annotated(self, record: Record) -> Record:
        names, best = record.subject["outputs"], [output.candidates[0] for output in self._outputs]
        centres = [output.centre for output in self._outputs]
        checks, arrays = validation.reported(best, [(n, 1.0, c) for n, c in zip(names, centres)])
        kriging, numbers = metamodel.describe_all(best)
        constant = [Kind.CONSTANT_OUTPUT(name=n) for n, y in zip(names, self.y.T) if not np.ptp(y)]
        return replace(
            record,
            history={
                **record.history,
                "training": np.hstack([self.x, self.y]),
                **arrays,
                **numbers,
            },
            caveats=record.caveats + constant,
            on_kriging=True,
            surrogate=best,
            metamodel={"members": kriging, "centres": centres},
            validations=checks,
        )
