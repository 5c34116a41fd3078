"""What the solvers, the Pyomo writer and PyTorch need to know of a loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from pyomo_ddr.programme.batch import Array


@dataclass(frozen=True)
class LinearTails:
    """A loss that is linear on both sides, with a square between them if `width` is positive.

    It is the least value of ``inlier**2 + slope_above * above + slope_below * below`` over the ways to write
    the residual as ``inlier + above - below``, with ``above`` and ``below`` at least 0. The inlier then lies
    within `width` of 0. Both the Pyomo expression and the solvers' dual block are built from these numbers.
    """

    slope_above: float
    slope_below: float
    width: float = 0.0


@dataclass(frozen=True)
class ResidualLoss:
    """A convex loss on one residual, which is a prediction less its target.

    A subclass's fields are the options that users pass beside ``loss=``.
    """

    #: What users pass as ``loss=``.
    name: ClassVar[str | None]
    #: Whether this is the squared residual, for which closed forms and faster methods exist.
    is_squared: ClassVar[bool] = False
    #: Whether the loss is zero everywhere, so that it measures no distance between weights.
    is_zero: ClassVar[bool] = False
    #: Whether the loss is symmetric and obeys the triangle inequality, as the regret bound needs.
    is_norm: ClassVar[bool] = False

    def value(self, residuals: Any) -> Any:
        """Return the loss of each residual, using only what NumPy arrays and PyTorch tensors share."""
        raise NotImplementedError

    def tails(self) -> LinearTails | None:
        """Return the loss's linear pieces, if it has any."""
        return None

    def gradient_size(self, residual_size: float) -> float:
        """Return about how steep the loss is at a residual of this size."""
        tails = self.tails()
        assert tails is not None
        return max(tails.slope_above, tails.slope_below)

    def resolved(self, residuals: Array, share: Array, outcome_size: float) -> ResidualLoss:
        """Return the loss with each ``"auto"`` option set from the residuals, whose rows weigh `share`."""
        return self
