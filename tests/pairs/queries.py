"""Every query, figure and report of a result, held against the truth of its study."""

import itertools
import pickle
import re
import warnings
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.special import ndtri

import otniss
from otniss._arrays import placed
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


class Queries:
    """A method for each public one of a result. Those without a number to check are in `PLAIN`."""

    PLAIN = """getImpreciseDistribution getWarnings getCallsNumber getEpistemicDistribution
        getTruncationError getBoundsSample getIndicesSample getIndicesTable drawComponents
        drawInteraction drawIndices drawMembership drawBeliefPlausibility drawExceedance
        drawConvergence drawTraining drawLeaveOneOut getLeaveOneOutScore getScoutsNumber
        getScoutedShares getTrainingInputSample getTrainingOutputSample getStepsNumber
        getThresholdPerStep getProbabilityEstimatePerStep getCoefficientOfVariationPerStep
        drawLevels getImportantDirection getImportantDirections getRoots drawLines
        getDesignPoints getTruncationRadius getCoefficientOfVariation getStandardDeviation
        getConstantStandardDeviation
        getStandardDeviationFunction getFirstOrderIndices getSecondOrderIndices
        getTotalOrderIndices getLowerBound getUpperBound drawImportanceFactors drawLifetime"""

    def __init__(self, study, result):
        self.study, self.result = study, result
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

    def near(self, values, truth):
        close(values, truth, self.noise * np.ravel(truth))

    def summary(self):
        assert "upper bound" in str(self.result) and "<table" in self.result._repr_html_()

    def pickle(self):
        assert pickle.loads(pickle.dumps(self.result)).getBounds() == self.result.getBounds()

    def save(self):
        self.result.save(path := self.study.folder / "again.otniss")
        assert otniss.load(path).getWarnings() == self.result.getWarnings()

    def steps_of_the_algorithm(self):
        assert getattr(self.study.algo, "getStepsNumber", lambda: 1)() > 0

    def hasConverged(self):
        assert self.result.hasConverged() or self.result.getWarnings()

    def getBounds(self):
        bounded(self.result, self.study.bounds())
        within = {"R.mu": (self.theta[0], self.other[0])}
        bounded(self.result, self.study.bounds(within), within)
        self.near(ends(self.result.getBounds()), self.study.bounds())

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

    def getVerdict(self):
        low, high = self.study.bounds()
        cases = {"Met": min(3 * high, 1), "Missed": low / 3, "Not proven": (low * high) ** 0.5}
        for case, target in cases.items():
            text = self.result.getVerdict(otniss.ReliabilityIndex(-ndtri(target)))
            assert text.startswith(case) or (self.result.getWarnings() and "warnings" in text)

    def getResultAtTime(self):
        result = self.result.getResultAtTime(self.study.unit * DECAYS[1])
        bounded(result, self.study.bounds(window=(0, 2)))

    def getPeriodResult(self):
        bounded(self.result.getPeriodResult(0.0), self.study.bounds(window=(2, 3)))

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

    def getConfidenceInterval(self):
        interval = self.result.getConfidenceInterval(self.other, 1 - RISK / 10)
        holds(interval, self.study.pf(self.other))

    def getConstant(self):
        exact = self.study.moment() ** 0.5
        close(self.result.getConstant(), exact, self.result.getConstantStandardDeviation())

    def getProbabilityEstimate(self):
        assert self.result.getProbabilityEstimate() == self.result.getUpperBound().getValue()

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
        exact = self.study.bounds({"S.sigma": design.getParameterValue("S.sigma")})[1]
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

    def getUndefinedProbability(self):
        exact = ot.Normal().computeCDF(-NO_VALUE) * (self.study.policy != "raise")
        low, high = ends(self.result.getUndefinedProbability())
        # It comes without an error bar, from the few points that a run happens to put there.
        assert low <= 2 * exact and exact / 2 <= high <= 10 * exact, (low, high, exact)

    def getKrigingMetaModel(self):
        model, x = self.result.getKrigingMetaModel(), self.result.getTrainingInputSample()
        failed = np.ravel(self.result.getTrainingOutputSample()) < 0
        assert np.mean((np.ravel(model(x)) < 0) == failed) > 0.7

    def getInputSample(self):
        assert len(self.result.getInputSample(0)) == len(self.result.getOutputSample(0))

    getOutputSample = getInputSample

    def drawBounds(self):
        assert isinstance(self.result.drawBounds("R.mu", 1e-2), ot.GridLayout)

    def drawRatio(self):
        assert isinstance(self.result.drawRatio(self.theta, "R.mu"), ot.GridLayout)

    def drawRatioContour(self):
        assert isinstance(self.result.drawRatioContour(self.theta, ["R.mu", "S.sigma"]), ot.Graph)

    def exportReport(self):
        self.result.exportReport(path := self.study.folder / "report.html", target=0.5)
        assert "meets the target of 0.5" in path.read_text(encoding="utf-8")

    def ask(self, name):
        if name in self.PLAIN.split():
            assert getattr(self.result, name)() is not None
        else:
            getattr(self, name)()


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def named(study, error, count):
    """Whether a refusal names so many of the study's features; its algorithm is one."""
    words = [FEATURES[name].words for name in study.features] + [study.algorithm._NAME.lower()]
    return sum(bool(re.search(word, str(error))) for word in words) >= count


def examine(study, skipped=()):
    """The refusals, as {query or "run": message}, and the faults. `skipped` are queries."""
    refused, faults = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            result = study.result()
        except Exception as error:
            fair = isinstance(error, ValueError) and named(study, error, 2)
            (refused if fair else faults)["run"] = f"{type(error).__name__}: {error}"
            return refused, faults
        queries, kinds = Queries(study, result), (type(result), otniss.ProbabilityResult)
        names = set().union(*map(public, kinds), ["summary", "pickle", "steps_of_the_algorithm"])
        names |= {"the_design_of_the_algorithm", "more_tests"}
        if isinstance(result, otniss.ProbabilityBoxResult) and "merging" not in study.features:
            names |= public(study.algorithm._RESULT)
        for name in sorted(names - set(skipped)):
            lacking = [
                k for k, v in _NEEDS.items() if re.search(v, name) and k not in study.features
            ]
            try:
                queries.ask(name)
                assert not lacking, f"it answers without {lacking}"
            except ValueError as error:
                if named(study, error, 1) and not lacking:
                    refused[name] = str(error)
                elif not lacking and not re.search(_OWN_LIMITS, str(error)):
                    faults[name] = f"ValueError: {error}"
            except Exception as error:
                faults[name] = f"{type(error).__name__}: {error}"
    return refused, faults
