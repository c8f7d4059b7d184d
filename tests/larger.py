"""Problems with many inputs, several outputs or noise, with their exact bounds."""

from types import SimpleNamespace

import numpy as np
import openturns as ot
from scipy import stats
from scipy.special import ndtr

import otniss
import otniss.usecases
from tests.oracles import event_of, joint
from tests.support import Spy

_GRID = np.linspace(-12, 12, 48001)
_MASSES = stats.norm.pdf(_GRID) * (_GRID[1] - _GRID[0])
BRANCHES = [
    "3 + 0.1 * (x1 - x2)^2 - (x1 + x2) / sqrt(2)",
    "3 + 0.1 * (x1 - x2)^2 + (x1 + x2) / sqrt(2)",
    "x1 - x2 + 7 / sqrt(2)",
    "x2 - x1 + 7 / sqrt(2)",
]


def _case(event, inputs, parameters, values, **others):
    box, exact = otniss.ImpreciseDistribution(inputs, parameters), extremes(values)
    return SimpleNamespace(event=event, box=box, exact=exact, **others)


def extremes(values):
    return {"lower": min(values), "upper": max(values)}


def system(kind, functions, inputs):
    vector = ot.RandomVector(inputs)
    return kind(
        [ot.ThresholdEvent(ot.CompositeRandomVector(f, vector), ot.Less(), 0.0) for f in functions]
    )


def _branch_probabilities(mean, sigma):
    """Of the union and of each branch. Given v = (x1 - x2) / √2, the sum is normal."""
    variance, shift = (1 + sigma**2) / 2, mean / 2**0.5
    v, slope = shift + variance**0.5 * _GRID, (1 - sigma**2) / 2 / variance
    centre, spread = shift + slope * (v - shift), (variance * (1 - slope**2)) ** 0.5
    curved = [ndtr((sign * centre - 3 - 0.2 * v**2) / spread) for sign in (1, -1)]
    flat = [ndtr((sign * shift - 3.5) / variance**0.5) for sign in (-1, 1)]
    union = sum(flat) + _MASSES @ (sum(curved) * (abs(v) < 3.5))
    return [union, *(_MASSES @ own for own in curved), *flat]


def four_branches(separate=False):
    """As the four outputs of one Python model, or as four models."""
    inputs, whole = (
        joint(x1=ot.Normal(), x2=ot.Normal()),
        ot.SymbolicFunction(["x1", "x2"], BRANCHES),
    )
    spies = [Spy(lambda *x, i=i: np.array(whole(np.transpose(x)))[:, i]) for i in range(4)]
    model = ot.PythonFunction(2, 4, func_sample=lambda x: whole(x))
    functions = (
        [s.function for s in spies] if separate else [model.getMarginal(i) for i in range(4)]
    )
    table = np.array([_branch_probabilities(m, s) for m in (-0.2, 0, 0.2) for s in (0.8, 1.2)]).T
    return _case(
        system(ot.UnionEvent, functions, inputs),
        inputs,
        {"x1.mu": (-0.2, 0.2), "x2.sigma": (0.8, 1.2)},
        table[0],
        members=[extremes(row) for row in table[1:]],
        spies=spies,
    )


def parallel_members():
    case = otniss.usecases.ParallelSystem()
    formulas = ["2 - x2 + exp(-0.1 * x1^2) + (0.2 * x1)^4", "4.5 - x1 * x2"]
    model = ot.SymbolicFunction(["x1", "x2"], formulas)
    event = system(ot.IntersectionEvent, map(model.getMarginal, (0, 1)), case.distribution)
    floor = 2 + np.exp(-0.1 * (x := _GRID + np.c_[[-0.5, 0, 0.5]]) ** 2) + (0.2 * x) ** 4
    first = np.ravel([ndtr(mean - floor) @ _MASSES for mean in (-0.5, 0.5)])
    return SimpleNamespace(event=event, box=case.box, exact=case.exact, members=[extremes(first)])


def utilisations(count):
    """A union of many checks of one model. Six bars share four loads."""
    rng, spreads = (
        np.random.default_rng(count),
        np.r_[np.linspace(0.05, 0.2, 6), 0.1, 0.2, 0.3, 0.4],
    )
    powers = np.hstack([-np.eye(6)[np.arange(count) % 6], rng.dirichlet(np.full(4, 0.5), count)])
    norms, betas = np.linalg.norm(powers * spreads, axis=1), 3.8 + rng.random(count)
    inputs = joint(**{f"x{i}": ot.LogNormal(0, spread) for i, spread in enumerate(spreads)})
    model = ot.PythonFunction(
        10, count, func_sample=lambda x: 1 - np.exp(np.log(x) @ powers.T - betas * norms)
    )
    normals = powers * spreads / norms[:, None]
    values = [_half_spaces(normals, betas - mu * powers[:, -1] / norms) for mu in (-0.08, 0.08)]
    event = system(ot.UnionEvent, map(model.getMarginal, range(count)), inputs)
    return _case(event, inputs, {"x9.muLog": (-0.08, 0.08)}, values)


def _half_spaces(normals, betas, size=50_000):
    """The probability of their union, to 0.3 %. Those that hold a drawn point share it."""
    rng, masses = np.random.default_rng(0), ndtr(-betas)
    rows, u = rng.choice(len(betas), size, p=masses / masses.sum()), rng.normal(size=(size, 10))
    depths = stats.norm.isf(rng.random(size) * masses[rows]) - (u * normals[rows]).sum(axis=1)
    u += depths[:, None] * normals[rows]
    return masses.sum() * np.mean(1 / (u @ normals.T >= betas - 1e-9).sum(axis=1))


def few_that_matter(size=60):
    slopes = 1 / np.arange(1, size + 1) ** 2
    slopes /= np.linalg.norm(slopes)
    inputs = joint(**{f"x{i + 1}": ot.Normal() for i in range(size)})
    model = Spy(lambda *x: 3.5 - slopes @ x + 0.1 * x[1] ** 2, size).function

    def pf(mean, sigma):
        rest = 3.5 - slopes[0] * mean - slopes[1] * sigma * _GRID + 0.1 * (sigma * _GRID) ** 2
        return _MASSES @ ndtr(-rest / np.sqrt(1 - slopes[1] ** 2))

    values = [pf(mean, sigma) for mean in (-0.2, 0.2) for sigma in np.linspace(0.8, 1.2, 21)]
    parameters = {"x1.mu": (-0.2, 0.2), "x2.sigma": (0.8, 1.2)}
    return _case(event_of(model, inputs), inputs, parameters, values)


def lognormal_sum(size=100):
    """Four means are open, at a fixed coefficient of variation."""
    limit, step = size + 0.6 * size**0.5, 0.002
    law = ot.LogNormalMuSigma(1.0, 0.2).getDistribution()
    inputs = joint(**{f"x{i}": law for i in range(size)})
    x = np.arange(2**17) * step

    def pf(mean):
        plain, moved = (
            np.fft.rfft(stats.lognorm.pdf(x, law.getParameter()[1], scale=m / 1.04**0.5) * step)
            for m in (1, mean)
        )
        masses = np.fft.irfft(plain ** (size - 4) * moved**4)
        return masses @ np.clip((x - limit) / step + 0.5, 0, 1)

    parameters = {f"x{i}.mean": (0.95, 1.05) for i in range(4)}
    parameters.update({f"x{i}.cov": (0.2, 0.2) for i in range(4)})
    model = Spy(lambda *x: limit - np.sum(x, axis=0), size).function
    return _case(event_of(model, inputs), inputs, parameters, [pf(0.95), pf(1.05)])


def margin_of(output):
    """R - S and an idle third input, through `output(R, S, idle)`."""
    inputs = joint(R=ot.Normal(10.0, 1.0), S=ot.Normal(5.0, 1.0), idle=ot.Normal())
    spy, values = Spy(output, 3), ndtr(-np.array([4.5, 5.5]) / 2**0.5)
    return _case(event_of(spy.function, inputs), inputs, {"R.mu": (9.5, 10.5)}, values, spy=spy)


def noisy(size=0.1):
    """Fresh noise at each call. The exact bounds are those without it."""
    rng = np.random.default_rng(ot.RandomGenerator.IntegerGenerate(1, 2**31)[0])
    return margin_of(lambda r, s, idle: r - s + size * rng.standard_normal(len(r)))


def undamped_margin(m, c1, c2, r, force, t):
    return 3 * r - abs(2 * force / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / m) * t / 2))


def undamped_oscillator():
    laws = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "r": (0.5, 0.05), "F": (0, 0.5)}
    inputs = joint(**{name: ot.Normal(*law) for name, law in {**laws, "t": (1, 0.2)}.items()})
    parameters = {"r.mu": (0.49, 0.51), "F.mu": (-0.2, 0.2), "t.mu": (0.95, 1.05)}
    spy = Spy(undamped_margin, 6)
    event = event_of(spy.function, inputs)
    return _case(event, inputs, parameters, [2.43e-3, 9.07e-3], inputs_law=inputs, spy=spy)
