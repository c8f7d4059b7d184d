"""Ctrl-C, and what else is no failure of the model."""

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import ImpreciseDistribution
from otniss.model.calls import Caller
from otniss.model.control import Control
from tests.oracles import event_of
from tests.support import MONTE_CARLO, Spy, run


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


def test_the_model_is_never_called_at_a_point_that_is_not_finite():
    spy = Spy(np.subtract)
    with pytest.raises(ValueError, match="the distribution of 'b' gave the value inf"):
        Caller(spy.function, ["a", "b"], Control())(np.array([[1.0, 2.0], [1.0, np.inf]]), True)
    assert spy.calls == 0
