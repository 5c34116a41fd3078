"""Proofs that every vertex of a region is integral, so that its LP solves the integer programme."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_ddr.programme.batch import Array, Batch


def provably_integral(batch: Batch) -> bool:
    """Tell whether the bounds are integers and the rows pass a test for total unimodularity.

    The tests are sufficient, not necessary: they know flows, assignments, differences and intervals.
    """
    if not batch.A.shared:
        return False
    matrix = batch.A.at(0)
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    unit = np.ones(len(counts))
    unit[counts > 0] = np.abs(matrix.data[matrix.indptr[:-1][counts > 0]])
    matrix.data = matrix.data / np.repeat(unit, counts)
    bounds = (batch.lower, batch.upper, batch.row_lower / unit, batch.row_upper / unit)
    if not (np.abs(matrix.data) == 1).all() or not all(_whole(bound) for bound in bounds):
        return False
    matrix = _core(matrix)
    return any(test(sp.csc_matrix(side)) for test in (_network, _intervals) for side in (matrix, matrix.T))


def _whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _core(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Drop rows and columns of one entry, and repeated rows, none of which affect unimodularity."""
    matrix = matrix[np.diff(matrix.indptr) > 1]
    matrix = matrix[:, np.bincount(matrix.indices, minlength=matrix.shape[1]) > 1]
    matrix.sort_indices()
    distinct: dict[bytes, int] = {}
    for row, (start, stop) in enumerate(zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)):
        if stop - start > 1:
            signs = matrix.data[start:stop] * matrix.data[start]
            distinct.setdefault(matrix.indices[start:stop].tobytes() + signs.tobytes(), row)
    return matrix[np.array(list(distinct.values()), dtype=int)]


def _network(matrix: sp.csc_matrix) -> bool:
    """Tell whether negating some rows leaves at most one +1 and one -1 in each column."""
    counts = np.diff(matrix.indptr)
    if (counts > 2).any():
        return False
    size = matrix.shape[0]
    first = matrix.indptr[:-1][counts == 2]
    if not len(first):
        return True
    # Node i is "row i kept" and node i + size is "row i negated"; an edge joins choices that go together.
    one, other = matrix.indices[first], matrix.indices[first + 1]
    flip = size * (matrix.data[first] == matrix.data[first + 1])
    edges = (np.concatenate([one, one + size]), np.concatenate([other + flip, other + size - flip]))
    graph = sp.coo_matrix((np.ones(2 * len(first)), edges), shape=(2 * size, 2 * size))
    _, component = connected_components(graph, directed=False)
    return bool((component[:size] != component[size:]).all())


def _intervals(matrix: sp.csc_matrix) -> bool:
    """Tell whether each column is one run of equal entries."""
    matrix.sort_indices()
    column = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    continues = (np.diff(matrix.indices) == 1) & (np.diff(matrix.data) == 0)
    return bool(continues[np.diff(column) == 0].all())
