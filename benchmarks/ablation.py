"""What each rule of Kriging's learning is worth: the same problems, with and without it.

Half of the problems have analytic shapes, and half are the least of 2 to 5 modes; all have at most
8 inputs. A rule is taken out on the first problems at which it had work to do.
"""

import argparse
import itertools
import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
import openturns as ot
from otniss.kriging.scaling import input_scalings, output_scalings

from otniss import AdaptiveKriging
from tests import structures
from tests.generated import Generated, verdict
from tests.support import LINES, solve

from ._tools import bound_errors, row

MODES = structures.few_flat, structures.few_curved, structures.oblique


def nothing(*_):
    return None


def no_rows(*arguments):
    return np.zeros(len(arguments[0]), bool)


SEVERAL = "kriging.modes.Modes.candidates"
#: For each rule: what is replaced, and by what; and a function that returns something if the rule
#: has work to do. Without one, it always has.
RULES = {
    "logarithms of inputs": ("learning.training.input_scalings", lambda d: input_scalings(d)[:1]),
    "warps of the output": ("kriging.fitting.output_scalings", lambda *a: output_scalings(*a)[:1]),
    "Matern 3/2": ("kriging.fitting.SMOOTHNESSES", (np.inf,)),
    "turned axes": ("kriging.fitting._TURN_FROM", np.inf, "kriging.families.Family.turned"),
    "tilts": ("kriging.likelihood._TILT", 0.0, "kriging.families.Family.turned"),
    "a prior on the scales": ("kriging.likelihood._PRIOR_SPREAD", np.inf),
    "several candidates": ("kriging.surrogate.VOTERS", 1),
    "calibration by forecasts": ("kriging.fitting.Fitter._note_errors", nothing),
    "Student's law": ("kriging.fitting.stdtrit", lambda *_: 1.2815515655446004),
    "outlying values as signs": (
        "kriging.observations._outlying",
        no_rows,
        "kriging.observations._outlying",
    ),
    "jumps as signs": (
        "kriging.observations._across_a_jump",
        no_rows,
        "kriging.observations._across_a_jump",
    ),
    "a first mode without a stencil": ("kriging.modes.Modes._find_majority", nothing, SEVERAL),
    "stencils when learning drags": ("learning.readings.Readings._drags_on", nothing, SEVERAL),
    "merging modes": ("kriging.modes.Modes._merge", nothing, "kriging.modes.Modes._merge"),
    "believing safe calls": ("kriging.mode._SURE", 1e-9, SEVERAL),
    "boundary picks": ("learning.learner._SWAMPED", np.inf, SEVERAL),
    "reusing a pool": ("learning.population._MOST_REUSES", 0),
    "a call in each failure region": (
        "learning.spot_checks.in_failure",
        nothing,
        "learning.spot_checks.in_failure",
    ),
    "a call before a jump": (
        "learning.spot_checks.before_jump",
        nothing,
        "learning.spot_checks.before_jump",
    ),
    "following pockets": ("learning.pockets.inwards", nothing, "learning.pockets.inwards"),
    "scouts for curved modes": ("learning.scouting._FOR_CURVES", 0),
    "scouts along the axes": (
        "learning.scouting._FEW_INPUTS",
        0,
        "samplers.modes.scouts.Scouts.untried_axes",
    ),
}


@cache
def problem(seed):
    if seed % 2:
        return structures.Structure(seed // 2, shape=MODES[seed // 2 % len(MODES)])
    return Generated(seed // 2)


def outcome(seed):
    """Within 10 % with no warning; confidently wrong; the calls; the time."""
    case, start = problem(seed), time.process_time()
    ot.RandomGenerator.SetSeed(seed)
    result = solve(LINES, case, Kriging=AdaptiveKriging())
    seconds, (warned, _, wrong) = time.process_time() - start, verdict(result, case.exact)
    right = not warned and max(bound_errors(result, case.exact)) <= 0.1
    return right, wrong and not warned, result.getCallsNumber(), seconds


def with_all(seed):
    """The outcome, and the watched functions that returned something."""
    busy = set()

    def watched(name):
        function = resolve_name(f"otniss.{name}")

        def noting(*arguments):
            if np.any(found := function(*arguments)):
                busy.add(name)
            return found

        return patch(f"otniss.{name}", noting)

    with ExitStack() as stack:
        for name in {name for _, _, *names in RULES.values() for name in names}:
            stack.enter_context(watched(name))
        return outcome(seed), busy


def without(rule, seed):
    with patch(f"otniss.{RULES[rule][0]}", RULES[rule][1]):
        return outcome(seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=120, help="problems in all")
    parser.add_argument("most", type=int, nargs="?", default=24, help="problems for each rule")
    given = parser.parse_args()
    small = (seed for seed in itertools.count(given.first) if problem(seed).size <= 8)
    seeds = list(itertools.islice(small, given.count))
    row("Without", "Runs", "Within 10 %, no warning", "Confidently wrong", "Calls", "Time")
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        whole = dict(zip(seeds, pool.map(with_all, seeds)))
        for rule, (_, _, *watched) in RULES.items():
            own = [seed for seed in seeds if whole[seed][1] >= set(watched)][: given.most]
            before = np.reshape([whole[seed][0] for seed in own], (-1, 4))
            after = np.reshape(list(pool.map(partial(without, rule), own)), (-1, 4))
            counts = (f"{a:g} to {b:g}" for a, b in zip(before.sum(axis=0), after.sum(axis=0)[:2]))
            changes = np.expm1(np.log(after[:, 2:] / before[:, 2:]).mean(axis=0))
            row(rule, len(own), *counts, *(f"{100 * change:+.0f} %" for change in changes))


if __name__ == "__main__":
    main()
