"""Sparse Cholesky factors of ``E diag(t) E'`` for many ``t`` at once.

The samples lie along the last axis, so that each step of the elimination is one long NumPy operation.
"""

from __future__ import annotations

import heapq

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.programme.batch import Array, Selection

# A pivot this far below its diagonal entry is rounding noise: its row depends on the earlier ones.
_NEGLIGIBLE_PIVOT = 1e-12


def elimination_order(E: sp.csr_matrix) -> tuple[Array, list[Array]]:
    """Order the rows by minimum degree, and list the later rows that each one's elimination reaches."""
    pattern = sp.csr_matrix(abs(E) @ abs(E).T)
    size = pattern.shape[0]
    neighbours = [
        set(pattern.indices[pattern.indptr[i] : pattern.indptr[i + 1]].tolist()) - {i} for i in range(size)
    ]
    queue = [(len(near), row) for row, near in enumerate(neighbours)]
    heapq.heapify(queue)
    place = np.full(size, -1)
    order: list[int] = []
    while queue:
        degree, row = heapq.heappop(queue)
        if place[row] >= 0 or degree != len(neighbours[row]):
            continue
        place[row] = len(order)
        order.append(row)
        for other in neighbours[row]:
            neighbours[other] = (neighbours[other] | neighbours[row]) - {row, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return np.array(order, dtype=int), [np.sort(place[list(neighbours[row])]) for row in order]


class BatchedCholesky:
    """``L D L'`` factors for a matrix `E` whose rows are already in the order of `elimination_order`."""

    def __init__(self, E: sp.csr_matrix, reach: list[Array]) -> None:
        size = len(reach)
        self._reach = reach
        # The diagonal comes first, then the entries below it, column by column.
        self._starts = size + np.cumsum([0, *map(len, reach)])
        rows = np.concatenate([np.arange(size), *reach])
        columns = np.concatenate([np.arange(size), np.repeat(np.arange(size), np.diff(self._starts))])
        self._assemble = sp.csr_matrix(E[rows].multiply(E[columns]))
        keys = columns * size + rows
        by_key = np.argsort(keys)
        self._updates = []
        for below in reach:
            one, other = np.tril_indices(len(below))
            targets = by_key[np.searchsorted(keys, below[other] * size + below[one], sorter=by_key)]
            self._updates.append((one, other, targets))

    def factorise(self, t: Array) -> None:
        """Factorise for each column of `t`."""
        values = self._assemble @ t
        size = len(self._reach)
        floor = _NEGLIGIBLE_PIVOT * values[:size]
        self.inverse_pivots = np.zeros((size, t.shape[1]))
        for j, (one, other, targets) in enumerate(self._updates):
            np.divide(1.0, values[j], out=self.inverse_pivots[j], where=values[j] > floor[j])
            column = values[self._starts[j] : self._starts[j + 1]]
            scaled = column * self.inverse_pivots[j]
            values[targets] -= scaled[one] * column[other]
            column[...] = scaled
        self._values = values

    def forward(self, right: Array, samples: Selection = slice(None)) -> Array:
        """Overwrite `right`, of shape (rows, ..., samples), with ``L^-1 right``."""
        for j, below in enumerate(self._reach):
            column = self._values[self._starts[j] : self._starts[j + 1], samples]
            for row, entry in zip(below.tolist(), column, strict=True):
                right[row] -= entry * right[j]
        return right

    def solve(self, right: Array) -> Array:
        """Overwrite `right` with the solution of each sample's system."""
        right = self.forward(right)
        right *= self.inverse_pivots
        for j in reversed(range(len(self._reach))):
            column = self._values[self._starts[j] : self._starts[j + 1]]
            right[j] -= np.einsum("in,in->n", column, right[self._reach[j]])
        return right
