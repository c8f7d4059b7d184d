"""From the calls to a fit: choosing the scales, the kernel and the variance.

From the calls so far to one process for all outputs, with a variance that its forecasts bear
out.

Outputs that the kernel of their model does not suit.

A kernel that smooth outputs have chosen can only follow a kink, as that of a force which changes
sign, with a vast amplitude. Such an output then seems to fail anywhere, however safe it is. So
these outputs share a rough kernel instead.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, stdtrit

from .._arrays import Array
from .coordinates import Features, Warps, candidate_warps, typical_sizes
from .fit import Fit
from .gaussian_process import EXACT, FLAT, GivenKernel, Kernel, Process, factored
from .likelihood import Shape, likeliest, likeliest_given

#: The distance of a *twin* from its call, in scaled inputs: only noise could part their values.
TWIN = 0.005
#: The kernel is searched again when the calls have grown by this factor.
_GROWTH = 1.12
#: The most outputs, and the most calls, that a search for the kernel looks at.
_SEARCHED_OUTPUTS, _SEARCHED_CALLS = 12, 300
#: The fewest forecasts that calibrate the variance.
_FORECASTS = 8


def distinct_rows(z: Array, gap: float = 1e-4) -> Array:
    """The rows that lie at least `gap` from every earlier one."""
    return ~np.triu(cdist(z, z) < gap, 1).any(axis=0)


def principal_slopes(process: Process, features: Features, x: Array, coordinates: Array) -> Array:
    """The directions in which the outputs change at these points, as unit columns in some of the
    features; the steepest first."""
    z, size = features(x), x.shape[1]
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
    # Each point has the same say, or the steepest would hide the others.
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    return np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]


class _Search:
    """For the kernel of some outputs, each of which counts with its weight."""

    def __init__(
        self, features: Features, x: Array, margins: Array, warps: tuple, weights: Array
    ) -> None:
        self._features, self._x, self.z = features, x, features(x)
        self._margins, self._warps, self._weights = margins, warps, weights

    def judged(self, kernel: Kernel) -> tuple[Array, float]:
        """The outputs under their likeliest warps, and the log-likelihood."""
        warps, scores = likeliest_warps(kernel, self.z, self._margins, *self._warps)
        return warps(self._margins), float(scores @ self._weights)

    def score(self, shape: Shape) -> float:
        return self.judged(shape.kernel())[1] - shape.penalty()[0]

    def improved(self, shape: Shape, only_slopes: bool = False) -> Shape:
        frozen = np.full(len(shape.flat()), only_slopes)
        frozen[1:4] = False
        return likeliest(shape, self.z, self.judged(shape.kernel())[0], self._weights, frozen)

    def rougher(self, shape: Shape) -> Shape:
        """Itself, or with more roughness or noise if that is likelier. The slope of the likelihood
        would not lead there from next to none."""
        if shape.gentle:
            return shape
        trials = [shape]
        for changes in ({4: -2.5}, {4: 2.0}, {5: -9.0}, {5: -4.0}, {0: -6.0, 5: -2.0}):
            trials.append(replace(shape, levels=shape.levels.copy()))
            trials[-1].levels[list(changes)] = list(changes.values())
        return max(trials, key=self.score)

    def fresh_starts(self, young: bool, gentle: bool) -> list[Shape]:
        """In the inputs, and in their logarithms: the likeliest of a few planes and curves."""
        features, found = self._features, []
        for logarithmic in (False, True)[: 1 + bool(features.logarithms.size)]:
            starts = [((-10, s, s) if logarithmic else (s, -10, s), 2.0) for s in (4, 12, 24)]
            starts += [((8, 8, 8), 2.0)] + [((-2, -2, -2), s) for s in (0.4, 1.0) if not young]
            first = partial(Shape.first, features.kinds, features.coordinates(logarithmic))
            shapes = [replace(first(*start), gentle=gentle).within_bounds() for start in starts]
            best = max(shapes, key=self.score)
            found.append(best if young else self.rougher(best))
        return found

    def kernel(self, shape: Shape) -> Kernel:
        """Without roughness that gains nothing, a prediction takes half the time."""
        smooth = replace(kernel := shape.kernel(), roughness=0.0)
        idle = kernel.roughness < 1e-3 and self.judged(smooth)[1] > self.judged(kernel)[1] - 0.1
        return smooth if idle else kernel

    def process(self, shape: Shape) -> Process:
        return Process(self.z, self.judged(kernel := shape.kernel())[0], kernel)

    def with_ridges(self, shape: Shape, guide: Shape, count: int, tilted: int = 0) -> Shape:
        """Along the slopes that the kernel `guide` gives at the latest calls."""
        process, x = self.process(guide), self._x[-40:]
        ridges = principal_slopes(process, self._features, x, shape.coordinates)
        return shape.along(ridges[:, : min(count, len(ridges) - 1)], tilted)


def likeliest_warps(
    kernel: Kernel, z: Array, margins: Array, candidates: Warps, costs: Array
) -> tuple[Warps, Array]:
    """For each output, with its log-likelihood."""
    values = candidates(margins[:, None])
    scores = factored(kernel, z).log_likelihood(values.reshape(len(z), -1)).reshape(costs.shape)
    scores += candidates.log_slopes(margins[:, None]).sum(axis=0) * (1 - 1 / len(z)) - costs
    best = scores.argmax(axis=0), np.arange(margins.shape[1])
    return Warps._make(field[best] for field in candidates), scores[best]


class Fitter:
    """Follows some outputs as their calls grow.

    `zeros` are the margins at which the outputs themselves are zero. A `size` of the margins is
    given for a mode, whose first calls lie too close together to show one.
    """

    def __init__(
        self,
        features: Features,
        zeros: Array,
        given: GivenKernel | None = None,
        size: float | None = None,
    ) -> None:
        self.features = features if given is None else features.plain
        self.zeros, self._size = zeros, size
        self._kernel: Kernel | None = given
        #: The last kernels without and with tilted ridges.
        self._shapes: list[Shape] = []
        self._searched = self._restarted = 0
        # Until there are forecasts, their errors are assumed to be rather large.
        self._errors = [1.5] * _FORECASTS
        self._last: Fit | None = None
        self.wants_twin = False

    def fit(
        self, x: Array, margins: Array, deciding: Array | None = None, step: float = 0.0
    ) -> Fit:
        """The calls must be distinct. `deciding` has, for each, the output that decided the event
        there, or -1; only such outputs shape the kernel. Margins may be rounded to a `step`."""
        deciding = np.zeros(len(x), int) if deciding is None else deciding
        surprised = self._note_errors(x, margins, deciding)
        counts = np.bincount(deciding + 1, np.arange(1, len(x) + 1), margins.shape[1] + 1)[1:]
        leading = np.argsort(-counts, kind="stable")[: np.clip((counts > 0).sum(), 1, None)]
        leading = leading[:_SEARCHED_OUTPUTS]
        if surprised or not self._searched <= len(x) < _GROWTH * self._searched:
            weights = np.sqrt((counts[leading] + 1) / (counts[leading].max() + 1))
            # Outputs of one model are far from independent.
            self._search(x, margins, leading, weights / weights.sum() ** 0.5)
        fit = self._with_kernel(x, margins, leading)
        self._last = fit = replace(fit, noisy=self._is_noisy(fit, x, leading[0]) or step > 0)
        self.wants_twin &= not step
        return self._calibrated(fit)

    def sketch(self, x: Array, margins: Array) -> Fit:
        """With the last kernel, for other calls of one output. It is far quicker."""
        if self._kernel is None:
            return self.fit(x, margins)
        return self._calibrated(self._with_kernel(x, margins, np.zeros(1, int)))

    def is_young(self, x: Array) -> bool:
        """A stencil shows no scale: a search would find a bump, and forget the mode's slope."""
        return self._size is not None and len(x) < 1.5 * (x.shape[1] + 3)

    def _warps(self, x: Array, margins: Array, columns: Array, every: bool) -> tuple[Warps, Array]:
        own = margins[:, columns]
        size = typical_sizes(own) if self._size is None else np.array([self._size])
        # With a free pole, one mode could pass for two in different units.
        every &= len(x) >= x.shape[1] + 6 and self._size is None
        candidates, costs = candidate_warps(own, size, self.zeros[columns], every)
        if isinstance(self._kernel, GivenKernel):
            costs[1:] = np.inf
        return candidates, costs

    def _with_kernel(self, x: Array, margins: Array, leading: Array) -> Fit:
        assert self._kernel is not None
        z, every = self.features(x), np.arange(margins.shape[1])
        candidates = self._warps(x, margins, leading, True)
        warps, scores = likeliest_warps(self._kernel, z, margins[:, leading], *candidates)
        chosen = warps
        if len(every) > 1:
            candidates = self._warps(x, margins, every, False)
            warps = likeliest_warps(self._kernel, z, margins, *candidates)[0]
            for field, values in zip(warps, chosen):
                field[leading] = values
        process = Process(z, warps(margins), self._kernel)
        return Fit(process, self.features, warps, float(scores[0]))

    def _search(self, x: Array, margins: Array, leading: Array, weights: Array) -> None:
        self._searched, (count, inputs) = len(x), x.shape
        warps = self._warps(x, margins, leading, True)
        rows = slice(-max(_SEARCHED_CALLS, 4 * inputs), None)
        search = _Search(self.features, x[rows], margins[rows][:, leading], warps, weights)
        if isinstance(given := self._kernel, GivenKernel):
            self._kernel = likeliest_given(given, search.z, search.judged(given)[0], weights)
            return
        young, restart = self.is_young(x), count >= 1.4 * self._restarted
        self._restarted = count if restart else self._restarted
        starts = [own if young else search.rougher(own) for own in self._shapes[:1]]
        for fresh in search.fresh_starts(young, self._size is not None):
            if restart or search.score(fresh) > search.score(starts[0]):
                starts.append(fresh)
        found = [search.improved(shape, young) for shape in starts]
        shapes = [max(found, key=search.score)]
        if inputs > 1 and not young and (search.process(shapes[0]).amplitude > FLAT).any():
            guide = max(shapes + self._shapes[1:], key=search.score)
            ridged = [search.improved(search.with_ridges(own, guide, 4)) for own in found[-2:]]
            shapes = [max(shapes + ridged, key=search.score)]
            # Once there are values enough, the directions of the ridges are fitted too.
            if count * weights.sum() >= 2 * inputs + 5:
                starts = [search.with_ridges(own, guide, 3, 3) for own in ridged] + self._shapes[1:]
                starts = starts if restart else [max(starts, key=search.score)]
                shapes.append(max(map(search.improved, starts), key=search.score))
        self._shapes, self._kernel = shapes, search.kernel(max(shapes, key=search.score))

    def _is_noisy(self, fit: Fit, x: Array, column: int) -> bool:
        """A likelihood takes any detail that the calls do not resolve for noise. A twin decides."""
        process, scatter = fit.process, fit.scatter[column]
        unknown = float(np.median(process.left_out()[1][:, column]))
        z, y = self.features.scaled(x), process.y[:, column]
        gaps = cdist(z, z)
        # Three close calls probe a steep fall, and two across the threshold may straddle a jump.
        paired = (gaps < 2 * TWIN).sum(axis=1) == 2
        twins = (gaps < 2 * TWIN) & np.outer(paired, paired) & (np.outer(y, y) > 0)
        first, second = np.nonzero(np.triu(twins, 1))
        steepness = (abs(y[:, None] - y) / np.maximum(gaps, 1)).max()
        least = np.maximum(0.2 * scatter, 2 * steepness * gaps[first, second])
        suspected = scatter > max(0.003, 0.4 * unknown)
        parted = int((abs(y[first] - y[second]) > least).sum())
        noisy = parted >= max(len(first) / 2, 1 if suspected else 2) and scatter > 0.003
        # Among few calls, noise may as well pass for a bend. So any unknown part earns one twin.
        due = (unknown > 0.003) + (2 if parted else int(suspected))
        self.wants_twin = not noisy and len(first) < due and len(x) > 2 * x.shape[1] + 8
        return bool(noisy) and not self._size

    def _note_errors(self, x: Array, margins: Array, deciding: Array) -> bool:
        """Leave-one-out errors flatter a kernel that was fitted to those very values. So each new
        call is compared with what the last fit expected. It returns whether any was far off."""
        if (last := self._last) is None:
            return True
        z = self.features(x)
        rows = np.flatnonzero(cdist(z, last.process.x).min(axis=1) > 1e-9)
        # The calls of a stencil are as good as one.
        apart = distinct_rows(z[rows], 0.25)
        if not len(rows := rows[apart & (deciding[rows] >= 0)]):
            return False
        mean, sigma = last.forecast(x[rows])
        errors = abs(last.warps(margins[rows]) - mean) / (sigma + EXACT)
        errors = errors[np.arange(len(rows)), deciding[rows]]
        self._errors += np.minimum(errors, 6.0).tolist()
        return bool(errors.max() > 6 and len(x) < 100)

    def _calibrated(self, fit: Fit) -> Fit:
        """By the errors of the latest forecasts; and for an amplitude that rests on few values, by
        Student's law."""
        latest = self._errors[-max(_FORECASTS, len(fit.process.x) // 4) :]
        widening = max(float(np.sqrt(np.mean(np.square(latest)))), 0.8)
        process = fit.process.through(fit.process.y)
        process.amplitude = process.amplitude * stdtrit(process.freedom, 0.9) / ndtri(0.9)
        process.amplitude *= max(widening, 1.0) if fit.noisy else widening
        return replace(fit, process=process)


def twin(x: Array, margins: Array, spread: Array, rng: np.random.Generator) -> Array:
    """Beside a call of middling size, towards another, so that it stays among possible inputs."""
    middle = np.argsort(abs(margins))[len(x) // 3 : -(len(x) // 3) or None]
    row = rng.choice(middle)
    steps = x - x[row]
    lengths = np.linalg.norm(steps / spread, axis=1)
    other = np.argsort(lengths)[len(x) // 2]
    return x[[row]] + TWIN * steps[other] / lengths[other]


def rough_fit(fit: Fit, zeros: Array) -> tuple[Fit, Array]:
    """Of the same outputs, and which of them are likelier so. `zeros` are as in `Fitter`."""
    process, features = fit.process, fit.features
    margins = fit.warps.inverse(process.y)
    scores = process.factored.log_likelihood(process.y)
    scores += fit.warps.log_slopes(margins).sum(axis=0) * (1 - 1 / len(margins))
    kernel = Shape.rough(features.kinds, features.coordinates(False)).kernel()
    candidates = candidate_warps(margins, fit.warps.size, zeros, False)
    warps, own = likeliest_warps(kernel, process.x, margins, *candidates)
    rough = Process(process.x, warps(margins), kernel)
    return Fit(rough, features, warps), own > scores
