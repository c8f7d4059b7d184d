"""Ctrl-C, and what else is no failure of the model."""

import gc
import itertools
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import ImpreciseDistribution
from otniss.model.calls import Caller
from otniss.model.control import Control
from otniss.model.dispatch import _Batch
from otniss.model.interrupts import restore_handler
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


class _Remembering(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(1)
        self.futures = []

    def submit(self, *arguments):
        self.futures.append(future := super().submit(*arguments))
        return future


def _interrupted_at(line, pool, made, delivered):
    """Whether a batch ran so many lines, its own and the executor's. Ctrl-C comes at the last."""
    lines = itertools.count()

    def trace(frame, event, argument):
        if event == "line" and pool.futures and next(lines) == line:
            restore_handler()
            signal.raise_signal(signal.SIGINT)
        return trace

    batch = _Batch(pool, range(3), lambda position, answer: delivered.append(position))
    before = sys.gettrace()
    sys.settrace(trace)
    try:
        batch.run(lambda piece: made.append(piece) or "answer")
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def test_ctrl_c_at_any_line_of_a_batch_loses_no_call_and_holds_no_lock():
    gc.collect()  # On OpenTURNS 1.20, freeing an object installs a handler that aborts.
    for line in itertools.count():
        pool, made, delivered = _Remembering(), [], []
        interrupted = _interrupted_at(line, pool, made, delivered)
        other = threading.Thread(target=lambda p=pool: [f.done() for f in p.futures], daemon=True)
        other.start()
        other.join(60)
        assert not other.is_alive(), f"a lock is held after Ctrl-C at line {line}"
        pool.shutdown()
        assert sorted(delivered) == made
        if not interrupted:
            break
    assert line > 100 and made == [0, 1, 2]
