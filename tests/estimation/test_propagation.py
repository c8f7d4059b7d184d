"""Fuzzy, evidence, convex and second-order parameters, each against a closed form."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

from otniss import EvidenceStructure, FuzzyNumber, ImpreciseDistribution
from tests.oracles import event_of, joint
from tests.support import LINES, ends, run

INPUTS = joint(a=ot.Normal(), b=ot.Normal())
EVENT = event_of("5 - a - b", INPUTS)
#: Four standard errors of 512 lines at the hardest corner here.
PRECISION = 0.02


def pf(shift, sigma=1.0):
    return ndtr((shift - 5) / np.hypot(1, sigma))


def result_for(parameters, constraint=None):
    box = ImpreciseDistribution(INPUTS, parameters)
    box.setConstraint(constraint)
    return run(LINES, EVENT, box)


def disc(radius=0.5):
    return ot.LevelSet(ot.SymbolicFunction(["m", "n"], ["m^2 + n^2"]), ot.LessOrEqual(), radius**2)


@pytest.mark.parametrize("alpha", [0, 0.4, 1])
def test_alpha_cuts_beside_an_interval(alpha):
    result = result_for(
        {
            "a.mu": FuzzyNumber(-0.5, 0, 0.5),
            "b.mu": FuzzyNumber(0, 0.1, 0.2, 0.4),
            "b.sigma": (0.9, 1.1),
        }
    )
    exact = [pf(-0.5 + 0.6 * alpha, 0.9), pf(0.9 - 0.7 * alpha, 1.1)]
    assert ends(result.getAlphaCut(alpha)) == pytest.approx(exact, rel=PRECISION)


def test_belief_and_plausibility():
    first = EvidenceStructure([(-0.4, 0.0, 0.6), (-0.1, 0.5, 0.4)])
    result = result_for({"a.mu": first, "b.mu": EvidenceStructure([(0, 0, 0.5), (0.2, 0.3, 0.5)])})
    # The sums: [-0.4, 0] and [-0.2, 0.3] with mass 0.3, [-0.1, 0.5] and [0.1, 0.8] with 0.2.
    for shift, exact in [
        (-0.5, [0, 0]),
        (-0.3, [0, 0.3]),
        (0.05, [0.3, 0.8]),
        (0.6, [0.8, 1]),
        (0.9, [1, 1]),
    ]:
        assert ends(result.getBeliefPlausibility(pf(shift))) == pytest.approx(exact)


def test_too_many_focal_elements_are_refused():
    many = EvidenceStructure([(0, 0.01 * k, 1 / 50) for k in range(50)])
    with pytest.raises(ValueError, match="2500 joint focal elements pass the limit of 2000"):
        result_for({"a.mu": many, "b.mu": many}).getBeliefPlausibility(1e-3)


def test_the_epistemic_distribution_of_unbounded_parameters():
    result = result_for({"a.mu": ot.Normal(0.0, 0.3), "b.mu": ot.Normal(0.1, 0.4)})
    law = result.getEpistemicDistribution()
    exact = pf(0.1 + 0.5 * ndtri(np.array([0.05, 0.5, 0.95])))
    assert np.ravel(law.computeQuantile([0.05, 0.5, 0.95])) == pytest.approx(exact, rel=PRECISION)
    assert ends(result.getCredibleInterval(0.9)) == pytest.approx(exact[::2], rel=PRECISION)
    assert [law.getMean()[0], result.getConstant()] == pytest.approx(
        [ndtr(-4.9 / 1.5)] * 2, rel=PRECISION
    )
    assert result.getUpperBound().getValue() == pytest.approx(
        pf(0.1 - 0.7 * ndtri(1e-5)), rel=PRECISION
    )


def test_the_epistemic_distribution_keeps_tiny_values():
    box = ImpreciseDistribution(INPUTS, {"a.mu": ot.Uniform(0.0, 0.4)})
    law = run(LINES, event_of("9 - a", INPUTS), box).getEpistemicDistribution()
    assert law.computeQuantile(0.25)[0] == pytest.approx(ndtr(-8.9), rel=PRECISION, abs=0)


def test_bounds_over_an_ellipsoid():
    result = result_for({"a.mu": (-0.5, 0.5), "b.mu": (-0.5, 0.5)}, disc())
    assert ends(result.getBounds()) == pytest.approx([pf(-(0.5**0.5)), pf(0.5**0.5)], rel=PRECISION)
    assert list(result.getUpperBound().getPoint()) == pytest.approx([0.125**0.5] * 2, abs=0.01)
    assert ends(result.getBounds({"a.mu": 0.4})) == pytest.approx([pf(0.1), pf(0.7)], rel=PRECISION)
    assert (
        "indices refer to the whole box" in str(result)
        and result.getLearningTable().getSample().getSize() == 2
    )
    with pytest.raises(ValueError, match="satisfies the constraint"):
        result.getBounds({"a.mu": 0.45, "b.mu": (0.4, 0.5)})


def test_bad_constraints_are_refused():
    with pytest.raises(ValueError, match="dimension 2, but theta has 1"):
        result_for({"a.mu": (0, 1)}, disc())
    with pytest.raises(ValueError, match="no point of the box"):
        result_for({"a.mu": (1, 2), "b.mu": (0, 1)}, disc())


def test_a_later_constraint_leaves_a_result_alone():
    box = ImpreciseDistribution(INPUTS, {"a.mu": (-0.5, 0.5), "b.mu": (-0.5, 0.5)})
    result = run(LINES, EVENT, box)
    box.setConstraint(disc())
    assert ends(result.getBounds({"a.mu": 0.5})) == pytest.approx([pf(0), pf(1)], rel=PRECISION)


def test_a_sub_box_and_what_is_worth_learning():
    result = result_for({"a.mu": (-0.1, 0.1), "b.mu": (-0.5, 0.5)})
    assert ends(result.getBounds(ot.Interval([0, 0], [0.1, 0.2]))) == pytest.approx(
        [pf(0), pf(0.3)], rel=PRECISION
    )
    table = result.getLearningTable()
    falls = [1 - pf(0.1) / pf(0.6), 1 - (pf(0.1) - pf(-0.1)) / (pf(0.6) - pf(-0.6))]
    assert list(table.getDescription()) == ["b.mu", "a.mu"] and "b.mu" in str(table)
    assert list(table.getSample()[0]) == pytest.approx(
        [0, pf(-0.1), pf(0.1), *falls, pf(-0.4)], rel=PRECISION
    )
    with pytest.raises(ValueError, match="sub-box lies outside"):
        result.getBounds({"a.mu": (0, 0.2)})


def test_mixed_kinds_give_bounds_and_explain_the_rest():
    evidence = EvidenceStructure([(0, 0.1, 0.5), (0.1, 0.3, 0.5)])
    result = result_for(
        {"a.mu": FuzzyNumber(0, 0.1, 0.2), "b.mu": evidence, "b.sigma": ot.Uniform(0.9, 1.1)}
    )
    assert ends(result.getBounds()) == pytest.approx([pf(0, 0.9), pf(0.5, 1.1)], rel=PRECISION)
    for query in (
        lambda: result.getAlphaCut(0.5),
        lambda: result.getBeliefPlausibility(1),
        result.getEpistemicDistribution,
    ):
        with pytest.raises(ValueError, match="no meaning here.*'[ab].mu' is a"):
            query()


def test_the_function_is_a_constraint_for_a_gradient_optimiser():
    result = result_for({"a.mu": (-1.0, 1.0), "b.mu": (-1.0, 1.0)})
    margin = ot.ComposedFunction(
        ot.SymbolicFunction(["p"], ["log(1e-4 / p)"]), result.getFunction()
    )
    problem = ot.OptimizationProblem(ot.SymbolicFunction(["m", "n"], ["(m - 1)^2 + (n - 0.6)^2"]))
    problem.setInequalityConstraint(margin)
    problem.setBounds(result.getImpreciseDistribution().getParameterRange())
    solver = ot.NLopt(problem, "LD_SLSQP")
    solver.setStartingPoint([-0.5, -0.5])
    solver.run()
    half = (5 + 2**0.5 * ndtri(1e-4)) / 2
    assert list(solver.getResult().getOptimalPoint()) == pytest.approx(
        [half + 0.2, half - 0.2], abs=0.01
    )
