"""Active learning of the boundary of an event: what each round fits, checks and calls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Callable, Optional

import numpy as np

from .._arrays import Array
from ..densities.density import Density, Joint
from ..densities.predictive import Predictive
from ..estimation.confidence_limit import Draws
from ..estimation.estimates import NEGLIGIBLE
from ..kriging.system_surrogate import Surrogate, over_cells
from ..laws.free_boxes import CellSearch
from ..laws.replaced import at_random_times
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.lifetime import Schedule
from ..model.limit_state import LimitState, unlimited
from ..sampling.job import Job, Sampler
from . import verification
from .calls import EventCalls, TimeSweep
from .event_fit import EventFit, surprises
from .goal import Assessment, Goal, screened
from .jumps import JumpSearch
from .learner import PUBLISHED, Learner, best_points
from .scouting import FarFailures, SurrogateScouts
from .settings import NEARLY_LEARNED, Options, default_budget

#: Gives points that verify a surrogate, or None if it needs none.
Check = Callable[[Assessment, EventCalls], Optional[Array]]


def _spans(count: int) -> list[slice]:
    """Cuts periods into spans of up to a tenth. The first are short, as decay may start steeply."""
    longest = math.ceil(count / 10)
    ends = [0]
    while ends[-1] < count:
        ends.append(ends[-1] + min(max(ends[-1], 1), longest))
    return [slice(*pair) for pair in zip(ends, ends[1:])]


class _InnerControl(Control):
    """For a simulation within a learning step: Ctrl-C must end the step, not just shorten it."""

    def stoppable(self) -> AbstractContextManager[None]:
        return nullcontext()


class EventLearner(Learner[Assessment]):
    """Learns the event over the whole box, which is its main `goal`, and then any further goals.

    `earlier` are the points and the table of an earlier run, as in `EventCalls`. A published
    learning function is evaluated at the points that `sampler` draws for `job`. `draws` are those
    of any confidence limit.
    """

    calls: EventCalls

    def __init__(
        self,
        options: Options,
        limit: LimitState,
        job: Job,
        sampler: Sampler,
        earlier: tuple[Array, Array] | None = None,
        draws: Draws | None = None,
    ) -> None:
        self._draws = draws
        density = job.density
        if not isinstance(density, Predictive):  # The surrogate must hold over the whole box.
            density = Predictive(density.structure, job.rng)
        calls = EventCalls(limit, density, whole=earlier is not None and earlier[1].shape[1] == 1)
        super().__init__(options, calls, job.rng)
        if options.training is not None:
            calls.append(options.training[0], limit.from_outputs(*options.training))
        if earlier is not None:
            calls.append(*earlier)
        self._job = job
        self._sampler = sampler
        self.seed = int(job.rng.integers(2**63))
        kernel = options.kernel(density.inputs)
        self.fit = EventFit(calls, calls.features, kernel)
        self.goal = Goal(density, job.rng, draws=draws)
        self._goals = [self.goal]
        #: The checks of every round, and those that are dropped once they have given points.
        self._checks: list[Check] = []
        self._single_checks: list[Check] = []
        self.scouts = SurrogateScouts(calls, options.scouts, job.rng)
        #: The scouts of the next batch, in the standard space.
        self._next_scouts = calls.no_points
        #: The upper bound when the scouts had covered all they should; 0 until then.
        self._scouted_at = 0.0
        self._far_failures = FarFailures(calls, self.scouts.reach)
        self._jumps = JumpSearch(calls, may_switch=kernel is None)
        #: By its bytes, whether each point that followed a failure inwards was predicted safe.
        self._predicted_safe: dict[bytes, bool] = {}
        self._sweep: TimeSweep | None = None
        #: The number of periods of a lifetime; 0 if nothing changes with the time.
        self._periods = 0
        #: The number of rounds since the error was last small.
        self._unlearned_rounds = 0
        #: The greatest number of modes that one output has shown.
        self._most_modes = 0
        #: The greatest upper bound of the whole event under any goal.
        self._greatest_pf = 0.0
        #: The arguments of `over_cells`, for free p-boxes.
        self._cells: tuple[CellSearch, Array, float] | None = None
        #: A row for each round: the calls, both bounds, and the half-widths of their logarithms.
        self.progress: list[list[float]] = []

    @property
    def fitted(self) -> int:
        return len(self.fit.rows)

    @property
    def allowed_error(self) -> float:
        """It does not grow once a failure has gone on inwards against the prediction: a jump may
        lie behind that, where a process understates its error."""
        followed = any(self._predicted_safe.get(point.tobytes()) for point in self.calls.failures)
        return self.options.allowed_error(0 if followed and not self._most_modes else self.fitted)

    @property
    def jumped(self) -> bool:
        """Whether the output has a jump that the surrogate rounds off."""
        return self.fit.surrogate is not None and self._jumps.found(self.fit.surrogate)

    @property
    def _may_jump(self) -> bool:
        """Jumps are sought in a single output, and not in a lifetime, whose sweep follows them."""
        return isinstance(self.calls.tree, int) and not self._periods

    @property
    def _on_main_goal(self) -> bool:
        return self._goals[0] is self.goal

    def state(self) -> dict[str, Any]:
        return {**super().state(), "scouts": self.scouts.sent.tolist()}

    def learn_event(
        self, state: dict[str, Any] | None, ranges: dict[int, Array], schedule: Schedule | None
    ) -> None:
        """Learn the main goal. The calls must span the `ranges` of inputs that move between
        stations. `state` is as in `start`."""
        calls = self.calls
        if schedule is not None and schedule.time is not None and len(schedule.times) > 1:
            self._sweep = TimeSweep(calls, schedule.time, schedule.times)
            self._periods = len(schedule.times)
        self._checks = [
            verification.in_failure_region,
            verification.before_boundary,
            self._follow_inwards,
            verification.YoungModeCheck(),
        ]
        self._single_checks = [verification.beside_undefined]
        if ranges:
            self._single_checks.append(partial(verification.across_ranges, ranges))
        self.start(calls.density.inputs + 3, state)
        if state is not None and len(calls) and state.get("scouts"):
            self.scouts.returned(np.array(state["scouts"]))
        assessments = self.learn(confirmations=2)
        self._greatest_pf = max((own.bounds[1] for own in assessments), default=0.0)

    def focus(
        self, densities: Sequence[Density], margin: float = 0.0, tree: Tree | None = None
    ) -> Sequence[Assessment]:
        """Go on until the surrogate also holds under other densities, at another threshold, or for
        a part of the event. It returns nothing if the run stopped before it had a surrogate."""
        whole = tree is None and not margin
        floor = (lambda: NEGLIGIBLE * self._greatest_pf) if whole else (lambda: 0.0)
        view = partial(self.view, margin, tree)
        self._goals = [Goal(density, self.rng, view, floor, self._draws) for density in densities]
        self._checks = []
        self._single_checks = [verification.in_failure_region] if whole else []
        if margin or len(densities) > 1:
            self._single_checks.append(verification.near_boundary)
        assessments = self.learn(confirmations=0)
        if whole:
            self._greatest_pf = max([self._greatest_pf, *(own.bounds[1] for own in assessments)])
        return assessments

    def learn_lifetime(self, schedule: Schedule) -> Array:
        """Go on until the surrogate holds in each span of the lifetime by itself, as the late ones
        dwarf the others. It returns the relative error that is left in each period."""
        time, times = schedule.time, schedule.times
        errors = np.zeros(len(times))
        if time is None or len(times) == 1:
            return errors
        spans = _spans(len(times))
        structures = (
            at_random_times(self.calls.density.structure, time, times[s], True) for s in spans
        )
        densities = [Predictive(structure, self.rng) for structure in structures]
        for span, assessment in zip(spans, self.focus(densities)):
            errors[span] = assessment.error if assessment.priorities.any() else assessment.errors[1]
        return errors

    def search_cells(self, search: CellSearch, structure: Structure, reach: float) -> None:
        """From now on, points hold the scores of free p-boxes, as those of `structure` do. `reach`
        is the farthest margin from zero that a threshold may have."""
        density = Joint(structure)
        # Monotonicity is checked through the calls, and through some widely spread points.
        u = 1.7 * self.rng.standard_normal((64, density.dimension))
        self._cells = search, np.vstack([density.physical(u), search.scores(self.calls.x)]), reach

    def view(self, margin: float, tree: Tree | None, whole: Surrogate) -> Surrogate:
        """The surrogate of a part of the event at a threshold, from that of the `whole` event."""
        if self._cells is not None:
            whole = over_cells(whole.of(tree), *self._cells)
        return whole.of(tree).at(margin)

    def assessment(self, density: Density | None = None, tree: Tree | None = None) -> Assessment:
        """Assess the surrogate without a call: for the main goal, or under another density."""
        view = partial(self.view, 0.0, tree)
        goal = self.goal if density is None else Goal(density, self.rng, view, draws=self._draws)
        return goal.assess(self.fit.refit(), self._search_starts(), self.fitted)

    def screened(self) -> Surrogate:
        """The surrogate, less the conditions that decide the event nowhere in the box."""
        density = self.calls.density
        whole = self.fit.refit()
        wide = density.physical(2 * self.rng.standard_normal((500, density.dimension)))
        points = [wide, self.calls.x]
        if self.goal.last is not None:
            points.append(self.goal.last.sample.points[::2])
        return screened(whole, density, np.vstack(points))

    def _search_starts(self) -> Array:
        """Standard points from which to look for design points: failed calls, and the latest."""
        calls = self.calls
        count = max(600 // (calls.density.inputs + 15), 6)
        failed = self.rng.permutation(np.flatnonzero(calls.margins <= 0))[:count]
        latest = np.arange(len(calls))[-count // 4 :]
        return calls.standard[np.union1d(failed, latest)]

    def _update_features(self) -> None:
        """Begin the fit anew if a time sweep or a switch has given further features."""
        if self._sweep is not None and (features := self._sweep.features()) is not None:
            self._sweep = None
            self.fit = EventFit(self.calls, features, self.options.kernel(len(features.centre)))
        if (features := self._jumps.new_switch()) is not None:
            self.fit = EventFit(self.calls, features, None)
            self._predicted_safe = {}
            self._most_modes = 0
            self._forget_confirmations()

    def _forget_confirmations(self) -> None:
        self._confirmed = 0
        self._scouted_at = 0.0

    def _assess(self, upto: int | None = None) -> Sequence[Assessment]:
        calls = self.calls
        self._update_features()
        if self._may_jump and upto is None and self.fit.surrogate is not None:
            self._jumps.note(self.fit.surrogate, self.fit.rows)
        surrogate = self.fit.refit(upto)
        starts = self._search_starts()
        assessments = [goal.assess(surrogate, starts, self.fitted) for goal in self._goals]
        if not self._on_main_goal or upto is not None:
            return assessments
        main = assessments[0]
        self.scouts.aim(main)
        # Failed scouts are looked into once the error is small, and three at a time while more go.
        fewest = np.inf
        if main.error < self.allowed_error:
            fewest = 1 if self._scouted_at else 3
        if len(rows := self._far_failures.rows_to_fit(main.surrogate, fewest)):
            calls.admit(calls.x[rows])
            if np.any(surprises(surrogate, calls, rows)):
                self._forget_confirmations()
            return self._assess()
        self._report(main)
        if self._default_budget:
            if surrogate.modes:
                self._most_modes = max(self._most_modes, len(surrogate.used_fits))
            budget = default_budget(calls.density.inputs, self.fit.kinked, self._most_modes)
            budget += self._periods
            self.control.maximum_calls = max(budget * calls.model.cost, self.control.calls)
        return assessments

    def _report(self, assessment: Assessment) -> None:
        lower, upper = assessment.bounds
        error = assessment.error
        # The last term is about the error of the round's own small sample.
        bands = np.minimum(2 * np.hypot(assessment.errors[:2], 0.05), 5)
        self.progress.append([self.control.calls, lower, upper, *bands])
        done = min(np.sqrt(self.allowed_error / max(error, 1e-9)), 1) if upper else 0
        self.control.report(
            done, f"Kriging puts Pf in [{lower:.3g}, {upper:.3g}], to about {error:.1%}"
        )

    def _test_points(self, assessments: Sequence[Assessment], converged: bool) -> tuple[Array, int]:
        """Scouts come first. Only their number in a batch depends on the user's threshold."""
        calls, main = self.calls, assessments[0]
        learned = max(own.error for own in assessments) < max(NEARLY_LEARNED, self.allowed_error)
        self._unlearned_rounds = 0 if learned else self._unlearned_rounds + 1
        self._next_scouts = calls.no_points
        if self._sweep is not None and (learned or len(calls) > 2 * calls.density.inputs + 6):
            if len(points := self._sweep.points()):
                return points, 0
            self._sweep = None  # The model gave no value at some time.
        tests = self._diagnostic_points(assessments, learned)
        if not self._on_main_goal:
            return tests, len(tests)
        if self._may_jump and not len(tests):
            batch = self.options.batch
            tests = self._jumps.points(main.surrogate, self.fit.rows, learned, converged, batch)
            calls.hold_out(tests)
        if room := self._room_for_scouts(main, len(tests), learned, converged):
            self._next_scouts = self.scouts.plan(main, room)
            if self.scouts.ended:
                self._scouted_at = main.bounds[1] + 1e-300
                if not len(self._next_scouts) and not len(tests):
                    return self._test_points(self._assess(), converged)
        if not len(self._next_scouts) and not len(tests) and self.options.criterion != "mass":
            return self._published_points(main.surrogate), 0
        points = np.vstack([calls.physical(self._next_scouts), tests])
        return points, len(points)

    def _diagnostic_points(self, assessments: Sequence[Assessment], learned: bool) -> Array:
        """The points of the first test that has any: for a switch, for noise or a mode, and once
        the surrogate is nearly `learned`, for a far failure or its verification."""
        calls = self.calls
        if len(points := self._jumps.switch_points()):
            calls.hold_out(points)
            return points
        if (due := self.fit.diagnostic_points(self._unlearned_rounds < 3, self.rng)) is not None:
            return due
        if not learned:
            return calls.no_points
        if len(points := self._far_failures.take_due_points()):
            calls.hold_out(points)
            return points
        return self._verification_points(assessments)

    def _verification_points(self, assessments: Sequence[Assessment]) -> Array:
        """The points of as many checks as one batch holds, and of at least one."""
        points = self.calls.no_points
        for check in [*self._checks, *self._single_checks]:
            if len(points) >= self.options.batch:
                break
            found = [x for own in assessments if (x := check(own, self.calls)) is not None]
            points = self.calls.distinct(np.vstack([points, *found]))
            if found and check in self._single_checks:
                self._single_checks.remove(check)
        return points

    def _room_for_scouts(self, main: Assessment, tests: int, learned: bool, converged: bool) -> int:
        """How many scouts the next batch takes beside this number of `tests`."""
        # A search that has ended is taken up again if Pf falls, as a smaller mode then matters.
        if 0 < self._scouted_at <= 3 * main.bounds[1] + 1e-300:
            return 0
        batch = self.options.batch
        room = -tests % batch if tests else batch
        if converged:
            return room
        if main.error < 3 * NEARLY_LEARNED:  # The failures are roughly known.
            return min(room, batch * (3 if learned else 2) // 4)
        return 0

    def _follow_inwards(self, assessment: Assessment, calls: EventCalls) -> Array | None:
        """The check that follows unpredicted failures towards the origin."""
        if self._may_jump and self._jumps.ruled_out(assessment.surrogate, self.fit.rows):
            return None
        followed = [row for row, x in enumerate(calls.x) if self._predicted_safe.get(x.tobytes())]
        rows = np.union1d(self.fit.too_low, followed).astype(int)
        points = verification.inwards(rows, self.options.batch, assessment, calls)
        if points is not None:
            for point, mean in zip(points, assessment.surrogate.mean(points)):
                self._predicted_safe[point.tobytes()] = bool(mean > 0)
        return points

    def _published_points(self, surrogate: Surrogate) -> Array:
        """The next points by U, EFF or η among the algorithm's own, level by level."""
        options = self.options
        levels: list[tuple[Array, float]] = []
        job = replace(
            self._job,
            rng=np.random.default_rng(self.seed),
            observer=lambda u, level: levels.append((u, level)),
            limit=unlimited(surrogate.mean, _InnerControl()),
        )
        self._sampler(job)
        learning_function = PUBLISHED[options.criterion]
        for u, level in levels:
            if not len(u):
                continue
            x = job.density.physical(u)
            _, mean, sigma = surrogate.predict(x)
            urgency = learning_function(mean - level, sigma, options.threshold, options.tolerance)
            rows = np.argsort(-urgency)[: min((urgency > 0).sum(), 3000)]
            if len(x := self.calls.new(x[rows])[:300]):
                points = best_points(surrogate, x, np.ones(len(x)), options.batch, keep_first=True)
                return self.calls.distinct(points)
        return self.calls.no_points

    def _call(
        self, points: Array, optional: int, picked: int, assessments: Sequence[Assessment]
    ) -> None:
        calls, limit = self.calls, self.calls.limit
        scouts = self._next_scouts[: len(points)]
        calls.hold_out(points[: len(scouts)])
        has_policy = not np.isnan(limit.undefined)
        # An error policy needs every call, and the notes of an external run do not say which model
        # had a point.
        if picked == len(points) and limit.cost > 1 and not (has_policy or calls.lenient):
            self._call_deciding_models(points, assessments[0].surrogate)
            return
        scouting = len(scouts) and (len(scouts) == len(points) or not has_policy)
        try:
            with self.control.scouting() if scouting else nullcontext():
                calls.add(points, optional)
        finally:
            if len(scouts) and not self.control.reason:
                self.scouts.returned(scouts)

    def _call_deciding_models(self, points: Array, surrogate: Surrogate) -> None:
        """Of separate models, call only the one that decides the event at each point."""
        limit = self.calls.limit
        leaves = surrogate.conditions[surrogate.predict(points)[0]].tolist()
        models = [limit.model_of(leaf) for leaf in leaves]
        for model in dict.fromkeys(models):
            leaf = None if model is None else leaves[models.index(model)]
            self.calls.add(points[[own == model for own in models]], 0, limit.by_condition(leaf))
