"""Repeating a study over seeds, and printing its table."""

import csv
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openturns as ot

import otniss
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET

NAMES = {SUBSET: "subset", LINES: "lines", MONTE_CARLO: "Monte Carlo", IMPORTANCE: "importance"}

# The studies count warnings themselves.
warnings.simplefilter("ignore", otniss.TrustWarning)


def _seeded(trial, seed):
    ot.RandomGenerator.SetSeed(seed)
    return trial()


def _rows(trials):
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        return np.array(list(pool.map(_seeded, trials, range(len(trials)))), dtype=float)


def over_seeds(count, trial, *arguments):
    """A row for each of the seeds 0, 1, ..., from a function at the top of its module."""
    return _rows([partial(trial, *arguments)] * count)


def over_cases(cases, trial, *arguments):
    """The same, with one of the cases for each seed, as the last argument."""
    return _rows([partial(trial, *arguments, case) for case in cases])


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


def row(*cells):
    csv.writer(sys.stdout, lineterminator="\n").writerow(cells)
    sys.stdout.flush()
