"""Small numerical models with many outputs, from which `tests.solvers` makes its problems.

A family takes a random generator and returns a `Model`. The analysis takes a row for each point,
and returns groups of demands, such as the moments along a beam. A group shares one limit.
"""

from typing import Callable, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import null_space

from tests.structures import Input


class Model(NamedTuple):
    """`imprecise` names the inputs whose parameters may lie in intervals."""

    inputs: dict
    analyse: Callable
    imprecise: list


def normal(mean, cov):
    return Input("Normal", mean, cov * mean)


def lognormal(mean, cov):
    return Input("LogNormal", mean, cov * mean)


def gumbel(mean, cov):
    return Input("Gumbel", mean, cov * mean)


def _numbered(name, laws):
    return {f"{name}{number}": law for number, law in enumerate(laws, 1)}


def _columns(x, *counts):
    """Blocks of the given numbers of columns."""
    return np.split(x, np.cumsum(counts)[:-1], axis=1)


def _solve(matrices, vectors):
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def continuous_beam(rng):
    """A beam on settling supports, with a live load on each span, by the three-moment equation.
    In kN and m. The moment at its ends is zero, and the slenderness of its spans is constant."""
    spans, points = int(rng.integers(2, 7)), int(rng.choice([5, 11, 21, 41]))
    lengths = rng.uniform(6, 9, spans)
    inputs = {
        "dead": normal(18.0, 0.08),
        "EI": lognormal(9e4, 0.1),
        "bending": lognormal(400.0, rng.uniform(0.06, 0.12)),
        "shear": lognormal(300.0, rng.uniform(0.08, 0.15)),
        **_numbered("live", [gumbel(12.0, rng.uniform(0.2, 0.35))] * spans),
        **_numbered("settlement", [Input("Normal", 0.008, 0.003)] * (spans + 1)),
    }
    shared = np.diag(lengths[1:-1], 1)
    flexibility = np.diag(2 * (lengths[:-1] + lengths[1:])) + shared + shared.T
    along = np.linspace(0, 1, points)

    def analyse(x):
        dead, stiffness, bending, shear, live, settlements = _columns(
            x, 1, 1, 1, 1, spans, spans + 1
        )
        load = dead + live
        free_rotation = load * lengths**3 / 4
        kinks = np.diff(np.diff(settlements) / lengths)
        mismatch = -free_rotation[:, :-1] - free_rotation[:, 1:] - 6 * stiffness * kinks
        at_supports = np.pad(np.linalg.solve(flexibility, mismatch.T).T, [(0, 0), (1, 1)])
        left_shear = load * lengths / 2 + np.diff(at_supports) / lengths
        s = lengths[:, None] * along
        moments = at_supports[:, :-1, None] + left_shear[..., None] * s - load[..., None] * s**2 / 2
        shears = np.hstack([left_shear, left_shear - load * lengths])
        return {
            "moment": abs(moments).reshape(len(x), -1) / bending,
            "shear": abs(shears) / shear,
            "slenderness": np.tile(lengths / 0.45, (len(x), 1)),
        }

    return Model(inputs, analyse, ["bending", "live1", "dead"])


def braced_tower(rng):
    """A cross-braced tower in a wind from either side, by the stiffness method. In N and mm. Each
    bar has its own area. The tie between the feet carries nothing, and only struts can buckle."""
    storeys, taper = int(rng.integers(2, 5)), rng.uniform(0, 150)
    nodes = np.array(
        [[side * (1200 - taper * k), 3000 * k] for k in range(storeys + 1) for side in (-1, 1)]
    )
    bars, areas = [(0, 1)], [600.0]
    for k in range(0, 2 * storeys, 2):
        bars += [(k, k + 2), (k + 1, k + 3), (k, k + 3), (k + 1, k + 2), (k + 2, k + 3)]
        areas += [2400.0 - 200 * k] * 2 + [900.0 - 50 * k] * 2 + [600.0]
    lengths = np.array([np.linalg.norm(nodes[b] - nodes[a]) for a, b in bars])
    stretch = np.zeros((len(bars), len(nodes), 2))
    for bar, (a, b) in enumerate(bars):
        stretch[bar, b] = (nodes[b] - nodes[a]) / lengths[bar]
        stretch[bar, a] = -stretch[bar, b]
    stretch = stretch[:, 2:].reshape(len(bars), -1)
    unit_stiffness = np.einsum("bi,bj,b->bij", stretch, stretch, 1 / lengths)
    sideways, downwards = np.tile([1.0, 0.0], 2 * storeys), np.tile([0.0, -1.0], 2 * storeys)
    inputs = {
        "wind": Input("Normal", rng.uniform(0, 1500), 4000.0),
        "weight": gumbel(1.5e4, 0.2),
        "E": lognormal(2.1e5, 0.04),
        "fy": lognormal(390.0, 0.07),
        **_numbered("area", [lognormal(area, 0.06) for area in areas]),
    }

    def analyse(x):
        wind, weight, modulus, strength, area = _columns(x, 1, 1, 1, 1, len(bars))
        stiffness = np.tensordot(modulus * area, unit_stiffness, 1)
        displacements = _solve(stiffness, wind * sideways + weight * downwards)
        stress = modulus * (displacements @ stretch.T) / lengths
        # Similar tubes: the square of the radius of gyration is proportional to the area.
        euler_stress = np.pi**2 * modulus * 0.8 * area / lengths**2
        return {
            "yield": abs(stress) / strength,
            "buckling": np.maximum(-stress, 0) / euler_stress,
            "sway": abs(displacements[:, ::4]),
        }

    return Model(inputs, analyse, ["wind", "weight", "fy"])


def pile(rng, count=None):
    """A pile in layers of random stiffness, pushed at its head, by the Ritz method. In kN and m.
    The outputs are moments down to the toe, where it is zero, and the head's deflection. With a
    `count`, they are that number of moments alone."""
    layers, drawn = int(rng.choice([1, 3, 6, 12, 20])), int(rng.choice([12, 40, 120, 300]))
    length, height = rng.uniform(9, 14), rng.uniform(0.3, 1.5)
    depths = (np.arange(60) + 0.5) / 60 * length
    basis = np.eye(8)
    shapes = legendre.legval(2 * depths / length - 1, basis)
    curvatures = legendre.legval(2 * depths / length - 1, legendre.legder(basis, 2, 2 / length))
    at_head = legendre.legval(-1, basis)
    slope_at_head = legendre.legval(-1, legendre.legder(basis, 1, 2 / length))
    unit_bending = curvatures @ curvatures.T * length / 60
    unit_springs = np.einsum("is,js->sij", shapes, shapes)
    layer_at = (depths / length * layers).astype(int)
    sections = np.linspace(0, length, count or drawn - 1)
    levers = np.maximum(sections - depths[:, None], 0)
    moduli = 4000 * (1 + 3 * (np.arange(layers) + 0.5) / layers)
    inputs = {
        "push": gumbel(120.0, rng.uniform(0.15, 0.3)),
        "EI": lognormal(1.5e5, 0.12),
        "bending": lognormal(600.0, rng.uniform(0.08, 0.14)),
        **_numbered("soil", [lognormal(modulus, 0.35) for modulus in moduli]),
    }

    def analyse(x):
        push, rigidity, bending, soil = _columns(x, 1, 1, 1, layers)
        springs = soil[:, layer_at] * length / 60
        stiffness = rigidity[:, :, None] * unit_bending + np.tensordot(springs, unit_springs, 1)
        amplitudes = _solve(stiffness, push * (at_head - height * slope_at_head))
        reactions = springs * (amplitudes @ shapes)
        moments = push * (height + sections) - reactions @ levers
        demands = {"moment": abs(moments) / bending}
        if count is None:
            demands["deflection"] = amplitudes @ at_head[:, None]
        return demands

    return Model(inputs, analyse, ["push", "bending", "soil1"])


def kiln_wall(rng):
    """A layered wall through one firing and the cooling after it, by implicit finite volumes. In
    SI units and °C. At each time, the shell's temperature and the thermal stress in the lining,
    which changes sign. Both are constant at the start."""
    layers, steps = int(rng.integers(2, 5)), int(rng.choice([12, 24, 48]))
    step, firing = 12 * 3600 / steps, rng.uniform(0.4, 0.7) * 12 * 3600
    heat_capacities = np.array([2.0e6, 0.9e6, 0.5e6, 0.3e6][:layers])
    inputs = {
        "gas": gumbel(900.0, 0.06),
        "inner_film": lognormal(60.0, 0.2),
        "outer_film": lognormal(12.0, 0.15),
        "strength": lognormal(20e6, 0.12),
        **_numbered("thickness", [normal(0.16 / layers, 0.05)] * layers),
        **_numbered("conductivity", [lognormal(k, 0.12) for k in [1.4, 0.5, 0.3, 0.2][:layers]]),
    }
    cells = np.arange(3 * layers)

    def analyse(x):
        gas, inner, outer, strength, thickness, conductivity = _columns(
            x, 1, 1, 1, 1, layers, layers
        )
        half_cells = np.repeat(thickness / conductivity / 6, 3, axis=1)
        links = 1 / (np.hstack([1 / inner, half_cells]) + np.hstack([half_cells, 1 / outer]))
        inertia = np.repeat(heat_capacities * thickness / 3 / step, 3, axis=1)
        matrix = np.zeros((len(x), len(cells), len(cells)))
        matrix[:, cells, cells] = inertia + links[:, :-1] + links[:, 1:]
        matrix[:, cells[1:], cells[:-1]] = matrix[:, cells[:-1], cells[1:]] = -links[:, 1:-1]
        inverse, rise = np.linalg.inv(matrix), np.zeros_like(inertia)
        shell, drop = np.zeros((2, steps + 1, len(x)))
        for k in range(1, steps + 1):
            heat = inertia * rise
            if k * step <= firing:
                heat[:, 0] += links[:, 0] * (gas[:, 0] - 20)
            rise = np.einsum("nij,nj->ni", inverse, heat)
            shell[k], drop[k] = rise[:, -1], rise[:, 0] - rise[:, 2]
        return {"shell": 20 + shell.T, "stress": 6e4 * abs(drop.T) / strength}

    return Model(inputs, analyse, ["gas", "conductivity2", "strength"])


def damped_chain(rng):
    """Masses on springs in a row, with a rotating unbalance on the last, over a sweep of speeds
    through the first resonance. In SI units. Each spring's force is zero at rest."""
    masses, speeds = int(rng.integers(2, 7)), int(rng.choice([12, 25, 40]))
    first_resonance = 2 * np.sqrt(4e6 / 250) * np.sin(np.pi / (4 * masses + 2))
    omega = np.linspace(0, rng.uniform(1.3, 2.0) * first_resonance, speeds)
    inputs = {
        "unbalance": lognormal(0.05, rng.uniform(0.15, 0.3)),
        "loss_factor": lognormal(rng.uniform(0.15, 0.3), 0.15),
        "strength": lognormal(5e3, 0.1),
        **_numbered("mass", [normal(250.0, 0.04)] * masses),
        **_numbered("spring", [lognormal(4e6, 0.1)] * masses),
    }

    def analyse(x):
        unbalance, loss_factor, strength, mass, spring = _columns(x, 1, 1, 1, masses, masses)
        compliance = 1 / (spring * (1 + 1j * loss_factor))
        # Holzer's method: walk up from a unit force at the ground, then scale to the true load.
        force, displacement, forces = np.ones((len(x), speeds), complex), 0, []
        for k in range(masses):
            forces.append(abs(force))
            displacement = displacement + force * compliance[:, [k]]
            force = force - mass[:, [k]] * omega**2 * displacement
        scale = unbalance * omega**2 / abs(force)
        return {
            "force": np.hstack([each * scale for each in forces]) / strength,
            "amplitude": abs(displacement) * scale,
        }

    return Model(inputs, analyse, ["unbalance", "loss_factor", "strength"])


def pipe_network(rng):
    """A grid of water mains fed at a corner, by Newton's method on the flows round its loops. In
    SI units. The flow in a main may reverse, and the branch to a shut hydrant carries none."""
    rows, columns = int(rng.integers(2, 4)), int(rng.integers(3, 5))
    grid = np.arange(rows * columns).reshape(rows, columns)
    pipes = [
        *zip(grid[:, :-1].ravel(), grid[:, 1:].ravel()),
        *zip(grid[:-1].ravel(), grid[1:].ravel()),
        (grid.size - 1, grid.size),
    ]
    incidence = np.zeros((grid.size + 1, len(pipes)))
    for pipe, (start, end) in enumerate(pipes):
        incidence[[start, end], pipe] = -1, 1
    loops, paths = null_space(incidence[1:]), np.linalg.pinv(incidence[1:])
    unit_jacobian = np.einsum("pi,pj->pij", loops, loops)
    diameters = np.array([0.3 - 0.012 * start for start, _ in pipes])
    diameters *= rng.uniform(0.85, 1.15, len(pipes))
    sections = np.pi * diameters**2 / 4
    unit_resistance = rng.uniform(200, 500, len(pipes)) / diameters / (2 * 9.81 * sections**2)
    zone_of = np.arange(len(pipes)) % 3
    inputs = {
        "peak": lognormal(1.5, rng.uniform(0.06, 0.12)),
        "head": normal(35.0, 0.05),
        **_numbered("friction", [lognormal(0.025, 0.15)] * 3),
        **_numbered("demand", [gumbel(d, 0.3) for d in rng.uniform(0.005, 0.015, grid.size - 1)]),
    }

    def analyse(x):
        peak, head, friction, demand = _columns(x, 1, 1, 3, grid.size - 1)
        resistance = friction[:, zone_of] * unit_resistance
        flow = (peak * demand) @ paths[:, :-1].T
        for _ in range(6):
            slope = resistance * abs(flow)
            jacobian = np.tensordot(2 * slope, unit_jacobian, 1)
            flow = flow - _solve(jacobian, (slope * flow) @ loops) @ loops.T
        losses = (resistance * abs(flow) * flow) @ paths
        return {"head_loss": losses / head, "velocity": abs(flow) / sections}

    return Model(inputs, analyse, ["peak", "friction1", "demand2"])


FAMILIES = [continuous_beam, braced_tower, pile, kiln_wall, damped_chain, pipe_network]
