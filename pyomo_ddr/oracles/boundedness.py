"""A proof that a region is bounded, after which no cost can make it unbounded."""

from __future__ import annotations

import numpy as np

from pyomo_ddr.oracles.checked.scaled import ScaledSolver
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.solvers.base import SOLVER_TOLERANCE

# The rank of the free variables' columns is found from a dense matrix.
_MAX_FREE_VARIABLES = 500


def provably_bounded(region: Region) -> bool:
    """Tell whether the region is bounded. False may also mean that the proof would cost too much."""
    width = region.width
    has_lower, has_upper = np.isfinite(region.lower[0]), np.isfinite(region.upper[0])
    if (has_lower & has_upper)[:width].all():
        return True
    if not region.A.shared:
        return False
    matrix, limited = region.A.at(0), has_lower | has_upper
    free = matrix[limited[width:]][:, ~limited[:width]]
    if free.shape[1] and (
        free.shape[1] > min(free.shape[0], _MAX_FREE_VARIABLES)
        or np.linalg.matrix_rank(free.toarray()) < free.shape[1]
    ):
        return False
    # With no line in the region, every ray moves away from some one-sided bound.
    inward = has_upper.astype(float) - has_lower
    cost = (inward[:width] + matrix.T @ inward[width:]) / region.column_scale
    return bool(cost @ ScaledSolver().minimise(region.recession_box(), cost).y > -SOLVER_TOLERANCE)
