"""Model selection: the kernel, the warps, the noise and the variance that suit the calls so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, stdtrit

from .._arrays import Array
from .coordinates import Features, Warps, candidate_warps, typical_sizes
from .fit import Fit
from .gaussian_process import EXACT, FLAT, GivenKernel, Kernel, Process, factored
from .likelihood import (
    INVERSE_SCALE,
    LOG_NUGGET,
    ROUGHNESS,
    SLOPE_VARIANCES,
    Hyperparameters,
    optimise,
    optimise_given,
)

#: Distance of a replicate from its call, in scaled inputs. Only noise could part their values.
REPLICATE_DISTANCE = 0.005
#: Calls within this distance, in scaled inputs, tell no more than one of them.
CLUSTER_DISTANCE = 0.25
#: Noise below this standard deviation, in the warped margin, is ignored.
_LEAST_NOISE = 0.003
#: The kernel is optimised again when the number of calls has grown by this factor.
_SEARCH_GROWTH = 1.12
#: It is also optimised from fresh starts when the number has grown by this factor.
_RESTART_GROWTH = 1.4
#: Largest number of outputs on which the kernel is optimised.
_SEARCHED_OUTPUTS = 12
#: Number of latest calls on which it is optimised, or 4 for each input if that is more.
_SEARCHED_CALLS = 300
#: Least number of prediction errors that calibrate the variance.
_CALIBRATION_SIZE = 8
#: A prediction that is off by more standard deviations than this counts as an outlier.
_OUTLIER = 6.0
#: Levels with more roughness or noise, to which no gradient leads from next to none.
_ROUGHER_LEVELS = (
    {ROUGHNESS: -2.5},
    {ROUGHNESS: 2.0},
    {LOG_NUGGET: -9.0},
    {LOG_NUGGET: -4.0},
    {INVERSE_SCALE: -6.0, LOG_NUGGET: -2.0},
)


def distinct_rows(z: Array, gap: float = 1e-4) -> Array:
    """Which rows lie at least `gap` from every earlier one."""
    return ~np.triu(cdist(z, z) < gap, 1).any(axis=0)


def active_directions(process: Process, features: Features, x: Array, coordinates: Array) -> Array:
    """The principal directions of the gradients at `x`, as unit columns in the features
    `coordinates`. The one in which the outputs change most comes first."""
    z = features(x)
    size = x.shape[1]
    moved = features((x[:, None] + 0.02 * np.diag(features.spread)).reshape(-1, size))
    moved = moved.reshape(len(x), size, -1)
    # A profile moves by itself, and not with its time.
    profiles = z[:, None] + 0.02 * np.eye(z.shape[1])[coordinates[size:]]
    moved[:, :, coordinates[size:]] = z[:, None, coordinates[size:]]
    moved = np.concatenate([moved, profiles], axis=1)
    steps = np.diagonal((moved - z[:, None])[:, :, coordinates], axis1=1, axis2=2)
    values = process.mean(moved.reshape(-1, z.shape[1])).reshape(*steps.shape, -1)
    slopes = (values - process.mean(z)[:, None]) / np.maximum(steps, 1e-6)[:, :, None]
    slopes = slopes.transpose(0, 2, 1).reshape(-1, len(coordinates))
    # Each point has the same weight, or the steepest would hide the others.
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    return np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]


def likeliest_warps(
    kernel: Kernel, z: Array, margins: Array, candidates: Warps, costs: Array
) -> tuple[Warps, Array]:
    """The best candidate for each output, and its penalised log-likelihood."""
    values = candidates(margins[:, None])
    scores = factored(kernel, z).log_likelihood(values.reshape(len(z), -1)).reshape(costs.shape)
    scores += candidates.log_slopes(margins[:, None]).sum(axis=0) * (1 - 1 / len(z)) - costs
    best = scores.argmax(axis=0), np.arange(margins.shape[1])
    return Warps._make(field[best] for field in candidates), scores[best]


class _KernelSearch:
    """The steps of a search for the kernel of some outputs, each of which has a weight.

    `warps` are the candidates and their penalties.
    """

    def __init__(
        self, features: Features, x: Array, margins: Array, warps: tuple, weights: Array
    ) -> None:
        self._features = features
        self._x = x
        self.z = features(x)
        self._margins = margins
        self._warps = warps
        self._weights = weights

    def warped(self, kernel: Kernel) -> Array:
        """The outputs under their likeliest warps."""
        return likeliest_warps(kernel, self.z, self._margins, *self._warps)[0](self._margins)

    def _log_likelihood(self, kernel: Kernel) -> float:
        scores = likeliest_warps(kernel, self.z, self._margins, *self._warps)[1]
        return float(scores @ self._weights)

    def log_posterior(self, parameters: Hyperparameters) -> float:
        return self._log_likelihood(parameters.kernel()) - parameters.penalty()[0]

    def best(self, candidates: list[Hyperparameters]) -> Hyperparameters:
        return max(candidates, key=self.log_posterior)

    def optimised(self, start: Hyperparameters, only_slopes: bool = False) -> Hyperparameters:
        frozen = np.full(len(start.vector()), only_slopes)
        frozen[SLOPE_VARIANCES] = False
        return optimise(start, self.z, self.warped(start.kernel()), self._weights, frozen)

    def rougher(self, start: Hyperparameters) -> Hyperparameters:
        """`start`, with more roughness or noise if that is likelier."""
        if start.smooth_only:
            return start
        trials = [start]
        for changes in _ROUGHER_LEVELS:
            levels = start.levels.copy()
            levels[list(changes)] = list(changes.values())
            trials.append(replace(start, levels=levels))
        return self.best(trials)

    def fresh_start(self, logarithmic: bool, young: bool, smooth_only: bool) -> Hyperparameters:
        """The best of a few linear and curved kernels, in the inputs or in their logarithms."""
        # Each has the log-variances of the three kinds of slope, and a relative length scale.
        presets = [((-10, v, v) if logarithmic else (v, -10, v), 2.0) for v in (4, 12, 24)]
        presets.append(((8, 8, 8), 2.0))
        if not young:
            presets += [((-2, -2, -2), 0.4), ((-2, -2, -2), 1.0)]
        coordinates = self._features.coordinates(logarithmic)
        starts = [Hyperparameters.initial(self._features.kinds, coordinates, *p) for p in presets]
        best = self.best([replace(s, smooth_only=smooth_only).within_bounds() for s in starts])
        return best if young else self.rougher(best)

    def kernel(self, parameters: Hyperparameters) -> Kernel:
        """Their kernel, without a roughness that gains nothing: that halves a prediction's time."""
        kernel = parameters.kernel()
        if kernel.roughness < 1e-3:
            smooth = replace(kernel, roughness=0.0)
            if self._log_likelihood(smooth) > self._log_likelihood(kernel) - 0.1:
                return smooth
        return kernel

    def process(self, parameters: Hyperparameters) -> Process:
        kernel = parameters.kernel()
        return Process(self.z, self.warped(kernel), kernel)

    def with_ridges(
        self, start: Hyperparameters, guide: Hyperparameters, count: int, tilted: int = 0
    ) -> Hyperparameters:
        """`start` with ridges along the gradients that `guide` gives at the latest calls."""
        process = self.process(guide)
        ridges = active_directions(process, self._features, self._x[-40:], start.coordinates)
        return start.with_ridges(ridges[:, : min(count, len(ridges) - 1)], tilted)


class Fitter:
    """Fits some outputs again and again as their calls grow, each time from the last kernel.

    `zeros` are the margins at which the outputs themselves are zero. `mode_size` is given for a
    single failure mode: the size of its margin, which its close first calls do not show.
    """

    def __init__(
        self,
        features: Features,
        zeros: Array,
        given: GivenKernel | None = None,
        mode_size: float | None = None,
    ) -> None:
        self.features = features if given is None else features.inputs_only
        self._zeros = zeros
        self._mode_size = mode_size
        self._kernel: Kernel | None = given
        #: The last optimum without tilted ridges, and any with them.
        self._optima: list[Hyperparameters] = []
        #: The numbers of calls at the last search, and at the last one from fresh starts.
        self._searched = self._restarted = 0
        #: Standardised errors of the predictions of new calls. At first, large ones are assumed.
        self._errors = [1.5] * _CALIBRATION_SIZE
        self._last: Fit | None = None
        #: Whether a replicate is needed to tell noise from detail.
        self.wants_replicate = False

    def fit(
        self, x: Array, margins: Array, deciding: Array | None = None, step: float = 0.0
    ) -> Fit:
        """Fit distinct calls, whose margins may be rounded to a `step`.

        `deciding` has, for each call, the output that decided the event there, or -1. Only such
        outputs shape the kernel.
        """
        if deciding is None:
            deciding = np.zeros(len(x), int)
        surprised = self._record_errors(x, margins, deciding)
        # Later calls count for more.
        counts = np.bincount(deciding + 1, np.arange(1, len(x) + 1), margins.shape[1] + 1)[1:]
        leading = np.argsort(-counts, kind="stable")
        leading = leading[: np.clip((counts > 0).sum(), 1, _SEARCHED_OUTPUTS)]
        if surprised or not self._searched <= len(x) < _SEARCH_GROWTH * self._searched:
            weights = np.sqrt((counts[leading] + 1) / (counts[leading].max() + 1))
            # Outputs of one model are far from independent.
            self._search(x, margins, leading, weights / weights.sum() ** 0.5)
        fit = self._with_kernel(x, margins, leading)
        noisy, inconclusive = self._test_for_noise(fit, x, leading[0])
        self.wants_replicate = inconclusive and not step
        self._last = replace(fit, noisy=(noisy and not self._mode_size) or step > 0)
        return self._calibrated(self._last)

    def quick_fit(self, x: Array, margins: Array) -> Fit:
        """Fit other calls of one output with the last kernel."""
        if self._kernel is None:
            return self.fit(x, margins)
        return self._calibrated(self._with_kernel(x, margins, np.zeros(1, int)))

    def is_young(self, x: Array) -> bool:
        """Whether it fits a mode that has few calls beyond its stencil. They show no length scale:
        a search would find a bump, and forget the mode's slope."""
        return self._mode_size is not None and len(x) < 1.5 * (x.shape[1] + 3)

    def _candidate_warps(
        self, x: Array, margins: Array, columns: Array, extended: bool
    ) -> tuple[Warps, Array]:
        own = margins[:, columns]
        size = typical_sizes(own) if self._mode_size is None else np.array([self._mode_size])
        # With a free pole, one mode could pass for two in different units.
        extended = extended and len(x) >= x.shape[1] + 6 and self._mode_size is None
        candidates, costs = candidate_warps(own, size, self._zeros[columns], extended)
        if isinstance(self._kernel, GivenKernel):
            costs[1:] = np.inf
        return candidates, costs

    def _with_kernel(self, x: Array, margins: Array, leading: Array) -> Fit:
        """The fit with the present kernel. Only the `leading` outputs try every warp."""
        assert self._kernel is not None
        z = self.features(x)
        candidates = self._candidate_warps(x, margins, leading, True)
        warps, scores = likeliest_warps(self._kernel, z, margins[:, leading], *candidates)
        if margins.shape[1] > 1:
            leading_warps = warps
            candidates = self._candidate_warps(x, margins, np.arange(margins.shape[1]), False)
            warps = likeliest_warps(self._kernel, z, margins, *candidates)[0]
            for field, values in zip(warps, leading_warps):
                field[leading] = values
        process = Process(z, warps(margins), self._kernel)
        return Fit(process, self.features, warps, float(scores[0]))

    def _search(self, x: Array, margins: Array, leading: Array, weights: Array) -> None:
        """Optimise the kernel: first without ridges, then with fixed and with tilted ones."""
        count, inputs = x.shape
        self._searched = count
        warps = self._candidate_warps(x, margins, leading, True)
        rows = slice(-max(_SEARCHED_CALLS, 4 * inputs), None)
        search = _KernelSearch(self.features, x[rows], margins[rows][:, leading], warps, weights)
        if isinstance(given := self._kernel, GivenKernel):
            self._kernel = optimise_given(given, search.z, search.warped(given), weights)
            return
        young = self.is_young(x)
        restart = count >= _RESTART_GROWTH * self._restarted
        if restart:
            self._restarted = count
        starts = [last if young else search.rougher(last) for last in self._optima[:1]]
        for logarithmic in (False, True) if self.features.logarithms.size else (False,):
            fresh = search.fresh_start(logarithmic, young, self._mode_size is not None)
            if restart or search.log_posterior(fresh) > search.log_posterior(starts[0]):
                starts.append(fresh)
        found = [search.optimised(start, only_slopes=young) for start in starts]
        optima = [search.best(found)]
        if inputs > 1 and not young and (search.process(optima[0]).amplitude > FLAT).any():
            guide = search.best(optima + self._optima[1:])
            ridged = [search.optimised(search.with_ridges(own, guide, 4)) for own in found[-2:]]
            optima = [search.best(optima + ridged)]
            # Once there are values enough, the directions of the ridges are fitted too.
            if count * weights.sum() >= 2 * inputs + 5:
                starts = [search.with_ridges(own, guide, 3, 3) for own in ridged] + self._optima[1:]
                if not restart:
                    starts = [search.best(starts)]
                optima.append(search.best([search.optimised(start) for start in starts]))
        self._optima = optima
        self._kernel = search.kernel(search.best(optima))

    def _test_for_noise(self, fit: Fit, x: Array, column: int) -> tuple[bool, bool]:
        """Whether an output is noisy, and whether one more replicate is needed to tell.

        A likelihood takes any detail that the calls do not resolve for noise, so replicates decide.
        """
        nugget_std = fit.nugget_std[column]
        left_out_std = float(np.median(fit.process.left_out()[1][:, column]))
        y = fit.process.y[:, column]
        z = self.features.scaled(x)
        gaps = cdist(z, z)
        close = gaps < 2 * REPLICATE_DISTANCE
        # Three close calls probe a steep fall, and two across the threshold may straddle a jump.
        paired = close.sum(axis=1) == 2
        replicates = close & np.outer(paired, paired) & (np.outer(y, y) > 0)
        first, second = np.nonzero(np.triu(replicates, 1))
        steepness = (abs(y[:, None] - y) / np.maximum(gaps, 1)).max()
        explained = np.maximum(0.2 * nugget_std, 2 * steepness * gaps[first, second])
        differing = int((abs(y[first] - y[second]) > explained).sum())
        suspected = nugget_std > max(_LEAST_NOISE, 0.4 * left_out_std)
        if differing >= max(len(first) / 2, 1 if suspected else 2) and nugget_std > _LEAST_NOISE:
            return True, False
        # Among few calls, noise may as well pass for a bend. So any uncertainty earns a replicate.
        wanted = int(left_out_std > _LEAST_NOISE) + (2 if differing else int(suspected))
        return False, len(first) < wanted and len(x) > 2 * x.shape[1] + 8

    def _record_errors(self, x: Array, margins: Array, deciding: Array) -> bool:
        """Compare the new calls with the last fit, and return whether the kernel needs a search.

        Leave-one-out errors would flatter a kernel that was fitted to those very values.
        """
        if (last := self._last) is None:
            return True
        z = self.features(x)
        rows = np.flatnonzero(cdist(z, last.process.x).min(axis=1) > 1e-9)
        rows = rows[distinct_rows(z[rows], CLUSTER_DISTANCE) & (deciding[rows] >= 0)]
        if not len(rows):
            return False
        mean, sigma = last.predict_calls(x[rows])
        errors = abs(last.warps(margins[rows]) - mean) / (sigma + EXACT)
        errors = errors[np.arange(len(rows)), deciding[rows]]
        self._errors += np.minimum(errors, _OUTLIER).tolist()
        return bool(errors.max() > _OUTLIER and len(x) < 100)

    def _calibrated(self, fit: Fit) -> Fit:
        """The fit with its amplitude scaled to the latest prediction errors, and widened by
        Student's distribution if it rests on few values."""
        latest = self._errors[-max(_CALIBRATION_SIZE, len(fit.process.x) // 4) :]
        widening = max(float(np.sqrt(np.mean(np.square(latest)))), 1.0 if fit.noisy else 0.8)
        process = fit.process.through(fit.process.y)
        student = stdtrit(process.degrees_of_freedom, 0.9)
        process.amplitude = process.amplitude * student / ndtri(0.9) * widening
        return replace(fit, process=process)


def replicate(x: Array, margins: Array, spread: Array, rng: np.random.Generator) -> Array:
    """A point right beside a call of middling size, to test for noise. It lies towards another
    call, so that it stays among possible inputs."""
    middle = np.argsort(abs(margins))[len(x) // 3 : len(x) - len(x) // 3]
    row = rng.choice(middle)
    steps = x - x[row]
    lengths = np.linalg.norm(steps / spread, axis=1)
    other = np.argsort(lengths)[len(x) // 2]
    return x[[row]] + REPLICATE_DISTANCE * steps[other] / lengths[other]


def rough_fit(fit: Fit, zeros: Array) -> tuple[Fit, Array]:
    """A fit of the same outputs with a fixed rough kernel, and which of them are likelier under it.

    A kernel that smooth outputs have chosen can only follow a kink, as in the size of a force that
    changes sign, with a vast amplitude. Such an output would seem to fail anywhere, however safe it
    is. `zeros` are as in `Fitter`.
    """
    process, features = fit.process, fit.features
    margins = fit.warps.inverse(process.y)
    scores = process.factored.log_likelihood(process.y)
    scores += fit.warps.log_slopes(margins).sum(axis=0) * (1 - 1 / len(margins))
    kernel = Hyperparameters.rough(features.kinds, features.coordinates(False)).kernel()
    candidates = candidate_warps(margins, fit.warps.size, zeros, False)
    warps, rough_scores = likeliest_warps(kernel, process.x, margins, *candidates)
    rough = Process(process.x, warps(margins), kernel)
    return Fit(rough, features, warps), rough_scores > scores
