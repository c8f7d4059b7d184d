"""Generated conditions and lifetimes, one for each seed, with their probabilities by quadrature."""

import numpy as np
import openturns as ot
from scipy.special import ndtr

from tests.existing import Conditioned, Life, band, gumbel_tail
from tests.oracles import event_of

#: The kind of each seed's problem, in turn.
COURSES = ["smooth decay", "decay with a kink", "smooth decay", "decay with a kink", "a jump"]
CONDITIONS = ["proof load", "uncertain load carried", "weakness found", "measurement"]


def _course(seed, rng):
    """How much of the loss has occurred when the share s of the life has passed."""
    onset = rng.uniform(0.2, 0.7)
    damage = f"(s > {onset:.3f} ? 0.6 + 0.4 * s : 0.4 * s)"
    repair = f"(s > {onset:.3f} ? s - {onset:.3f} : s)"
    return [
        f"s^{rng.uniform(0.25, 3.5):.2f}",
        f"(max(s - {onset:.2f}, 0) / {1 - onset:.2f})^{rng.uniform(0.5, 1.5):.2f}",
        f"1 / (1 + exp(-{rng.uniform(8, 30):.1f} * (s - {onset:.2f})))",
        f"min(s / {onset:.2f}, 1)",
        rng.choice([damage, repair]),
    ][seed % len(COURSES)]


def _load(rng, unit):
    """Its distribution, its imprecise parameter, and its chance of passing a value at θ."""
    cov = rng.uniform(0.08, 0.2)
    around = cov * np.array([0.9, 1.1])
    return [
        (
            ot.Gumbel(0.7 * cov * unit, unit),
            {"Q.beta": tuple(0.7 * unit * around)},
            lambda x, theta: gumbel_tail(x, theta["Q.beta"], unit),
        ),
        (
            ot.LogNormal(np.log(unit), cov),
            {"Q.sigmaLog": tuple(around)},
            lambda x, theta: ndtr(-np.log(x / unit) / theta["Q.sigmaLog"]),
        ),
        (
            ot.Normal(unit, cov * unit),
            {"Q.sigma": tuple(unit * around)},
            lambda x, theta: ndtr((unit - x) / theta["Q.sigma"]),
        ),
    ][rng.integers(3)], cov


def life(seed):
    rng = np.random.default_rng(seed)
    unit, count, loss = 10.0 ** rng.integers(-3, 7), rng.integers(12, 61), rng.uniform(0.08, 0.3)
    left = f"(1 - {loss:.3f} * ({_course(seed, rng)}))".replace("s", f"(t / {count})")
    times = np.arange(1.0, count + 1)
    factors = np.ravel(ot.SymbolicFunction(["t"], [left])(times[:, None]))
    (load, parameters, tail), cov = _load(rng, unit)
    scatter = rng.uniform(0.05, 0.2)
    mu = np.log(unit / factors.min()) + rng.uniform(3.3, 4.3) * np.hypot(scatter, cov)
    case = Life(
        f"R * {left} - Q",
        {"R": ot.LogNormal(mu, scatter), "Q": load},
        {"R.muLog": (mu - 0.03, mu + 0.03), **parameters},
        lambda r, t, theta: tail(r * factors[int(t) - 1], theta),
        times,
        0.0,
    )
    ends = np.log(case.by_time["upper"][[4, -1]])
    case.target = float(np.exp(rng.uniform(*ends)))
    return case


def condition(seed):
    rng = np.random.default_rng(seed)
    level, error, width = rng.uniform(4.8, 7), rng.uniform(0.2, 0.6), rng.uniform(0.5, 1.5)
    low, high = level - width * error / 2, level + width * error / 2
    noise, flood = {"e": ot.Normal(0, error)}, {"e": ot.Gumbel(error, level - 1)}
    event, chance, others = [
        (lambda x: event_of(f"{level} - R", x), lambda r, t: r > level, {}),
        (
            lambda x: event_of("e - R", x),
            lambda r, t: 1 - gumbel_tail(r, error, level - 1),
            flood,
        ),
        (
            lambda x: event_of(f"R + e - {level - 0.5}", x),
            lambda r, t: ndtr((level - 0.5 - r) / error),
            noise,
        ),
        (
            lambda x: band(x, "R + e", low, high),
            lambda r, t: ndtr((high - r) / error) - ndtr((low - r) / error),
            noise,
        ),
    ][seed % len(CONDITIONS)]
    half, scale = rng.uniform(0.02, 0.08), rng.uniform(0.3, 0.45)
    parameters = {"R.muLog": (2 - half, 2 + half), "S.beta": (0.9 * scale, 1.1 * scale)}
    return Conditioned(event, chance, parameters, others)
