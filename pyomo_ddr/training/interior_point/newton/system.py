"""The Newton system in the weights, once every block's own variables are eliminated.

Its matrix is block diagonal by group of weights, plus the part through which the decisions couple the
groups, plus a few rows for limits that link groups. It is factorised in whichever space is smaller:

- that of the weights;
- for a working set with few points, that of those points, by Woodbury's identity.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.programme.limits import MAX_DENSE_ORDER, check_size
from pyomo_ddr.training.interior_point.blocks.base import Block
from pyomo_ddr.training.interior_point.blocks.copies import Copies
from pyomo_ddr.training.interior_point.blocks.mixtures import Mixtures
from pyomo_ddr.training.interior_point.blocks.weight_blocks import Limits, WeightBlock
from pyomo_ddr.training.interior_point.newton.dense import (
    Solve,
    block_solver,
    dense_solver,
    inverse_roots,
    with_diagonal_blocks,
    with_rows,
)
from pyomo_ddr.training.interior_point.quadratic import Quadratic

# Up to this order the weights' own matrix is cheap, and it is more stable than Woodbury's identity.
_STABLE_ORDER = 2_000
_CHUNK_ENTRIES = 4_000_000
_ROUTE = "Use fewer features or a smaller lam, or train on batches with pyomo_ddr.torch.DDRLoss."
SPARE = 0


class NewtonSystem:
    """The system of a quadratic and its blocks, of which one at most holds decisions."""

    def __init__(self, quadratic: Quadratic, groups: int, blocks: Sequence[Block], deadline: float) -> None:
        self.quadratic, self.blocks, self.deadline = quadratic, blocks, deadline
        self.shape = (groups, len(quadratic.hessian))
        self.order = groups * len(quadratic.hessian)
        self.spare_solves = SPARE
        self.is_iterative = False

    def factorise(self) -> None:
        """Prepare `solve`, after the blocks have been factorised."""
        self._solve: Solve = np.zeros_like
        if not self.order:
            return
        diagonal, links = self.quadratic.regularised[None], np.zeros((0, self.order))
        decisions: Block | None = None
        for block in self.blocks:
            if isinstance(block, WeightBlock):
                diagonal = diagonal + block.hessian()
            else:
                decisions = block
            if isinstance(block, Limits):
                links = block.linking_root()

        if isinstance(decisions, Copies):
            self._solve = _with_copies(diagonal, links, decisions)
        elif isinstance(decisions, Mixtures) and self._has_few_points(decisions, len(links)):
            self._solve = with_rows(_in_point_space(diagonal, decisions), links, self.shape)
        elif isinstance(decisions, Mixtures):
            self._solve = _in_weight_space(_coupling(decisions, self.order), diagonal, links)
        elif len(links) and self.order <= _STABLE_ORDER:
            self._solve = _in_weight_space(np.zeros((self.order, self.order)), diagonal, links)
        else:
            self._solve = with_rows(block_solver(inverse_roots(diagonal)), links, self.shape)

    def solve(self, right: Array, accuracy: float) -> Array:
        """Solve the system. The residual may be worth `accuracy`, as `Quadratic.suboptimality` counts."""
        return self._solve(right)

    def _has_few_points(self, block: Mixtures, links: int) -> bool:
        if self.quadratic.strongly_convex and not links:
            return 2 * block.count < self.order
        return block.count < self.order and self.order > _STABLE_ORDER


def _in_weight_space(coupling: Array, diagonal: Array, links: Array) -> Solve:
    if len(links):
        coupling += links.T @ links
    return dense_solver(with_diagonal_blocks(coupling, diagonal))


def _with_copies(diagonal: Array, links: Array, block: Copies) -> Solve:
    coupling = block.hessian()
    if block.design.per_item:
        return _in_weight_space(coupling, diagonal, links)
    directions, k = block.form.directions, diagonal.shape[1]
    outputs, rank = directions.shape
    if len(diagonal) > 1:
        by_direction = coupling.reshape(rank, k, rank, k)
        by_output = np.einsum("ia,akbl,jb->ikjl", directions, by_direction, directions, optimize=True)
        return _in_weight_space(by_output.reshape(outputs * k, outputs * k), diagonal, links)

    # Equal diagonal blocks survive a rotation of the outputs, so the other directions stay uncoupled.
    coupled, uncoupled = _in_weight_space(coupling, diagonal, links), block_solver(inverse_roots(diagonal))

    def solve(right: Array) -> Array:
        inside = directions.T @ right
        outside = uncoupled(right - directions @ inside)
        return np.asarray(directions @ (coupled(inside) - directions.T @ outside) + outside)

    return solve


def _coupling(block: Mixtures, order: int) -> Array:
    """Return the working set's part in the Newton matrix."""
    check_size("The weights' Newton matrix", order, MAX_DENSE_ORDER, unit="rows", route=_ROUTE)
    root, coupling = block.hessian_root(), np.zeros((order, order))
    chunk = max(256, _CHUNK_ENTRIES // order)
    for first in range(0, block.count, chunk):
        part = slice(first, first + chunk)
        rows = block.design.take(part).rows(root[part])
        coupling += rows.T @ rows
    return coupling


def _in_point_space(diagonal: Array, block: Mixtures) -> Solve:
    """Apply Woodbury's identity, which needs one row for each point in place of one for each weight."""
    check_size("The working set's Newton matrix", block.count, MAX_DENSE_ORDER, unit="rows", route=_ROUTE)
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
