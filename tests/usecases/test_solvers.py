"""The solvers of the use cases, each against a value found another way."""

import itertools
import pickle
import sys

import numpy as np
import openturns as ot
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from otniss.usecases import dam, flutter, ten_bar, wing_box

ROOT_2 = np.sqrt(2)


def evaluate(case, points):
    return np.array(case.model(ot.Sample(np.atleast_2d(points))))[:, 0]


def scatter(case, count, deviations):
    """Points spread evenly within some standard deviations of the mean."""
    mean, deviation = case.distribution.getMean(), case.distribution.getStandardDeviation()
    steps = np.random.default_rng(0).uniform(-deviations, deviations, (count, len(mean)))
    return np.array(mean) + steps * np.array(deviation)


@pytest.fixture(params=[ten_bar.TenBar, wing_box.WingBox, flutter.FlutterWing, dam.Dam])
def case(request):
    if request.param is dam.Dam:
        pytest.importorskip("skfem")
    return request.param()


class TestEveryModel:
    def test_inputs_are_named_as_in_the_distribution(self, case):
        assert list(case.model.getInputDescription()) == list(case.distribution.getDescription())

    def test_a_batch_equals_its_points_one_by_one(self, case):
        points = scatter(case, 150, 0.9)
        singles = [case.model(point)[0] for point in points]
        assert_allclose(evaluate(case, points), singles, rtol=1e-10)

    def test_the_model_pickles(self, case):
        mean = case.distribution.getMean()
        assert pickle.loads(pickle.dumps(case.model))(mean) == case.model(mean)


@pytest.mark.parametrize(
    ("build", "probability", "size"),
    [(wing_box.WingBox, 0.07, 20_000), (flutter.FlutterWing, 1e-3, 200_000)],
)
def test_the_limit_gives_the_stated_probability(build, probability, size):
    ot.RandomGenerator.SetSeed(0)
    estimate = build().event.getSample(size).computeMean()[0]
    assert abs(estimate - probability) < 4 * np.sqrt(probability / size)


def truss_by_the_force_method(side, modulus, p1, p2, p3):
    """Bar forces by hand, tension positive, with the two rising diagonals cut.

    For each bay from the wall: upper chord, lower chord, upright, falling and rising diagonal.
    """

    def released(middle, lower_tip, upper_tip, push):
        outer = lower_tip + upper_tip
        inner = outer + middle
        first = [outer - push, -inner - outer, -outer, ROOT_2 * inner, 0]
        second = [-push, -outer, -upper_tip, ROOT_2 * outer, 0]
        return np.array(first + second)

    c = -1 / ROOT_2
    self_stress = np.array([[c, c, c, 1, 1, 0, 0, 0, 0, 0], [0, 0, c, 0, 0, c, c, c, 1, 1]])
    flexibility = np.array([1, 1, 1, ROOT_2, ROOT_2] * 2) * side / (modulus * 1e-3)
    forces = released(p1, p2, 0, p3)
    gaps = self_stress * flexibility
    forces = forces - np.linalg.solve(gaps @ self_stress.T, gaps @ forces) @ self_stress
    return released(0, 0, 1, 0) @ (flexibility * forces)


class TestTenBar:
    def test_agrees_with_the_force_method(self):
        truss = ten_bar.TenBar()
        points = scatter(truss, 10, 8)
        expected = [truss_by_the_force_method(*point) for point in points]
        assert_allclose(evaluate(truss, points), expected, rtol=1e-12)

    def test_fails_above_the_limit(self):
        ot.RandomGenerator.SetSeed(0)
        estimate = ten_bar.TenBar(limit=0.0033).event.getSample(100_000).computeMean()[0]
        # By quadrature over q, given which the margin is normal. The error is 4 deviations.
        assert estimate == pytest.approx(0.042426, abs=0.0026)

    def test_refuses_a_limit_that_is_no_number(self):
        with pytest.raises(ValueError, match="limit must be a finite number"):
            ten_bar.TenBar(limit=float("nan"))


SECTION, THICKNESS = 1e-3, 3e-3
LENGTHS = np.array([0.6, 0.2, 0.5])


def box_stiffness(poisson):
    weights = wing_box.part_weights(np.array([SECTION]), LENGTHS[None], np.array([THICKNESS]))
    return np.tensordot(weights[0], wing_box.stiffness_parts(poisson), axes=1)


def box_as_a_beam(section, chord, height, bay, thickness, poisson):
    """Timoshenko's tip deflection, from bending then shear, for E = 1 and a unit load a section.

    The curvature of an element is that at the middle of its bay, so the unit-load integral is
    taken by the midpoint rule. That is 3.3 % below the exact integral.
    """
    inertia = (section + chord * thickness / 2 + height * thickness / 6) * height**2
    middles, stations = bay * np.array([0.5, 1.5, 2.5]), bay * np.array([1, 2, 3])
    moments = np.maximum(stations - middles[:, None], 0).sum(axis=1)
    bending = bay * moments @ (stations[-1] - middles) / inertia
    return bending, stations.sum() * (1 + poisson) / (height * thickness)


class TestWingBox:
    def test_only_rigid_motions_cost_no_energy(self):
        assert np.linalg.matrix_rank(box_stiffness(0.3)) == 3 * 16 - 6

    def test_patch_a_uniform_strain_has_its_exact_energy(self):
        gradient = np.random.default_rng(0).normal(size=(3, 3))
        strain = (gradient + gradient.T) / 2
        energy = SECTION * ([8, 8, 12] * LENGTHS) @ np.diag(strain) ** 2
        for i, j, plates in [(0, 1, 4), (0, 2, 6), (1, 2, 6)]:
            direct = strain[i, i] ** 2 + strain[j, j] ** 2 + 0.6 * strain[i, i] * strain[j, j]
            density = direct / (1 - 0.3**2) + 2 * strain[i, j] ** 2 / 1.3
            energy += plates * THICKNESS * LENGTHS[i] * LENGTHS[j] * density
        moves = (wing_box.NODES * LENGTHS @ gradient.T).ravel()
        assert moves @ box_stiffness(0.3) @ moves == pytest.approx(energy, rel=1e-12)

    def test_is_a_timoshenko_beam_without_the_poisson_effect(self):
        loads = np.tile([0, 0.25, 0], 12)
        tip = np.linalg.solve(box_stiffness(0.0)[12:, 12:], loads)[-2]
        expected = sum(box_as_a_beam(SECTION, *LENGTHS, THICKNESS, 0.0))
        assert tip == pytest.approx(expected, rel=1e-10)

    def test_the_model_lies_between_a_free_and_a_restrained_beam(self):
        """The root and the ribs hold back the skins' contraction, which is worth 1 - nu²."""
        wing = wing_box.WingBox()
        points = scatter(wing, 20, 3)
        for point, tip in zip(points, evaluate(wing, points)):
            section, chord, height, bay, modulus, load, thickness = point
            bending, shear = box_as_a_beam(section, chord, height, bay, thickness, 0.3)
            assert (1 - 0.3**2) * bending + shear < tip * modulus / (2 * load) < bending + shear


def flutter_determinant(unknowns, mu, r_alpha, omega_h, a, omega_alpha, x_alpha):
    """The classical determinant, whose air loads are taken about the quarter chord."""
    speed, frequency = unknowns
    k = frequency / (speed * np.sqrt(mu))
    lag = 1 / (1 + 1j * special.hankel2(0, k) / special.hankel2(1, k))
    l_h, l_alpha = 1 - 2j * lag / k, 0.5 - 1j * (1 + 2 * lag) / k - 2 * lag / k**2
    m_h, m_alpha, arm = 0.5, 3 / 8 - 1j / k, 0.5 + a
    plunge = mu * (1 - (omega_h / omega_alpha / frequency) ** 2) + l_h
    pitch = mu * r_alpha**2 * (1 - frequency**-2) + m_alpha - arm * (l_alpha + m_h) + arm**2 * l_h
    value = plunge * pitch - (mu * x_alpha + l_alpha - arm * l_h) * (mu * x_alpha + m_h - arm * l_h)
    return value.real, value.imag


class TestFlutterWing:
    def test_is_the_root_of_the_flutter_determinant(self):
        """A tolerance this tight also shows that the scanning grid leaves no steps."""
        wing = flutter.FlutterWing()
        points = scatter(wing, 50, 4)
        roots = [
            optimize.fsolve(flutter_determinant, [0.5, 0.8], tuple(point), xtol=1e-11)[0]
            for point in points
        ]
        assert_allclose(evaluate(wing, points), roots, rtol=1e-10)

    def test_is_defined_at_eight_deviations_of_the_widest_inputs(self):
        wing = flutter.FlutterWing()
        steps = np.array(list(itertools.product([-8, 0, 8], repeat=6)))
        points = np.array(wing.distribution.getMean()) * (1 + steps * ([0.05] * 2 + [0.03] * 4))
        speeds = evaluate(wing, points)
        assert np.isfinite(speeds).all() and (speeds > 0).all()

    def test_a_section_that_never_flutters_is_named(self):
        mass_balanced = [20.0, 0.5, 30.0, -0.4, 50.0, -0.2]
        with pytest.raises(ValueError, match=r"no onset of flutter .* 50.0, -0.2\]"):
            flutter.flutter_speed(np.array([mass_balanced]))


def shape_factor(base_width, pile_depth, soil_depth):
    """Discharge over k H, by conformal mapping, under a flat base with a central pile."""
    width, depth = np.pi * base_width / (4 * soil_depth), np.pi * pile_depth / (2 * soil_depth)
    parameter = np.sin(depth) ** 2 + (np.cos(depth) * np.tanh(width)) ** 2
    return special.ellipkm1(parameter) / (2 * special.ellipk(parameter))


def flow_per_head(permeabilities, **site):
    return dam.discharge(np.array([[*permeabilities, 1.0]]), dam.Site(**site))[0] / 3.6e6


class TestDam:
    #: The mesh error that the class states. Finite elements can only overestimate the flow.
    MESH_ERROR = 1e-3

    @pytest.fixture(autouse=True)
    def _needs_scikit_fem(self):
        pytest.importorskip("skfem")

    @pytest.mark.parametrize("pile_depth", [0.0, 8.0])
    @pytest.mark.parametrize(("kxx", "kyy"), [(1e-6, 1e-6), (5e-7, 2e-7), (2e-7, 8e-7)])
    def test_one_soil_agrees_with_conformal_mapping(self, kxx, kyy, pile_depth):
        # The beds are longer than the model's, as the closed form has them endless.
        flow = flow_per_head([kxx, kyy] * 2, pile_depth=pile_depth, bed_length=120.0)
        exact = np.sqrt(kxx * kyy) * shape_factor(20 * np.sqrt(kyy / kxx), pile_depth, 20)
        assert 0 < flow / exact - 1 < self.MESH_ERROR

    def test_two_soils_that_stretch_into_one(self):
        """Stretching a layer's depth by sqrt(kxx / kyy) leaves it isotropic, of sqrt(kxx kyy)."""
        sand, gravel = 0.5, 2.0
        permeabilities = 1e-6 * np.array([sand, 1 / sand, gravel, 1 / gravel])
        exact = 1e-6 * shape_factor(20, 5 * gravel + 3 * sand, 5 * gravel + 15 * sand)
        assert 0 < flow_per_head(permeabilities) / exact - 1 < self.MESH_ERROR

    def test_two_soils_conduct_in_parallel_under_a_wide_base(self):
        permeabilities = [5e-7, 2e-7, 5e-6, 2e-6]
        narrow, wide = (
            1 / flow_per_head(permeabilities, base_width=width, pile_depth=0.0, refinement=2)
            for width in (200.0, 400.0)
        )
        # The losses at the two edges cancel in the difference, which leaves Darcy's law.
        assert wide - narrow == pytest.approx(200 / (15 * 5e-7 + 5 * 5e-6), rel=self.MESH_ERROR)

    def test_the_model_is_within_its_mesh_error_of_a_finer_mesh(self):
        case = dam.Dam()
        ot.RandomGenerator.SetSeed(0)
        points = np.array(case.distribution.getSample(10))
        excess = evaluate(case, points) / dam.discharge(points, dam.Site(refinement=3)) - 1
        assert (excess > 0).all() and (excess < self.MESH_ERROR).all()

    def test_the_discharge_is_proportional_to_the_height(self):
        low, high = evaluate(dam.Dam(), [[5e-7, 2e-7, 5e-6, 2e-6, h] for h in (7.0, 10.0)])
        assert high / low == pytest.approx(10 / 7)


def test_the_dam_names_the_extra_that_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    with pytest.raises(ImportError, match=r"otniss\[fem\]"):
        dam.Dam()
