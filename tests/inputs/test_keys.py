"""Medians, Kendall's τ, rival copulas, data beside other parameters; and likely slips."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import Alternatives, ImpreciseDistribution, TrustWarning
from tests.oracles import event_of, joint, normal_copula
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, assert_agrees, run

LAWS = [
    ot.Normal(1e6, 1e5),
    ot.LogNormal(-12, 0.6),
    ot.Gumbel(2, -30),
    ot.WeibullMin(30, 4, 5),
    ot.Gamma(2, 3),
    ot.Beta(2, 5, 1, 3),
    ot.Laplace(4, 2),
    ot.ParametrizedDistribution(ot.LogNormalMuSigma(30, 6)),
]
STUDENT = ot.StudentCopula(4, ot.CorrelationMatrix(2)) if hasattr(ot, "StudentCopula") else None
COPULAS = [
    ot.NormalCopula(2),
    ot.FrankCopula(),
    ot.PlackettCopula(),
    ot.ClaytonCopula(),
    ot.GumbelCopula(),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.getClassName())
@pytest.mark.parametrize("other", ["", "std", "cov"])
def test_a_median_is_the_median(law, other):
    median, mean, std = law.computeQuantile(0.5)[0], law.getMean()[0], law.getStandardDeviation()[0]
    parameters = {"x.median": (median - std / 4, median + std / 4)}
    spread = std if other == "std" else std / abs(mean)
    parameters.update({f"x.{other}": (0.9 * spread, 1.1 * spread)} if other else {})
    box = ImpreciseDistribution(joint(x=law), parameters)
    space = box._inputs.space
    thetas = space.quantiles(np.random.default_rng(0).random((5, space.size)))
    for theta in thetas:
        there = box.getDistribution(theta).getMarginal(0)
        found = there.getStandardDeviation()[0] / (abs(there.getMean()[0]) if other == "cov" else 1)
        assert there.computeCDF(theta[0]) == pytest.approx(0.5, abs=1e-6)
        assert found == pytest.approx(theta[1] if other else std, 1e-6)
    together = box._inputs.structure.from_normal(np.zeros((5, 1)), thetas)
    assert np.ravel(together) == pytest.approx(thetas[:, 0], 1e-6)


def test_a_median_that_cannot_be_is_refused():
    with pytest.raises(ValueError, match="cannot all be set"):
        ImpreciseDistribution(ot.LogNormal(), {"X0.median": (1, 2), "X0.mean": (2, 3)})
    with pytest.raises(ValueError, match="X0.median = -1"):
        ImpreciseDistribution(ot.LogNormal(), {"X0.median": (-1, 3)})


@pytest.mark.parametrize(
    "copula", COPULAS + [STUDENT] * bool(STUDENT), ids=lambda c: c.getClassName()
)
def test_tau_is_kendalls(copula):
    if isinstance(copula, ot.PlackettCopula) and type(copula)(0.5).getKendallTau()[0, 1] > 0:
        pytest.skip("this OpenTURNS has a wrong tau for the Plackett copula")
    low = 0.02 if isinstance(copula, (ot.GumbelCopula, ot.ClaytonCopula)) else -0.6
    box = ImpreciseDistribution(
        joint(copula, a=ot.Normal(), b=ot.Normal()), {"copula.tau": (low, 0.7)}
    )
    for tau in (low, 0.1, 0.7):
        found = box.getDistribution([tau]).getCopula()  # A joint one's is wrong in OpenTURNS 1.20.
        assert found.getKendallTau()[0, 1] == pytest.approx(tau, abs=1e-3)


def test_tau_of_a_named_pair():
    inputs = joint(normal_copula(0.1, 3), a=ot.Normal(), b=ot.Normal(), c=ot.Normal())
    law = ImpreciseDistribution(inputs, {"copula.tau(a, c)": (0, 0.4)}).getDistribution([1 / 3])
    assert np.array(law.getCorrelation())[0] == pytest.approx([1, 0.1, 0.5])


def soil():
    return joint(S=ot.Normal(1.2e4, 800), c=ot.LogNormal(9.4, 0.25), phi=ot.Normal(1.2e4, 2000))


def sliding(law):
    """P(c + phi < S + 2000), from OpenTURNS' conditional CDF."""
    (t, w), (s, v) = (np.polynomial.hermite_e.hermegauss(n) for n in (100, 16))
    t, w = t[abs(t) < 7], w[abs(t) < 7]
    c = np.exp(9.4 + 0.25 * t)
    shares = ndtr((2000 + 800 * s[:, None] - c) / 2000).clip(1e-300, 1 - 1e-16)
    copula = law.getCopula().getMarginal([1, 2])
    table = [[copula.computeConditionalCDF(p, [u]) for p, u in zip(row, ndtr(t))] for row in shares]
    return v @ table @ w / (2 * np.pi)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the lower bound")  # It is too rare for Monte Carlo.
@pytest.mark.parametrize(
    "algorithm, settings",
    [(SUBSET, {}), (LINES, {}), (IMPORTANCE, {}), (MONTE_CARLO, {"MaximumOuterSampling": 400_000})],
)
def test_rival_copulas_share_a_tau(algorithm, settings, tmp_path):
    rivals = Alternatives(COPULAS[:2])
    box = ImpreciseDistribution(soil(), {"copula(c, phi)": rivals, "copula.tau": (-0.3, -0.1)})
    result = run(algorithm, event_of("c + phi - S - 2000", soil()), box, **settings)
    assert result.getUpperBound().getFamilies() == {"copula(c, phi)": "Frank"}
    result.save(tmp_path / "result")
    for pick, family in enumerate(["Normal", "Frank"]):
        bound = otniss.load(tmp_path / "result").getUpperBound({"copula(c, phi).family": family})
        exact = sliding(box.getDistribution([pick, -0.1]))
        assert_agrees(bound.getValue(), bound.getStandardDeviation(), exact)


def test_rival_copulas_have_the_density_that_openturns_gives():
    frank = ImpreciseDistribution(ot.FrankCopula(), {"theta": (-4, -2)})
    rivals = Alternatives(
        [ot.IndependentCopula(2), normal_copula(-0.4), frank, ot.ClaytonCopula(2)]
    )
    inputs = joint(a=ot.Normal(), b=ot.Gumbel())
    box = pickle.loads(pickle.dumps(ImpreciseDistribution(inputs, {"copula": rivals})))
    assert list(box.getParameterDescription()) == ["copula.family", "copula.Frank.theta"]
    thetas, x = np.c_[np.arange(4), np.full(4, -3)], np.array(inputs.getSample(4))
    exact = np.array([np.ravel(box.getDistribution(theta).computeLogPDF(x)) for theta in thetas])
    assert box._inputs.structure.log_density(x, thetas) == pytest.approx(exact, 1e-6)
    assert box._inputs.structure.log_density(x, thetas, True) == pytest.approx(np.diag(exact), 1e-6)
    assert "Independent or Normal or Frank or Clayton" in str(box)


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"copula": COPULAS[:2]}, "say which"),
        ({"copula(S, phi)": COPULAS[:2]}, "follow each other"),
        ({"c": COPULAS[:2]}, 'take the key "copula"'),
        ({"copula": [ot.Normal(), ot.Gumbel()]}, "must be copulas"),
        ({"copula(c, phi)": [ot.FrankCopula(), ot.Normal()]}, "must be one of"),
        ({"copula(c, phi)": COPULAS[-1:], "copula.tau": (-0.5, 0)}, "tau of a GumbelCopula"),
        ({"copula(c, phi)": COPULAS[:2], "copula.R(c, phi)": (0, 0.5)}, "replaces"),
        ({"copula.tau": (0, 0.5)}, "needs just one copula"),
    ],
)
def test_copulas_that_do_not_fit_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        given = {k: Alternatives(v) if isinstance(v, list) else v for k, v in parameters.items()}
        ImpreciseDistribution(soil(), given)


def test_data_stand_beside_every_other_kind_of_parameter():
    data = {"R": [31.2, 29.4, 33.0, 30.1, 28.7, 32.2]}
    factories = {"R": ot.NormalFactory(), **dict.fromkeys("GQtF", ot.Normal(5, 1))}
    parameters = {
        "G.mean": (4, 6),
        "Q": Alternatives([ot.Normal(), ot.Gumbel()]),
        "t": (1, 2),
        "F": otniss.ProbabilityBox(ot.Normal(), ot.Normal(1, 1)),
        "copula(R, G)": Alternatives(COPULAS[:2]),
    }
    box = ImpreciseDistribution.FromSample(data, factories, 0.9, parameters)
    alone = ImpreciseDistribution.FromSample(data, {"R": ot.NormalFactory()}, 0.9)
    assert box.getParameterRange().getMarginal([0, 1]) == alone.getParameterRange()
    assert list(box.getBestFit()) == pytest.approx(
        [np.mean(data["R"]), np.std(data["R"], ddof=1), 5, 0, 1.5, 0]
    )
    with pytest.raises(ValueError, match="'R' is fitted to its data"):
        ImpreciseDistribution.FromSample(data, factories, parameters={"R.cov": (0.05, 0.1)})


def test_a_coefficient_of_variation_in_per_cent():
    with pytest.warns(TrustWarning, match="per cent, write 0.1"):
        box = ImpreciseDistribution(joint(R=ot.LogNormal(5, 0.1)), {"R.cov": (5, 10)})
    assert "per cent" in str(box)
    with pytest.raises(ValueError, match="per cent, write 0.1"):
        ImpreciseDistribution(joint(R=ot.Beta(2, 2, 0, 1)), {"R.cov": (5, 10)})


@pytest.mark.parametrize(
    "factories",
    [
        ot.NormalFactory,
        [ot.NormalFactory],
        {"R": ot.NormalFactory},
        {"R": [ot.GumbelFactory(), ot.NormalFactory]},
    ],
)
def test_a_factory_without_its_brackets(factories):
    with pytest.raises(TypeError, match=r"add brackets, as in ot.NormalFactory\(\)"):
        ImpreciseDistribution.FromSample({"R": [1, 2, 4]}, factories)


def test_the_summary_says_when_a_scatter_was_dropped():
    inputs = joint(R=ot.Normal(300, 25), S=ot.Normal(220, 25), c=ot.Dirac(1))
    text = " ".join(
        str(
            run(
                LINES,
                event_of("R - c * S", inputs),
                ImpreciseDistribution(inputs, {"R": (285, 315)}),
            )
        ).split()
    )
    assert "scatter of the given distribution was dropped: R" in text and '"R.mean"' in text
    assert "scatter" not in str(ImpreciseDistribution(inputs, {"c": (1, 2)}))
