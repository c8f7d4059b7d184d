"""Members of an event that come from one model share one call."""

import sqlite3
import time
from contextlib import closing

import dill
import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss.model import events
from otniss.model.control import Control
from otniss.model.limit_state import LimitState
from otniss.model.python_parts import save_without_parts
from tests.oracles import joint
from tests.support import MONTE_CARLO, SUBSET, assert_bounds, run

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = otniss.ImpreciseDistribution(PLANE, {"a.mu": (-0.2, 0.2)})
X = ot.RandomVector(PLANE)
EXACT = {
    side: 1
    - ndtr(2 - mean) * ndtr(2.5) * ndtr(2.2 + mean)
    + ndtr(2.5) * (1 - ndtr(2 - mean)) * (1 - ndtr(2.2 + mean))
    for side, mean in (("lower", -0.1), ("upper", 0.2))
}


def solver(calls, shift=0.0):
    def outputs(sample):
        a, b = np.array(sample).T
        calls.append(len(a))
        return np.c_[2 - a, 2.5 - b, 2.2 + a] + shift

    return ot.PythonFunction(2, 3, func_sample=outputs)


def picked(i):
    return ot.SymbolicFunction(["u", "v", "w"], ["2 * " + "uvw"[i]])


WAYS = {
    "function": lambda g, i: ot.CompositeRandomVector(g.getMarginal(i), X),
    "vector": lambda g, i: ot.CompositeRandomVector(g, X).getMarginal(i),
    "composed": lambda g, i: ot.CompositeRandomVector(ot.ComposedFunction(picked(i), g), X),
}


def union(outputs):
    return ot.UnionEvent([ot.ThresholdEvent(output, ot.Less(), 0.0) for output in outputs])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("resumable", [False, True])
def test_one_call_a_point(way, resumable):
    calls = []
    model = otniss.ResumableFunction(solver(calls)) if resumable else solver(calls)
    result = run(MONTE_CARLO, union(WAYS[way](model, i) for i in range(3)), BOX, 20_000)
    assert sum(calls) == result.getCallsNumber() == 20_000
    assert_bounds(result, EXACT)


def test_two_models_from_one_factory_are_not_taken_for_one():
    calls = []
    models = [solver(calls), solver(calls, 9.0), solver(calls, 9.0)]
    result = run(MONTE_CARLO, union(WAYS["function"](models[i], i) for i in range(3)), BOX, 20_000)
    assert sum(calls) == result.getCallsNumber() == 60_000
    assert_bounds(result, {"lower": ndtr(-2.2), "upper": ndtr(-1.8)})


def test_its_journal_trains_kriging(tmp_path):
    calls = []
    model = otniss.ResumableFunction(solver(calls), tmp_path / "journal")
    event, kriging = union(WAYS["function"](model, i) for i in range(3)), otniss.AdaptiveKriging()
    first = run(SUBSET, event, BOX, 4000, Kriging=kriging)
    assert first.getCallsNumber() == sum(calls) == model.getInputSample().getSize()
    kriging.setTrainingSample(model.getInputSample(), model.getOutputSample())
    second = run(SUBSET, event, BOX, 4000, Kriging=kriging)
    assert second.getCallsNumber() == sum(calls) - first.getCallsNumber() < first.getCallsNumber()
    assert_bounds(second, EXACT)


def scaled_solver(calls, limit=np.inf):
    """`solver` with its second input times a third. It raises where the first is above `limit`."""

    def outputs(sample):
        a, b, scale = np.array(sample).T
        calls.append(len(a))
        if (a > limit).any():
            raise ArithmeticError("diverged")
        return np.c_[2 - a, 2.5 - scale * b, 2.2 + a]

    return ot.PythonFunction(3, 3, func_sample=outputs)


MESH = ot.RegularGrid(0.0, 1.0, 3)
FIXED = ot.SymbolicFunction(["a", "b"], ["a", "b", "1"])
FIXED_IN_PYTHON = ot.PythonFunction(2, 3, lambda x: [x[0], x[1], 1.0])


def python_pick(i):
    return ot.PythonFunction(3, 1, lambda y: [2 * y[i]])


def at_vertex(i):
    return ot.PythonFieldToPointFunction(MESH, 1, 1, lambda field: [2 * field[i][0]])


def through_a_field(g):
    field = ot.PythonPointToFieldFunction(2, MESH, 1, lambda x: [[y] for y in g([*x, 1.0])])
    return [ot.PointToPointConnection(at_vertex(i), field) for i in range(3)]


def from_field_to_field(g):
    lift = ot.PythonPointToFieldFunction(2, MESH, 1, lambda x: [[x[0]], [x[1]], [1.0]])
    solve = ot.PythonFieldFunction(MESH, 1, MESH, 1, lambda f: [[y] for y in g(np.ravel(f))])
    doubled = ot.ValueFunction(ot.SymbolicFunction(["y"], ["2 * y"]), MESH)
    ends = [ot.FieldToPointConnection(at_vertex(i), doubled) for i in range(3)]
    field = ot.PointToFieldConnection(solve, lift)
    halved = ot.SymbolicFunction(["y"], ["y / 2"])
    return [ot.ComposedFunction(halved, ot.PointToPointConnection(end, field)) for end in ends]


#: Each gives three functions that have the signs of the outputs of `solver`.
BUILDS = {
    "parametric marginals": lambda g: [
        ot.ParametricFunction(g.getMarginal(i), [2], [1.0]) for i in range(3)
    ],
    "marginals of a parametric": lambda g: [
        ot.ParametricFunction(g, [2], [1.0]).getMarginal(i) for i in range(3)
    ],
    "input side": lambda g: [ot.ComposedFunction(g.getMarginal(i), FIXED) for i in range(3)],
    "both sides": lambda g: [
        ot.ComposedFunction(picked(i), ot.ComposedFunction(g, FIXED)) for i in range(3)
    ],
    "both sides in Python": lambda g: [
        ot.ComposedFunction(python_pick(i), ot.ComposedFunction(g, FIXED_IN_PYTHON))
        for i in range(3)
    ],
    "a field": through_a_field,
    "field to field": from_field_to_field,
}


def event_of(functions):
    return union(ot.CompositeRandomVector(ot.Function(function), X) for function in functions)


def limit_state(functions, policy="raise"):
    return LimitState(events.parse(event_of(functions)), ["a", "b"], Control(), policy)


POINTS = np.random.default_rng(0).standard_normal((300, 2))


@pytest.mark.parametrize("build", BUILDS)
def test_one_call_a_point_however_the_members_are_built(build):
    calls = []
    result = run(MONTE_CARLO, event_of(BUILDS[build](scaled_solver(calls))), BOX, 1000)
    assert sum(calls) == result.getCallsNumber() == 1000
    assert_bounds(result, EXACT)


@pytest.mark.parametrize("build", BUILDS)
def test_failed_calls_are_counted_and_follow_the_policy(build):
    calls = []
    functions = BUILDS[build](scaled_solver(calls, 2.0))
    limit, failing = limit_state(functions, "failed"), POINTS[:, 0] > 2
    table = limit.by_condition()(POINTS)
    assert limit.undefined_calls(limit.tree) == failing.sum() > 0
    assert (table[failing] == limit.undefined).all()
    if "field" not in build:  # A field function stops at the first failure of a batch.
        assert limit.control.calls == sum(calls)
    exact = np.hstack([function(POINTS[~failing]) for function in functions])
    np.testing.assert_array_equal(table[~failing], exact)
    with pytest.raises(otniss.ModelError) as caught:
        limit_state(functions)(POINTS)
    assert list(caught.value.getPoint()) == POINTS[failing][0].tolist()


def test_a_model_that_cannot_be_pickled_is_shared_too():
    calls = []
    inner = scaled_solver(calls)
    with closing(sqlite3.connect(":memory:")) as connection:
        g = ot.PythonFunction(3, 3, func_sample=lambda x: connection and inner(x))
        table = limit_state(BUILDS["input side"](g)).by_condition()(POINTS)
    assert sum(calls) == len(POINTS)
    np.testing.assert_array_equal(table[:, 0], 2 - POINTS[:, 0])


def test_taking_a_function_apart_leaves_dill_as_it_is():
    dumps, _ = save_without_parts(lambda: dill.dumps)
    assert dumps is dill.dumps and dill.loads(dumps([1])) == [1]


def test_other_parameter_values_are_other_calls():
    calls = []
    g = scaled_solver(calls)
    limit = limit_state(
        ot.ParametricFunction(g.getMarginal(i), [2], [scale]) for i, scale in enumerate([1, 3, 1])
    )
    table = limit.by_condition()(POINTS)
    assert limit.cost == 2 and sum(calls) == limit.control.calls == 2 * len(POINTS)
    assert limit.model_of(0) == limit.model_of(2) != limit.model_of(1)
    np.testing.assert_array_equal(table[:, 1], 2.5 - 3 * POINTS[:, 1])


def test_members_that_differ_only_far_out_get_their_own_calls_there():
    calls = []
    g, clipped = scaled_solver(calls), ot.SymbolicFunction(["a", "b"], ["a", "min(b, 2)", "1"])
    limit = limit_state(ot.ComposedFunction(g.getMarginal(1), inner) for inner in (FIXED, clipped))
    table, b = limit.by_condition()(POINTS), POINTS[:, 1]
    np.testing.assert_array_equal(table, 2.5 - np.c_[b, np.minimum(b, 2)])
    assert sum(calls) == limit.control.calls == len(b) + (b > 2).sum() > len(b)


def test_a_transformation_of_the_inputs_may_fail():
    calls = []
    g, root = scaled_solver(calls), ot.SymbolicFunction(["a", "b"], ["a", "sqrt(1 - b)", "1"])
    limit = limit_state((ot.ComposedFunction(g.getMarginal(i), root) for i in (0, 1)), "safe")
    table, defined = limit.by_condition()(POINTS), POINTS[:, 1] <= 1
    assert sum(calls) == limit.control.calls == defined.sum()
    assert (table[~defined] == limit.undefined).all()
    np.testing.assert_allclose(table[defined, 1], 2.5 - np.sqrt(1 - POINTS[defined, 1]))


def test_a_journal_inside_parametric_members_gets_each_point_once(tmp_path):
    calls = []
    model = otniss.ResumableFunction(scaled_solver(calls, 2.0), tmp_path / "journal")
    limit = limit_state(BUILDS["parametric marginals"](model), "safe")
    table, defined = limit.by_condition()(POINTS), POINTS[:, 0] <= 2
    assert sum(calls) == limit.control.calls == len(POINTS)
    inputs, outputs = np.array(model.getInputSample()), np.array(model.getOutputSample())
    np.testing.assert_array_equal(limit.from_outputs(inputs[:, :2], outputs), table[defined])


def test_an_external_model_inside_parametric_members_asks_for_each_point_once(tmp_path):
    model = otniss.ExternalFunction(["a", "b", "scale"], ["u", "v", "w"], tmp_path / "journal")
    event = event_of(BUILDS["parametric marginals"](model))
    with pytest.raises(otniss.PendingCalls) as caught:
        run(MONTE_CARLO, event, BOX, 1000)
    points = caught.value.getInputSample()
    model.record(points, scaled_solver([])(points))
    result = run(MONTE_CARLO, event, BOX, 1000)
    assert len(points) == result.getCallsNumber() == 1000
    assert_bounds(result, EXACT)


@pytest.mark.slow
def test_a_thousand_marginals_cost_little_more_than_their_model():
    calls, levels = [], np.linspace(2, 9, 1000)

    def outputs(sample):
        calls.append(len(sample))
        return levels - np.array(sample)[:, :1]

    model = ot.PythonFunction(2, 1000, func_sample=outputs)
    functions, start = [model.getMarginal(i) for i in range(1000)], time.process_time()
    limit = limit_state(functions)
    for batch in np.split(POINTS[:192], 12):
        np.testing.assert_array_equal(limit.by_condition()(batch), levels - batch[:, :1])
    # Pickling each member would take 20 s.
    assert calls == [16] * 12 and time.process_time() - start < 8


def test_many_formulas_count_as_one_call_and_fail_one_by_one():
    texts = [f"{i} - a" for i in range(20)] + ["sqrt(2 - a)"]
    limit = limit_state((ot.SymbolicFunction(["a", "b"], [text]) for text in texts), "safe")
    defined = POINTS[POINTS[:, 0] < 2]
    for x in (defined, POINTS):
        table, a = limit.by_condition()(x), x[:, :1]
        np.testing.assert_allclose(table[:, :-1], np.arange(20) - a)
        assert ((table[:, -1:] == limit.undefined) == (a > 2)).all()
    assert limit.control.calls == len(defined) + len(POINTS)
