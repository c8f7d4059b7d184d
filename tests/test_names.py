"""Inputs in another order, or under other names."""

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from tests.oracles import event_of
from tests.support import MONTE_CARLO, SUBSET, Spy, each_algorithm, run


def named(*names):
    inputs = ot.Normal(len(names))
    inputs.setDescription(list(names))
    return inputs


@each_algorithm
@pytest.mark.parametrize("names", [("R", "G", "Q"), ("r", "g", "q"), ("other", "G", "Q")])
def test_the_events_inputs_in_another_order_are_refused(algorithm, names):
    spy = Spy(lambda r, g, q: 3 + r, 3)
    with pytest.raises(ValueError, match=r"event's distribution.*another order: \(R, Q, G\)"):
        algorithm(event_of(spy.function, named(*names)), ImpreciseDistribution(named(*"RQG"), {}))


def test_other_names_warn_before_any_call_and_in_the_result():
    spy = Spy(lambda a, b: 1 + a)
    with pytest.warns(TrustWarning, match=r"\(Q, Ks\).*\(R, S\)"):
        algo = MONTE_CARLO(
            event_of(spy.function, named("Q", "Ks")), ImpreciseDistribution(named(*"RS"), {})
        )
    with pytest.warns(TrustWarning, match="pass by position"):
        algo.run()
    assert "(Q, Ks)" in algo.getResult().getWarnings()[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "theirs, ours",
    [("X0 X1", "R S"), ("R S", "X0 X1"), ("X0 X1", "X1 X2"), ("R X0", "R S"), ("r s", "R S")],
)
def test_default_names_say_nothing(theirs, ours):
    event = event_of(Spy(lambda a, b: 1 + a).function, named(*theirs.split()))
    assert (
        run(MONTE_CARLO, event, ImpreciseDistribution(named(*ours.split()), {})).getWarnings() == []
    )


def test_every_other_named_argument_is_checked_for_its_order():
    box = ImpreciseDistribution.FromFunction(lambda t: named(*"RS"), {"m": (0, 1), "s": (1, 2)})
    event, x, kriging = (
        event_of("3 - R", named(*"RS")),
        named(*"SR").getSample(9),
        AdaptiveKriging(),
    )
    kriging.setTrainingSample(x, x[:, 0])
    for action in (
        lambda: run(SUBSET, event, box, Kriging=kriging),
        lambda: otniss.ImpreciseImportanceSampling(event, box).setDesignPoints(x),
        lambda: otniss.ImpreciseMomentSimulation.FromSample(box, x, x, named(*"RS")),
        lambda: otniss.ImpreciseMomentSimulation.FromSample(box, np.array(x), x, named(*"SR")),
        lambda: box.setConstraint(
            ot.LevelSet(ot.SymbolicFunction(["s", "m"], ["s"]), ot.Less(), 2)
        ),
    ):
        with pytest.raises(ValueError, match="another order"):
            action()
