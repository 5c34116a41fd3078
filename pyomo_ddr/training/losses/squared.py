"""The squared loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_ddr.training.losses.base import ResidualLoss


@dataclass(frozen=True)
class Squared(ResidualLoss):
    """``r**2``."""

    name = "squared"
    is_squared = True

    def value(self, residuals: Any) -> Any:
        """Return the loss of each residual."""
        return residuals**2

    def gradient_size(self, residual_size: float) -> float:
        """Return the slope at a residual of this size."""
        return 2 * residual_size
