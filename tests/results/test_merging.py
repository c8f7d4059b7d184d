"""Pooling results."""

import numpy as np
import openturns as ot
import pytest

import otniss
from tests import oracles
from tests.oracles import event_of
from tests.support import (
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_bounds,
    assert_indices,
    doubts_expected,
    run,
    solve,
)

PROBLEM = oracles.linear(4.0)
PROBLEM.parameters.update({"R.mu": (3.0, 5.0)})
THETAS = [[mu, sigma] for mu in (3.0, 4.0, 5.0) for sigma in (1.0, 1.4)]


def errors(result):
    return np.ravel(result.getStandardDeviationFunction()(THETAS))


@doubts_expected
@pytest.mark.parametrize(
    "runs",
    [
        [(SUBSET, {}), (SUBSET, {}), (SUBSET, {})],
        [(SUBSET, {"ExpansionPoint": [3, 1.4]}), (SUBSET, {"ExpansionPoint": [5, 1.0]})],
        [(SUBSET, {"ExpansionPoint": [5, 1.0]}), (MONTE_CARLO, {"Sampling": "joint"})],
        [(MONTE_CARLO, {"Experiment": ot.MonteCarloExperiment()}), (LINES, {})],
    ],
    ids=["machines", "expansion points", "local and global", "algorithms"],
)
def test_the_pool_is_right_and_about_as_good_as_its_best_part(runs):
    parts = [solve(algorithm, PROBLEM, **settings) for algorithm, settings in runs]
    merged = otniss.merge(parts)
    assert_bounds(merged, PROBLEM.exact)
    assert merged.getCallsNumber() == sum(part.getCallsNumber() for part in parts)
    # Each error is itself only known to about a fifth, and the best of several is flattered.
    assert np.median(errors(merged) / np.min([errors(part) for part in parts], axis=0)) < 1.3
    if not all("ExpansionPoint" in settings for _, settings in runs):
        assert_indices(merged, PROBLEM.exact)


@doubts_expected
def test_local_runs_keep_the_cut_at_the_first_point():
    merged = otniss.merge([solve(SUBSET, PROBLEM, ExpansionPoint=p) for p in ([3, 1.4], [5, 1.0])])
    assert merged.getConstant() == pytest.approx(merged.getFunction()([3, 1.4])[0])


def test_merging_in_steps_is_the_same():
    a, b, c = (solve(SUBSET, PROBLEM) for _ in range(3))
    assert errors(otniss.merge([otniss.merge([a, b]), c])) == pytest.approx(
        errors(otniss.merge([a, b, c]))
    )


def test_moments_merge():
    model = PROBLEM.event.getFunction()
    parts = [
        run(otniss.ImpreciseMomentSimulation, model, PROBLEM.box, ExpansionPoint=p)
        for p in (None, [4, 1.4])
    ]
    assert_bounds(otniss.merge(parts).getMean(), {"lower": 3, "upper": 5}, 0.01)


def test_results_that_do_not_belong_together_are_refused():
    first, inputs = solve(SUBSET, PROBLEM), PROBLEM.inputs
    wider = otniss.ImpreciseDistribution(
        oracles.joint(R=ot.Normal(4.0, 1.01), S=ot.Normal()), PROBLEM.parameters
    )
    python_model = Spy(lambda r, s: r - 2 * s).function
    others = {
        "same seed": first,
        "different events": run(SUBSET, event_of("R - S", inputs, threshold=0.01), PROBLEM.box),
        "or models": run(SUBSET, event_of("R - 1.01 * S", inputs), PROBLEM.box),
        "different imprecise": run(SUBSET, PROBLEM.event, wider),
        "different models": run(SUBSET, event_of(python_model, inputs), PROBLEM.box),
        "a list of": run(otniss.ImpreciseMomentSimulation, python_model, PROBLEM.box),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            otniss.merge([first, other])
