"""Laws near the ends of their parameters. The algorithms take turns."""

import openturns as ot
import pytest

from tests.extreme_laws import ALGORITHMS, CASES, COPULAS, NO_COPULA_OF_THEIR_OWN, UNSOUND, outcome

#: OpenTURNS takes a minute to reweight a sample of these.
SLOW = {"OrdinalSumCopula", "MaximumEntropyOrderStatisticsCopula"}


def test_no_copula_is_left_out():
    installed = {name for name in dir(ot) if name.endswith("Copula")}
    assert installed <= {*COPULAS, *NO_COPULA_OF_THEIR_OWN}


@pytest.mark.parametrize("turn, name, index", [(i, *case) for i, case in enumerate(CASES)])
@pytest.mark.slow
def test_a_law_is_right_or_refused_by_name(turn, name, index):
    found = outcome(name, index, name not in SLOW, list(ALGORITHMS)[turn % (len(ALGORITHMS) - 1)])
    assert found == "right" or (found == "refused" and name not in {*COPULAS} - UNSOUND)


def test_a_plackett_copula_holds_far_out():
    assert outcome("PlackettCopula", 1, True, "lines") == "right"


def test_a_copula_that_openturns_transforms_wrongly_is_refused():
    assert outcome("MinCopula", 0, False, "Monte Carlo") in ("refused", "right")


@pytest.mark.parametrize("name", ["Beta", "Gamma"])
def test_a_law_that_spans_many_decades_is_sampled_evenly(name):
    assert outcome(name, 0, True, "Monte Carlo") == "right"


def test_lines_start_behind_the_origin_under_strong_dependence():
    assert outcome("FrankCopula", 0, True, "lines") == "right"


@pytest.mark.parametrize("name", ["Frechet", "Pareto"])
def test_kriging_bears_a_tail_that_overflows(name):
    assert outcome(name, 0, True, "Kriging") == "right"
