"""The design point of an intersection, from the margin of each member.

In their maximum, one member hides the slope of the others. The same calls give all the slopes.
"""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..._typing import Array
from .descent import FARTHEST, ITERATIONS, LONGEST_MOVE, SETTLED, STEP, DesignPoint, nearest


def corner(margins: Callable[[Array], Array], size: int) -> DesignPoint | None:
    """`margins` gives a column for each member, at points of `size` standard inputs. Each step goes
    to the nearest point beyond all their tangent planes. The origin must be safe."""
    u, last, longest = np.zeros(size), np.zeros(size), LONGEST_MOVE
    for _ in range(ITERATIONS):
        table = margins(u + np.vstack([np.zeros(size), STEP * np.eye(size)]))
        if not (abs(table) < 1e299).all():
            return None
        values, slopes = table[0], (table[1:] - table[0]).T / STEP
        flat = np.linalg.norm(slopes, axis=1) <= 1e-12 * abs(values)
        if flat.all() or (values[flat] > 0).any():
            return None
        planes = [(slope, value - slope @ u) for slope, value in zip(slopes[~flat], values[~flat])]
        if (target := nearest(planes)) is None:
            return None
        move, beta = float(np.linalg.norm(target - u)), float(np.linalg.norm(target))
        if move < SETTLED:
            return DesignPoint(target / beta, beta) if 1e-6 < beta < FARTHEST else None
        step = (target - u) * min(1, longest / move)
        if np.linalg.norm(step + last) < np.linalg.norm(step) / 2:  # It zigzags.
            step, longest = step / 2, float(np.linalg.norm(step)) / 2
        u, last = u + step, step
        if np.linalg.norm(u) > FARTHEST:
            return None
    return None
