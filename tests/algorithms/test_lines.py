"""Line sampling, and the search for failure regions that importance sampling shares."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import k0, ndtr

from otniss import ImpreciseDistribution, TrustWarning, usecases
from otniss.algorithms.lines import bundle as quadrature
from otniss.estimation.quantities import Quantity
from otniss.inputs.distribution import inputs_of
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    Spy,
    assert_bounds,
    assert_indices,
    assert_value,
    doubts_expected,
    ends,
    form,
    run,
    solve,
)

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = ImpreciseDistribution(PLANE, {"a.mu": (0, 0.3)})
searching = pytest.mark.parametrize("algorithm", [LINES, IMPORTANCE])


@pytest.mark.parametrize(
    "case, lines, calls",
    [
        (usecases.Parabola(), 200, 800),
        (usecases.ParallelSystem(), 512, 4000),
        (usecases.Rivet(), 400, 1600),
        (usecases.NormalSum(), 512, 2000),
        (usecases.ToyCase(2), 512, 2500),
        (usecases.FourBranch(), 512, 2500),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_known_problems(case, lines, calls):
    result = solve(LINES, case, lines)
    assert_bounds(result, case.exact, precision=0.02)
    assert result.getCallsNumber() <= calls and result.getWarnings() == []
    if "first" in case.exact:
        assert_indices(result, case.exact, width=0.03)


@pytest.mark.parametrize(
    "strength",
    [ot.Normal(6.0, 1.0), ot.ParametrizedDistribution(ot.LogNormalMuSigma(6.0, 1.0, 0.0))],
)
@pytest.mark.filterwarnings("ignore::otniss.TrustWarning")
def test_the_quadrature_equals_the_closed_form(strength):
    inputs = joint(R=strength, S=ot.Normal(), T=ot.Gumbel(0.1, 0.0))
    box = ImpreciseDistribution(
        inputs, {"R.mu": (5.5, 6.5), "R.sigma": (0.6, 1), "S.sigma": (0.6, 1)}
    )
    result = run(LINES, event_of("R - S - T", inputs), box, 64, Sampling="joint")
    closed, by_nodes = (
        result._estimate.quantity,
        Quantity(inputs_of(box).structure.blocks, result._estimate.part.sample),
    )
    assert len(closed.sample) <= 64 < len(by_nodes.sample)
    thetas = inputs_of(box).space.probes()
    expected = closed.weights.evaluate(closed.value, thetas)
    assert by_nodes.weights.evaluate(by_nodes.value, thetas) == pytest.approx(
        expected, rel=3e-4, abs=0
    )


@settings(derandomize=True, deadline=None)
@given(st.floats(-5, 8), st.floats(1e-3, 6), st.floats(1, 4), st.floats(0, 1))
def test_the_quadrature_holds_on_a_steep_density(start, length, steepness, shift):
    """The density of the narrowest θ falls many times as fast as the one that is sampled."""
    steepness = steepness if start > 0 else 1.0
    segment = np.array([[start, start + length]])
    _, t, log_weights = quadrature.nodes(segment, np.ones((1, 2), bool), 0.27, np.array([shift]))
    found = np.exp(log_weights + 0.5 * t**2 * (1 - steepness**2)).sum() * steepness
    exact = ndtr(-start * steepness) - ndtr(-(start + length) * steepness)
    assert found == pytest.approx(exact, rel=1e-3, abs=0)


def test_a_direction_can_be_given_or_come_from_form():
    case = usecases.Rivet()
    design = np.array(form(case.event, case.distribution).getStandardSpaceDesignPoint())
    for direction in (form(case.event, case.distribution), 7 * design):
        result = solve(LINES, case, ImportantDirection=direction)
        assert list(result.getImportantDirection()) == pytest.approx(
            design / np.linalg.norm(design)
        )
        assert_bounds(result, case.exact, precision=0.02)


def test_the_roots_lie_on_the_limit_state():
    case = usecases.Parabola()
    roots = np.array(solve(LINES, case, 64).getRoots())
    assert len(roots) > 40 and abs(np.array(case.model(roots[:, 3:]))).max() < 1e-3


@pytest.mark.parametrize("directions", [[0, 1], [[0, 1], [-1, 0], [-1, 0.1], [-1, 0]], [1, -1]])
def test_a_missed_region_is_found_and_none_counts_twice(directions):
    case = usecases.ToyCase(2)
    assert_bounds(solve(LINES, case, ImportantDirection=directions), case.exact, precision=0.05)


@searching
def test_a_zero_gradient_at_the_origin(algorithm):
    exact = quad(k0, 6, np.inf)[0] / np.pi
    assert_value(run(algorithm, event_of("6 - a * b", PLANE), BOX), [0.0], exact)


@searching
@doubts_expected
def test_a_region_that_only_matters_at_the_lower_bound(algorithm):
    box = ImpreciseDistribution(PLANE, {"a.sigma": (0.4, 1.0)})
    result = run(
        algorithm,
        event_of("min(3 - a, 5.5 - b)", PLANE),
        box,
        8000 if algorithm is IMPORTANCE else None,
    )
    assert_bounds(result, {"lower": ndtr(-5.5), "upper": ndtr(-3)})


@searching
def test_a_second_mode_among_ten_inputs(algorithm):
    inputs = joint(**{f"x{i}": ot.Normal() for i in range(10)})
    first, second = (" + ".join(f"x{i}" for i in own) for own in (range(5), range(5, 10)))
    event = event_of(f"min(8 - ({first}), 8 + {second})", inputs)
    result = run(algorithm, event, ImpreciseDistribution(inputs, {"x0.mu": (0, 0.3)}))
    assert_value(result, [0.0], 2 * ndtr(-8 / 5**0.5))


@pytest.mark.slow
@searching
@doubts_expected
def test_endless_design_points_name_subset_simulation(algorithm):
    inputs = joint(**{f"x{i}": ot.Normal() for i in range(12)})
    event = event_of("45 - " + " - ".join(f"x{i}^2" for i in range(12)), inputs)
    with pytest.warns(TrustWarning, match="too low.*ImpreciseSubsetSimulation"):
        assert not run(
            algorithm, event, ImpreciseDistribution(inputs, {"x0.mu": (0, 0.3)})
        ).hasConverged()


@pytest.mark.parametrize(
    "formula, exact",
    [
        ("(a - 2) * (a - 3)", ndtr(-2) - ndtr(-3)),
        ("abs(a - 3) - 0.05", ndtr(-2.95) - ndtr(-3.05)),
        ("-(a - 2) * (a - 2.5) * (a - 3.5)", ndtr(-2) - ndtr(-2.5) + ndtr(-3.5)),
        ("max(2 - a, -b)", ndtr(-2) / 2),
        ("min(2 - a, 2 - b)", 1 - ndtr(2) ** 2),
        ("exp(3 * (3 - a)) - 1", ndtr(-3)),
        ("min(4 - a, 10 * (abs(a - 2.15) - 0.15))", ndtr(-2) - ndtr(-2.3) + ndtr(-4)),
        ("-max(0, a - 2.7)", ndtr(-2.7)),
        ("max(0, 2.7 - a) - 1e-6", ndtr(-2.7)),
        ("2 - floor(a)", ndtr(-3)),
        ("a > 2.7 ? -1 : 0", ndtr(-2.7)),
    ],
    ids=[
        "two roots",
        "narrow",
        "three roots",
        "no root",
        "throughout",
        "steep",
        "hidden band",
        "flat before",
        "flat after",
        "stairs",
        "flag",
    ],
)
def test_lines_of_every_shape(formula, exact):
    assert_value(
        run(LINES, event_of(formula, PLANE), BOX, ImportantDirection=[1, 0]), [0.0], exact, 0.05
    )


@doubts_expected
def test_three_point_interpolation_and_its_check():
    case = usecases.Parabola()
    result = solve(
        LINES, case, 200, RootSearch="three-point", Sampling="joint", ImportantDirection=[1, 0]
    )
    assert result.getCallsNumber() < 3 * 200 + 150 and result.getWarnings() == []
    assert_bounds(result, case.exact, precision=0.3)
    with pytest.warns(TrustWarning, match="misplaces the roots"):
        run(
            LINES, event_of("exp(2 * (3 - a + b^2)) - 1", PLANE), BOX, 512, RootSearch="three-point"
        )


def test_a_model_that_breaks_down_on_the_safe_side_warns_if_that_is_likely():
    def solved(edge):
        model = Spy(lambda a, b: np.where(a < edge, np.nan, 3 - a)).function
        assert_value(run(LINES, event_of(model, PLANE), BOX), [0.0], ndtr(-3))

    solved(-4.5)
    with pytest.warns(TrustWarning, match="gave no value in a region that is likely enough"):
        solved(-3.3)


@doubts_expected
def test_truncation_saves_calls_and_changes_nothing():
    case, results = usecases.RatioExample(), []
    for truncated in (False, True):
        ot.RandomGenerator.SetSeed(0)
        results.append(solve(IMPORTANCE, case, Truncation=truncated, ExpansionPoint=[1, 1, 1]))
    assert results[1].getCallsNumber() < 0.8 * results[0].getCallsNumber()
    assert ends(results[1].getBounds()) == pytest.approx(ends(results[0].getBounds()), rel=1e-9)


def test_truncation_survives_a_design_point_that_is_too_far():
    result = run(IMPORTANCE, event_of("3 - a", PLANE), BOX, DesignPoints=[3.8, 0], Truncation=True)
    assert result.getTruncationRadius() < 2.9
    assert_value(result, [0.0], ndtr(-3))


def test_design_points_are_physical():
    problem = oracles.lognormal_gumbel()
    result = solve(IMPORTANCE, problem, DesignPoints=[[25.0, 25.0]])
    assert list(result.getDesignPoints()[0]) == pytest.approx([25, 25])
    assert_bounds(result, problem.exact)
    case = usecases.Rivet()
    assert_bounds(
        solve(IMPORTANCE, case, DesignPoints=form(case.event, case.distribution)), case.exact
    )
    with pytest.raises(ValueError, match="physical space"):
        solve(IMPORTANCE, problem, DesignPoints=[[-2.0, 3.0]])


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"ImportantDirection": [0, 0]}, "not be zero"),
        ({"ImportantDirection": [1]}, "dimension 2"),
        ({"ErrorPolicy": "safe", "RootSearch": "three-point"}, "three values"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        run(LINES, event_of("3 - a", PLANE), BOX, **settings)
