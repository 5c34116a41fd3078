"""The pieces of the training problem, as the interior-point method sees them.

The problem is to minimise over the weights ``theta`` a quadratic plus, for each block,

    -min_x (cost + G theta)'x + x'H x / 2   such that   E x = e,  lower <= x <= upper.
"""

from __future__ import annotations

import numpy as np

from pyomo_ddr.programme.batch import Array, Selection, row_dot
from pyomo_ddr.training.design import Design

_NOWHERE = slice(0, 0)


class Block:
    """A block without rows; subclasses supply ``G`` and may add rows.

    Bounds hold on the places `lower_at` and `upper_at` of the first axis of ``x``. `limits` lists the
    lower bounds, then the negated upper ones.
    """

    cost: Array
    start: Array
    limits: Array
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

    def row_forces(self, prices: Array) -> Array | float:
        """Return ``E' prices``."""
        return 0.0

    def factorise(self, stiffness: Array, barrier: float) -> None:
        """Prepare `respond` for a diagonal Hessian in ``x``."""
        self.inverse = 1 / stiffness

    def respond(self, force: Array, row_residual: Array) -> tuple[Array, Array]:
        """Solve ``stiffness dx - E' dp = force`` and ``E dx = -row_residual``."""
        return self.inverse * force, row_residual

    def to_sides(self, x: Array) -> Array:
        """List ``x`` at the lower bounds, then ``-x`` at the upper ones."""
        return np.concatenate([x[self.lower_at], -x[self.upper_at]])

    def from_sides(self, values: Array, upper_sign: float = -1.0) -> Array:
        """Apply the transpose of `to_sides`, or with +1 just add up each variable's sides."""
        total = np.zeros(self.cost.shape)
        count = len(total[self.lower_at]) if isinstance(self.lower_at, slice) else len(self.lower_at)
        total[self.lower_at] = values[:count]
        total[self.upper_at] += values[count:] if upper_sign > 0 else -values[count:]
        return total


class Box(Block):
    """``weight * |r|``, or Huber's function of width `width`, summed over ``r = offset + P theta``."""

    upper_at = slice(None)
    margin = 1.0

    def __init__(self, design: Design, offset: Array, weight: Array, width: float = 0.0) -> None:
        self.design, self.weight, self.width = design, weight, width
        self.cost = weight * offset
        self.curvature = weight * width
        self.start = np.zeros(offset.shape)
        self.limits = np.array(-1.0)

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        return np.asarray(self.weight * self.design.predict(theta))

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        return self.design.adjoint(self.weight * x)

    def hessian(self) -> Array:
        """Return the diagonal blocks of this block's part in the weights' Newton matrix."""
        return self.design.gram(self.weight**2 * self.inverse)

    def gap(self, theta: Array, x: Array) -> float:
        """Return how far `x` is from optimal at `theta`."""
        cost = self.cost + self.forward(theta)
        best = -np.sign(cost)
        if self.width:
            best = np.clip(-cost / np.maximum(self.curvature, 1e-300), -1, 1)
        return float(((x - best) * (cost + self.curvature * (x + best) / 2)).sum())


class Mixtures(Block):
    """Each sample's choice among a few known points and rays, measured from its reference point.

    ``x`` lists the shares of the K points and rays, then those of the reference points. `owner` numbers
    the samples from 0 in rising order, and `design` has a row for each of the K.
    """

    margin = 0.1

    def __init__(self, design: Design, exposure: Array, cost: Array, owner: Array, is_ray: Array) -> None:
        self.design, self.exposure, self.owner, self.is_ray = design, exposure, owner, is_ray
        self.count, self.samples = len(owner), int(owner[-1]) + 1
        self._sample_of = np.concatenate([owner, np.arange(self.samples)])
        self._in_row = np.concatenate([~is_ray, np.ones(self.samples)])
        self.cost = np.concatenate([cost, np.zeros(self.samples)])
        self.start = 1 / self._sum(np.ones(len(self.cost)))[self._sample_of]
        self.limits = np.array(0.0)

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        return np.concatenate([row_dot(self.exposure, self.design.predict(theta)), np.zeros(self.samples)])

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        return self.design.adjoint(self.exposure * x[: self.count, None])

    def row_residual(self, x: Array) -> Array:
        """Return by how much each sample's shares exceed 1."""
        return self._sum(x) - 1

    def row_forces(self, prices: Array) -> Array:
        """Return ``E' prices``."""
        return np.asarray(prices[self._sample_of] * self._in_row)

    def factorise(self, stiffness: Array, barrier: float) -> None:
        """Prepare `respond` for a diagonal Hessian in ``x``."""
        self.inverse = 1 / stiffness
        self._total = self._sum(self.inverse)

    def respond(self, force: Array, row_residual: Array) -> tuple[Array, Array]:
        """Solve ``stiffness dx - E' dp = force`` and ``E dx = -row_residual``."""
        prices = -(row_residual + self._sum(self.inverse * force)) / self._total
        return self.inverse * (force + self.row_forces(prices)), prices

    def hessian_root(self) -> Array:
        """Return D such that this block's part in the Newton matrix is ``sum_k P_k' D_k D_k' P_k``."""
        # That part is a weighted covariance of the exposures. Centring by `pull`, a little short of the
        # mean, accounts for the reference point without a row of its own.
        weight, in_row = self.inverse[: self.count, None], ~self.is_ray[:, None]
        firsts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        pull = np.add.reduceat(weight * in_row * self.exposure, firsts)
        pull /= (self._total + np.sqrt(self.inverse[self.count :] * self._total))[:, None]
        return np.asarray(np.sqrt(weight) * (self.exposure - pull[self.owner] * in_row))

    def _sum(self, values: Array) -> Array:
        return np.bincount(self._sample_of, values * self._in_row, self.samples)
