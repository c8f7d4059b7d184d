"""Renew the tables of the manual: all of them, or those of the named benchmarks or studies."""

import argparse
import csv
import sys
from pathlib import Path

from . import accuracy, constants, coverage, kriging, peers, scale, trust
from ._tools import Plan

BENCHMARKS = (accuracy, coverage, trust, kriging, constants, peers, scale)
TABLES = Path(__file__).parents[1] / "doc" / "tables"


def _studies(names):
    """By the name of their table, which is that of the benchmark and then of the study."""
    found = {}
    for benchmark in BENCHMARKS:
        prefix = benchmark.__name__.rpartition(".")[2]
        for study in benchmark.STUDIES:
            table = f"{prefix}_{study.__name__}"
            if not names or prefix in names or table in names:
                found[table] = study
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as trust, or trust_solvers")
    parser.add_argument("--tiny", action="store_true", help="only check that each study runs")
    parser.add_argument("--first", type=int, help="the seed of the first generated problem")
    given = parser.parse_args()
    for name in given.names:
        if not _studies([name]):
            parser.error(f"{name} is not among {', '.join(_studies([]))}")
    plan = Plan(given.tiny, given.first)
    for table, study in _studies(given.names).items():
        print(f"== {table}", flush=True)
        rows = []
        for row in study(plan):
            print(*row, sep=" | ", flush=True)
            rows.append(row)
        if not given.tiny and given.first is None:
            with open(TABLES / f"{table}.csv", "w", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
    sys.exit(f"Missed: {'; '.join(plan.missed)}" if plan.missed else 0)


if __name__ == "__main__":
    main()
