"""The Newton system in the weights, once every block's own variables are eliminated.

Its matrix is block diagonal by group, plus the part through which the decisions couple the groups.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.programme.limits import MAX_DENSE_ORDER, check_size
from pyomo_ddr.training.interior_point.blocks import Block, Box, Mixtures
from pyomo_ddr.training.interior_point.copies import Copies

Solve = Callable[[Array], Array]

# Up to this order the weights' own matrix is cheap, and it is the more stable of the two.
_STABLE_ORDER = 2_000
_CHUNK_ENTRIES = 4_000_000
_ROUTE = "Use fewer features or a smaller lam, or train on batches with pyomo_ddr.torch.DDRLoss."


def factorise_newton(hessian: Array, groups: int, blocks: Sequence[Block], *, strong: bool) -> Solve:
    """Return a solver for the Newton system; `strong` says that `hessian` is safely positive definite."""
    diagonal = sum((block.hessian() for block in blocks if isinstance(block, Box)), hessian[None])
    order = groups * len(hessian)
    if not order:
        return np.zeros_like
    for block in blocks:
        if isinstance(block, Copies):
            return _with_copies(diagonal, groups, block)
        if isinstance(block, Mixtures):
            few = 2 * block.count < order if strong else block.count < order > _STABLE_ORDER
            return (_in_cut_space if few else _in_weight_space)(diagonal, groups, block)
    return _diagonal_solver(_inverse_roots(diagonal))


def _with_copies(diagonal: Array, groups: int, block: Copies) -> Solve:
    coupling, directions, k = block.hessian(), block.form.directions, diagonal.shape[1]
    if block.design.per_item:
        return _dense_solver(coupling, diagonal, 1)
    rank = directions.shape[1]
    if len(diagonal) > 1:
        coupling = np.einsum(
            "ia,akbl,jb->ikjl", directions, coupling.reshape(rank, k, rank, k), directions, optimize=True
        )
        return _dense_solver(coupling.reshape(groups * k, groups * k), diagonal, groups)
    # Equal diagonal blocks survive a rotation of the outputs, so the other directions stay uncoupled.
    coupled, alone = _dense_solver(coupling, diagonal, rank), _diagonal_solver(_inverse_roots(diagonal))

    def solve(right: Array) -> Array:
        inside = directions.T @ right
        outside = alone(right - directions @ inside)
        return np.asarray(directions @ (coupled(inside) - directions.T @ outside) + outside)

    return solve


def _in_weight_space(diagonal: Array, groups: int, block: Mixtures) -> Solve:
    order = groups * diagonal.shape[1]
    check_size("The weights' Newton matrix", order, MAX_DENSE_ORDER, unit="rows", route=_ROUTE)
    root, coupling = block.hessian_root(), np.zeros((order, order))
    chunk = max(256, _CHUNK_ENTRIES // max(order, 1))
    for first in range(0, block.count, chunk):
        rows = block.design.take(slice(first, first + chunk)).rows(root[first : first + chunk])
        coupling += rows.T @ rows
    return _dense_solver(coupling, diagonal, groups)


def _in_cut_space(diagonal: Array, groups: int, block: Mixtures) -> Solve:
    """Apply Woodbury's identity, which needs one row for each cut in place of one for each weight."""
    check_size("The cuts' Newton matrix", block.count, MAX_DENSE_ORDER, unit="rows", route=_ROUTE)
    root, design, halves = block.hessian_root(), block.design, _inverse_roots(diagonal)
    if design.per_item:
        rows = design.rows(root) @ halves[0].T
        kernel = rows @ rows.T
    elif len(halves) == 1:
        features = design.features @ halves[0].T
        kernel = features @ features.T
        kernel *= root @ root.T
    else:
        kernel = np.zeros((block.count, block.count))
        for half, column in zip(halves, root.T, strict=True):
            rows = (design.features @ half.T) * column[:, None]
            kernel += rows @ rows.T
    inner, alone = _dense_solver(kernel, np.ones((1, 1, 1)), block.count), _diagonal_solver(halves)

    def solve(right: Array) -> Array:
        shares = inner(row_dot(root, design.predict(alone(right))))
        return alone(right - design.adjoint(root * shares[:, None]))

    return solve


def _dense_solver(coupling: Array, diagonal: Array, groups: int) -> Solve:
    k = diagonal.shape[1]
    if not coupling.size:
        return np.zeros_like
    coupling = np.ascontiguousarray(coupling)
    coupling.reshape(groups, k, groups, k)[np.arange(groups), :, np.arange(groups), :] += diagonal
    factor = (_cholesky(coupling).T, False)
    return lambda right: scipy.linalg.cho_solve(factor, right.ravel(), check_finite=False).reshape(
        right.shape
    )


def _inverse_roots(diagonal: Array) -> Array:
    return np.asarray(np.linalg.inv(_cholesky(diagonal)))


def _diagonal_solver(halves: Array) -> Solve:
    if len(halves) == 1:
        return lambda right: right @ halves[0].T @ halves[0]
    return lambda right: (halves.transpose(0, 2, 1) @ (halves @ right[:, :, None]))[:, :, 0]


def _cholesky(matrices: Array) -> Array:
    """Factorise, raising the diagonal in place by as little as rounding errors allow."""
    diagonal = np.einsum("...ii->...i", matrices)
    sizes = np.abs(diagonal)
    sizes = sizes + 1e-3 * sizes.mean(axis=-1, keepdims=True)
    for lift in (1e-15, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3):
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            diagonal += lift * sizes
    return np.linalg.cholesky(matrices)
