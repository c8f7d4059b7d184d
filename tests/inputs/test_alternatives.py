"""Inputs that follow one of several laws."""

import itertools
import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, Alternatives, ImpreciseDistribution
from otniss.estimation.hdmr.quadrature import RivalRule, TensorRule
from otniss.estimation.search import Search
from otniss.inputs.pivots import gamma_moments
from tests import open_families as cases
from tests.larger import extremes
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    assert_agrees,
    assert_bounds,
    assert_covers,
    assert_value,
    doubts_expected,
    ends,
    run,
    solve,
)


@pytest.fixture(scope="module")
def solved():
    ot.RandomGenerator.SetSeed(0)
    return (case := cases.rival_loads()), solve(LINES, case)


def test_the_bounds_name_their_families_and_a_family_can_be_pinned(solved):
    case, result = solved
    assert_bounds(result, case.exact, 0.05)
    assert result.getUpperBound().getFamilies() == {"S": "Gumbel"}
    assert result.getLowerBound().getFamilies() == {"S": "WeibullMin"}
    assert result.getUpperBound().getParameterValue("R.mu") == 10
    assert "S.family = Gumbel" in str(result) and "LogNormal" not in repr(result.getUpperBound())
    bound = result.getUpperBound({"S.family": "LogNormal"})
    assert_agrees(
        bound.getValue(), bound.getStandardDeviation(), case.families["LogNormal"]["upper"]
    )
    assert result.getBounds({"S.family": 1}).getUpperBound()[0] == bound.getValue()
    for family, message in (
        ("Gumbell", "Did you mean 'Gumbel'"),
        (0.5, "is no family"),
        (3, "no family"),
    ):
        with pytest.raises(ValueError, match=message):
            result.getBounds({"S.family": family})


def test_the_family_has_its_indices_and_its_row(solved):
    case, result = solved
    nodes, weights = np.polynomial.legendre.leggauss(4)
    axes = 10.5 + nodes / 2, 5 + nodes / 5, 1 + nodes / 10
    pf = np.array([[case.pf(f, *own) for own in itertools.product(*axes)] for f in case.families])
    pf, w = pf.reshape(3, 4, 16), weights / 2
    own = pf @ np.outer(w, w).ravel()
    whole = (pf**2 @ np.outer(w, w).ravel() @ w).mean() - (own @ w).mean() ** 2
    first = np.array([w @ own.mean(axis=0) ** 2 - (own @ w).mean() ** 2, (own @ w).var()]) / whole
    assert_covers(
        lambda level: result.getFirstOrderIndicesInterval(level).getMarginal([0, 1]), first
    )
    table = result.getLearningTable({"S.family": "LogNormal"})
    row = table.getSample()[list(table.getDescription()).index("S.family")]
    exact = case.families["LogNormal"]["upper"], case.families["WeibullMin"]["upper"]
    np.testing.assert_allclose([row[2], row[5]], exact, rtol=0.1)


def test_the_rule_of_rivals_equals_the_full_tensor_rule():
    rng, owned = np.random.default_rng(0), [[1, 2], [], [3]]
    rules = {i: (rng.random(2 + i), rng.dirichlet(np.ones(2 + i))) for i in (1, 2, 3)}
    rules[0] = np.arange(3.0), np.full(3, 1 / 3)
    short, full = RivalRule(rules, 0, owned), TensorRule(rules, range(4))

    def table(rule):
        f, a, b, c = rule.thetas(np.zeros(4)).T
        return np.outer(np.choose(f.astype(int), [np.exp(a * b), 2 + 0 * a, c**2]), [1, 2, 3, 5.0])

    for fixed in [*itertools.combinations(range(4), 1), *itertools.combinations(range(4), 2)]:
        np.testing.assert_allclose(*(rule.given(fixed, table(rule)) for rule in (short, full)))
    found, exact = (rule.variances(table(rule).T[:, None], np.ones(1)) for rule in (short, full))
    np.testing.assert_allclose([found[i] for i in range(4)], [exact[i] for i in range(4)])


@pytest.mark.slow
def test_it_is_saved_pickled_and_drawn(solved, tmp_path):
    _, result = solved
    result.save(tmp_path / "rivals.otniss")
    for copy in (otniss.load(tmp_path / "rivals.otniss"), pickle.loads(pickle.dumps(result))):
        assert copy.getBounds() == result.getBounds()
        assert repr(copy.getImpreciseDistribution()) == repr(result.getImpreciseDistribution())
    with pytest.raises(ValueError, match="not those"):
        otniss.load(tmp_path / "rivals.otniss", box=cases.rival_loads(("Gumbel", "LogNormal")).box)
    legends = result.getImpreciseDistribution().drawCDF("S").getLegends()
    assert [own for own in legends if own] == ["Gumbel", "LogNormal", "WeibullMin"]
    assert "2 WeibullMin" in result.drawBounds("S.family").getGraph(0, 0).getXTitle()
    assert (
        result.drawComponents(["S.family"]).getNbRows() == 1
        and result.drawInteraction().getDrawables()
    )


def test_what_cannot_move_a_family_says_so(solved):
    _, result = solved
    center = result.getImpreciseDistribution().getCenter()
    for query in (
        lambda: result.computeDesign("S.family", 1e-3),
        lambda: result.computeRequiredChange(center, "S.family", 0.5),
        lambda: result.drawRatio(center, together=True),
        lambda: result.drawInteraction(["S.family", "R.mu"]),
    ):
        with pytest.raises(ValueError, match="nothing lies between families"):
            query()


def other_supports(**others):
    laws = [ot.Uniform(3.0, 8.0), ot.Normal(5.0, 1.5), ot.Exponential(0.8, 4.0)]
    case = cases.strength_and_load({"S": Alternatives(laws), **others})
    case.pf = [cases.exceedance(law, 10.5) for law in laws]
    case.exact = extremes(case.pf)
    return case


@doubts_expected
@pytest.mark.parametrize(
    ("algorithm", "size", "settings"),
    [
        (SUBSET, 10_000, {"BoundRefinement": True}),
        (LINES, 512, {}),
        (IMPORTANCE, 4000, {}),
        (MONTE_CARLO, 300_000, {}),
        (LINES, 512, {"Kriging": AdaptiveKriging()}),
    ],
)
def test_supports_may_differ(algorithm, size, settings):
    case = other_supports()
    assert_bounds(solve(algorithm, case, size, **settings), case.exact, 0.3)


def test_runs_merge_and_moments_take_rivals_too():
    case = other_supports()
    assert_bounds(otniss.merge([solve(LINES, case, 256) for _ in range(2)]), case.exact)
    algo = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["R", "S"], ["S"]), case.box)
    algo.run()
    assert_bounds(algo.getResult().getMean(), {"lower": 5.0, "upper": 5.5}, 0.02)
    variance = algo.getResult().getVariance()
    assert_bounds(variance, {"lower": 1.5625, "upper": 2.25}, 0.05)
    assert variance.getFirstOrderIndices()[0] == pytest.approx(1, abs=0.02)


def test_with_a_constant_and_in_a_copula():
    rivals = Alternatives([ot.Normal(5.0, 1.0), ot.Normal(4.0, 1.6)])
    case = cases.strength_and_load({"R": (9.0, 10.0), "S": rivals})
    assert_bounds(solve(LINES, case), extremes(ndtr([-5.0, -5 / 1.6])))
    inputs = ot.Normal([10.0, 5.0], [1.0, 1.0], ot.CorrelationMatrix(2, [1, -0.5, -0.5, 1]))
    box = ImpreciseDistribution(inputs, {"X1": rivals})
    assert box.getDistribution({"X1.family": "Normal[1]"}).getCovariance()[0, 1] == pytest.approx(
        -0.8
    )
    assert_value(run(LINES, event_of("X0 - X1", inputs), box), [1], ndtr(-6 / 5.16**0.5), 0.05)


def test_ten_inputs_of_three_families_take_few_searches(monkeypatch):
    searches, extreme = [], Search.extreme
    monkeypatch.setattr(Search, "extreme", lambda *a: searches.append(1) or extreme(*a))
    wide = ImpreciseDistribution(ot.Normal(), {"X0.mu": (-0.15, 0.15)})
    rivals = Alternatives({"low": ot.Normal(-0.1, 1.0), "high": ot.Normal(0.1, 1.0), "wide": wide})
    inputs = joint(**{f"x{i}": ot.Normal() for i in range(10)})
    box = ImpreciseDistribution(inputs, dict.fromkeys(inputs.getDescription(), rivals))
    result = run(LINES, event_of("10 - " + " - ".join(inputs.getDescription()), inputs), box)
    assert_bounds(result, extremes(ndtr(np.array([-8.5, -11.5]) / 10**0.5)), 0.05)
    assert set(result.getUpperBound().getFamilies().values()) == {"wide"} and len(searches) < 20


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Alternatives([]), "at least one"),
        (lambda: Alternatives(ot.Normal()), "list of distributions"),
        (lambda: Alternatives([ot.Normal(2)]), "one input"),
        (lambda: Alternatives([ot.Normal(), ot.Poisson()]), "'Poisson' is not continuous"),
        (lambda: Alternatives([ImpreciseDistribution(ot.Normal(), {"X0.mu": (0, 9)})]), "narrow"),
        (lambda: cases.strength_and_load({"T": Alternatives([ot.Normal()])}), "unknown input 'T'"),
        (lambda: other_supports(**{"S.mu": (4, 5)}), "'S.mu' acts on the distribution of 'S'"),
        (lambda: other_supports().box.setConstraint(ot.LevelSet()), "constraint cannot"),
        (lambda: solve(SUBSET, other_supports(), ExpansionPoint=[0]), "misses part"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_data_drop_the_families_that_they_reject_and_say_why():
    data = np.ravel(ot.Gumbel(1.0, 5.0).getSample(400))
    box = ImpreciseDistribution.FromSample({"S": data}, {"S": cases.FACTORIES, "R": ot.Normal()})
    assert "Anderson-Darling" in box.getDroppedFamilies()["S"]["WeibullMin"]
    assert "WeibullMin is dropped for S" in repr(pickle.loads(pickle.dumps(box)))
    assert "S.Gumbel.beta" in box.getParameterDescription() and "data" in box.drawCDF().getLegends()
    shifted = ImpreciseDistribution.FromSample(data[:20] - 6, cases.FACTORIES)
    assert "starts at 0" in shifted.getDroppedFamilies()["X0"]["LogNormal"]
    with pytest.raises(ValueError, match="rejects every family"):
        ImpreciseDistribution.FromSample(np.r_[data, data + 20], [cases.FACTORIES[:1]])


@pytest.mark.slow
def test_several_families_hold_their_stated_confidence():
    law, count, held = cases.load("WeibullMin"), 150, 0
    for _ in range(count):
        try:
            box = ImpreciseDistribution.FromSample(law.getSample(15), cases.FACTORIES[1:], 0.8)
        except ValueError:
            continue
        spans = dict(zip(box.getParameterDescription(), ends(box.getParameterRange()).T))
        own = [spans.get(f"X0.WeibullMin.{name}", (0, 0)) for name in ("beta", "alpha")]
        held += all(low <= value <= high for (low, high), value in zip(own, law.getParameter()))
    assert abs(held / count - 0.8) < 3.5 * (0.16 / count) ** 0.5


def test_a_light_tail_that_fails_far_from_its_rivals_gets_a_run_of_its_own():
    laws = [ot.Gumbel(1.6, 5.2), ot.WeibullMin(4.8, 10.7)]
    result = solve(LINES, cases.strength_and_load({"S": Alternatives(laws)}))
    assert_bounds(result, extremes([cases.exceedance(law, 10.5) for law in laws]), 0.05)


def test_a_gamma_rival_is_a_box_of_moments_with_the_stated_confidence():
    rng = np.random.default_rng(0)
    boxes = [gamma_moments(rng.gamma(9, 0.5, 12), 0.8, 12) for _ in range(200)]
    held = [b["mean"][0] < 4.5 < b["mean"][1] and b["cov"][0] < 1 / 3 < b["cov"][1] for b in boxes]
    assert 0.8 - 3 * (0.16 / 200) ** 0.5 < np.mean(held) < 0.95
    box = ImpreciseDistribution.FromSample(rng.gamma(25, 0.2, 15), [[ot.GammaFactory()]])
    assert list(box.getParameterDescription()) == ["X0.family", "X0.Gamma.mean", "X0.Gamma.cov"]
