"""No prediction loss, which leaves the decision term alone, as in SPO+."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_ddr.training.losses.base import ResidualLoss


@dataclass(frozen=True)
class Zero(ResidualLoss):
    """0 for every residual."""

    name = None
    is_zero = True

    def value(self, residuals: Any) -> Any:
        """Return zeros of the residuals' shape."""
        return 0 * abs(residuals)

    def gradient_size(self, residual_size: float) -> float:
        """Return 0."""
        return 0.0
