"""A small study that takes any mixture of features, and its Pf(θ) by quadrature.

The margin is a strength R less some loads. Each feature brings its own input or setting, so no two
get in each other's way. To add one, write its line in FEATURES.
"""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np
import openturns as ot
from scipy import stats
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, Alternatives, ImpreciseDistribution, ProbabilityBox
from tests.larger import system
from tests.oracles import event_of, joint
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, configured

SIZES = {SUBSET: 4000, LINES: 128, MONTE_CARLO: 40_000, IMPORTANCE: 3000}
#: In standard deviations: where the second member fails, and where the model gives up.
SECOND_MODE, NO_VALUE = 2.4, 2.3
#: The units of a second mode behind the same output.
STEEPER = 30
#: A test has loaded R to so much less than its central mean. Of a lifetime: the times of decay.
PROOF, DECAYS = 0.5, (-0.4, -0.2, 0.0)
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(24)
_GUMBEL = stats.gumbel_r.isf(ndtr(-_NODES))


class Feature(NamedTuple):
    """`words` name it in a refusal. `apply` changes a study before it is run."""

    words: str
    apply: Callable = lambda study: None


def _rivals(study):
    gumbel = ImpreciseDistribution(ot.Gumbel(study.unit, 0.0), {"X0.beta": study.times(0.2, 0.45)})
    study.load("A", Alternatives([ot.Normal(*study.times(0.2, 0.4)), gumbel]))


def _rival_copulas(study):
    study.marginals.update({name: ot.Normal(0.0, 0.3 * study.unit) for name in "UV"})
    study.loads += ["U", "V"]
    normal = ImpreciseDistribution(ot.NormalCopula(2), {"copula.tau": (0.2, 0.5)})
    study.parameters["copula(U, V)"] = Alternatives([ot.IndependentCopula(2), normal])


def _data(study):
    values = 0.3 * study.unit * stats.norm.ppf((np.arange(80) + 0.5) / 80)
    sample = {"D": [f"<{values[4]:.9e}"] * 4 + values[4:].tolist()}
    study.fitted = fitted = ImpreciseDistribution.FromSample(sample, {"D": ot.NormalFactory()})
    study.marginals["D"] = fitted.getDistribution(fitted.getBestFit()).getMarginal(0)
    study.parameters.update(fitted._inputs.given)
    study.loads.append("D")


def _lifetime(study):
    study.marginals.update(t=ot.Normal(0.0, study.unit), N=ot.Normal(0.0, 0.3 * study.unit))
    study.loads.append("N")
    study.algorithm = {LINES: SUBSET, IMPORTANCE: MONTE_CARLO}.get(study.algorithm, study.algorithm)


def _condition(study):
    """A strength that has passed a test, whose load cell has an error."""
    study.marginals["e"] = ot.Normal(0.0, study.unit)
    origin, unit, proof = (float(x) for x in (study.origin, study.unit, study.gap - PROOF))
    formula = f"(R + e - ({origin!r})) / {unit!r} - {proof!r}"
    study.settings["Condition"] = lambda: event_of(formula, study.inputs, ot.Greater())


def _free_box(study):
    study.load("F", ProbabilityBox(*(ot.Normal(*study.times(m, 0.3)) for m in (-0.15, 0.15))))


def _evidence(study):
    elements = [(*study.times(0.8, 0.95), 0.4), (*study.times(0.9, 1.1), 0.6)]
    study.parameters["S.sigma"] = otniss.EvidenceStructure(elements)


def _fuzzy(study):
    low, high = study.parameters["R.mu"]
    study.parameters["R.mu"] = otniss.FuzzyNumber(low, 0.6 * low + 0.4 * high, high)


def _going_on(study):
    study.settings["PreviousResult"] = lambda: study.run_once(0.5, PreviousResult=None)


def _reloaded(study, result):
    result.save(path := study.folder / "result.otniss")
    return otniss.load(path)


FEATURES = {
    "Kriging": Feature("Kriging", lambda s: s.settings.update(Kriging=AdaptiveKriging)),
    "constant": Feature("constant|station", lambda s: s.load("c", s.times(-0.2, 0.2))),
    "narrow law": Feature("narrow|station", lambda s: s.load("d", s.times(-0.2, 0.2), ".median")),
    "rivals": Feature("Alternatives|famil", _rivals),
    "free box": Feature("ProbabilityBox", _free_box),
    "constraint": Feature("constraint"),
    "fuzzy": Feature("fuzzy", _fuzzy),
    "evidence": Feature("evidence", _evidence),
    "copula": Feature("copula", lambda s: s.parameters.update({"copula.R(R, S)": (0.0, 0.2)})),
    "system": Feature("union|member", lambda s: s.marginals.update(B=ot.Normal(0.0, s.unit))),
    "policy": Feature("[pP]olicy", lambda s: s.marginals.update(W=ot.Normal(0.0, s.unit))),
    "refinement": Feature("[rR]efinement", lambda s: s.settings.update(BoundRefinement=lambda: 1)),
    "going on": Feature("[pP]revious", _going_on),
    "merging": Feature(
        "merge", lambda s: s.steps.append(lambda r: otniss.merge([r, s.run_once()]))
    ),
    "second mode": Feature("mode", lambda s: s.marginals.update(H=ot.Normal(0.0, s.unit))),
    "rival copulas": Feature("Alternatives|famil", _rival_copulas),
    "data": Feature("data|tests", _data),
    "saving": Feature("file", lambda s: s.steps.append(lambda r: _reloaded(s, r))),
    "condition": Feature("condition", _condition),
    "lifetime": Feature("LifetimeEvent", _lifetime),
}


class Study:
    """`seed` draws the units, the origin, the rarity of failure and the policy."""

    def __init__(self, algorithm, features, seed, folder):
        rng = np.random.default_rng([23, seed])
        self.algorithm, self.features, self.folder = algorithm, list(features), folder
        self.unit, self.output_unit = 10 ** rng.uniform(-4, 6, 2)
        self.origin, self.gap = self.unit * rng.uniform(-50, 50), rng.uniform(3.1, 3.5)
        self.policy = ("failed", "safe")[seed % 2] if "policy" in features else "raise"
        self.marginals = {name: ot.Normal(self.origin, self.unit) for name in "RS"}
        strength = self.origin + np.array(self.times(self.gap - 0.3, self.gap + 0.3))
        self.parameters = {"R.mu": tuple(strength), "S.sigma": self.times(0.8, 1.1)}
        self.loads, self.settings, self.steps = [], {}, []
        #: Each batch of inputs that the first model has been given.
        self.batches = []
        for name in self.features:
            FEATURES[name].apply(self)

    def __repr__(self):
        return " + ".join([self.algorithm.__name__, *self.features])

    def times(self, *values):
        return tuple(self.unit * value for value in values)

    def load(self, name, value, parameter=""):
        self.marginals[name] = ot.Normal(0.0, 0.01 * self.unit)
        self.parameters[name + parameter] = value
        self.loads.append(name)

    @cached_property
    def inputs(self):
        dependent = "copula" in self.features
        return joint(ot.NormalCopula(len(self.marginals)) if dependent else None, **self.marginals)

    @cached_property
    def box(self):
        box = ImpreciseDistribution(self.inputs, self.parameters)
        if "data" in self.features:  # FromSample would put the parameters of D first.
            kept = {k: getattr(self.fitted._inputs, k) for k in ("data", "censored", "level")}
            box._inputs = replace(box._inputs, **kept)
        if "constraint" in self.features:  # It cuts off the worst corner, and the centre.
            names = [f"t{i}" for i in range(len(box.getParameterDescription()))]
            formula = f"(t0 - ({float(self.origin)!r}) - 2 * t1) / {float(self.unit)!r}"
            slack = ot.SymbolicFunction(names, [formula])
            box.setConstraint(ot.LevelSet(slack, ot.GreaterOrEqual(), self.gap - 1.8))
        return box

    def _scaled(self, sample):
        return dict(zip(self.marginals, np.transpose(sample) / self.unit))

    def margins(self, sample):
        """The output of the first model, which is NaN where it gives up."""
        x = self._scaled(sample)
        margins = x["R"] - x["S"] - sum(x[name] for name in self.loads) - x.get("t", 0)
        margins = np.minimum(margins, STEEPER * (SECOND_MODE - x.get("H", -np.inf)))
        return self.output_unit * np.where(x.get("W", 0) > NO_VALUE, np.nan, margins)

    def _model(self, sample):
        self.batches.append(np.array(sample))
        return self.margins(sample)[:, None]

    def fails(self, sample):
        """Whether the event of one time occurs at these inputs, together with any condition."""
        margins = self.margins(sample)
        first = np.where(np.isnan(margins), self.policy == "failed", margins < 0)
        x = self._scaled(sample)
        failed = first | (x.get("B", 0) > SECOND_MODE)
        return failed & (self._proof_margin(x) > 0) if "condition" in self.features else failed

    def _proof_margin(self, x):
        return x["R"] + x["e"] - self.origin / self.unit - self.gap + PROOF

    def gap_to_a_limit_state(self, sample):
        """The least change of one input, in standard deviations, that reaches one."""
        x = self._scaled(sample)
        gaps = [x["R"] - x["S"] - sum(x[name] for name in self.loads)]
        limits = {"B": SECOND_MODE, "H": SECOND_MODE, "W": NO_VALUE}
        gaps += [x[name] - limit for name, limit in limits.items() if name in x]
        if "condition" in self.features:
            gaps.append(self._proof_margin(x))
        return np.abs(gaps).min(axis=0)

    @cached_property
    def event(self):
        if "lifetime" not in self.features:
            return self._at_one_time()
        return otniss.LifetimeEvent(self._at_one_time(), "t", self.times(*DECAYS), ["N"])

    def _at_one_time(self):
        first = ot.PythonFunction(len(self.marginals), 1, func_sample=self._model)
        if "system" not in self.features:
            return event_of(first, self.inputs)
        formula = f"{SECOND_MODE} - B / {float(self.unit)!r}"
        second = ot.SymbolicFunction(list(self.marginals), [formula])
        return system(ot.UnionEvent, [first, second], self.inputs)

    def run_once(self, share=1.0, **changes):
        settings = {name: make() for name, make in self.settings.items() if name not in changes}
        size = round(share * SIZES[self.algorithm])
        self.algo = configured(self.algorithm, self.event, self.box, size, **settings)
        self.algo.setErrorPolicy(self.policy)
        self.algo.run()
        return self.algo.getResult()

    def result(self):
        result = self.run_once()
        for step in self.steps:
            result = step(result)
        return result

    # The truth, from no code of otniss. Rows of θ are in the order of `names`.

    @cached_property
    def names(self):
        return list(self.box.getParameterDescription())

    @cached_property
    def ends(self):
        whole = self.box.getParameterRange()
        return np.array([whole.getLowerBound(), whole.getUpperBound()])

    def pf(self, thetas, edge=1, member=None, threshold=0.0, window=(0, 3)):
        """`edge` picks the law of a free box: 1 for the worst, -1 for the best, 0 for between."""
        t, unit = dict(zip(self.names, np.atleast_2d(thetas).T[:, :, None])), self.unit
        mean = (
            t["R.mu"] - self.origin - t.get("c", 0) - t.get("d.median", 0) - t.get("D.mu", 0)
        ) / unit
        mean = mean - threshold / self.output_unit - 0.15 * edge * ("F" in self.loads)
        sigma = t["S.sigma"] / unit
        variance = 1 + sigma**2 - 2 * t.get("copula.R(R, S)", 0) * sigma
        variance = variance + 1e-4 * ("d" in self.loads) + 0.09 * ("F" in self.loads)
        variance = variance + (t.get("D.sigma", 0) / unit) ** 2
        if "U" in self.loads:
            tau = t["copula(U, V).family"] * t["copula(U, V).Normal.tau"]
            variance = variance + 0.18 * (1 + np.sin(np.pi / 2 * tau))
        rival = 0 * _NODES
        if "A" in self.loads:
            gumbel = t["A.Gumbel.beta"] / unit * _GUMBEL
            rival = np.where(t["A.family"] == 0, 0.2 + 0.4 * _NODES, gumbel)
        if {"condition", "lifetime"} & set(self.features):
            return self._existing(t, np.clip(rival, -50, 50) - mean, variance, window)
        first = ndtr((rival - mean) / np.sqrt(variance)) @ _MASSES / _MASSES.sum()
        hidden = ndtr(threshold / self.output_unit / STEEPER - SECOND_MODE)
        first = first + (1 - first) * hidden * ("second mode" in self.features)
        undefined = ndtr(-NO_VALUE) * (self.policy != "raise")
        first = first * (1 - undefined) + undefined * (self.policy == "failed")
        second = 0 * first + ndtr(-SECOND_MODE) * ("system" in self.features)
        return {None: first + second - first * second, 0: first, 1: second}[member]

    def _existing(self, t, load, variance, window):
        """`load` and `variance` are those of all that lasts, less the strength; the error of the
        load cell is in neither. The first axis of the tables is that sum."""
        z = np.linspace(-7, 7, 71)[:, None, None]
        masses, lasting = np.exp(-(z**2) / 2), load + np.sqrt(variance) * z
        if "lifetime" in self.features:
            survivals = np.cumprod(
                [1 + 0 * lasting] + [ndtr(-(lasting + d) / 0.3) for d in DECAYS], 0
            )
            survivals = survivals[list(window)]
        else:  # Each failure then gets a node of its own, from where the margin is 0.
            nodes, weights = np.polynomial.legendre.leggauss(24)
            start = -load / np.sqrt(variance)
            z = start + 3 * (nodes[:, None, None] + 1)
            masses = 3 * weights[:, None, None] * stats.norm.pdf(z)
            survivals = np.array([np.ones(z.shape), np.zeros(z.shape)])
        whole = 1.0
        if "lifetime" in self.features:
            masses = masses / masses.sum()
        if "condition" in self.features:
            covariance = t.get("copula.R(R, S)", 0) * t["S.sigma"] / self.unit - 1
            slack = (t["R.mu"] - self.origin) / self.unit - self.gap + PROOF
            slope = covariance / np.sqrt(variance)
            masses, whole = (
                masses * ndtr((slack + slope * z) / np.sqrt(2 - slope**2)),
                ndtr(slack / 2**0.5),
            )
        before, by_then = (
            ((1 - s) * masses).sum(axis=0) / whole @ _MASSES / _MASSES.sum() for s in survivals
        )
        others = len({"system", "second mode"} & set(self.features))
        spared = ndtr(SECOND_MODE) ** (others * (window[0] == 0))
        return 1 - spared * (1 - by_then) / (1 - before)

    def allowed(self, thetas):
        slack = (thetas[:, 0] - self.origin - 2 * thetas[:, 1]) / self.unit - (self.gap - 1.8)
        return (slack > -1e-6) | ("constraint" not in self.features)

    def grid(self, within=()):
        """Pf is monotonic in each parameter; the constraint needs more points in the first two."""
        ends = {**dict(zip(self.names, self.ends.T)), **dict(within)}
        counts = [61 if i < 2 and "constraint" in self.features else 2 for i in range(len(ends))]
        axes = [np.unique(np.linspace(*np.resize(e, 2), n)) for e, n in zip(ends.values(), counts)]
        thetas = np.array(list(itertools.product(*axes)))
        return thetas[self.allowed(thetas)]

    def bounds(self, within=(), edges=(-1, 1), **event):
        thetas = self.grid(within)
        lower, upper = (self.pf(thetas, edge, **event) for edge in edges)
        return np.array([lower.min(), upper.max()])

    def rule(self, size=5):
        """Gauss points and their weights for each parameter; a family's are its positions."""
        t, w = np.polynomial.legendre.leggauss(size)
        return [
            (np.arange(2.0), np.full(2, 0.5))
            if name.endswith(".family")
            else (low + (high - low) * (t + 1) / 2, w / 2)
            for name, (low, high) in zip(self.names, self.ends.T)
        ]

    @cached_property
    def _on_the_rule(self):
        nodes = [x for x, _ in self.rule()]
        return self.pf(list(itertools.product(*nodes))).reshape([len(x) for x in nodes])

    def moment(self, *kept):
        """The mean square of Pf once it is averaged over all but the parameters `kept`."""
        nodes, weights = zip(*self.rule())
        table = self._on_the_rule
        for axis in reversed(range(len(nodes))):
            table = table if axis in kept else np.tensordot(table, weights[axis], (axis, 0))
        table = table**2
        for axis in sorted(kept, reverse=True):
            table = table @ weights[axis]
        return float(table)
