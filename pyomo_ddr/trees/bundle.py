"""Lower bounds for a leaf from the decisions seen so far, without solving any sample's programme.

Every mixture of a sample's paraboloids lies below its term of V. So the search for the best mixture may
stop anywhere: its accuracy sets how much the bound prunes, and never whether it holds.
"""

from __future__ import annotations

import numpy as np

from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.blocks.mixtures import Mixtures
from pyomo_ddr.training.interior_point.mehrotra import find_saddle
from pyomo_ddr.training.interior_point.quadratic import Quadratic
from pyomo_ddr.trees.leaves import Paraboloids

# Each sample keeps between the fewest and the most paraboloids, as this many numbers allow.
_KEPT_NUMBERS, _FEWEST, _MOST = 20_000_000, 3, 32
# Beside the first, a mixture takes this many of the highest.
_MIXED = 9
# A new paraboloid must be higher by more than rounding, and one with a smaller share than that is unused.
_ROUNDING, _UNUSED = 1e-12, 1e-3


class Bundle:
    """A few paraboloids for each sample of a node. The one that has gone unused longest makes room.

    The `first` always stays, and is in every mixture, which keeps the step from running away.
    """

    def __init__(self, first: Paraboloids) -> None:
        room = int(np.clip(_KEPT_NUMBERS // first.slope.size, _FEWEST, _MOST))
        self.value = np.full((len(first.value), room), -np.inf)
        self.slope = np.zeros((len(first.value), room, first.slope.shape[1]))
        self.used, self.clock = np.zeros(self.value.shape, dtype=int), 1
        self.value[:, 0], self.slope[:, 0], self.used[:, 0] = first.value, first.slope, self.clock

    def add(self, found: Paraboloids, step: Array) -> None:
        """Keep those of `found` that are the highest at `step`."""
        height, best = found.value + found.slope @ step, (self.value + self.slope @ step).max(axis=1)
        rows = np.flatnonzero(height > best + _ROUNDING * np.abs(best))
        places = 1 + self.used[rows, 1:].argmin(axis=1)
        self.clock += 1
        self.value[rows, places], self.slope[rows, places] = found.value[rows], found.slope[rows]
        self.used[rows, places] = self.clock

    def mix(self, rows: Array, share: Array, start: Array, accuracy: float) -> tuple[Paraboloids, Array]:
        """Return a mixture that bounds the leaf of `rows` well, and the step to its best prediction."""
        heights = (self.value + self.slope @ start)[rows]
        places = 1 + np.argsort(-heights[:, 1:], axis=1)[:, :_MIXED]
        places = np.column_stack([np.zeros(len(rows), dtype=int), places])
        present = np.isfinite(np.take_along_axis(heights, places, axis=1))
        value, slope = self.value[rows[:, None], places], self.slope[rows[:, None], places]
        parts, step = _best_mixture(value, slope, present, share / share.sum(), start, accuracy / share.sum())
        self.clock += 1
        self.used[rows[:, None], places] = np.where(
            parts > _UNUSED, self.clock, self.used[rows[:, None], places]
        )
        return Paraboloids(
            row_dot(parts, np.where(present, value, 0.0)), (parts[:, None] @ slope)[:, 0]
        ), step


def _best_mixture(
    value: Array, slope: Array, present: Array, share: Array, start: Array, accuracy: float
) -> tuple[Array, Array]:
    """Minimise ``share' max(value + slope step) + |step|^2``. Return the maxima's multipliers, and the step.

    This is the training problem over a working set, with an intercept for its only feature.
    """
    parts, gradient = np.zeros(value.shape), share @ slope[:, 0]
    rows, columns = np.nonzero(present[:, 1:])
    columns, blocks = columns + 1, []
    if len(rows):
        exposure = share[rows, None] * (slope[rows, 0] - slope[rows, columns])
        cost = share[rows] * (value[rows, 0] - value[rows, columns])
        design, owner = Design(np.ones((len(rows), 1)), len(start)), np.unique(rows, return_inverse=True)[1]
        blocks.append(Mixtures(design, exposure, cost, owner, np.zeros(len(rows), dtype=bool)))
    long_move = float(np.linalg.norm(gradient) + np.linalg.norm(start)) or 1.0
    quadratic = Quadratic.of(np.array([[2.0]]), gradient[:, None], long_move)
    saddle = find_saddle(quadratic, blocks, start[:, None], accuracy)
    if blocks:
        parts[rows, columns] = np.maximum(saddle.x[0][: len(rows)], 0.0)
    parts[:, 0] = np.maximum(1 - parts.sum(axis=1), 0.0)
    return parts / parts.sum(axis=1, keepdims=True), saddle.theta[:, 0]
