"""A look at the learner behind a result."""

import pytest

from otniss.learning.event_learner import EventLearner


@pytest.fixture
def learners(monkeypatch):
    """Those of the runs on Kriging so far."""
    made, learn = [], EventLearner.learn_event

    def noted(learner, *arguments):
        made.append(learner)
        learn(learner, *arguments)

    monkeypatch.setattr(EventLearner, "learn_event", noted)
    return made
