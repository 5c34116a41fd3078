"""Bounds, fixed values and linear rows over the weights of a linear predictor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.batch import Array


class InfeasibleLimitsError(InputError):
    """No weights meet the limits."""


@dataclass(frozen=True, eq=False)
class WeightLimits:
    """``lower <= w <= upper`` and ``row_lower <= A w <= row_upper``, in the user's own weights.

    ``w`` is ``concatenate([coef.ravel(), ravel(intercept)])``, with `coef` and `intercept` shaped as in a
    `Fit`. Without `fit_intercept` the intercepts keep their places in ``w``, and are 0. A missing limit is
    infinite, and equal limits fix a weight or make a row an equality. `A` may have no rows.

    The limits bind `Trainer.fit`, `fit_radius` and `fit_target`. They do not bind `Trainer.baseline` and
    `Trainer.least_loss`, from which `rho` is measured. Trained weights meet their bounds exactly, and the
    rows to within rounding. Limits that no weights meet raise `InfeasibleLimitsError`.

    `Fit.limit_duals` is the pair ``(bound_duals, row_duals)``: how much V rises for each unit by which the
    limit that binds is raised.
    """

    lower: Array
    upper: Array
    A: sp.csr_matrix
    row_lower: Array
    row_upper: Array

    @classmethod
    def bounds(cls, lower: Array, upper: Array) -> WeightLimits:
        """Return limits that have no rows."""
        return cls(lower, upper, sp.csr_matrix((0, len(lower))), np.zeros(0), np.zeros(0))
