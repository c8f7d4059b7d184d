"""A model that worker processes can import; and, as a script, a run that can be killed.

Usage: python -m tests.costly FOLDER KRIGING FATAL_CALL
"""

import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import openturns as ot

import otniss
from tests import oracles
from tests.support import SUBSET, ends, run

PROBLEM = oracles.linear(3.0)


def _margin(folder, fatal_call, seconds, x):
    """Notes each call in a file, and has its own process killed, once, during the fatal one."""
    if folder is not None:
        with open(Path(folder, "calls"), "ab") as calls:
            calls.write(b".")
            if calls.tell() >= fatal_call and not Path(folder, "killed").exists():
                calls.flush()
                Path(folder, "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(seconds)
    return [x[0] - x[1]]


def model(folder=None, fatal_call=10**9, seconds=0.0):
    return ot.PythonFunction(2, 1, partial(_margin, folder, fatal_call, seconds))


def analyse(function, kriging=False):
    ot.RandomGenerator.SetSeed(0)
    surrogate = otniss.AdaptiveKriging() if kriging else None
    if kriging:
        surrogate.setBatchSize(3)
    event = oracles.event_of(function, PROBLEM.inputs)
    result = run(SUBSET, event, PROBLEM.box, 2000 if kriging else 200, Kriging=surrogate)
    return [*ends(result.getBounds()).tolist(), result.getCallsNumber()]


if __name__ == "__main__":
    folder, kriging, fatal_call = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    function = otniss.ResumableFunction(model(folder, fatal_call), Path(folder, "journal.sqlite"))
    print(analyse(function, kriging))
