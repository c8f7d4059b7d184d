"""The work grows with the number of inputs, not with its square."""

import numpy as np
import openturns as ot
import pytest

from otniss import ImpreciseDistribution
from otniss._compat import block_copula
from otniss.densities.density import Joint, Local
from otniss.densities.predictive import Predictive
from otniss.inputs.distribution import inputs_of
from tests.oracles import joint, normal_copula

DENSITIES = {
    "predictive": lambda structure: Predictive(structure, np.random.default_rng(0)),
    "local": lambda structure: Local(structure, structure.space.center),
    "joint": Joint,
}


@pytest.mark.parametrize("kind", DENSITIES)
def test_independent_inputs_share_one_pass_along_their_axes(kind, monkeypatch):
    copula = block_copula([normal_copula(0.5, 2), ot.IndependentCopula(3)])
    laws = ot.Normal(), ot.Normal(), ot.Gumbel(), ot.Uniform(), ot.LogNormal()
    inputs = joint(copula, **dict(zip("abcde", laws)))
    ranges = {"a.mu": (-0.2, 0.2), "c.beta": (0.9, 1.1), "e.muLog": (-0.1, 0.1)}
    structure = inputs_of(ImpreciseDistribution(inputs, ranges)).structure
    density, thetas = DENSITIES[kind](structure), structure.space.probes()
    z, groups = np.linspace(-4, 4, 9), [group for group in structure.groups if group.parameters]
    passes, physical = [], density.physical
    monkeypatch.setattr(density, "physical", lambda u: passes.append(u) or physical(u))
    tables = density.axis_log_densities(z, thetas, groups)
    assert sorted(tables) == [0, 1, 2, 4] and len(passes) == 3
    for variable, table in tables.items():
        exact = density.standard_log_densities(z[:, None] * np.eye(1, 5, variable), thetas)
        np.testing.assert_allclose(table - table[:, :1], exact - exact[:, :1], atol=1e-9)
