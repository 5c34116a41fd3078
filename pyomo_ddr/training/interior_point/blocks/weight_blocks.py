"""The blocks that involve no decisions: the kinks of the loss, and limits on the weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.blocks.base import Block

# A limit may be missed by this share of the weights' size, which is about what Newton steps can resolve.
_LIMIT_TOLERANCE = 1e-10
# An equality has no barrier, and a limit that binds almost none. This much keeps the Newton matrix usable.
_LIMIT_REGULARISATION = 1e-9
_SMALLEST_NUMBER = float(np.finfo(float).tiny)


class WeightBlock(Block):
    """A block without rows, whose ``x`` is a multiplier between `lower` and `upper`."""

    lower: Array | float
    upper: Array | float

    def hessian(self) -> Array:
        """Return this block's part in the Newton matrix that lies within groups of weights."""
        raise NotImplementedError

    def matrix(self) -> sp.csr_matrix:
        """Return ``G``, over the flattened weights."""
        raise NotImplementedError

    def gap(self, theta: Array, x: Array) -> float:
        """Return how far `x`, which is within its bounds, is from optimal at `theta`."""
        raise NotImplementedError


class AbsoluteTerms(WeightBlock):
    """``weight * |r|``, or Huber's function of width `width`, summed over ``r = offset + P theta``."""

    upper_at = slice(None)
    margin = 1.0
    lower, upper = -1.0, 1.0

    def __init__(self, design: Design, offset: Array, weight: Array, width: float = 0.0) -> None:
        self.design, self.weight, self.width = design, weight, width
        self.cost = weight * offset
        self.curvature = weight * width
        self.start = np.zeros(offset.shape)
        self.bounds = np.array(-1.0)

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        return np.asarray(self.weight * self.design.predict(theta))

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        return self.design.adjoint(self.weight * x)

    def hessian(self) -> Array:
        """Return this block's part in the Newton matrix, all of which lies within groups of weights."""
        return self.design.gram(self.weight**2 * self.inverse)

    def matrix(self) -> sp.csr_matrix:
        """Return ``G``, over the flattened weights."""
        return sp.diags(np.broadcast_to(self.weight, self.cost.shape).ravel()) @ self.design.matrix()

    def gap(self, theta: Array, x: Array) -> float:
        """Return how far `x` is from optimal at `theta`."""
        cost = self.cost + self.forward(theta)
        best = -np.sign(cost)
        if self.width:
            with np.errstate(over="ignore"):
                best = np.clip(-cost / np.maximum(self.curvature, _SMALLEST_NUMBER), -1, 1)
        mean_slope = cost + self.curvature * (x + best) / 2
        return float(((x - best) * mean_slope).sum())


class LimitsBlock(WeightBlock):
    """``offset + G theta >= 0`` in the first `inequalities` rows, and ``= 0`` in the others.

    Each row of ``G`` has length 1. `move_size` is the length of a long move of the weights, of shape
    `shape`, and `multiplier_size` a guess at the multipliers.
    """

    upper = np.inf

    def __init__(
        self,
        G: sp.csr_matrix,
        offset: Array,
        inequalities: int,
        shape: tuple[int, int],
        move_size: float,
        multiplier_size: float,
    ) -> None:
        self.G, self.cost, self.shape, self.move_size = G, offset, shape, move_size
        self.lower_at = slice(0, inequalities)
        self.lower = np.where(np.arange(len(offset)) < inequalities, 0.0, -np.inf)
        self.start, self.bounds, self.margin = np.zeros(len(offset)), np.array(0.0), multiplier_size
        self._regularisation = _LIMIT_REGULARISATION * move_size / multiplier_size
        first_group = np.minimum.reduceat(G.indices, G.indptr[:-1]) // shape[1]
        last_group = np.maximum.reduceat(G.indices, G.indptr[:-1]) // shape[1]
        self._group, self._links_groups = first_group, first_group != last_group
        self.has_links = bool(self._links_groups.any())

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        return np.asarray(self.G @ theta.ravel())

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        return np.asarray(x @ self.G).reshape(self.shape)

    def is_feasible(self, theta: Array, x: Array) -> bool:
        """Tell whether the weights meet the limits."""
        room = self.cost + self.forward(theta)
        missed = np.where(self.lower == 0, -room, np.abs(room))
        return bool(missed.max() <= _LIMIT_TOLERANCE * (self.move_size + np.linalg.norm(theta)))

    def factorise(self, diagonal: Array, barrier: float) -> None:
        """Prepare `solve` for this diagonal Hessian in ``x``."""
        self.inverse = 1 / (diagonal + self._regularisation)

    def hessian(self) -> Array:
        """Return the part in the Newton matrix of the rows that lie within one group of weights."""
        groups, k = self.shape
        blocks = np.zeros((groups, k, k))
        for group, rows, entries in self._rows_by_group:
            blocks[group] = (entries.T * self.inverse[rows]) @ entries
        return blocks

    def linking_root(self) -> Array:
        """Return R such that ``R'R`` is the part in the Newton matrix of the rows that link groups."""
        return np.asarray(self._linking_rows * np.sqrt(self.inverse[self._links_groups, None]))

    def matrix(self) -> sp.csr_matrix:
        """Return ``G``."""
        return self.G

    def gap(self, theta: Array, x: Array) -> float:
        """Return the complementarity, in which a missed limit counts as well as a slack one."""
        return float(np.abs(x) @ np.abs(self.cost + self.forward(theta)))

    @cached_property
    def _linking_rows(self) -> Array:
        return np.asarray(self.G[self._links_groups].toarray())

    @cached_property
    def _rows_by_group(self) -> list[tuple[int, Array, Array]]:
        k, listed = self.shape[1], []
        for group in np.unique(self._group[~self._links_groups]).tolist():
            rows = np.flatnonzero((self._group == group) & ~self._links_groups)
            listed.append((group, rows, self.G[rows][:, group * k : (group + 1) * k].toarray()))
        return listed
