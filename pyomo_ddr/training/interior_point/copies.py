"""The block that holds a whole copy of the user's LP for each sample."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_ddr.oracles.region import Region
from pyomo_ddr.programme.batch import Array, Batch, Selection
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.blocks import Block
from pyomo_ddr.training.interior_point.cholesky import BatchedCholesky, elimination_order

_CHUNK_ENTRIES = 250_000
_LARGEST_DENSE_ANALYSIS = 3_000


class StandardForm:
    """A shared LP as ``E x = e`` with bounds, where ``x`` lists the movable variables and row activities."""

    def __init__(self, batch: Batch, region: Region) -> None:
        width, matrix = region.width, region.A.at(0)
        limited = np.flatnonzero((np.isfinite(region.lower[0]) | np.isfinite(region.upper[0]))[width:])
        full = sp.hstack([matrix, -sp.identity(matrix.shape[0])], format="csr")[limited]
        candidates = np.concatenate([np.arange(width), width + limited])
        self.moving, self.fixed = candidates[~region.fixed[candidates]], np.flatnonzero(region.fixed)
        self._rows = full[np.asarray(abs(full[:, self.moving]).sum(axis=1)).ravel() > 0]
        self.region = region
        scaled = batch.sense * batch.M.at(0) @ sp.diags(region.column_scale)
        padding = sp.csr_matrix((scaled.shape[0], matrix.shape[0]))
        self.exposure = sp.hstack([scaled, padding], format="csr")[:, self.moving]
        self.height = self._rows.shape[0]

    @cached_property
    def elimination(self) -> tuple[sp.csr_matrix, sp.csr_matrix, list[Array]]:
        """``E``, the columns of the fixed variables, and the pattern of the Cholesky factor."""
        order, reach = elimination_order(self._rows[:, self.moving])
        rows = self._rows[order]
        return rows[:, self.moving], rows[:, self.fixed], reach

    @cached_property
    def directions(self) -> Array:
        """An orthonormal basis of the changes in exposure that the rows allow."""
        outputs = self.exposure.shape[0]
        if len(self.moving) > _LARGEST_DENSE_ANALYSIS:
            return np.eye(outputs)
        moves = (
            scipy.linalg.null_space(self.elimination[0].toarray())
            if self.height
            else np.eye(len(self.moving))
        )
        changes = self.exposure @ moves
        if not changes.size:
            return np.zeros((outputs, 0))
        basis, sizes, _ = np.linalg.svd(changes, full_matrices=False)
        return np.asarray(basis[:, sizes > 1e-13 * abs(self.exposure).max()])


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
        self.limits = np.concatenate([lower[has_lower], -upper[has_upper]])
        self._free = np.flatnonzero(~has_lower & ~has_upper)
        sizes = np.abs(self.start).max(axis=1, keepdims=True)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self._sizes = np.minimum(np.maximum(sizes, typical), (upper - lower).max(axis=1, keepdims=True))
        self.margin = 0.5 * np.abs(self.to_sides(self._sizes))
        self._reduced = np.asarray(form.directions.T @ form.exposure)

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

    def row_forces(self, prices: Array) -> Array:
        """Return ``E' prices``."""
        return np.asarray(self._transposed @ prices)

    def factorise(self, stiffness: Array, barrier: float) -> None:
        """Prepare `respond` for a diagonal Hessian in ``x``."""
        # A free variable is damped as if it had a distant bound, which changes the path and not its end.
        stiffness[self._free] = barrier / (100 * self._sizes[self._free]) ** 2
        self.inverse = 1 / stiffness
        self._cholesky.factorise(self.inverse)

    def respond(self, force: Array, row_residual: Array) -> tuple[Array, Array]:
        """Solve ``stiffness dx - E' dp = force`` and ``E dx = -row_residual``."""
        prices = self._cholesky.solve(-row_residual - self.E @ (self.inverse * force))
        step = self._transposed @ prices
        step += force
        step *= self.inverse
        return step, prices

    def hessian(self) -> Array:
        """Return this block's part in the Newton matrix, over `directions` if the features are shared."""
        rank, k = len(self._reduced), self.design.shape[1]
        per_item = self.design.per_item
        total = np.zeros((k, k) if per_item else (rank * rank, k * (k + 1) // 2))
        one, other = np.triu_indices(k)
        chunk = max(8, _CHUNK_ENTRIES // max(1, rank * max(self.form.height, rank)))
        for first in range(0, len(self.weight), chunk):
            part = slice(first, first + chunk)
            compliance = self._compliance(part)
            features = self.design.features[part]
            if per_item:
                features = (self.form.directions.T @ features) * self.weight[part, None, None]
                total += np.tensordot(features, compliance @ features, ([0, 1], [0, 1]))
            else:
                features = features * self.weight[part, None]
                total += compliance.reshape(len(features), -1).T @ (features[:, one] * features[:, other])
        if per_item:
            return total
        full = np.empty((rank * rank, k, k))
        full[:, one, other] = full[:, other, one] = total
        return full.reshape(rank, rank, k, k).transpose(0, 2, 1, 3).reshape(rank * k, rank * k)

    @cached_property
    def _row_exposures(self) -> sp.csr_matrix:
        entries, rank = self.E.tocoo(), len(self._reduced)
        rows = entries.row[:, None] * rank + np.arange(rank)
        values = entries.data[:, None] * self._reduced.T[entries.col]
        table = (values.ravel(), (rows.ravel(), np.repeat(entries.col, rank)))
        return sp.csr_matrix(table, shape=(self.E.shape[0] * rank, self.E.shape[1]))

    def _compliance(self, part: slice) -> Array:
        """Return how each sample's exposure yields to a change in its predictions."""
        inverse = np.ascontiguousarray(self.inverse[:, part])
        (rank, width), count = self._reduced.shape, inverse.shape[1]
        unconstrained = (inverse.T[:, None, :] * self._reduced).reshape(count * rank, width) @ self._reduced.T
        held = self._cholesky.forward(
            (self._row_exposures @ inverse).reshape(self.form.height, rank, count), part
        )
        held *= np.sqrt(self._cholesky.inverse_pivots[:, None, part])
        held = np.ascontiguousarray(held.transpose(2, 0, 1))
        return np.asarray(unconstrained.reshape(count, rank, rank) - held.transpose(0, 2, 1).copy() @ held)


def _places(mask: Array) -> Selection:
    """Index by a slice where that is possible, since a slice copies nothing."""
    return slice(None) if mask.all() else np.flatnonzero(mask)
