"""otniss beside what an engineer would otherwise do: FORM at the corners of the box, a double loop
of simulations, or another tool's active learning."""

import itertools

import numpy as np
import openturns as ot

from otniss.model.events import parse, tree_of
from tests import oracles, support
from tests.generated import fresh
from tests.oracles import event_of
from tests.support import SUBSET, ends, solve

from ._active_learning import active_learning
from ._tools import bound_errors, figure, in_parallel, index_error, over_seeds, percent, timed
from .accuracy import CASES

#: An upper bound is wrong if it is off by over this factor.
WRONG = 1.25


def _at(event, inputs):
    """Pf and the calls; NaN if FORM fails. A union or an intersection goes in as one function."""
    event = event if isinstance(tree_of(parse(event)), int) else event.asComposedEvent()
    function, calls = event.getFunction(), []

    def counted(x):
        calls.append(len(x))
        return function(x)

    model = ot.PythonFunction(inputs.getDimension(), 1, func_sample=counted)
    steps = 1e-5 * inputs.getStandardDeviation()
    model.setGradient(ot.NonCenteredFiniteDifferenceGradient(steps, model.getEvaluation()))
    for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
        try:
            there = event_of(model, inputs, event.getOperator(), event.getThreshold())
            return support.form(there, inputs, solver).getEventProbability(), sum(calls)
        except (RuntimeError, TypeError, ValueError):
            continue
    return np.nan, sum(calls)


def at_corners(case):
    """The upper bound over the exact one, and the calls."""
    ot.Log.Show(ot.Log.NONE)
    corners = itertools.product(*ends(case.box.getParameterRange()).reshape(2, -1).T)
    values, calls = np.transpose([_at(case.event, case.box.getDistribution(c)) for c in corners])
    return np.fmax.reduce(values) / case.exact["upper"], calls.sum()


def _by_otniss(case):
    result = solve(SUBSET, case)
    return (
        result.getUpperBound().getValue() / case.exact["upper"],
        result.getCallsNumber(),
        bool(result.getWarnings()),
    )


def _generated(seed):
    ot.RandomGenerator.SetSeed(seed)
    ratio, calls = at_corners(case := fresh(seed))
    return [ratio, calls, np.isnan(ratio)], _by_otniss(case)


def form(plan):
    """FORM starts from the mean with Abdo and Rackwitz's solver, and then with COBYLA if that
    fails. Corners at which both fail are left out."""
    outcomes = "Within a factor of 1.25", "Too high", "Too low", "Too low by over 2"
    yield "Method", *outcomes, "Warned or failed", "Calls"
    tables = in_parallel(_generated, plan.seeds(80_000, 100)).transpose(1, 2, 0)
    for name, (ratios, calls, warned) in zip(("FORM at the corners", "subset simulation"), tables):
        ratios = np.where(warned, np.nan, ratios)
        right = (ratios >= 1 / WRONG) & (ratios <= WRONG)
        shares = right, ratios > WRONG, ratios < 1 / WRONG, ratios < 0.5, warned
        yield name, *(percent(np.mean(share)) for share in shares), f"{np.median(calls):,.0f}"


def plain_subset(event, size=10_000):
    algo = ot.SubsetSampling(event)
    algo.setConditionalProbability(0.1)
    algo.setMaximumOuterSampling(size // 1000)
    algo.setBlockSize(1000)
    algo.run()
    return algo.getResult().getProbabilityEstimate(), algo.getStepsNumber() * size


def quadratic_terms(*columns):
    pairs = itertools.combinations_with_replacement([1 + 0 * columns[0], *columns], 2)
    return np.stack([a * b for a, b in pairs], axis=-1)


def _by_double_loop(case):
    """Its indices come from a quadratic fit of log Pf, far closer than one of Pf itself."""
    low, high = ends(case.box.getParameterRange())
    corners = list(itertools.product([0, 1], repeat=len(low)))
    units = np.vstack([corners, ot.SobolSequence(len(low)).generate(64)])
    operator, threshold = case.event.getOperator(), case.event.getThreshold()
    laws = [case.box.getDistribution(low + unit * (high - low)) for unit in units]
    events = [oracles.event_of(case.model, law, operator, threshold) for law in laws]
    values, calls = np.transpose([plain_subset(event) for event in events])
    fit = np.linalg.lstsq(quadratic_terms(*units.T), np.log(values), rcond=None)[0]
    indices = oracles.decomposition(
        lambda *u: np.exp(quadratic_terms(*u) @ fit), [(0, 1)] * len(low), 7
    )
    errors = abs(
        np.array([values.min() / case.exact["lower"], values.max() / case.exact["upper"]]) - 1
    )
    return [calls.sum(), errors.max(), abs(indices["first"] - case.exact["first"]).max()]


def single_run(case):
    result = solve(SUBSET, case)
    errors = [max(bound_errors(result, case.exact)), index_error(result, case.exact)]
    return [result.getCallsNumber(), *errors]


def _timed_trial(method, name):
    case = CASES[name]()
    seconds, figures = timed(lambda: method(case))
    return [seconds, *figures]


def double_loop(plan):
    yield "Problem", "Method", "Calls", "Seconds", "Worse bound", "Indices"
    for name in plan.some(list(CASES)[:6]):
        for label, method in (("double loop", _by_double_loop), ("otniss", single_run)):
            table = over_seeds(plan.count(5), _timed_trial, method, name)
            seconds, calls, bound, indices = np.median(table, axis=0)
            yield name, label, f"{calls:.0f}", f"{seconds:.2f}", percent(bound), figure(indices)


STUDIES = [form, double_loop, active_learning]
