"""The absolute loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_ddr.training.losses.base import LinearTails, ResidualLoss


@dataclass(frozen=True)
class Absolute(ResidualLoss):
    """``|r|``."""

    name = "absolute"
    is_norm = True

    def value(self, residuals: Any) -> Any:
        """Return the loss of each residual."""
        return abs(residuals)

    def tails(self) -> LinearTails:
        """Return the two slopes."""
        return LinearTails(slope_above=1.0, slope_below=1.0)
