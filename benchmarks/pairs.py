"""Every pair of features, with every query, figure and report, against brute force.

The algorithms take turns, so each feature also meets each algorithm; the argument ``all`` runs
every pair on all four. Refusals and faults go to the standard error. It exits with 1 on a fault.
"""

import itertools
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import openturns as ot

from tests.pairs.queries import examine
from tests.pairs.study import FEATURES, Study
from tests.support import ALGORITHMS

from ._tools import NAMES, row


def cases(every_algorithm):
    pairs = itertools.combinations_with_replacement(enumerate(FEATURES), 2)
    for seed, ((i, first), (j, second)) in enumerate(pairs):
        for algorithm in ALGORITHMS if every_algorithm else [ALGORITHMS[(i + j) % 4]]:
            yield algorithm, list(dict.fromkeys([first, second])), seed


def trial(case):
    ot.RandomGenerator.SetSeed(case[2])
    with tempfile.TemporaryDirectory() as folder:
        refused, faults = examine(study := Study(*case, Path(folder)))
    lines = [f"FAULT {study}: {query}: {text}" for query, text in faults.items()]
    lines += [f"refused {study}: {refused.get('run') or ', '.join(refused)}"] * bool(refused)
    print("\n".join(lines or [f"right {study}"]), file=sys.stderr, flush=True)
    return case[0], "run" in refused, bool(faults)


if __name__ == "__main__":
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        found = list(pool.map(trial, cases("all" in sys.argv)))
    row("Algorithm", "Combinations", "Refused", "Faulty")
    for algorithm in ALGORITHMS:
        flags = [rest for which, *rest in found if which is algorithm]
        row(NAMES[algorithm], len(flags), *map(sum, zip(*flags)))
    sys.exit(any(faulty for *_, faulty in found))
