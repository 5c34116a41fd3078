"""Solvers for the dense and the block-diagonal matrices that Newton systems come down to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from pyomo_ddr.programme.batch import Array

Solve = Callable[[Array], Array]

# The shares by which a diagonal is raised, one after the other, when rounding makes a matrix indefinite.
_LIFTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3)
# A diagonal entry near zero is raised as if it were this share of the mean.
_LEAST_DIAGONAL = 1e-3
_LARGE_ORDER = 1_000


def cholesky(matrices: Array) -> Array:
    """Return lower factors, raising the diagonal in place by as little as rounding errors allow."""
    diagonal = np.einsum("...ii->...i", matrices)
    sizes = np.abs(diagonal)
    sizes = sizes + _LEAST_DIAGONAL * sizes.mean(axis=-1, keepdims=True)
    for lift in _LIFTS:
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            diagonal += lift * sizes
    return np.linalg.cholesky(matrices)


def dense_solver(matrix: Array) -> Solve:
    """Factorise a positive definite matrix, overwriting it. Right-hand sides may have any shape."""
    if not matrix.size:
        return np.zeros_like
    upper = cholesky(matrix).T if len(matrix) < _LARGE_ORDER else _factor_in_place(matrix)

    def solve(right: Array) -> Array:
        halfway = scipy.linalg.blas.dtrsv(upper, right.ravel(), trans=1)
        return np.asarray(scipy.linalg.blas.dtrsv(upper, halfway)).reshape(right.shape)

    return solve


def _factor_in_place(matrix: Array) -> Array:
    """Return the upper factor, which NumPy would copy twice. The other triangle keeps the matrix."""
    diagonal = matrix.diagonal().copy()
    upper, failure = scipy.linalg.lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
    if not failure:
        return np.asarray(upper)
    np.fill_diagonal(upper, diagonal)
    return cholesky(upper).T


def with_diagonal_blocks(matrix: Array, blocks: Array) -> Array:
    """Add `blocks` along the diagonal of `matrix`, in place if it can be. One block stands for all."""
    if not matrix.size:
        return matrix
    matrix, k = np.ascontiguousarray(matrix), blocks.shape[1]
    each = np.arange(len(matrix) // k)
    matrix.reshape(len(each), k, len(each), k)[each, :, each, :] += blocks
    return matrix


def inverse_roots(blocks: Array) -> Array:
    """Return R for each block, such that ``R'R`` is its inverse."""
    return np.asarray(np.linalg.inv(cholesky(blocks)))


def block_solver(roots: Array) -> Solve:
    """Return a solver for a block-diagonal matrix with these `inverse_roots`, one row for each block."""
    if len(roots) == 1:
        return lambda right: right @ roots[0].T @ roots[0]
    return lambda right: (roots.transpose(0, 2, 1) @ (roots @ right[:, :, None]))[:, :, 0]


def with_rows(solve: Solve, rows: Array, shape: tuple[int, int]) -> Solve:
    """Turn a solver for K into one for ``K + rows' rows``, by Woodbury's identity."""
    if not len(rows):
        return solve
    solved_rows = np.stack([solve(row.reshape(shape)).ravel() for row in rows])
    inner = dense_solver(rows @ solved_rows.T + np.eye(len(rows)))
    return lambda right: solve(right) - (inner(solved_rows @ right.ravel()) @ solved_rows).reshape(shape)
