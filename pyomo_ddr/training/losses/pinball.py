"""The pinball loss, whose minimiser is a quantile (Koenker and Bassett, 1978)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_ddr.training.losses.base import LinearTails, ResidualLoss
from pyomo_ddr.validation.options import check_number


@dataclass(frozen=True)
class Pinball(ResidualLoss):
    """`quantile` for each unit that a prediction is too low, and ``1 - quantile`` for each too high."""

    name = "pinball"
    quantile: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantile", check_number("quantile", self.quantile, above=0, below=1))

    def value(self, residuals: Any) -> Any:
        """Return the loss of each residual."""
        return 0.5 * abs(residuals) + (0.5 - self.quantile) * residuals

    def tails(self) -> LinearTails:
        """Return the two slopes."""
        return LinearTails(slope_above=1 - self.quantile, slope_below=self.quantile)
