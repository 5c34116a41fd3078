"""The result of training, in the user's weights and units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.exact.state import TrainingResult


class FitDetails(NamedTuple):
    """The parts of a `Fit` that take solves of the samples' programmes."""

    valuation: float
    y: Array
    cuts: list[tuple[Array, Array]] | None = None
    outcome: TrainingResult | None = None
    limit_duals: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """Trained weights, with V and L there.

    `gap` is certified and relative, and includes what inexact MILP solves leave open. `status` is "optimal"
    (to the tolerance, or to the problem's `mip_gap`), "time limit", "pass limit" or "stalled". If time ran
    out before every sample had a decision, the weights are those of least squares, and V and v are NaN.

    The weights at ``lam = 0`` need no programme solved. Reading `valuation`, `y`, `cuts` or `outcome` of such
    a fit solves one for each sample, once.
    """

    coef: Array
    intercept: Array | float
    objective: float
    loss: float
    lam: float
    mu: float
    gap: float
    status: str
    method: str
    details: FitDetails | Callable[[], FitDetails] = field(repr=False)
    saturated: bool = False

    @property
    def is_valued(self) -> bool:
        """Whether `valuation` is known without solving anything."""
        return isinstance(self.details, FitDetails)

    @property
    def valuation(self) -> float:
        """The valuation v."""
        return self._details().valuation

    @property
    def y(self) -> Array:
        """The saddle point's decisions, which may mix several optimal vertices."""
        return self._details().y

    @property
    def cuts(self) -> list[tuple[Array, Array]] | None:
        """For integer decisions, each sample's points and rays."""
        return self._details().cuts

    @property
    def outcome(self) -> TrainingResult | None:
        """The certificate, and what a later fit can start from."""
        return self._details().outcome

    @property
    def limit_duals(self) -> tuple[Array, Array] | None:
        """The multipliers of the bounds and rows of `WeightLimits`, if there were any."""
        return self.details.limit_duals if isinstance(self.details, FitDetails) else None

    def _details(self) -> FitDetails:
        if isinstance(self.details, FitDetails):
            return self.details
        details = self.details()
        object.__setattr__(self, "details", details)
        return details
