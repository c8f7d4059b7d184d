"""Events on a vector output: domains, their combinations, and what is refused."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss.model import events
from otniss.model.control import Control
from otniss.model.limit_state import LimitState
from tests.oracles import joint
from tests.support import MONTE_CARLO, assert_bounds, each_algorithm, run

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = otniss.ImpreciseDistribution(PLANE, {"a.mu": (0.0, 0.3)})


def outputs(calls=None):
    """The inputs themselves, under the names u and v."""

    def same(sample):
        if calls is not None:
            calls.append(len(sample))
        return np.array(sample)

    model = ot.PythonFunction(2, 2, func_sample=same)
    model.setOutputDescription(["u", "v"])
    return ot.CompositeRandomVector(model, ot.RandomVector(PLANE))


def interval(low, high):
    """None is no bound; OpenTURNS keeps a number there, which must not count."""
    numbers = ([0.0 if end is None else end for end in ends] for ends in (low, high))
    return ot.Interval(*numbers, *([end is not None for end in ends] for ends in (low, high)))


def level_set(formula, operator, level):
    return ot.LevelSet(ot.SymbolicFunction(["u", "v"], [formula]), operator, level)


def _combined(kind, left, right):
    try:
        return kind([left, right])
    except TypeError:  # Version 1.20 takes two domains.
        return kind(left, right)


def either(left, right):
    return _combined(ot.DomainUnion, left, right)


def both(left, right):
    return _combined(ot.DomainIntersection, left, right)


outside = ot.DomainComplement
SAFE = interval([-3.0, None], [2.5, 2.75])
SQUARE = interval([-1.0, -1.0], [1.0, 1.0])
EVERYWHERE = interval([None, None], [None, None])
DISC = level_set("u^2 + v^2", ot.Less(), 4.0)
IN_PYTHON = ot.LevelSet(ot.PythonFunction(2, 1, lambda y: [y[0] - y[1]]), ot.GreaterOrEqual(), 1.0)
DOMAINS = {
    "interval": SAFE,
    "level set": DISC,
    "complement": outside(SAFE),
    "complement twice": outside(ot.Domain(outside(SQUARE))),
    "complement of a level set": outside(IN_PYTHON),
    "ring": both(DISC, outside(SQUARE)),
    "union": either(SQUARE, IN_PYTHON),
    "nested": outside(either(both(DISC, outside(SQUARE)), both(IN_PYTHON, SAFE))),
    "a part that always holds": both(either(SQUARE, EVERYWHERE), DISC),
    "a part that never holds": either(both(SQUARE, outside(EVERYWHERE)), DISC),
    "infinite ends": outside(ot.Interval([-np.inf, -1.0], [1.0, np.inf])),
    "difference": ot.DomainDifference(DISC, SQUARE),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_margin_fails_just_where_openturns_says_also_on_the_boundary(name):
    calls, domain, grid = [], DOMAINS[name], np.arange(-3.5, 3.6, 0.25)
    x = np.reshape(np.meshgrid(grid, grid), (2, -1)).T.copy()
    node = events.parse(ot.DomainEvent(outputs(calls), domain))
    limit = LimitState(node, ["a", "b"], Control(), "raise")
    assert (limit(x) <= 0).tolist() == [bool(domain.contains(ot.Point(point))) for point in x]
    assert sum(calls) == limit.control.calls == len(x)


def test_leaving_an_interval_is_a_flat_union_named_by_the_outputs():
    def text(domain):
        return str(events.parse(ot.DomainEvent(outputs(), domain)))

    assert text(outside(SAFE)) == "(u < -3 or u > 2.5 or v > 2.75)"
    half = interval([None, -5.0], [None, None])
    assert text(outside(both(SAFE, half))) == "(u < -3 or u > 2.5 or v > 2.75 or v < -5)"
    assert text(outside(half)) == "v < -5"


def test_the_ends_of_an_interval_keep_every_digit():
    ends = [0.1 + 0.2, -1e-7 / 3]
    node = events.parse(ot.DomainEvent(outputs(), outside(interval([None, None], ends))))
    assert [leaf.threshold for leaf in events.conditions(node)] == ends


CASES = {
    "leaves an interval": (
        outside(SAFE),
        lambda mean: 1 - (ndtr(2.5 - mean) - ndtr(-3 - mean)) * ndtr(2.75),
    ),
    "either": (
        either(interval([2.5, None], [None, None]), outside(level_set("v", ot.Less(), 2.5))),
        lambda mean: 1 - ndtr(2.5 - mean) * ndtr(2.5),
    ),
    "both": (
        both(outside(interval([None, None], [1.5, None])), level_set("v", ot.Greater(), 1.0)),
        lambda mean: ndtr(mean - 1.5) * ndtr(-1.0),
    ),
}


@each_algorithm
@pytest.mark.parametrize("case", CASES)
def test_the_bounds_on_a_domain_are_exact(algorithm, case):
    (domain, exact), calls = CASES[case], []
    result = run(algorithm, ot.DomainEvent(outputs(calls), domain), BOX)
    assert_bounds(result, {"lower": exact(0.0), "upper": exact(0.3)})
    assert result.getCallsNumber() == sum(calls)


def test_one_finite_end_acts_as_a_threshold_event():
    event = ot.DomainEvent(outputs(), outside(interval([None, None], [2.0, None])))
    result = run(MONTE_CARLO, event, BOX).getResultAtThreshold(1.5)
    assert_bounds(result, {"lower": ndtr(-1.5), "upper": ndtr(-1.2)})


def test_what_has_no_margin_is_refused_by_name():
    def refuses(kind, words, event):
        with pytest.raises(kind, match=words):
            MONTE_CARLO(event, BOX)

    mesh = ot.MeshDomain(ot.IntervalMesher([2, 2]).build(SQUARE))
    for domain in (mesh, outside(either(SQUARE, mesh))):
        refuses(TypeError, "MeshDomain is not supported", ot.DomainEvent(outputs(), domain))
    process = ot.WhiteNoise(ot.Normal(2), ot.RegularGrid(0.0, 1.0, 3))
    refuses(TypeError, "ProcessEvent is not supported", ot.ProcessEvent(process, SQUARE))
    refuses(ValueError, "not Equal", ot.ThresholdEvent(outputs().getMarginal(0), ot.Equal(), 0.0))
    refuses(ValueError, "not Equal", ot.DomainEvent(outputs(), level_set("u", ot.Equal(), 0.0)))
    refuses(ValueError, "no finite bound", ot.DomainEvent(outputs(), EVERYWHERE))
    refuses(ValueError, "is empty", ot.DomainEvent(outputs(), outside(EVERYWHERE)))
