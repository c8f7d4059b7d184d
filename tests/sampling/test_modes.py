"""The search for failure modes: in any direction and any units, with the chance that it states."""

import numpy as np
import openturns as ot
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import ndtr, ndtri

import otniss
from otniss import ImpreciseDistribution
from tests.larger import system
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    assert_bounds,
    doubts_expected,
    run,
    words_of,
)

searching = pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])


def study(size, margin, parameters=None):
    inputs = joint(**{f"x{i}": ot.Normal() for i in range(size)})
    model = ot.PythonFunction(size, 1, func_sample=lambda x: margin(np.asarray(x))[:, None])
    return event_of(model, inputs), ImpreciseDistribution(inputs, parameters or {})


def orthogonal(size, count, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((size, count)))[0].T


def any_of(betas):
    return -np.expm1(np.log(ndtr(betas)).sum(axis=-1))


def shifted(normals, betas):
    """The bounds for orthogonal modes, as the first mean moves by 0.2."""
    values = any_of(betas - np.linspace(-0.2, 0.2, 41)[:, None] * normals[:, 0])
    return {"lower": values.min(), "upper": values.max()}


@searching
@pytest.mark.parametrize(
    "size, count", [(2, 2), (5, 4), (20, 12), pytest.param(200, 3, marks=pytest.mark.slow)]
)
def test_oblique_modes_in_any_units(algorithm, size, count):
    normals, betas = orthogonal(size, count), np.linspace(4, 4.4, count)
    units = 10 ** np.linspace(-6, 6, count)
    problem = study(
        size, lambda x: (units * (betas - x @ normals.T)).min(axis=1), {"x0.mu": (-0.2, 0.2)}
    )
    result = run(algorithm, *problem)
    assert_bounds(result, shifted(normals, betas), precision=0.06)
    assert result.getScoutedShares()[1] >= 0.99 and "had a 99.9 % chance" in str(result)


@searching
@pytest.mark.slow
def test_a_hundred_overlapping_members_count_once(algorithm):
    """Their normals go round a plane, so the safe set there is a regular polygon."""
    inputs, angles = ot.Normal(6), 2 * np.pi * np.arange(100) / 100
    normals = np.column_stack([np.cos(angles), np.sin(angles)]) @ orthogonal(6, 2)
    model = ot.PythonFunction(6, 100, func_sample=lambda x: 4.5 - np.asarray(x) @ normals.T)
    event = system(ot.UnionEvent, [model.getMarginal(i) for i in range(100)], inputs)
    exact = 100 / np.pi * quad(lambda a: np.exp(-(4.5**2) / 2 / np.cos(a) ** 2), 0, np.pi / 100)[0]
    result = run(algorithm, event, ImpreciseDistribution(inputs, {}), {SUBSET: 4000}.get(algorithm))
    assert_bounds(result, {"lower": exact, "upper": exact}, precision=0.1)


def gives_up_beyond(radius, margin):
    return lambda x: np.where(np.linalg.norm(x, axis=1) > radius, np.nan, margin(x))


@doubts_expected
@pytest.mark.parametrize("size, radius", [(3, np.inf), (12, np.inf), (30, 11.0)])
@pytest.mark.slow
def test_the_stated_chance_is_the_rate_at_which_modes_are_found(size, radius):
    """It is stated for the model without the mode. Each mode adds a tenth, in any direction."""
    beta, rng, trials = -ndtri(0.1 * ndtr(-3.5)), np.random.default_rng(size), 100
    stated, found = [], []
    for trial in range(trials):
        normal = rng.standard_normal(size)
        normal /= np.linalg.norm(normal)

        def both(x, normal=normal):
            return np.minimum(3.5 - x[:, 0], 1e4 * (beta - x @ normal))

        if trial % 10 == 0:
            alone = study(size, gives_up_beyond(radius, lambda x: 3.5 - x[:, 0]))
            stated.append(run(IMPORTANCE, *alone, 200).getScoutedShares()[1])
        result = run(IMPORTANCE, *study(size, gives_up_beyond(radius, both)), 200)
        points = np.array(result.getDesignPoints())
        found.append((points @ normal / np.linalg.norm(points, axis=1)).max() > 0.75)
    chance = np.mean(stated)
    assert chance >= 0.99 if radius == np.inf else 0.1 < chance < 0.95
    assert sum(found) >= stats.binom.ppf(0.001, trials, min(chance, 0.99))


@searching
@doubts_expected
def test_a_solver_that_gives_up_far_out_lowers_the_chance(algorithm):
    def margin(x):
        if np.linalg.norm(x, axis=1).max() > 10.5:
            raise RuntimeError("no convergence")
        return 3.5 - x[:, 0]

    result = run(algorithm, *study(30, margin))
    chance, warned = result.getScoutedShares()[1], "a chance of only" in str(result.getWarnings())
    assert_bounds(result, {"lower": ndtr(-3.5), "upper": ndtr(-3.5)})
    assert (
        chance < 0.99 and warned == (chance < 0.9) and "no value)" in " ".join(str(result).split())
    )


@pytest.mark.parametrize("algorithm", [SUBSET, LINES])
def test_one_input_that_the_solver_cannot_follow_far_costs_nothing(algorithm):
    """Importance sampling has points of real weight there, and so asks for an error policy."""
    result = run(algorithm, *study(8, lambda x: np.where(x[:, 1] < -5.5, np.nan, 5 - x[:, 0])))
    assert_bounds(result, {"lower": ndtr(-5), "upper": ndtr(-5)})


@pytest.mark.parametrize("seed", range(3))
def test_subset_finds_the_rare_state_of_a_discrete_input(seed):
    ot.RandomGenerator.SetSeed(seed)
    inputs = joint(R=ot.Normal(12, 1), S=ot.Normal(5, 1), A=ot.Bernoulli(1e-5))
    box = ImpreciseDistribution(inputs, {"R.mu": (12, 13)})
    upper, lower = ndtr((7 * np.arange(2) - np.array([[7], [8]])) / 2**0.5) @ [1 - 1e-5, 1e-5]
    result = run(SUBSET, event_of("R - S - 7 * A", inputs), box)
    assert_bounds(result, {"lower": lower, "upper": upper}, precision=0.06)


@searching
@pytest.mark.parametrize("seed", range(2))
def test_a_steep_hazard_curve(algorithm, seed):
    ot.RandomGenerator.SetSeed(seed)
    ticks = np.array([0, 0.001, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6])
    masses = np.array([975, 0.408, 0.06, 0.013, 0.0025, 0.0004, 0.00005])
    heights = masses / masses.sum() / np.diff(ticks)
    inputs = joint(A=ot.LogNormal(0, 0.4), P=ot.Histogram(0.0, np.diff(ticks), heights))
    box = ImpreciseDistribution(inputs, {"A.muLog": (np.log(0.8), 0.0)})

    def pf(median):
        pieces = zip(ticks, ticks[1:])
        return heights @ [quad(stats.lognorm(0.4, 0, median).cdf, *ends)[0] for ends in pieces]

    result = run(algorithm, event_of("A - P", inputs), box)
    assert_bounds(result, {"lower": pf(1.0), "upper": pf(0.8)}, precision=0.07)


@searching
def test_a_mode_that_only_rules_at_some_stations(algorithm):
    normals = orthogonal(6, 2)

    def margin(x):
        s, t = normals @ x[:, 1:].T
        return np.minimum(4 - s, 1e3 * (4.6 - x[:, 0] - t))

    result = run(algorithm, *study(7, margin, {"x0": (0.0, 1.0)}))
    assert_bounds(result, {"lower": any_of([4, 4.6]), "upper": any_of([4, 3.6])}, precision=0.1)
    assert result.getScoutedShares()[1] >= 0.99


def test_subset_needs_no_list_of_the_modes_of_a_sphere():
    result = run(SUBSET, *study(20, lambda x: 55 - (x * x).sum(axis=1)))
    assert_bounds(result, dict.fromkeys(["lower", "upper"], stats.chi2.sf(55, 20)), precision=0.15)
    assert result.getScoutedShares()[1] < 0.9


def test_the_chance_is_in_the_report_and_survives_saving_and_merging(tmp_path):
    problem = study(4, lambda x: 3 - x[:, 0], {"x0.mu": (0, 0.2)})
    results = [run(LINES, *problem), run(IMPORTANCE, *problem)]
    otniss.merge(results).save(tmp_path / "merged")
    loaded = otniss.load(tmp_path / "merged")
    assert loaded.getScoutsNumber() == sum(result.getScoutsNumber() for result in results)
    assert loaded.getScoutedShares()[1] == min(result.getScoutedShares()[1] for result in results)
    loaded.exportReport(tmp_path / "report.html")
    assert "had a 99.9 % chance" in words_of((tmp_path / "report.html").read_text("utf-8"))
    with pytest.raises(ValueError, match="plain sampling needs none"):
        run(MONTE_CARLO, *problem, 100_000).getScoutedShares()
