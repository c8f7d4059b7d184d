"""Describing imprecise inputs, and refusing bad descriptions."""

import pickle

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import ImpreciseDistribution
from otniss.inputs.distribution import inputs_of
from tests.oracles import joint, normal_copula
from tests.support import ends


@pytest.fixture
def inputs():
    return joint(normal_copula(0.3), R=ot.Normal(5.0, 1.0), S=ot.Gumbel(1.0, 2.0))


def test_keys_are_dotted_or_native_and_keep_their_order(inputs):
    native = inputs.getParameterDescription()[0]
    box = ImpreciseDistribution(
        inputs, {"copula.R_2_1": (0.1, 0.5), "S.beta": ot.Interval(1.0, 2.0), native: [4, 6]}
    )
    assert list(box.getParameterDescription()) == ["copula.R_2_1", "S.beta", native]
    assert list(box.getDistribution([0.2, 1.5, 4.5]).getParameter()) == pytest.approx(
        [4.5, 1, 1.5, 2, 0.2]
    )
    assert list(box.getDistribution({"S.beta": 2.0}).getParameter()) == pytest.approx(
        [5, 1, 2, 2, 0.3]
    )
    assert ends(box.getParameterRange()).tolist() == [[0.1, 1, 4], [0.5, 2, 6]]
    assert list(inputs.getParameter()) == pytest.approx([5, 1, 1, 2, 0.3])


def test_a_multivariate_normal_has_both_kinds_of_name():
    box = ImpreciseDistribution(
        ot.Normal(2), {"X1.sigma": (1, 2), "mu_0": (0, 1), "R_1_0": (0, 0.5)}
    )
    assert list(box.getDistribution([2, 1, 0.5]).getParameter()) == [1, 1, 0, 2, 0.5]


def test_repeated_names_are_numbered():
    mixture = ot.Mixture([ot.Normal(0.0, 1.0), ot.Normal(4.0, 1.0)], [0.75, 0.25])
    box = ImpreciseDistribution(joint(x=mixture), {"x.mu[1]": (4, 8)})
    assert box.getDistribution([8]).getMean()[0] == pytest.approx(2)
    with pytest.raises(ValueError, match=r"x\.mu\[0\]"):
        ImpreciseDistribution(joint(x=mixture), {"x.mu": (4, 8)})


def test_distribution_parameters_are_converted():
    box = ImpreciseDistribution(ot.LogNormalMuSigma(30.0, 3.0, 0.0), {"mu": (28, 32)})
    assert box.getDistribution([29]).getMean()[0] == pytest.approx(29)


@pytest.mark.parametrize("theta", [[0.0, 1.0], [9.0, 3.0]])
def test_a_truncated_law_is_built_afresh(theta):
    def law(mu, sigma):
        return ot.TruncatedDistribution(ot.Normal(mu, sigma), -1.0, ot.TruncatedDistribution.LOWER)

    box = ImpreciseDistribution(joint(x=law(0.0, 1.0)), {"x.mu": (0, 9), "x.sigma": (1, 3)})
    x = [theta[0] + 3 * theta[1]]
    assert box.getDistribution(theta).computeLogPDF(x) == pytest.approx(
        law(*theta).computeLogPDF(x)
    )


@pytest.mark.parametrize(
    "parameters, error, message",
    [
        ({"R.average": (0, 1)}, ValueError, r"R\.average.*R\.mu, R\.sigma, S\.beta, S\.gamma"),
        ({"R.mu": (0, 1), "R.sigma": (-0.1, 1)}, ValueError, r"at R\.sigma = -0\.1 "),
        ({"R.sigma": (-3, 1)}, ValueError, r"R\.sigma"),
        ({"R.sigma": ot.Normal(1.0, 0.5)}, ValueError, r"R\.sigma.*truncate"),
        ({"copula.R_2_1": (0.5, 1.2)}, ValueError, r"copula\.R_2_1"),
        ({"R.mu": (2, 1)}, ValueError, r"R\.mu.*low <= high"),
        ({"R.mu": (0, np.inf)}, ValueError, "finite"),
        ({"R.mu": (0, np.nan)}, ValueError, "finite"),
        ({"R.mu": 3.0}, TypeError, r"R\.mu.*\(low, high\)"),
        ({"R.mu": ot.Interval(2)}, TypeError, "one-dimensional"),
        ({"R.mu": ot.Poisson(3.0)}, ValueError, "EvidenceStructure"),
        ({"R.mu": (0, 1), "R.mu_0": (0, 1)}, ValueError, "same parameter"),
        ([(0, 1)], TypeError, "map names"),
        ({f"p{i}": (0, 1) for i in range(1001)}, ValueError, "limit of 1000"),
    ],
)
def test_bad_parameters_are_refused(inputs, parameters, error, message):
    with pytest.raises(error, match=message):
        ImpreciseDistribution(inputs, parameters)


def test_crossing_ends_are_refused():
    with pytest.raises(ValueError, match=r"x\.a = 1\.5, x\.b = 1"):
        ImpreciseDistribution(joint(x=ot.Uniform()), {"x.a": (0, 1.5), "x.b": (1, 2)})


def test_a_builder_must_return_valid_distributions():
    with pytest.raises(ValueError, match="variance = -1"):
        ImpreciseDistribution.FromFunction(lambda t: ot.Normal(0.0, t[0]), {"variance": (-1, 3)})
    with pytest.raises(ValueError, match="must be an OpenTURNS distribution"):
        ImpreciseDistribution.FromFunction(lambda t: None, {"p": (0, 1)})


def test_a_builder_is_split_into_the_blocks_it_has():
    def builder(t):
        return joint(
            a=ot.Normal(t[0], 1.0), b=ot.Gumbel(t[1], t[0]), c=ot.Normal(0.0, max(t[2], 1.9))
        )

    box = ImpreciseDistribution.FromFunction(builder, dict.fromkeys("pqr", (1, 2)))
    assert [block.parameters for block in inputs_of(box).structure.blocks] == [[0, 1], [2]]


def test_a_box_pickles_and_prints(inputs):
    box = ImpreciseDistribution(inputs, {"R.mu": otniss.FuzzyNumber(4, 5, 7), "S.beta": (1, 2)})
    assert repr(pickle.loads(pickle.dumps(box))) == repr(box)
    assert "R.mu in [4, 7], as FuzzyNumber(4, 5, 5, 7)" in repr(box)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: otniss.FuzzyNumber(1, 0, 2), "must not decrease"),
        (lambda: otniss.FuzzyNumber(0, 1, np.inf), "finite"),
        (lambda: otniss.EvidenceStructure([(0, 1, 0.5), (1, 2, 0.4)]), "add up to 1"),
        (lambda: otniss.EvidenceStructure([(0, 1, 1.5), (1, 2, -0.5)]), "positive"),
        (lambda: otniss.EvidenceStructure([(2, 1, 1.0)]), "low above high"),
        (lambda: otniss.EvidenceStructure([]), "dimension 3"),
    ],
)
def test_bad_fuzzy_numbers_and_evidence_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
