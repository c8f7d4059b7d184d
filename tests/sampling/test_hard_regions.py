"""Failure that the obvious search would neglect."""

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import ImpreciseDistribution
from otniss.algorithms.lines.roots import Line
from otniss.sampling.design_points import lockstep
from tests import faults
from tests.oracles import event_of, joint
from tests.support import LINES, SUBSET, assert_bounds, run, solve


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [faults.tno_110, faults.imprecise_correlation])
def test_subset_finds_what_its_chains_neglect(make, seed):
    ot.RandomGenerator.SetSeed(seed)
    case = make()
    result = solve(SUBSET, case)
    assert_bounds(result, case.exact, precision=0.1)
    assert result.getWarnings() == []


def test_lines_spread_out_where_the_boundary_bends():
    case = faults.noisy_frame()
    assert_bounds(solve(LINES, case), case.exact, precision=0.01)


@pytest.mark.parametrize("slope", [0.0, -1e-320, -1e300])
def test_a_root_search_survives_any_guess(slope):
    line = Line(-3.0, 8.0)
    lockstep([line.follow(2.0, slope)], lambda _, t: np.where(t > 4, -1e10, 4 - t))
    assert line.roots == pytest.approx([4], abs=1e-3)


def test_a_far_design_point_hides_no_nearer_one():
    plane = joint(a=ot.Normal(), b=ot.Normal())
    event = event_of("min(1 - a / 9, 3 * (4 - a))", plane)
    result = run(otniss.ImpreciseImportanceSampling, event, ImpreciseDistribution(plane, {}))
    assert np.ravel(result.getDesignPoints()) == pytest.approx([4, 0], abs=0.05)
