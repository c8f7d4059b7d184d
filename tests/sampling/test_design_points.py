"""The search for design points: of one margin, of an intersection, and from a failed point."""

import numpy as np
import pytest
from scipy.special import log_ndtr

from otniss.sampling.design_points import Bracket, descend, follow, lockstep
from tests.existing import Conditioned
from tests.oracles import event_of
from tests.support import IMPORTANCE, LINES, assert_bounds, solve

NORMAL = np.array([0.6, 0.0, -0.8])


def result_of(search, margins):
    return lockstep([search], lambda _, u: margins(u))[0]


def corner(margins, size):
    return result_of(descend(np.zeros(size)), margins)


@pytest.mark.parametrize("beta", [3.0, -2.0])
def test_a_descent_finds_a_plane_from_either_side(beta):
    point = result_of(descend(np.zeros(3), beta, beta < 0), lambda u: beta - u @ NORMAL)
    assert point.beta == pytest.approx(beta)
    assert point.direction == pytest.approx(NORMAL)


@pytest.mark.parametrize("output", [np.sign, lambda margin: 1e200 * margin], ids=["signs", "huge"])
def test_a_failure_is_followed_to_its_own_mode(output):
    """On the safe side, the slope is that of another mode in smaller units."""

    def margins(u):
        return np.minimum(output(4 - u @ NORMAL), 1e-3 * (3 - u[:, 1]))

    ends = np.array([[7.0, -2.0, -1.0], [0.0, 0.0, 0.0]])
    point = result_of(follow(Bracket(*ends, *margins(ends)), []), margins).end
    assert point.beta == pytest.approx(4, abs=0.1)
    assert point.direction == pytest.approx(NORMAL, abs=0.06)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_the_corner_of_a_curved_member_and_one_in_other_units(unit):
    def margins(u):
        load = -np.log(-log_ndtr(u[:, 1]))
        return np.c_[unit * (8 + 2 * u[:, 0] - load), -0.5 - u[:, 0], u[:, 0] - 50]

    point = corner(margins, 3)
    u = point.beta * point.direction
    assert u[[0, 2]] == pytest.approx([-0.5, 0], abs=0.02)
    assert -np.log(-log_ndtr(u[1])) == pytest.approx(7, abs=0.1)


def test_members_that_exclude_each_other_have_no_corner():
    assert corner(lambda u: np.c_[2 - u[:, 0], 1 + u[:, 0]], 2) is None


@pytest.mark.parametrize("algorithm", [LINES, IMPORTANCE])
@pytest.mark.parametrize("level, scale", [(6.047, 0.370), (6.412, 0.434)])
def test_failure_just_above_a_proof_load_is_found(algorithm, level, scale):
    """On the maximum of both margins, a descent goes to and fro across the corner."""
    box = {"R.muLog": (1.96, 2.04), "S.beta": (0.9 * scale, 1.1 * scale)}
    case = Conditioned(lambda x: event_of(f"{level} - R", x), lambda r, t: r > level, box)
    result = solve(algorithm, case, Condition=case.given)
    assert_bounds(result, case.exact, 0.08)
    if algorithm is IMPORTANCE:
        assert list(result.getDesignPoints()[0]) == pytest.approx([level, level], rel=0.02)
