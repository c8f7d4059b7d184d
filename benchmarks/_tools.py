"""Repeating a study over seeds, at its full size or at a tiny one."""

import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import openturns as ot

import otniss
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET

NAMES = {SUBSET: "subset", LINES: "lines", MONTE_CARLO: "Monte Carlo", IMPORTANCE: "importance"}

# The studies count warnings themselves.
warnings.simplefilter("ignore", otniss.TrustWarning)


@dataclass
class Plan:
    """How much of a study to run. A study is a function of this that yields its table's rows."""

    #: A tiny run only shows that the study still works.
    tiny: bool = False
    #: In place of the study's own first seed, for problems that no default was tuned on.
    first: int = None
    #: The targets that were missed.
    missed: tuple = ()

    def count(self, full):
        return min(full, 2) if self.tiny else full

    def seeds(self, first, count):
        first = first if self.first is None else self.first
        return list(range(first, first + self.count(count)))

    def some(self, rows):
        return list(rows)[:1] if self.tiny else list(rows)

    def require(self, met, target):
        if not met and not self.tiny:
            self.missed += (target,)


def in_parallel(trial, cases):
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        return np.array(list(pool.map(trial, cases)), dtype=float)


def _seeded(pair):
    seed, trial = pair
    ot.RandomGenerator.SetSeed(seed)
    return trial()


def over_seeds(count, trial, *arguments):
    """A row for each of the seeds 0, 1, ..., from a function at the top of its module."""
    return in_parallel(_seeded, enumerate([partial(trial, *arguments)] * count))


def over_cases(cases, trial, *arguments):
    """The same, with one of the cases for each seed, as the last argument."""
    return in_parallel(_seeded, enumerate(partial(trial, *arguments, case) for case in cases))


def timed(action):
    start = time.perf_counter()
    value = action()
    return time.perf_counter() - start, value


def bound_errors(result, exact):
    bounds = {"lower": result.getLowerBound(), "upper": result.getUpperBound()}
    return [abs(bound.getValue() / exact[side] - 1) for side, bound in bounds.items()]


def index_error(result, exact):
    if "first" not in exact:
        return np.nan
    return abs(np.array(result.getFirstOrderIndices()) - exact["first"]).max()


def percent(share):
    return f"{100 * share:.1f} %"


def figure(value):
    return "" if np.isnan(value) else f"{value:.4f}"
