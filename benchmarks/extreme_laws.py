"""Copulas and marginals near the ends of their parameters, precise and imprecise, through every
algorithm. What is neither right nor refused by name is listed on the standard error."""

import itertools
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import openturns as ot

from tests.extreme_laws import ALGORITHMS, CASES, COPULAS, outcome

from ._tools import row

KINDS = ("right", "refused", "warned")


def trial(case):
    ot.Log.Show(ot.Log.NONE)
    if (found := outcome(*case)) not in KINDS[:2]:
        print(*case, found, file=sys.stderr, flush=True)
    return "copulas" if case[0] in COPULAS else "marginals", found if found in KINDS else "wrong"


def main():
    runs = [(*case, *how) for case in CASES for how in itertools.product((False, True), ALGORITHMS)]
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        counts = Counter(pool.map(trial, runs))
    row("Laws", "Right", "Refused by name", "Off, with a warning", "Wrong")
    for laws in ("copulas", "marginals"):
        row(laws, *(counts[laws, kind] for kind in (*KINDS, "wrong")))


if __name__ == "__main__":
    main()
