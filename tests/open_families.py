"""Problems with rival families or free probability boxes, with their exact bounds."""

import itertools
from types import SimpleNamespace

import numpy as np
import openturns as ot
from scipy import stats
from scipy.special import ndtr

from otniss import Alternatives, ImpreciseDistribution, ProbabilityBox
from tests.larger import extremes, undamped_oscillator
from tests.oracles import event_of, joint
from tests.support import Spy

GRID = np.linspace(-9, 9, 3601)
MASSES = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
FACTORIES = [ot.GumbelFactory(), ot.LogNormalFactory(), ot.WeibullMinFactory()]


def load(family, mean=5.0, std=1.0):
    native = {"Gumbel": ot.GumbelMuSigma, "LogNormal": ot.LogNormalMuSigma}
    return {**native, "WeibullMin": ot.WeibullMinMuSigma}[family](mean, std).getDistribution()


def exceedance(law, mean, std=1.0):
    """P(S > R) for a normal strength R."""
    return float(MASSES @ np.ravel(law.computeComplementaryCDF(np.c_[mean + std * GRID])))


def strength_and_load(parameters):
    inputs, spy = joint(R=ot.Normal(10.5, 1.0), S=ot.Normal(5.0, 1.0)), Spy(lambda r, s: r - s)
    box = ImpreciseDistribution(inputs, parameters)
    return SimpleNamespace(event=event_of(spy.function, inputs), box=box, spy=spy)


def rival_loads(families=("Gumbel", "LogNormal", "WeibullMin")):
    """`pf` takes the family, the means of R and of S, and the deviation of S."""
    own = {"X0.mean": (4.8, 5.2), "X0.std": (0.9, 1.1)}
    laws = [ImpreciseDistribution(load(family), own) for family in families]
    case = strength_and_load({"R.mu": (10.0, 11.0), "S": Alternatives(laws)})
    case.pf = lambda family, r, mean, std: exceedance(load(family, mean, std), r)
    corners = list(itertools.product((10.0, 11.0), *own.values()))
    case.families = {f: extremes([case.pf(f, *corner) for corner in corners]) for f in families}
    case.exact = extremes([p for ends in case.families.values() for p in ends.values()])
    return case


def free_load(**others):
    """Monotone: the load lies between N(4.5, 1) and N(5.5, 1), and so may the strength's mean."""
    free = ProbabilityBox(ot.Normal(4.5, 1.0), ot.Normal(5.5, 1.0))
    case, slack = strength_and_load({"S": free, **others}), 0.25 * len(others)
    case.exact = extremes(ndtr(-np.array([5.0 - slack, 6.0 + slack]) / 2**0.5))
    return case


def free_both():
    return free_load(R=ProbabilityBox(ot.Normal(10.25, 1.0), ot.Normal(10.75, 1.0)))


def resonance():
    """The worst value of a lies inside most of its cells, and the best at one end or the other."""
    inputs, spy = joint(a=ot.Normal(), b=ot.Normal()), Spy(lambda a, b: 3 + 2 * a**2 - b)
    box = ImpreciseDistribution(
        inputs, {"a": ProbabilityBox(ot.Normal(-0.4, 0.5), ot.Normal(0.4, 0.5))}
    )
    nearest, farthest = np.maximum(abs(GRID) / 2 - 0.4, 0), abs(GRID) / 2 + 0.4
    exact = extremes([MASSES @ ndtr(-3 - 2 * own**2) for own in (nearest, farthest)])
    return SimpleNamespace(event=event_of(spy.function, inputs), box=box, spy=spy, exact=exact)


def free_oscillator():
    """The envelopes of the parametric case. Given all else, the force's level decides, so that the
    bounds are means of normal tails; they are taken over 2^18 fixed points."""
    case, spans = undamped_oscillator(), {"r": (0.49, 0.51), "F": (-0.2, 0.2), "t": (0.95, 1.05)}
    laws = {name: case.inputs_law.getMarginal(i) for i, name in enumerate(spans, start=3)}
    boxes = {k: ImpreciseDistribution(laws[k], {f"{k}.mu": ends}) for k, ends in spans.items()}
    case.box = ImpreciseDistribution(
        case.inputs_law, {k: ProbabilityBox.FromEnvelope(b) for k, b in boxes.items()}
    )
    levels = np.array(ot.SobolSequence(5).generate(2**18))
    m, c1, c2, r, t = stats.norm.ppf(levels, [1, 1, 0.1, 0.5, 1], [0.05, 0.1, 0.01, 0.05, 0.2]).T

    def pf(side):
        sines = abs(np.sin(np.sqrt((c1 + c2) / m) * (t + 0.05 * side) / 2))
        return float(
            np.mean(2 * ndtr(-(1.5 * (r - 0.01 * side) * (c1 + c2) / sines - 0.2 * side) / 0.5))
        )

    case.exact = {"lower": pf(-1), "upper": pf(1)}
    return case
