"""Seeded problems shaped as solvers are: one call returns the utilisations of many checks.

`tests.solver_models` has the models. Here each gets its limits, its box and its events, and its
true bounds from `tests.design_points`.
"""

import itertools
from functools import cached_property, partial

import numpy as np
import openturns as ot

from otniss import ImpreciseDistribution
from tests import design_points
from tests.oracles import event_of, joint
from tests.solver_models import FAMILIES, pile


class Solver:
    """Problem number `seed`. Without a `family`, they take turns.

    At the centre of the box, the worst check has about the index `beta`. One to three parameters
    are imprecise, each the mean or the standard deviation of an input of its own.
    """

    def __init__(self, seed, beta=None, family=None):
        rng = np.random.default_rng([31, seed])
        self.seed, self.family = seed, family or FAMILIES[seed % len(FAMILIES)]
        self.model, drawn = self.family(rng), rng.uniform(3.7, 4.7)
        self.beta, self.size = beta or drawn, len(self.model.inputs)
        self.parameters = self._draw_parameters(rng)
        self._centre = np.mean(list(self.parameters.values()), axis=1)
        groups = self.model.analyse(self.physical(np.zeros((1, self.size)), self._centre))
        self.names = [
            f"{group}{k + 1}" for group, values in groups.items() for k in range(values.shape[1])
        ]
        self.count = len(self.names)
        self._limits = self._draw_limits(rng, groups)

    def _draw_parameters(self, rng):
        parameters, width = {}, rng.choice([0.15, 0.4])
        for name in self.model.imprecise[: rng.integers(1, 4)]:
            _, mean, deviation = self.model.inputs[name]
            if rng.random() < 0.6:
                parameters[f"{name}.mean"] = (mean - width * deviation, mean + width * deviation)
            else:
                parameters[f"{name}.std"] = (
                    deviation * (1 - width / 4),
                    deviation * (1 + width / 4),
                )
        return parameters

    def _draw_limits(self, rng, groups):
        """One group governs, and the others are up to 1.5 safer in β. A constant one is at 0.8."""
        margins = rng.uniform(0, 1.5, len(groups))
        greatest = {group: self._greatest(group, self.beta) for group in groups}
        varying = [group for group in groups if greatest[group] > groups[group].max()]
        margins -= margins[: len(varying)].min()
        limits = {group: greatest[group] / 0.8 for group in groups}
        for group, margin in zip(varying, margins):
            limits[group] = self._greatest(group, self.beta + margin)
        return limits

    def _greatest(self, group, beta):
        """The greatest demand of a group at the distance `beta` from the origin."""

        def demands(u):
            return self.model.analyse(self.physical(u, self._centre))[group]

        axes = beta * np.vstack([np.eye(self.size), -np.eye(self.size)])
        points = axes[np.argsort(demands(axes).max(axis=1))[-4:]]
        for _ in range(10):
            _, slopes = design_points.linearise(demands, points, demands(points).argmax(axis=1))
            points = points + beta * slopes / (np.linalg.norm(slopes, axis=1)[:, None] + 1e-30)
            points *= beta / np.linalg.norm(points, axis=1, keepdims=True)
        return demands(points).max()

    def outputs(self, x):
        """The utilisations, with a row for each row of `x`."""
        groups = self.model.analyse(np.asarray(x, float))
        return np.hstack([groups[group] / limit for group, limit in self._limits.items()])

    def _inputs(self, theta):
        inputs = dict(self.model.inputs)
        for key, value in zip(self.parameters, theta):
            name, moment = key.split(".")
            field = "mean" if moment == "mean" else "deviation"
            inputs[name] = inputs[name]._replace(**{field: value})
        return inputs

    def physical(self, u, theta):
        return np.array([law.at(z) for law, z in zip(self._inputs(theta).values(), u.T)]).T

    def distribution(self, theta):
        return joint(**{name: law.distribution() for name, law in self._inputs(theta).items()})

    def _standard_outputs(self, theta):
        return lambda u: self.outputs(self.physical(u, theta))

    @cached_property
    def _design_points(self):
        return design_points.find_design_points(self._standard_outputs(self._centre), self.size)

    def estimate(self, theta):
        """Pf at `theta`, with its error and each output's share."""
        outputs = self._standard_outputs(theta)
        moved = design_points.search(outputs, *self._design_points, iterations=4)
        return design_points.estimate(outputs, moved.points)

    @cached_property
    def extremes(self):
        """Where Pf is least and greatest on a grid of the box, by reweighting one sample."""
        outputs, rng = self._standard_outputs(self._centre), np.random.default_rng(2)
        u, terms, _ = design_points.sample(outputs, self._design_points.points, rng, 2**13)
        failed = self.physical(u[terms > 0], self._centre)
        axes = [np.linspace(*ends, 7) for ends in self.parameters.values()]
        ratios = [self._density_ratios(failed, k, axis) for k, axis in enumerate(axes)]
        pfs = [terms[terms > 0] @ np.prod(row, axis=0) for row in itertools.product(*ratios)]
        grid = list(itertools.product(*axes))
        return {"lower": grid[np.argmin(pfs)], "upper": grid[np.argmax(pfs)]}

    def _density_ratios(self, x, index, values):
        """The density at each value of one parameter, over that at the centre."""
        name = list(self.parameters)[index].split(".")[0]
        column = ot.Sample(x[:, [list(self.model.inputs).index(name)]])

        def density(value):
            theta = self._centre.copy()
            theta[index] = value
            return np.array(self._inputs(theta)[name].distribution().computePDF(column))[:, 0]

        at_centre = density(self._centre[index])
        return [density(value) / at_centre for value in values]

    @cached_property
    def exact(self):
        """Each bound has a standard error of about 1 %."""
        return {side: self.estimate(theta).value for side, theta in self.extremes.items()}

    @cached_property
    def box(self):
        return ImpreciseDistribution(self.distribution(self._centre), self.parameters)

    def _vector(self):
        return ot.RandomVector(self.distribution(self._centre))

    @cached_property
    def function(self):
        function = ot.PythonFunction(self.size, self.count, func_sample=self.outputs)
        function.setInputDescription(list(self.model.inputs))
        function.setOutputDescription(self.names)
        return function

    @cached_property
    def event(self):
        """A union with a member for each output."""
        return any_above_one(self.function, self._vector())

    @cached_property
    def worst_event(self):
        """The same failure, from a model that only returns the largest utilisation."""
        worst = ot.PythonFunction(
            self.size, 1, func_sample=lambda x: self.outputs(x).max(axis=1, keepdims=True)
        )
        return event_of(worst, self.distribution(self._centre), ot.Greater(), 1.0)

    @cached_property
    def domain_event(self):
        """The same failure, as the outputs leaving an interval that has no lower end."""
        count = self.count
        safe = ot.Interval([0.0] * count, [1.0] * count, [False] * count, [True] * count)
        utilisations = ot.CompositeRandomVector(self.function, self._vector())
        return ot.DomainEvent(utilisations, ot.DomainComplement(safe))

    def __repr__(self):
        family = getattr(self.family, "func", self.family).__name__.replace("_", " ")
        sizes = f"{self.size} inputs, {self.count} outputs"
        return f"{self.seed}: {family}, {sizes}, index {self.beta:.1f}"


def any_above_one(function, inputs):
    """The event that any output of `function` is above 1, for the random vector `inputs`."""
    outputs = [function.getMarginal(i) for i in range(function.getOutputDimension())]
    vectors = [ot.CompositeRandomVector(output, inputs) for output in outputs]
    return ot.UnionEvent([ot.ThresholdEvent(vector, ot.Greater(), 1.0) for vector in vectors])


def stations(count, seed=0):
    """One pile with `count` outputs. The inputs, the box and the index do not depend on `count`."""
    return Solver(seed, family=partial(pile, count=count))
