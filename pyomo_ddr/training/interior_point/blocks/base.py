"""The terms of the training problem, as the interior-point method sees them.

The problem is to minimise over the weights ``theta`` a quadratic plus, for each block,

    -min_x (cost + G theta)'x + x'H x / 2   such that   E x = e,  lower <= x <= upper.

``H`` is diagonal. A block knows how to multiply by ``G`` and ``E``, and how to solve its own part of a
Newton system.
"""

from __future__ import annotations

import numpy as np

from pyomo_ddr.programme.batch import Array, Selection

_NOWHERE = slice(0, 0)


class Block:
    """A block without rows; subclasses supply ``G`` and may add rows.

    Bounds hold on the places `lower_at` and `upper_at` of the first axis of ``x``. `bounds` lists the
    lower bounds, then the negated upper ones. The method begins at `start`, with slacks of at least
    `margin`. `curvature` is the diagonal of ``H``.
    """

    cost: Array
    start: Array
    bounds: Array
    margin: Array | float
    curvature: Array | float = 0.0
    lower_at: Selection = slice(None)
    upper_at: Selection = _NOWHERE
    inverse: Array

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        raise NotImplementedError

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        raise NotImplementedError

    def row_residual(self, x: Array) -> Array:
        """Return ``E x - e``."""
        return np.zeros(0)

    def row_adjoint(self, row_duals: Array) -> Array | float:
        """Return ``E' row_duals``."""
        return 0.0

    def is_feasible(self, theta: Array, x: Array) -> bool:
        """Tell whether an iterate will pass as feasible, where the caller cannot make it so by clipping."""
        return True

    def factorise(self, diagonal: Array, barrier: float) -> None:
        """Prepare `solve` for this diagonal Hessian in ``x``."""
        self.inverse = 1 / diagonal

    def solve(self, right: Array, row_residual: Array) -> tuple[Array, Array]:
        """Return ``dx`` and ``dp`` with ``diagonal dx - E' dp = right`` and ``E dx = -row_residual``."""
        return self.inverse * right, row_residual

    def response(self, cost_change: Array) -> Array:
        """Return by how much ``x`` falls, to first order, when its costs rise by `cost_change`."""
        return self.solve(cost_change, np.zeros(()))[0]

    def to_sides(self, x: Array) -> Array:
        """List ``x`` at the lower bounds, then ``-x`` at the upper ones."""
        return np.concatenate([x[self.lower_at], -x[self.upper_at]])

    def from_sides(self, values: Array) -> Array:
        """Apply the transpose of `to_sides`."""
        total, at_upper = self._at_lower(values)
        total[self.upper_at] -= at_upper
        return total

    def sum_of_sides(self, values: Array) -> Array:
        """Add up the values of each variable's two bounds."""
        total, at_upper = self._at_lower(values)
        total[self.upper_at] += at_upper
        return total

    def _at_lower(self, values: Array) -> tuple[Array, Array]:
        """Return the lower bounds' values in the shape of ``x``, and the values that are left."""
        total = np.zeros(self.cost.shape)
        count = len(total[self.lower_at]) if isinstance(self.lower_at, slice) else len(self.lower_at)
        total[self.lower_at] = values[:count]
        return total, values[count:]
