"""One block's primal and dual variables in the interior-point method, and their Newton equations.

With ``S`` for `Block.to_sides`, the optimality conditions of a block at the weights ``theta`` are

    cost + G theta + H x - E' row_duals - S' bound_duals = 0        the cost residual
    E x - e = 0                                                     the row residual
    S x - bounds - slack = 0                                        the slack residual
    slack * bound_duals = barrier, which goes to 0                  complementarity

Eliminating the steps of `slack` and `bound_duals` leaves a system with a diagonal Hessian in ``x``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.interior_point.blocks.base import Block

# The diagonal of a variable far from its bounds vanishes, and would drown the Newton matrix in rounding.
# It is kept above this share of its first value.
_PRIMAL_REGULARISATION = 1e-7


class Step(NamedTuple):
    """A change of each of a block's variables."""

    x: Array
    row_duals: Array
    slack: Array
    bound_duals: Array


class Iterate:
    """A block's variables, from a start that suits the weights `theta` and a likely `move` of them.

    `barrier` is the complementarity that this block would like to begin with.
    """

    def __init__(self, block: Block, theta: Array, move: Array) -> None:
        self.block, self.x = block, block.start
        self.slack = np.maximum(block.to_sides(self.x) - block.bounds, block.margin)
        unit_diagonal = block.sum_of_sides(self.slack**-2)

        # The first row duals leave the least reduced costs, in the barrier's norm.
        block.factorise(unit_diagonal.copy(), 1.0)
        cost = block.cost + block.forward(theta)
        self.row_duals = block.solve(-cost, np.zeros_like(block.row_residual(self.x)))[1]
        reduced_cost = block.to_sides(cost - block.row_adjoint(self.row_duals))
        self.bound_duals = np.maximum(reduced_cost, 0.0) * np.minimum(1.0, block.margin / self.slack)

        # The duals must also cover how far the costs will move with the weights.
        cost_range = np.abs(reduced_cost) + np.abs(block.to_sides(block.forward(move)))
        self.barrier = float((cost_range * block.margin).mean()) if cost_range.size else 0.0
        self._least_diagonal = block.curvature + _PRIMAL_REGULARISATION * self.barrier * unit_diagonal

    def measure(self, theta: Array) -> tuple[float, float, float]:
        """Update the residuals. Return the complementarity, and what the primal and dual ones add to it."""
        block = self.block
        self.cost_residual = block.cost + block.forward(theta) + block.curvature * self.x
        self.cost_residual -= block.row_adjoint(self.row_duals) + block.from_sides(self.bound_duals)
        self.row_residual = block.row_residual(self.x)
        self.slack_residual = block.to_sides(self.x) - block.bounds - self.slack

        primal = priced(self.row_duals, self.row_residual) + priced(self.bound_duals, self.slack_residual)
        dual = priced(np.abs(self.x) + np.max(block.margin, initial=0.0), self.cost_residual)
        return float(np.vdot(self.slack, self.bound_duals)), primal, dual

    def factorise(self, barrier: float) -> None:
        """Prepare the block's Newton system at this iterate."""
        self._ratio = self.bound_duals / self.slack
        self.block.factorise(self.block.sum_of_sides(self._ratio) + self._least_diagonal, barrier)
        self._affine_dual_step = -self.bound_duals - self._ratio * self.slack_residual

    def solve(self, centring: Array | float) -> tuple[Array, Array]:
        """Return the steps of ``x`` and the row duals, if the weights stay and `centring` is aimed at.

        `centring` is the complementarity wanted of each bound, divided by its slack.
        """
        right = self.block.from_sides(self._affine_dual_step + centring) - self.cost_residual
        return self.block.solve(right, self.row_residual)

    def complete(self, x: Array, row_duals: Array, centring: Array | float) -> Step:
        """Return the whole step that goes with these steps of ``x`` and the row duals."""
        at_sides = self.block.to_sides(x)
        bound_duals = self._affine_dual_step + centring - self._ratio * at_sides
        return Step(x, row_duals, at_sides + self.slack_residual, bound_duals)

    def products_after(self, step: Step, length: float) -> Array:
        """Return each bound's complementarity after a step."""
        slack = self.slack + length * step.slack
        return np.asarray(slack * (self.bound_duals + length * step.bound_duals))

    def advance(self, step: Step, length: float) -> None:
        """Take a step."""
        self.x = self.x + length * step.x
        self.slack += length * step.slack
        self.row_duals += length * step.row_duals
        self.bound_duals += length * step.bound_duals


def priced(prices: Array, residual: Array) -> float:
    """Return the most that a residual can change the objective, at these prices."""
    return float(np.vdot(np.abs(prices), np.abs(residual)))
