"""Every query, figure and report of a result, held against the truth of its study."""

import itertools
import pickle
import re
import warnings
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.spatial import cKDTree
from scipy.special import ndtri

import otniss
from otniss._arrays import placed
from otniss._caveats import Kind, allow_convergence
from tests.pairs.study import DECAYS, FEATURES, NO_VALUE
from tests.support import RISK, SIGMAS, ends

#: What the grid of the truth and the searches leave, relative to a value.
_SLACK = 0.01
#: An error bar that is wider than this share of its value would pass anything.
_WIDEST = 0.35
#: Queries that have no meaning without a feature, and must then raise a ValueError.
_NEEDS = {"Kriging": "Training|Kriging|LeaveOneOut|drawConvergence", "system": "Member[RT]"}
_NEEDS.update(data="more_tests", lifetime="AtTime|PeriodResult|ServiceLife|Lifetime")
#: Refusals that belong to no pair: they name what the query itself needs.
_OWN_LIMITS = "has no meaning here|two inputs|plain sampling needs none"


def close(values, truth, errors):
    values, truth, errors = np.broadcast_arrays(np.ravel(values), np.ravel(truth), errors)
    assert (abs(values - truth) <= SIGMAS * errors + _SLACK * abs(truth)).all(), (
        f"{values} is not {truth} within {errors}"
    )


def holds(interval, truth, slack=0.0):
    low, high = ends(interval)
    assert np.all((low - slack <= truth) & (truth <= high + slack)), f"{truth} not in {low, high}"


def bounded(result, truth, within=None):
    for bound, exact in zip((result.getLowerBound(within), result.getUpperBound(within)), truth):
        holds(bound.getConfidenceInterval(1 - RISK / 10), exact, _SLACK * exact)
        assert bound.getStandardDeviation() < _WIDEST * exact or not bound.isReliable()


def same(values, expected):
    np.testing.assert_allclose(np.ravel(values), np.ravel(expected), rtol=1e-6, atol=1e-300)


def drawn(graph, kind, legend=None):
    """The points of each drawable of one class, such as "Curve"; or of those with that legend."""
    return [
        np.array(drawable.getData())
        for drawable in graph.getDrawables()
        if drawable.getImplementation().getClassName() == kind
        and legend in (None, drawable.getLegend())
    ]


def bars(graph):
    """The names of a ranking from the top, and the length of each bar as (series, names)."""
    names = list(graph.getDrawables()[-1].getTextAnnotations())
    lengths = [corners[:, 0].max() for corners in drawn(graph, "Polygon")]
    return names, np.reshape(lengths, (-1, len(names)))


def contour(graph):
    """A few points of a contour plot, and its values there."""
    drawable = graph.getDrawable(0)
    points = [(x, y) for y in np.ravel(drawable.getY()) for x in np.ravel(drawable.getX())]
    return np.array(points)[::100], np.ravel(drawable.getData())[::100]


class Queries:
    """A check for each public method of a result, under that method's name.

    Each compares the answer with the study's truth, or with a query that is compared with it.
    """

    def __init__(self, study, result, raised):
        """`raised` holds the texts of the warnings that came with the result."""
        self.study, self.result, self.raised = study, result, raised
        #: The inputs of the model's calls so far. A design by the algorithm will add to them.
        self.called = np.vstack(study.batches)
        low, high = study.ends
        whole = np.array([name.endswith(".family") for name in study.names])
        #: Two points that any constraint allows.
        self.theta, self.other = (
            np.where(whole, 1, low + (high - low) * np.r_[shares, np.full(len(low) - 2, rest)])
            for shares, rest in (([0.75, 0.3], 0.6), ([0.95, 0.1], 0.3))
        )

    @cached_property
    def noise(self):
        """The greatest relative error of a bound: for the answers that come without their own."""
        bounds = self.result.getLowerBound(), self.result.getUpperBound()
        errors = [bound.getStandardDeviation() / bound.getValue() for bound in bounds]
        # Between stations the fit errs more than a bound, which has runs of its own.
        sides = self.result._sides.values()
        thetas = np.array([self.theta, self.other, *(bound.getPoint() for bound in bounds)])
        return max(*errors, *(max(s.errors(thetas) / s.values(thetas)) for s in sides))

    @cached_property
    def text(self):
        """The summary, on one line."""
        return " ".join(str(self.result).split())

    def near(self, values, truth):
        close(values, truth, self.noise * np.ravel(truth))

    def summary(self):
        assert "upper bound" in self.text and "<table" in self.result._repr_html_()

    def pickle(self):
        assert pickle.loads(pickle.dumps(self.result)).getBounds() == self.result.getBounds()

    def save(self):
        self.result.save(path := self.study.folder / "again.otniss")
        assert otniss.load(path).getWarnings() == self.result.getWarnings()

    def steps_of_the_algorithm(self):
        if isinstance(algo := self.study.algo, otniss.ImpreciseSubsetSimulation):
            assert algo.getStepsNumber() == len(algo.getResult().getThresholdPerStep()) > 0

    def getImpreciseDistribution(self):
        box = self.result.getImpreciseDistribution()
        assert list(box.getParameterDescription()) == self.study.names
        same(ends(box.getParameterRange()), self.study.ends)

    def getWarnings(self):
        found = self.result.getWarnings()
        assert set(found) <= set(self.raised)
        assert found or self.result.getUpperBound().isReliable()
        assert ("WARNINGS" in self.text) == bool(found)

    def getCallsNumber(self):
        assert self.result.getCallsNumber() == len(self.called)

    def hasConverged(self):
        """It has, unless a warning says what kept it from that."""
        caveats = [caveat for side in self.result._sides.values() for caveat in side.caveats]
        cut_short = any(c.kind in (Kind.STOPPED, Kind.TARGET_MISSED) for c in caveats)
        assert self.result.hasConverged() or cut_short or not allow_convergence(caveats)
        assert ("NOT CONVERGED" not in self.text) == self.result.hasConverged()

    def getBounds(self):
        bounded(self.result, self.study.bounds())
        within = {"R.mu": (self.theta[0], self.other[0])}
        bounded(self.result, self.study.bounds(within), within)
        self.near(ends(self.result.getBounds()), self.study.bounds())

    def _attained(self, bound, edge, exact):
        """Pf at the bound's θ is its value, and no θ gives a much more extreme one."""
        there = self.study.pf(np.array(bound.getPoint()), edge)
        self.near([bound.getValue(), *there], [exact, exact])

    def getLowerBound(self):
        self._attained(self.result.getLowerBound(), -1, self.study.bounds()[0])

    def getUpperBound(self):
        self._attained(self.result.getUpperBound(), 1, self.study.bounds()[1])

    def getBoundsSample(self):
        bounds = self.result.getLowerBound(), self.result.getUpperBound()
        for row, bound in zip(np.array(self.result.getBoundsSample(0.9)), bounds):
            limits = ends(bound.getConfidenceInterval(0.9))
            same(row, [bound.getValue(), bound.getStandardDeviation(), *limits, *bound.getPoint()])

    def getResultWithin(self):
        within = {"R.mu": self.theta[0]}
        part = self.result.getResultWithin(within)
        bounded(part, self.study.bounds(within))
        assert "Only for R.mu" in str(part) and "R.mu" in str(part.getLearningTable())
        part.save(path := self.study.folder / "part.otniss")
        # Levels that are remembered from other batches of θ round differently.
        np.testing.assert_allclose(
            ends(otniss.load(path).getBounds()), ends(part.getBounds()), 1e-6
        )

    def getBoundsTable(self):
        self.near(np.array(self.result.getBoundsTable().getSample())[:, 0], self.study.bounds())

    def getReliabilityIndexBounds(self):
        indices = ends(self.result.getReliabilityIndexBounds())
        self.near([ot.Normal().computeCDF(-beta) for beta in indices[::-1]], self.study.bounds())

    def getImportanceFactors(self):
        factors = self.result.getImportanceFactors()
        assert list(factors.getDescription()) == list(self.study.marginals)
        close(sum(factors), 1, 0)

    def drawImportanceFactors(self):
        names, lengths = bars(self.result.drawImportanceFactors())
        inputs = list(self.study.marginals)
        alphas = np.array(self.result.getDesignValues().getSample())[:, 0].reshape(-1, len(inputs))
        same(lengths, alphas[:4, [inputs.index(name) for name in names]] ** 2)

    def getDesignValues(self):
        """Those of the mode of R and S lie near its limit state, and share it as FORM's do."""
        study, table = self.study, self.result.getDesignValues(characteristic={"R": 0.05})
        modes = np.array(table.getSample()).reshape(-1, len(study.marginals), len(table._columns))
        rows = dict(zip(study.marginals, modes[modes[:, 0, 0].argmax()]))
        theta = dict(zip(study.names, self.result.getUpperBound().getPoint()))
        sigma, rho = theta["S.sigma"] / study.unit, theta.get("copula.R(R, S)", 0)
        ratio = (rho - sigma) / (1 - rho * sigma)
        if "condition" not in study.features:  # That keeps R from its low values.
            close(rows["S"][0], ratio * rows["R"][0], 0.005 + 2**0.5 * rows["S"][6])
        margin = rows["R"][1] - rows["S"][1] - sum(rows[name][1] for name in study.loads)
        others = {"system", "policy", "second mode", "condition"} & set(study.features)
        assert abs(margin) < (0.7 if others else 0.3) * study.unit, margin / study.unit

    def _limit(self, within=()):
        """The worst case over what has no data. With 80 values, D's own parameters are all but
        normal, and their quantile is found along the gradient."""
        study, within = self.study, dict(within)
        if "data" not in study.features or "constraint" in study.features:
            return study.bounds(within)[1]
        best = np.array(study.fitted.getBestFit())
        errors = best[1] / np.sqrt([80, 160])

        def worst(values):
            return study.bounds({**within, **dict(zip(["D.mu", "D.sigma"], values))})[1]

        slopes = np.log([worst(best + step) / worst(best) for step in np.diag(errors)])
        return worst(best + ndtri(0.95) * errors * slopes / np.linalg.norm(slopes))

    def getConfidenceLimit(self):
        limit = self.result.getConfidenceLimit()
        close(limit.getValue(), self._limit(), limit.getStandardDeviation())
        assert limit.getValue() <= self.result.getUpperBound().getValue()

    def meetsTarget(self):
        target = min(3 * self._limit(), 1)
        assert self.result.meetsTarget(target) == self.result.getVerdict(target).startswith("Met")
        assert not self.result.meetsTarget(self._limit() / 3)

    def getVerdict(self):
        low, high = self.study.bounds()[0], self._limit()
        cases = {"Met": min(3 * high, 1), "Missed": low / 3, "Not proven": (low * high) ** 0.5}
        for case, target in cases.items():
            text = self.result.getVerdict(otniss.ReliabilityIndex(-ndtri(target)))
            # A warning leaves the target not proven, but the limits must still be on their side.
            warned = self.result.getWarnings() and "But the result has warnings" in text
            assert text.startswith("Not proven" if warned else case)
            assert ("does NOT meet" not in text) == (case == "Met")
            assert ("Even the lower" in text) == (case == "Missed")

    def getResultAtTime(self):
        result = self.result.getResultAtTime(self.study.unit * DECAYS[1])
        bounded(result, self.study.bounds(window=(0, 2)))

    def getPeriodResult(self):
        bounded(self.result.getPeriodResult(0.0), self.study.bounds(window=(2, 3)))

    def drawLifetime(self):
        (curve,) = drawn(self.result.drawLifetime(), "Curve", "upper bound")
        same(curve[:, 0], self.study.times(*DECAYS))
        self.near(curve[1:, 1], [self.study.bounds(window=(0, end))[1] for end in (2, 3)])

    def computeServiceLife(self):
        target = self.study.bounds(window=(0, 2))[1] * (1 + 3 * self.noise)
        life = self.result.computeServiceLife(target) / self.study.unit
        periods = 1 + int(np.argmin(abs(np.array(DECAYS) - life)))
        assert self.study.bounds(window=(0, periods))[1] < target * (1 + 3 * self.noise)

    def more_tests(self):
        row = np.array(self.result.getLearningTable(tests=240).getSample())[0]
        best = self.study.fitted.getBestFit()
        halved = (ends(self.study.fitted.getParameterRange()) + best) / 2
        self.near(row[1:3], self.study.bounds(zip(["D.mu", "D.sigma"], halved.T)))

    def getLowerResult(self):
        bounded(self.result.getLowerResult(), self.study.bounds(edges=(-1, -1)))

    def getUpperResult(self):
        bounded(self.result.getUpperResult(), self.study.bounds(edges=(1, 1)))

    def getFunction(self):
        error = self.result.getStandardDeviationFunction()(self.theta)[0]
        close(self.result.getFunction()(self.theta), self.study.pf(self.theta), error)

    def _is_the_error_of(self, error, interval):
        """A 95 % interval spans two Student quantiles of it, which lie between 1.96 and 3.2."""
        assert 1.9 * error < np.ptp(ends(interval)) / 2 < 3.5 * error

    def getStandardDeviationFunction(self):
        error = self.result.getStandardDeviationFunction()(self.theta)[0]
        self._is_the_error_of(error, self.result.getConfidenceInterval(self.theta))

    def getConstantStandardDeviation(self):
        error = self.result.getConstantStandardDeviation()
        self._is_the_error_of(error, self.result.getConstantConfidenceInterval())

    def getConfidenceInterval(self):
        interval = self.result.getConfidenceInterval(self.other, 1 - RISK / 10)
        holds(interval, self.study.pf(self.other))

    def getConstant(self):
        exact = self.study.moment() ** 0.5
        close(self.result.getConstant(), exact, self.result.getConstantStandardDeviation())

    def getProbabilityEstimate(self):
        assert self.result.getProbabilityEstimate() == self.result.getUpperBound().getValue()

    def getStandardDeviation(self):
        same(self.result.getStandardDeviation(), self.result.getUpperBound().getStandardDeviation())

    def getCoefficientOfVariation(self):
        bound = self.result.getUpperBound()
        same(self.result.getCoefficientOfVariation(), bound.getStandardDeviation() / float(bound))

    def getConstantConfidenceInterval(self):
        holds(self.result.getConstantConfidenceInterval(1 - RISK / 10), self.study.moment() ** 0.5)

    def _shares(self, *groups):
        study = self.study
        variance = study.moment(*range(len(study.names))) - study.moment()
        return np.array([study.moment(*group) - study.moment() for group in groups]) / variance

    def getFirstOrderIndicesInterval(self):
        exact = self._shares(*([i] for i in range(len(self.theta))))
        holds(self.result.getFirstOrderIndicesInterval(1 - RISK / 10), exact, _SLACK)

    def getSecondOrderIndicesInterval(self):
        pairs = itertools.combinations(range(len(self.theta)), 2)
        exact = [self._shares(pair, pair[:1], pair[1:]) @ [1, -1, -1] for pair in pairs]
        holds(self.result.getSecondOrderIndicesInterval(1 - RISK / 10), np.array(exact), _SLACK)

    def getTotalOrderIndicesInterval(self):
        every = set(range(len(self.theta)))
        exact = 1 - self._shares(*(every - {i} for i in every))
        holds(self.result.getTotalOrderIndicesInterval(1 - RISK / 10), exact, _SLACK)

    def getFirstOrderIndices(self):
        indices = np.array(self.result.getFirstOrderIndices())
        holds(self.result.getFirstOrderIndicesInterval(0.5), indices)

    def _pair_indices(self):
        matrix = np.array(self.result.getSecondOrderIndices())
        return matrix[np.triu_indices(len(matrix), 1)]

    def getSecondOrderIndices(self):
        holds(self.result.getSecondOrderIndicesInterval(0.5), self._pair_indices())

    def getTotalOrderIndices(self):
        indices = np.array(self.result.getTotalOrderIndices())
        holds(self.result.getTotalOrderIndicesInterval(0.5), indices)

    def getTruncationError(self):
        """It is what the indices of orders 1 and 2 leave of 1."""
        result = self.result
        indices = np.r_[result.getFirstOrderIndices(), self._pair_indices()]
        intervals = result.getFirstOrderIndicesInterval(), result.getSecondOrderIndicesInterval()
        highs = np.concatenate([interval.getUpperBound() for interval in intervals])
        # An index of 0 may stand for a negative estimate, of up to its interval's width.
        rest, clipped = 1 - indices.sum(), highs[indices == 0].sum()
        assert rest - 1e-9 <= result.getTruncationError() <= max(rest + clipped, 0) + 1e-9

    def _indices_with_limits(self, level):
        """Six rows, with a column for each parameter."""
        result = self.result
        first = result.getFirstOrderIndices(), *ends(result.getFirstOrderIndicesInterval(level))
        total = result.getTotalOrderIndices(), *ends(result.getTotalOrderIndicesInterval(level))
        return np.array([*first, *total])

    def getIndicesSample(self):
        sample = self.result.getIndicesSample(0.9)
        assert list(sample.getDescription()) == self.study.names
        same(sample, self._indices_with_limits(0.9))

    def getIndicesTable(self):
        table = self.result.getIndicesTable(0.9)
        assert list(table.getDescription()) == self.study.names
        same(table.getSample(), self._indices_with_limits(0.9).T)

    def drawIndices(self):
        names, lengths = bars(self.result.drawIndices())
        columns = [self.study.names.index(name) for name in names]
        same(lengths, self._indices_with_limits(0.95)[[0, 3]][:, columns])
        assert (np.diff(lengths[1]) <= 0).all()

    def drawComponents(self):
        (curve,) = drawn(self.result.drawComponents().getGraph(0, 0), "Curve")
        same(curve[[0, -1], 0], self.study.ends[:, 0])
        same(curve[::7, 1], self.result.getComponent("R.mu")(curve[::7, :1]))

    def drawInteraction(self):
        points, values = contour(self.result.drawInteraction(["R.mu", "S.sigma"]))
        expected = np.ravel(self.result.getComponent("R.mu", "S.sigma")(points))
        np.testing.assert_allclose(values, expected, atol=1e-6 * abs(expected).max())

    def getComponent(self):
        nodes, weights = zip(*self.study.rule()[1:])
        values = self.study.pf(list(itertools.product([self.theta[0]], *nodes)))
        exact = values @ np.prod(list(itertools.product(*weights)), axis=1)
        exact -= self.study.moment() ** 0.5
        error = self.result.getComponentStandardDeviation("R.mu")(self.theta[:1])[0]
        close(self.result.getComponent("R.mu")(self.theta[:1]), exact, error)

    getComponentStandardDeviation = getComponent

    def getMetaModel(self):
        self.near(self.result.getMetaModel(3)(self.theta), self.study.pf(self.theta))

    def getRatioFunction(self):
        error = self.result.getRatioStandardDeviationFunction(self.theta)(self.other)[0]
        exact = self.study.pf(self.other) / self.study.pf(self.theta)
        close(self.result.getRatioFunction(self.theta)(self.other), exact, error)

    getRatioStandardDeviationFunction = getRatioFunction

    def getLocalSensitivity(self):
        moved = self.theta * np.r_[1, 1.0001, np.ones(len(self.theta) - 2)]
        exact = np.log(self.study.pf(moved) / self.study.pf(self.theta)) / np.log(1.0001)
        close(self.result.getLocalSensitivity(self.theta)[1], exact, 3 * self.noise)

    def computeRequiredChange(self):
        def ratio(strength):
            return self.study.pf(np.r_[strength, self.theta[1:]])[0] / self.study.pf(self.theta)[0]

        target = ratio((self.theta[0] + self.study.ends[1, 0]) / 2) ** 0.5
        found = self.result.computeRequiredChange(self.theta, "R.mu", target)[0]
        close(ratio(found), target, self.noise / 2)

    def the_design_of_the_algorithm(self):
        self.computeDesign(self.study.algo)

    def computeDesign(self, designer=None):
        target = float(self.study.bounds()[1] * (1 + SIGMAS * self.noise))
        design = (designer or self.result).computeDesign("S.sigma", target, lambda sigma: -sigma[0])
        exact = self._limit({"S.sigma": design.getParameterValue("S.sigma")})
        close(design.getValue(), exact, design.getStandardDeviation())

    def getLearningTable(self):
        study, table = self.study, self.result.getLearningTable()
        for name, row in zip(table.getDescription(), np.array(table.getSample())):
            if name == "F":  # Its runs are a fifth of the size.
                exact = study.bounds(edges=(0, 0))
                close(row[1:3], exact, 3 * self.noise * exact)
                continue
            self.near(row[1:3], study.bounds({name: row[0]}))
            values = np.unique(study.grid()[:, study.names.index(name)])
            values = np.r_[values[::6], values[-1]]
            # It lies at an end of the range, where a fit across stations errs most.
            upper, i = self.result._estimate, study.names.index(name)
            thetas = placed(upper.bounds["upper"].theta, [i], values[[0, -1], None])
            noise = max(self.noise, *(upper.errors(thetas) / upper.values(thetas)))
            least = min(study.bounds({name: value})[1] for value in values)
            close(row[5], least, noise * least)

    def _cut(self, alpha):
        fuzzy = [k for k, v in self.study.parameters.items() if isinstance(v, otniss.FuzzyNumber)]
        return {name: ends(self.study.parameters[name].getAlphaCut(alpha)) for name in fuzzy}

    def getAlphaCut(self):
        self.near(ends(self.result.getAlphaCut(0.3)), self.study.bounds(self._cut(0.3)))

    def drawMembership(self):
        curve = drawn(self.result.drawMembership(3), "Curve")[0]
        for alpha in (0, 0.5, 1):
            self.near(curve[curve[:, 1] == alpha, 0], self.study.bounds(self._cut(alpha)))

    def drawBeliefPlausibility(self):
        graph = self.result.drawBeliefPlausibility()
        for row, legend in enumerate(["belief", "plausibility"]):
            (steps,) = drawn(graph, "Curve", legend)
            self.near(steps[[0, -1], 0], self.study.bounds())
            for limit in steps[1:-1:2, 0]:
                height = steps[steps[:, 0] == limit, 1].max()
                same(height, ends(self.result.getBeliefPlausibility(limit))[row])

    def getBeliefPlausibility(self):
        value = self.study.parameters["S.sigma"]
        rows = np.array(value.getFocalElements()) if hasattr(value, "getFocalElements") else None
        rows = np.array([[*value, 1.0]]) if rows is None else rows
        images = np.array([self.study.bounds({"S.sigma": row[:2]}) for row in rows])
        limit, room = images[0, 1] * 1.15, 1 + SIGMAS * self.noise + _SLACK
        least, most = (rows[:, 2] @ (images[:, ::-1] * k <= limit) for k in (room, 1 / room))
        found = ends(self.result.getBeliefPlausibility(limit))
        assert (least - 1e-9 <= found).all() and (found <= most + 1e-9).all()

    def getCredibleInterval(self):
        holds(self.result.getBounds(), ends(self.result.getCredibleInterval()))

    def getEpistemicDistribution(self):
        distribution = self.result.getEpistemicDistribution()
        quantiles = [distribution.computeQuantile(p)[0] for p in (0.025, 0.975)]
        close(quantiles, ends(self.result.getCredibleInterval()), 0)

    def getMemberResult(self):
        for index in (0, 1):
            bounded(self.result.getMemberResult(index), self.study.bounds(member=index))

    def getMemberTable(self):
        table = self.result.getMemberTable(0.5)
        assert len(table.getDescription()) == 2
        uppers = np.sort(np.array(table.getSample())[:, 0])
        bounds = [self.result.getMemberResult(index).getUpperBound() for index in (0, 1)]
        bounds.sort(key=lambda bound: bound.getValue())
        truth = sorted(self.study.bounds(member=index)[1] for index in (0, 1))
        close(uppers, truth, [bound.getStandardDeviation() for bound in bounds])

    def getResultAtThreshold(self):
        threshold = 0.4 * self.study.output_unit
        bounded(self.result.getResultAtThreshold(threshold), self.study.bounds(threshold=threshold))

    def drawExceedance(self):
        (curve,) = drawn(self.result.drawExceedance(), "Curve", "upper bound")
        threshold, value = curve[len(curve) // 2]
        same(value, self.result.getResultAtThreshold(threshold).getUpperBound().getValue())

    def getScoutsNumber(self):
        count = self.result.getScoutsNumber()
        assert 0 <= count <= self.result.getCallsNumber()
        assert f"failure modes ({count} calls" in self.text

    def getScoutedShares(self):
        axes, directions = self.result.getScoutedShares()
        stated = float(re.search(r"had a (\S+) % chance", self.text)[1]) / 100
        assert 0 <= axes <= 1 and stated <= directions <= stated + 0.0011

    def getUndefinedProbability(self):
        exact = ot.Normal().computeCDF(-NO_VALUE) * (self.study.policy != "raise")
        low, high = ends(self.result.getUndefinedProbability())
        # It comes without an error bar, from the few points that a run happens to put there.
        assert low <= 2 * exact and exact / 2 <= high <= 10 * exact, (low, high, exact)

    def getKrigingMetaModel(self):
        model, x = self.result.getKrigingMetaModel(), self.result.getTrainingInputSample()
        failed = np.ravel(self.result.getTrainingOutputSample()) < 0
        assert np.mean((np.ravel(model(x)) < 0) == failed) > 0.7

    def getTrainingInputSample(self):
        """The model was called at each of them."""
        x = np.array(self.result.getTrainingInputSample())
        distances, _ = cKDTree(self.called / self.study.unit).query(x / self.study.unit)
        assert len(x) and distances.max() < 1e-9

    def getTrainingOutputSample(self):
        self._are_outputs(
            self.result.getTrainingInputSample(), self.result.getTrainingOutputSample()
        )

    def _are_outputs(self, inputs, outputs):
        """Some may come from a surrogate. Of a system's margin, only the sign is known."""
        study, outputs = self.study, np.ravel(outputs)
        agreement = np.mean((outputs <= 0) == study.fails(inputs))
        assert agreement >= (0.98 if "Kriging" in study.features else 1)
        if not {"system", "condition"} & set(study.features):
            assert np.nanmedian(abs(outputs - study.margins(inputs))) < 1e-3 * study.output_unit

    def drawTraining(self):
        x = np.array(self.result.getTrainingInputSample())
        failed = np.ravel(self.result.getTrainingOutputSample()) <= 0
        graph = self.result.drawTraining()
        same(drawn(graph, "Cloud", "failed"), x[failed])
        same(drawn(graph, "Cloud", "safe"), x[~failed])

    def _left_out_panels(self):
        grid = self.result.drawLeaveOneOut()
        places = itertools.product(range(grid.getNbRows()), range(grid.getNbColumns()))
        graphs = [grid.getGraph(*place) for place in places]
        return [graph for graph in graphs if len(graph.getDrawables())]

    def drawLeaveOneOut(self):
        """The models are linear, so the predictions are right. One panel is of the first model."""
        outputs, of_the_first = self.study.margins(self.called), []
        for graph in self._left_out_panels():
            ((values, predictions),) = (points.T for points in drawn(graph, "Cloud"))
            assert np.mean((predictions - values) ** 2) < 0.01 * values.var()
            misses = np.nanmin(abs(values[:, None] - outputs), axis=1)
            of_the_first.append(misses.max() < 1e-6 * self.study.output_unit)
        assert any(of_the_first)

    def getLeaveOneOutScore(self):
        score = self.result.getLeaveOneOutScore()
        assert 0.99 < score <= 1
        assert f"Q2 = {score:.4f}" in [graph.getTitle() for graph in self._left_out_panels()]

    def drawConvergence(self):
        """It ends near the truth, as far as the small sample of a step can tell."""
        ((calls, values),) = (
            c.T for c in drawn(self.result.drawConvergence(), "Curve", "upper bound")
        )
        assert (np.diff(calls) >= 0).all() and calls[-1] <= len(self.called)
        corners = list(itertools.product(*self.study.ends.T))  # It ignores any constraint.
        ratio = values[-1] / self.study.pf(corners).max()
        # With these, it learns from the probability at one time, or jointly with the condition.
        partial = {"condition", "lifetime"} & set(self.study.features)
        assert (0.2 if partial else 0.75) < ratio < 1.33

    # The histories of the algorithms

    def getStepsNumber(self):
        steps = self.result.getStepsNumber()
        assert len(self.result.getThresholdPerStep()) == steps
        assert len(self.result.getProbabilityEstimatePerStep()) == steps

    def getThresholdPerStep(self):
        """They fall to the event's own, which is 0."""
        thresholds = np.array(self.result.getThresholdPerStep())
        assert (np.diff(thresholds) < 0).all() and thresholds[-1] == 0

    def _passing_shares(self):
        """The share of each level's points that pass its threshold."""
        return [
            np.mean(np.ravel(self.result.getOutputSample(step)) <= threshold)
            for step, threshold in enumerate(self.result.getThresholdPerStep())
        ]

    def getProbabilityEstimatePerStep(self):
        same(self.result.getProbabilityEstimatePerStep(), np.cumprod(self._passing_shares()))

    def getCoefficientOfVariationPerStep(self):
        """The first level is a Sobol' design, so it errs somewhat less than a binomial sample."""
        variations = self.result.getCoefficientOfVariationPerStep()
        share = self._passing_shares()[0]
        binomial = np.sqrt((1 - share) / (share * len(self.result.getOutputSample(0))))
        assert binomial / 10 < variations[0] < 1.5 * binomial
        assert binomial / 10 < variations[-1] < _WIDEST

    def drawLevels(self):
        graph = self.result.drawLevels()
        (points,) = drawn(graph, "Cloud")
        lows = np.array([bar[0, 1] for bar in drawn(graph, "Curve")[1:]])
        same(np.log(points[:, 1] / lows) / 1.96, self.result.getCoefficientOfVariationPerStep())
        same(points[:, 0], self.result.getThresholdPerStep())
        same(points[:, 1], self.result.getProbabilityEstimatePerStep())

    def getInputSample(self):
        self._are_outputs(self.result.getInputSample(0), self.result.getOutputSample(0))

    def getOutputSample(self):
        threshold = self.result.getThresholdPerStep()[0]
        above, below, both = (np.ravel(self.result.getOutputSample(0, k)) for k in range(3))
        assert (below <= threshold).all() and (above > threshold).all()
        same(np.sort(np.r_[above, below]), np.sort(both))

    def getImportantDirection(self):
        same(self.result.getImportantDirection(), self.result.getImportantDirections()[0])

    def getImportantDirections(self):
        """They are unit vectors, and one lowers the strength and raises the load."""
        directions = np.array(self.result.getImportantDirections())
        same(np.linalg.norm(directions, axis=1), np.ones(len(directions)))
        assert ((directions[:, 0] < -0.3) & (directions[:, 1] > 0.3)).any()

    def getRoots(self):
        gaps = self.study.gap_to_a_limit_state(np.array(self.result.getRoots())[:, 3:])
        assert np.median(gaps) < 0.01 and np.quantile(gaps, 0.9) < 0.2

    def drawLines(self):
        same(drawn(self.result.drawLines(), "Cloud", "roots"), self.result.getRoots()[:, 3:])

    def getDesignPoints(self):
        assert self.study.gap_to_a_limit_state(self.result.getDesignPoints()).max() < 0.2

    def getTruncationRadius(self):
        assert not self.study.algo.getTruncation()
        assert self.result.getTruncationRadius() == 0

    # Graphs against θ

    def drawBounds(self):
        graph = self.result.drawBounds("R.mu", 1e-2).getGraph(0, 0)
        (curve,) = drawn(graph, "Curve", "upper bound")
        strength, value = curve[len(curve) // 2]
        self.near(value, self.study.bounds({"R.mu": strength})[1])
        assert (drawn(graph, "Curve", "target")[0][:, 1] == 1e-2).all()

    def drawRatio(self):
        curve = drawn(self.result.drawRatio(self.theta, "R.mu").getGraph(0, 0), "Curve")[0]
        same(curve[::8, 1], self.result.getRatioFunction(self.theta, "R.mu")(curve[::8, :1]))

    def drawRatioContour(self):
        names = ["R.mu", "S.sigma"]
        points, values = contour(self.result.drawRatioContour(self.theta, names))
        same(values, self.result.getRatioFunction(self.theta, names)(points))

    def exportReport(self):
        self.result.exportReport(path := self.study.folder / "report.html", target=0.5)
        assert "meets the target of 0.5" in path.read_text(encoding="utf-8")


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def _queries_of(study, result):
    names = public(type(result)) | public(otniss.ProbabilityResult)
    if isinstance(result, otniss.ProbabilityBoxResult):
        # It has the methods of every algorithm's history, but only that of its own to show.
        histories = otniss.SubsetResult, otniss.LineSamplingResult, otniss.ImportanceSamplingResult
        names -= set().union(*map(public, histories)) - public(otniss.ProbabilityResult)
        if "merging" not in study.features:
            names |= public(study.algorithm._RESULT)
    others = {"summary", "pickle", "more_tests"}
    return names | others | {"steps_of_the_algorithm", "the_design_of_the_algorithm"}


def named(study, error, count):
    """Whether a refusal names so many of the study's features; its algorithm is one."""
    words = [FEATURES[name].words for name in study.features] + [study.algorithm._NAME.lower()]
    return sum(bool(re.search(word, str(error))) for word in words) >= count


def examine(study, skipped=()):
    """The refusals, as {query or "run": message}, and the faults. `skipped` are queries."""
    refused, faults = {}, {}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        try:
            result = study.result()
        except Exception as error:
            fair = isinstance(error, ValueError) and named(study, error, 2)
            (refused if fair else faults)["run"] = f"{type(error).__name__}: {error}"
            return refused, faults
        queries = Queries(study, result, [str(warning.message) for warning in raised])
        for name in sorted(_queries_of(study, result) - set(skipped)):
            lacking = [
                k for k, v in _NEEDS.items() if re.search(v, name) and k not in study.features
            ]
            try:
                getattr(queries, name)()
                assert not lacking, f"it answers without {lacking}"
            except ValueError as error:
                if named(study, error, 1) and not lacking:
                    refused[name] = str(error)
                elif not lacking and not re.search(_OWN_LIMITS, str(error)):
                    faults[name] = f"ValueError: {error}"
            except Exception as error:
                faults[name] = f"{type(error).__name__}: {error}"
    return refused, faults
