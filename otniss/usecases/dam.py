"""Confined seepage under a dam, by finite elements with scikit-fem."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from scipy import linalg, sparse

from .._arrays import Array
from ..inputs.distribution import ImpreciseDistribution
from ._base import UseCase, named_inputs, solver_model

#: Range of the mean of each permeability, in m/s.
_MEAN_PERMEABILITIES = {
    "kxx1": (4.5e-7, 5.5e-7),
    "kyy1": (1.8e-7, 2.2e-7),
    "kxx2": (4.5e-6, 5.5e-6),
    "kyy2": (1.8e-6, 2.2e-6),
}
#: Discharge above which the dam fails, in litres an hour per metre.
_LIMIT = 26.3
#: One cubic metre a second, in litres an hour.
_LITRES_AN_HOUR = 1000 * 3600


class Dam(UseCase):
    """Seepage through two layers of soil under a dam, which fails when too much water passes.

    The dam has a flat impervious base, 20 m wide. It stands on 5 m of silty gravel, over 15 m of
    silty sand, over impervious rock. A thin sheet pile goes 8 m down from the middle of the base.
    The soil extends 70 m beyond each edge of the base and is closed at both ends. The water stands
    `hD` above the ground upstream, and at ground level downstream. The output is the discharge in
    litres an hour for each metre of dam, and the dam fails above 26.3.

    The inputs are independent. The permeabilities are lognormal, with imprecise means and a
    coefficient of variation of 100 %.

    ===== ============================== =====================================
    Input Distribution                   Meaning
    ===== ============================== =====================================
    kxx1  mean in [4.5, 5.5] 1e-7 m/s    horizontal permeability of the sand
    kyy1  mean in [1.8, 2.2] 1e-7 m/s    vertical permeability of the sand
    kxx2  mean in [4.5, 5.5] 1e-6 m/s    horizontal permeability of the gravel
    kyy2  mean in [1.8, 2.2] 1e-6 m/s    vertical permeability of the gravel
    hD    uniform between 7 m and 10 m   height of the water
    ===== ============================== =====================================

    Raises
    ------
    ImportError
        Without scikit-fem, which the extra ``fem`` installs.

    Notes
    -----
    Half of the soil is meshed, with 462 biquadratic elements. Against a mesh four times finer,
    on 100 points drawn around the median and the design point, they overestimate the discharge by
    0.02 % as a rule and by less than 0.1 % at worst.

    The inputs are those of Song, Wei, Valdebenito and Beer, *Adaptive reliability analysis for
    rare events evaluation with global imprecise line sampling*, section 5.4. The geometry and the
    limit are our own, so this model does not reproduce that paper's tables. The limit gives a
    similar probability, about 8e-4, at the centre of the box.

    Examples
    --------
    >>> from otniss.usecases import Dam
    >>> dam = Dam()
    >>> round(dam.model(dam.distribution.getMean())[0], 1)
    7.2
    """

    def __init__(self) -> None:
        _import_skfem()
        marginals = {
            name: _permeability(sum(ends) / 2) for name, ends in _MEAN_PERMEABILITIES.items()
        }
        marginals["hD"] = ot.Uniform(7.0, 10.0)
        means = {f"{name}.mu": ends for name, ends in _MEAN_PERMEABILITIES.items()}
        model = solver_model(discharge, marginals, "discharge", block_size=1024)
        box = ImpreciseDistribution(named_inputs(marginals), means)
        super().__init__(model, box, ot.Greater(), _LIMIT)


class Site(NamedTuple):
    """Lengths in metres, and how many times the mesh is finer than the model's."""

    base_width: float = 20.0
    bed_length: float = 70.0
    pile_depth: float = 8.0
    gravel_depth: float = 5.0
    rock_depth: float = 20.0
    refinement: int = 1


class _System(NamedTuple):
    """For each permeability, its share of the equations when the upstream bed has a head of 1."""

    bands: Array
    inflows: Array
    bed_conductances: Array


_SITE = Site()


def discharge(points: Array, site: Site = _SITE) -> Array:
    """The discharge in L/h/m, for rows of (kxx1, kyy1, kxx2, kyy2, hD)."""
    system = _assemble(site)
    conductances = np.array([_conductance(system, point[:4]) for point in points])
    # By symmetry, half of the head is lost on the upstream side, which alone is meshed.
    return conductances * points[:, 4] / 2 * _LITRES_AN_HOUR


def _conductance(system: _System, permeabilities: Array) -> float:
    """The flow for a unit loss of head, from the energy, which converges faster than a gradient."""
    band = np.tensordot(permeabilities, system.bands, axes=1)
    inflow = permeabilities @ system.inflows
    heads = linalg.solveh_banded(band.T, inflow, overwrite_ab=True, lower=True)
    return float(permeabilities @ system.bed_conductances - inflow @ heads)


@cache
def _assemble(site: Site) -> _System:
    """The upstream half, with x from the middle of the dam and y down from the ground."""
    skfem = _import_skfem()
    mesh = skfem.MeshQuad.init_tensor(*_grid_lines(site))
    basis = skfem.Basis(mesh, skfem.ElementQuad2())
    # Rounding makes the nodes of one grid line compare equal.
    x, y = basis.doflocs.round(9)
    bed = (y == 0) & (x >= site.base_width / 2)
    below_pile = (x == 0) & (y >= site.pile_depth)
    # Numbering down each vertical in turn keeps the band narrow.
    order = np.lexsort((y, x))
    free = order[~(bed | below_pile)[order]]
    parts = _stiffness_parts(basis, site.gravel_depth)
    bed_heads = bed.astype(float)
    return _System(
        bands=_lower_bands([part[free][:, free] for part in parts]),
        inflows=np.array([-(part @ bed_heads)[free] for part in parts]),
        bed_conductances=np.array([bed_heads @ (part @ bed_heads) for part in parts]),
    )


def _stiffness_parts(basis: Any, gravel_depth: float) -> list[Any]:
    """The sparse matrices that kxx1, kyy1, kxx2 and kyy2 multiply."""

    def darcy(u: Any, v: Any, w: Any) -> Array:
        in_layer = (w.x[1] < gravel_depth) == w.in_gravel
        return in_layer * u.grad[w.axis] * v.grad[w.axis]

    form = _import_skfem().BilinearForm(darcy)
    return [form.assemble(basis, in_gravel=layer, axis=axis) for layer in (0, 1) for axis in (0, 1)]


def _lower_bands(matrices: list[Any]) -> Array:
    """Symmetric matrices in LAPACK's band storage, transposed so that it needs no copy."""
    triangles = [sparse.tril(matrix, format="coo") for matrix in matrices]
    width = 1 + max((lower.row - lower.col).max() for lower in triangles)
    bands = np.zeros((len(matrices), matrices[0].shape[0], width))
    for band, lower in zip(bands, triangles):
        band[lower.col, lower.row - lower.col] = lower.data
    return bands


def _grid_lines(site: Site) -> tuple[Array, Array]:
    """Lines that crowd at the edge of the base and the tip of the pile, where flow is singular."""
    edge, tip = site.base_width / 2, site.pile_depth
    x = [
        _graded(0, edge / 2, 6 * site.refinement),
        _graded(edge, edge / 2, 6 * site.refinement),
        _graded(edge, edge + site.bed_length, 10 * site.refinement),
    ]
    y = [
        _graded(0, site.gravel_depth, 7 * site.refinement),
        _graded(tip, site.gravel_depth, 6 * site.refinement),
        _graded(tip, site.rock_depth, 8 * site.refinement),
    ]
    return np.unique(np.round(np.concatenate(x), 9)), np.unique(np.round(np.concatenate(y), 9))


def _graded(fine_end: float, coarse_end: float, cells: int) -> Array:
    return fine_end + (coarse_end - fine_end) * np.linspace(0, 1, cells + 1) ** 3.5


def _permeability(mean: float) -> ot.Distribution:
    return ot.ParametrizedDistribution(ot.LogNormalMuSigmaOverMu(mean, 1.0))


def _import_skfem() -> Any:
    try:
        import skfem
    except ImportError as error:
        message = "the dam needs scikit-fem: install it with `pip install otniss[fem]`"
        raise ImportError(message) from error
    return skfem
