"""Factorisations of the Newton matrix in the weights.

The matrix is `diagonal`, which has a block for each group of weights, plus the part through which the
decisions couple the groups, plus ``links' links`` for the limits that link groups. It is factorised in
whichever space is smaller:

- that of the weights;
- for a working set with few points, that of those points, by Woodbury's identity.
"""

from __future__ import annotations

import numpy as np

from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.training.interior_point.blocks.copies import Copies
from pyomo_ddr.training.interior_point.blocks.mixtures import Mixtures
from pyomo_ddr.training.interior_point.newton.dense import (
    Solve,
    block_solver,
    dense_solver,
    inverse_roots,
    with_diagonal_blocks,
)

_CHUNK_ENTRIES = 4_000_000


def in_weight_space(coupling: Array, diagonal: Array, links: Array) -> Solve:
    """Factorise the whole matrix, in the memory of `coupling`."""
    if len(links):
        coupling += links.T @ links
    return dense_solver(with_diagonal_blocks(coupling, diagonal))


def with_copies(diagonal: Array, links: Array, block: Copies) -> Solve:
    """Factorise the matrix along the directions in which the LP's rows let the exposure move."""
    coupling = block.hessian()
    if block.design.per_item:
        return in_weight_space(coupling, diagonal, links)
    directions, k = block.form.directions, diagonal.shape[1]
    outputs, rank = directions.shape
    if len(diagonal) > 1:
        by_direction = coupling.reshape(rank, k, rank, k)
        by_output = np.einsum("ia,akbl,jb->ikjl", directions, by_direction, directions, optimize=True)
        return in_weight_space(by_output.reshape(outputs * k, outputs * k), diagonal, links)

    # Equal diagonal blocks survive a rotation of the outputs, so the other directions stay uncoupled.
    coupled, uncoupled = in_weight_space(coupling, diagonal, links), block_solver(inverse_roots(diagonal))

    def solve(right: Array) -> Array:
        inside = directions.T @ right
        outside = uncoupled(right - directions @ inside)
        return np.asarray(directions @ (coupled(inside) - directions.T @ outside) + outside)

    return solve


def coupling_of(block: Mixtures, order: int) -> Array:
    """Return the working set's part in the Newton matrix."""
    root, coupling = block.hessian_root(), np.zeros((order, order))
    chunk = max(256, _CHUNK_ENTRIES // order)
    for first in range(0, block.count, chunk):
        part = slice(first, first + chunk)
        rows = block.design.take(part).rows(root[part])
        coupling += rows.T @ rows
    return coupling


def in_point_space(diagonal: Array, block: Mixtures) -> Solve:
    """Apply Woodbury's identity, which needs one row for each point in place of one for each weight."""
    root, design, whitening = block.hessian_root(), block.design, inverse_roots(diagonal)
    if design.per_item:
        rows = design.rows(root) @ whitening[0].T
        kernel = rows @ rows.T
    elif len(whitening) == 1:
        features = design.features @ whitening[0].T
        kernel = features @ features.T
        kernel *= root @ root.T
    else:
        kernel = np.zeros((block.count, block.count))
        for of_group, column in zip(whitening, root.T, strict=True):
            rows = (design.features @ of_group.T) * column[:, None]
            kernel += rows @ rows.T
    kernel[np.diag_indices(block.count)] += 1.0
    inner, uncoupled = dense_solver(kernel), block_solver(whitening)

    def solve(right: Array) -> Array:
        shares = inner(row_dot(root, design.predict(uncoupled(right))))
        return uncoupled(right - design.adjoint(root * shares[:, None]))

    return solve
