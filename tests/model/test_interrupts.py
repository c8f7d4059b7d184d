"""Ctrl-C and what only looks like it."""

import openturns as ot
import pytest

import otniss
from otniss import ImpreciseDistribution
from tests.oracles import event_of
from tests.support import MONTE_CARLO, run


@pytest.mark.parametrize("wrapper", [lambda model: model, otniss.ResumableFunction])
def test_a_message_is_not_taken_for_ctrl_c(wrapper):
    def model(point):
        raise RuntimeError("the log says: KeyboardInterrupt\nInterruption in OT::Function")

    inputs = ot.Normal()
    with pytest.raises(otniss.ModelError):
        run(
            MONTE_CARLO,
            event_of(wrapper(ot.PythonFunction(1, 1, model)), inputs),
            ImpreciseDistribution(inputs, {}),
            4,
        )
