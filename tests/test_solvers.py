"""The generated solvers, and the reference method that gives their true bounds."""

import numpy as np
import pytest
from scipy.special import ndtr

from tests.solver_models import FAMILIES, Model, normal
from tests.solvers import Solver, stations
from tests.support import assert_agrees


def two_sided(rng):
    """Independent checks on absolute values, beside a constant and one that is only round-off."""
    inputs = {f"x{k}": normal(10.0, 0.1) for k in range(6)}

    def analyse(x):
        residue = (x[:, :1] + 0.1) - x[:, :1] - 0.1
        return {"offset": np.hstack([abs(x - 9.9), residue]), "fixed": np.ones((len(x), 1))}

    return Model(inputs, analyse, ["x0", "x1", "x2"])


@pytest.mark.parametrize("seed", range(3))
def test_the_reference_bounds_agree_with_a_closed_form(seed):
    solver = Solver(seed, beta=4.0, family=two_sided)
    limit = 4.1  # The largest offset from 9.9 that four standard deviations reach.
    axes = [np.linspace(*ends, 21) for ends in solver.parameters.values()]
    moments = {f"x{k}.mean": 10.0 for k in range(6)} | {f"x{k}.std": 1.0 for k in range(6)}
    moments.update(zip(solver.parameters, np.meshgrid(*axes)))
    safe = 1.0
    for k in range(6):
        offset, deviation = moments[f"x{k}.mean"] - 9.9, moments[f"x{k}.std"]
        safe = safe * (ndtr((limit - offset) / deviation) - ndtr((-limit - offset) / deviation))

    for side, exact in (("lower", 1 - safe.max()), ("upper", 1 - safe.min())):
        assert_agrees(solver.exact[side], 0.01 * exact, exact)


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_the_three_events_fail_at_the_same_points(seed):
    solver = Solver(seed, beta=1.5)
    x = solver.box.getDistribution(solver.box.getCenter()).getSample(100)
    failed = solver.outputs(x).max(axis=1) > 1
    assert 0 < failed.sum() < len(x)

    members = solver.event.getEventCollection()
    last = members[solver.count - 1].getFunction()
    assert np.array_equal(last(x), solver.outputs(x)[:, -1:])
    assert np.array_equal(np.ravel(solver.worst_event.getFunction()(x)) > 1, failed)
    domain, function = solver.domain_event.getDomain(), solver.domain_event.getFunction()
    assert [bool(domain.contains(y)) for y in function(x)] == failed.tolist()


def test_stations_change_only_the_number_of_outputs():
    few, many = stations(10), stations(200)
    assert (few.count, many.count) == (10, 200)
    assert few.model.inputs == many.model.inputs
    assert (few.parameters, few.beta) == (many.parameters, many.beta)
