"""One round of toy case 2 on a solver that is run elsewhere.

Usage: python -m tests.external FOLDER SEED
"""

import json
import sys
from pathlib import Path

import openturns as ot

import otniss
from otniss.usecases import ToyCase
from tests.oracles import event_of
from tests.support import SUBSET, ends, run

if __name__ == "__main__":
    folder, case = Path(sys.argv[1]), ToyCase(2)
    ot.RandomGenerator.SetSeed(int(sys.argv[2]))
    model = otniss.ExternalFunction(["x1", "x2"], ["g"], folder / "journal")
    if (folder / "answers.csv").exists():
        model.importFromCSVFile(folder / "answers.csv")
    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(8)
    try:
        result = run(SUBSET, event_of(model, case.distribution), case.box, Kriging=kriging)
    except otniss.PendingCalls as pending:
        pending.exportToCSVFile(folder / "points.csv")
    else:
        print(json.dumps([*ends(result.getBounds()), result.getCallsNumber()]))
