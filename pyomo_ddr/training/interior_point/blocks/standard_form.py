"""The user's LP with equality rows and bounds only, as the interior-point method takes it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_ddr.oracles.region import Region
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.training.interior_point.blocks.cholesky import elimination_order

#: A decision that is no vertex may miss the scaled region by this share of a row's terms.
REGION_TOLERANCE = 1e-8
# Past this many variables, finding the directions in which the exposure can move costs more than it saves.
_LARGEST_DENSE_ANALYSIS = 3_000
# A singular value below this share of the largest coefficient is rounding.
_RANK_TOLERANCE = 1e-13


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
        return np.asarray(basis[:, sizes > _RANK_TOLERANCE * abs(self.exposure).max()])
