"""The block that holds a whole copy of the user's LP for each sample."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.programme.batch import Array, Selection
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.blocks.base import Block
from pyomo_ddr.training.interior_point.blocks.cholesky import BatchedCholesky
from pyomo_ddr.training.interior_point.blocks.standard_form import REGION_TOLERANCE, StandardForm

# Chunks of samples are sized to stay in cache, and at any rate not to fill the memory.
_CHUNK_ENTRIES, _MOST_ENTRIES = 250_000, 20_000_000
# A free variable is damped as if it had a bound this many sizes away, which changes the path and not its end.
_DISTANT = 100
# A preconditioner needs each sample's sensitivity only roughly.
_PROBES = 2


class Copies(Block):
    """The LPs of `samples`, with ``x`` of shape (movable, samples).

    `weight` multiplies each sample's exposure; `cost` and `start` are in the user's variables.
    """

    def __init__(
        self, form: StandardForm, samples: Array, design: Design, weight: Array, cost: Array, start: Array
    ) -> None:
        self.form, self.design, self.weight = form, design, weight
        self.region = region = form.region.take(samples)
        self.E, fixed_columns, reach = form.elimination
        self._transposed, self._pricing = sp.csr_matrix(self.E.T), sp.csr_matrix(form.exposure.T)
        self._rhs = -(fixed_columns @ region.lower[:, form.fixed].T)
        self._cholesky = BatchedCholesky(self.E, reach)
        x = start / region.column_scale
        self.start = np.ascontiguousarray(np.hstack([x, region.A.times(x)])[:, form.moving].T)
        padded = np.hstack([cost * region.column_scale, np.zeros((len(cost), region.A.shape[0]))])
        self.cost = np.ascontiguousarray(padded[:, form.moving].T)
        lower, upper = region.lower[:, form.moving].T, region.upper[:, form.moving].T
        has_lower, has_upper = np.isfinite(lower[:, 0]), np.isfinite(upper[:, 0])
        self.lower_at, self.upper_at = _places(has_lower), _places(has_upper)
        self.bounds = np.concatenate([lower[has_lower], -upper[has_upper]])
        self._free = np.flatnonzero(~has_lower & ~has_upper)
        sizes = np.abs(self.start).max(axis=1, keepdims=True)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self._sizes = np.minimum(np.maximum(sizes, typical), (upper - lower).max(axis=1, keepdims=True))
        self.margin = 0.5 * np.abs(self.to_sides(self._sizes))

    def decisions(self, x: Array) -> Array:
        """Return `x` in the user's variables, one row for each sample."""
        full = np.array(np.broadcast_to(self.region.lower, (x.shape[1], self.region.lower.shape[1])))
        full[:, self.form.moving] = x.T
        return np.asarray(full[:, : self.region.width] * self.region.column_scale)

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        return np.asarray(self._pricing @ np.multiply(self.design.predict(theta).T, self.weight, order="C"))

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        return self.design.adjoint(((self.form.exposure @ x) * self.weight).T)

    def row_residual(self, x: Array) -> Array:
        """Return ``E x - e``."""
        return np.asarray(self.E @ x - self._rhs)

    def row_adjoint(self, row_duals: Array) -> Array:
        """Return ``E' row_duals``."""
        return np.asarray(self._transposed @ row_duals)

    def is_feasible(self, theta: Array, x: Array) -> bool:
        """Tell whether the decisions lie in their regions."""
        region = self.region
        return bool(region.holds(self.decisions(x) / region.column_scale, REGION_TOLERANCE).all())

    def factorise(self, diagonal: Array, barrier: float) -> None:
        """Prepare `solve` for this diagonal Hessian in ``x``."""
        diagonal[self._free] = barrier / (_DISTANT * self._sizes[self._free]) ** 2
        self.inverse = 1 / diagonal
        self._cholesky.factorise(self.inverse)

    def solve(self, right: Array, row_residual: Array) -> tuple[Array, Array]:
        """Return ``dx`` and ``dp`` with ``diagonal dx - E' dp = right`` and ``E dx = -row_residual``."""
        row_duals = self._cholesky.solve(-row_residual - self.E @ (self.inverse * right))
        step = self._transposed @ row_duals
        step += right
        step *= self.inverse
        return step, row_duals

    def mean_sensitivities(self) -> Array:
        """Estimate the mean eigenvalue of each sample's `sensitivities`, from random signs (Hutchinson)."""
        random, total = np.random.default_rng(0), np.zeros(len(self.weight))
        for _ in range(_PROBES):
            cost_change = self._pricing @ random.choice([-1.0, 1.0], (self.design.outputs, len(total)))
            total += np.einsum("jn,jn->n", cost_change, self.response(cost_change))
        return np.asarray(np.maximum(total, 0.0) * self.weight**2 / (_PROBES * self.design.outputs))

    def hessian(self) -> Array:
        """Return this block's part in the Newton matrix, over `directions` if the features are shared."""
        rank, k = len(self._reduced), self.design.shape[1]
        chunk = max(8, _CHUNK_ENTRIES // max(1, rank * max(self.form.height, rank)))
        chunk = max(1, min(chunk, _MOST_ENTRIES // max(1, self._reduced.size)))
        parts = [slice(first, first + chunk) for first in range(0, len(self.weight), chunk)]
        if self.design.per_item:
            total = np.zeros((k, k))
            for part in parts:
                features = (self.form.directions.T @ self.design.features[part]) * self.weight[
                    part, None, None
                ]
                total += np.tensordot(features, self.sensitivities(part) @ features, ([0, 1], [0, 1]))
            return total

        # Each sample adds the Kronecker product of two symmetric matrices, so a quarter of it is enough.
        rows, columns = np.triu_indices(rank)
        by_pairs = np.zeros((len(rows), k * (k + 1) // 2))
        for part in parts:
            features = self.design.features[part] * self.weight[part, None]
            by_pairs += self.sensitivities(part)[:, rows, columns].T @ _pair_products(features)
        matrix, feature_pairs = np.empty((rank, k, rank, k)), _pair_numbers(k)
        for direction, pairs in enumerate(_pair_numbers(rank)):
            matrix[direction] = by_pairs[pairs].take(feature_pairs, axis=1).transpose(1, 0, 2)
        return matrix.reshape(rank * k, rank * k)

    @cached_property
    def _reduced(self) -> Array:
        """The exposure of each variable along the form's `directions`."""
        return np.asarray(self.form.directions.T @ self.form.exposure)

    @cached_property
    def _row_exposures(self) -> sp.csr_matrix:
        entries, rank = self.E.tocoo(), len(self._reduced)
        rows = entries.row[:, None] * rank + np.arange(rank)
        values = entries.data[:, None] * self._reduced.T[entries.col]
        table = (values.ravel(), (rows.ravel(), np.repeat(entries.col, rank)))
        return sp.csr_matrix(table, shape=(self.E.shape[0] * rank, self.E.shape[1]))

    def sensitivities(self, part: slice) -> Array:
        """Return the derivative of minus each sample's exposure in its blend, along the `directions`."""
        inverse = np.ascontiguousarray(self.inverse[:, part])
        (rank, width), count = self._reduced.shape, inverse.shape[1]
        without_rows = (inverse.T[:, None, :] * self._reduced).reshape(count * rank, width) @ self._reduced.T
        # The rows take back ``held' held``.
        row_changes = (self._row_exposures @ inverse).reshape(self.form.height, rank, count)
        held = self._cholesky.forward(row_changes, part)
        held *= np.sqrt(self._cholesky.inverse_pivots[:, None, part])
        held = np.ascontiguousarray(held.transpose(2, 0, 1))
        return np.asarray(without_rows.reshape(count, rank, rank) - held.transpose(0, 2, 1).copy() @ held)


def _pair_products(features: Array) -> Array:
    """Return the products of each two columns, in the order of `np.triu_indices`."""
    columns, k = np.ascontiguousarray(features.T), features.shape[1]
    products, first = np.empty((k * (k + 1) // 2, len(features))), 0
    for one in range(k):
        np.multiply(columns[one], columns[one:], out=products[first : first + k - one])
        first += k - one
    return products.T


def _pair_numbers(size: int) -> Array:
    """Return the symmetric table of each pair's place in that order."""
    rows, columns = np.triu_indices(size)
    numbers = np.empty((size, size), dtype=int)
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers


def _places(mask: Array) -> Selection:
    """Index by a slice where that is possible, since a slice copies nothing."""
    return slice(None) if mask.all() else np.flatnonzero(mask)
