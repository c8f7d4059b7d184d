"""One precise Pf by otniss, by OpenTURNS' active learning (1.28) and by pystra 2.0 (`pystra[al]`).

The peers get the model in standard normal space, their own first design, the U function, at most
200 calls, and a stop at a band of 1 % on β, which is about 5 % on Pf. Pystra has 100,000 candidate
points; OpenTURNS, whose step is slow, has 30,000. Each final surrogate is judged on the same
million points as the model, so no sampling error counts against it.
"""

import itertools
import time
import warnings
from unittest.mock import patch

import numpy as np
import openturns as ot
from openturns import experimental
from scipy.special import ndtri
from scipy.stats import qmc

import otniss
from otniss import usecases
from otniss.learning.event_fit import EventFit
from tests import structures
from tests.larger import undamped_oscillator
from tests.oracles import event_of
from tests.support import LINES, Spy, run

from ._tools import in_parallel, percent

BUDGET, POOL, BAND = 200, 100_000, 0.01


def one_curved(rng):
    model = structures.few_curved(rng)
    return model._replace(demands=lambda x: model.demands(x)[:, :1], units=None)


def untuned(shape):
    """The first from a seed that no tuning used, with 4 to 8 inputs: more would take the peers
    hours. Its Pf is large enough for their pools."""
    drawn = (structures.Structure(seed, 2.8, shape) for seed in itertools.count(9500))
    case = next(case for case in drawn if 4 <= case.size <= 8)
    return lambda: case, None


PROBLEMS = {
    "four-branch": (usecases.FourBranch, None),
    "undamped oscillator": (undamped_oscillator, None),
    "23-bar truss": (usecases.TwentyThreeBar, None),
    "damped oscillator": (usecases.DampedOscillator, [15.0, 0.5, 0.05]),
    "new: one curved mode": untuned(one_curved),
    "new: oblique flat modes": untuned(structures.oblique),
    "new: curved modes": untuned(structures.few_curved),
    "new: frame": untuned(structures.frame),
}


class Problem:
    def __init__(self, name):
        make, theta = PROBLEMS[name]
        case = make()
        self.event, self.inputs = (
            case.event,
            case.box.getDistribution(theta or case.box.getCenter()),
        )
        self.size = self.inputs.getDimension()
        self.u = ndtri(qmc.Sobol(self.size, seed=0).random_base2(20).clip(1e-12, 1 - 1e-12))
        margins = self.margins(self.u)
        self.exact = (margins <= 0).mean()
        # The nearest points, and one in 50 of the others, stand for all.
        near = margins < np.quantile(margins, 0.03)
        rows = near | (np.arange(len(near)) % 50 == 0)
        self.u, self.weights = self.u[rows], np.where(near, 1, 50)[rows] / len(near)
        self.x = self.physical(self.u)

    def physical(self, u):
        return np.array(self.inputs.getInverseIsoProbabilisticTransformation()(u))

    def margins(self, u):
        excess = np.ravel(self.event.getFunction()(self.physical(u))) - self.event.getThreshold()
        return excess if self.event.getOperator()(0, 1) else -excess

    def error(self, predicted):
        return self.weights @ (np.ravel(predicted) <= 0) / self.exact - 1


def by_otniss(problem):
    refit, steps = EventFit.refit, []

    def noted(fit, upto=None):
        steps.append((len(fit._calls), refit(fit, upto)))  # noqa: SLF001
        return steps[-1][1]

    box = otniss.ImpreciseDistribution(problem.inputs, {})
    with patch.object(EventFit, "refit", noted):
        settings = {"Kriging": otniss.AdaptiveKriging(), "MaximumCallsNumber": BUDGET}
        result = run(LINES, problem.event, box, **settings)
    return (
        result.getCallsNumber(),
        result.hasConverged(),
        lambda: [(calls, problem.error(own.mean(problem.x))) for calls, own in dict(steps).items()],
    )


def _along(calls, probabilities, last_error):
    """A peer's own history is on one pool, so its ratios to the last step hold."""
    errors = np.array(probabilities) / max(probabilities[-1], 1e-300) * (1 + last_error) - 1
    return list(zip(range(calls - len(errors) + 1, calls + 1), errors))


def by_openturns(problem):
    size, spy = problem.size, Spy(lambda *u: problem.margins(np.transpose(u)), problem.size)
    design = ot.LHSExperiment(ot.Normal([0.0] * size, [1.5] * size), max(12, 2 * size)).generate()
    kernel, basis = ot.SquaredExponential([3.0] * size), ot.ConstantBasisFactory(size).build()
    kernel.setNuggetFactor(1e-8)
    fitter = ot.GaussianProcessFitter(design, spy.function(design), kernel, basis)
    fitter.setOptimizationBounds(ot.Interval([0.3] * size, [100.0] * size))
    fitter.run()
    inner = ot.ProbabilitySimulationAlgorithm(
        event_of(spy.function, ot.Normal(size)), ot.MonteCarloExperiment()
    )
    algo = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, inner, experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    algo.setBlockSize(POOL * 3 // 100)
    algo.setMaximumOuterSampling(10)
    algo.setMaximumCoefficientOfVariation(0.0)
    algo.setSimulationAlgorithmSeed(ot.RandomGenerator.IntegerGenerate(1, 2**31)[0])
    algo.setConvergenceCriterion(algo.RELIABILITY_INDEX_UNCERTAINTY)
    algo.setConvergenceCriterionThreshold(BAND)
    algo.setMaximumIterations(BUDGET - len(design))
    algo.run()
    result = algo.getResult()
    error = problem.error(result.getGprResult().getMetaModel()(problem.u))
    history = np.ravel(result.getProbabilityHistory())
    return spy.calls, result.getHasConverged(), lambda: _along(spy.calls, history, error)


def by_pystra(problem):
    import pystra.active_learning  # Only this study needs it.

    model, first = pystra.StochasticModel(), max(12, 2 * problem.size)
    for index in range(problem.size):
        model.add_variable(pystra.Normal(f"u{index}", 0.0, 1.0))
    surrogate = pystra.active_learning.PCKrigingSurrogate()
    analysis = pystra.ActiveLearning(
        model,
        pystra.LimitState(lambda **u: problem.margins(np.column_stack(list(u.values())))),
        surrogate=surrogate,
        n_initial=first,
        n_candidates=POOL,
        max_iterations=BUDGET - first,
        stopping_criterion=pystra.active_learning.BetaBounds(tolerance=BAND, consecutive=2),
        rng=ot.RandomGenerator.IntegerGenerate(1, 2**31)[0],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The table says whether it converged.
        result = analysis.run()
    calls, error = result.n_limit_state_evaluations, problem.error(surrogate.predict(problem.u)[0])
    history = [step.failure_probability for step in result.history]
    return calls, result.converged, lambda: _along(calls, history, error)


TOOLS = {"otniss": by_otniss, "OpenTURNS": by_openturns, "pystra, PC-Kriging": by_pystra}
SEEDS = {"otniss": 3, "OpenTURNS": 1, "pystra, PC-Kriging": 1}


def trial(name, tool):
    problem, start = Problem(name), time.process_time()
    calls, converged, errors = TOOLS[tool](problem)
    seconds, (counts, errors) = time.process_time() - start, np.transpose(errors())
    settled = np.r_[counts, np.inf][np.flatnonzero(np.r_[True, abs(errors) > 0.05])[-1]]
    return [calls, converged, abs(errors[-1]), settled, seconds]


def _seeded(case):
    name, tool, seed = case
    ot.RandomGenerator.SetSeed(seed)
    return trial(name, tool)


def active_learning(plan):
    yield "Problem", "Tool", "Calls", "Converged", "Error", "Within 5 % from", "Seconds"
    pairs = list(itertools.product(plan.some(PROBLEMS), TOOLS))
    cases = [(*pair, seed) for pair in pairs for seed in plan.some(range(SEEDS[pair[1]]))]
    runs = in_parallel(_seeded, cases)
    for pair in pairs:
        table = runs[[case[:2] == pair for case in cases]]
        calls, _, error, settled, seconds = np.median(table, axis=0)
        converged = f"{table[:, 1].sum():.0f} of {len(table)}"
        settled = "never" if np.isinf(settled) else f"{settled:g}"
        yield *pair, f"{calls:g}", converged, percent(error), settled, f"{seconds:.0f}"
