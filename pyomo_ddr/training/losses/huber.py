"""Huber's loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.losses.base import LinearTails, ResidualLoss
from pyomo_ddr.validation.options import check_number

# Huber's constant for 95% efficiency, over the median absolute value of a standard normal.
_WIDTH_PER_MEDIAN = 1.35 / 0.6745
# Residuals below this share of the outcomes' size are rounding errors.
_ROUNDING = 1e-9
# Shares that add up to exactly one half must reach it, however their sum rounds.
_HALF = 0.5 * (1 - 1e-12)


@dataclass(frozen=True)
class Huber(ResidualLoss):
    """``r**2`` up to `delta`, and ``2 delta |r| - delta**2`` beyond."""

    name = "huber"
    delta: float | str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_number("delta", self.delta, above=0, words=("auto",)))

    def value(self, residuals: Any) -> Any:
        """Return the loss of each residual."""
        width = float(self.delta)
        inlier = residuals.clip(-width, width)
        return inlier * (2 * residuals - inlier)

    def tails(self) -> LinearTails:
        """Return the slopes beyond `delta`."""
        width = float(self.delta)
        return LinearTails(slope_above=2 * width, slope_below=2 * width, width=width)

    def gradient_size(self, residual_size: float) -> float:
        """Return the slope at a residual of this size."""
        return 2 * min(float(self.delta), residual_size)

    def resolved(self, residuals: Array, share: Array, outcome_size: float) -> Huber:
        """Replace ``delta="auto"`` by 1.35 robust standard deviations of the residuals."""
        if self.delta != "auto":
            return self
        sizes = np.abs(residuals).ravel()
        order = np.argsort(sizes)
        mass = np.cumsum(np.repeat(share, residuals.shape[1])[order])
        median = sizes[order[np.searchsorted(mass, _HALF * mass[-1])]]
        # Where most residuals are zero but for rounding, the median says nothing about their scale.
        for spread in (median, share @ np.abs(residuals).mean(axis=1)):
            if spread > _ROUNDING * outcome_size:
                return Huber(_WIDTH_PER_MEDIAN * float(spread))
        return Huber(outcome_size)
