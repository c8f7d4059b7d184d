"""How often the 95 % box of FromSample holds both true parameters, over 2,000 samples."""

import openturns as ot

from tests.inputs.test_from_sample import FAMILIES, covers

from ._tools import percent, row

if __name__ == "__main__":
    ot.RandomGenerator.SetSeed(0)
    row("Law", "10 points", "30 points")
    for law, factory in FAMILIES[:4]:
        counts = [sum(covers(law, factory, size, 0.95) for _ in range(2000)) for size in (10, 30)]
        row(law.getClassName(), *(percent(count / 2000) for count in counts))
