"""What passes a stated limit is refused before any call."""

import numpy as np
import pytest

import otniss
from otniss.sampling import job as memory
from tests import oracles
from tests.support import IMPORTANCE, SUBSET, Spy, run

PROBLEM = oracles.linear(3.0)


@pytest.mark.parametrize("algorithm", [SUBSET, IMPORTANCE])
def test_a_size_beyond_the_memory(algorithm, monkeypatch, request):
    request.addfinalizer(memory.max_kept_values.cache_clear)
    memory.max_kept_values.cache_clear()
    monkeypatch.setattr(memory, "_available", lambda: 8e9)
    spy = Spy(np.subtract)
    with pytest.raises(ValueError, match="limit of 6,666,666"):
        run(algorithm, oracles.event_of(spy.function, PROBLEM.inputs), PROBLEM.box, 6_666_667)
    assert spy.calls == 0


@pytest.mark.parametrize("name", ["InitialSize", "BatchSize"])
def test_more_points_than_kriging_can_hold(name):
    spy, kriging = Spy(np.subtract), otniss.AdaptiveKriging()
    with pytest.raises(ValueError, match="limit of 2000"):
        getattr(kriging, f"set{name}")(2500)
        run(SUBSET, oracles.event_of(spy.function, PROBLEM.inputs), PROBLEM.box, Kriging=kriging)
    assert spy.calls == 0
