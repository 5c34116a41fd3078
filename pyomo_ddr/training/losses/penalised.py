"""The whole prediction loss: a loss on residuals, and the penalties on the weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_ddr.training.losses.base import ResidualLoss
from pyomo_ddr.training.losses.registry import read_residual_loss
from pyomo_ddr.training.losses.squared import Squared
from pyomo_ddr.validation.options import check_option

_SQUARED = Squared()


@dataclass(frozen=True)
class Loss:
    """``L(w) = mean_n sum_j residual(r_nj) + l1 |W|_1 + l2 |W|_2^2``."""

    residual: ResidualLoss = _SQUARED
    l1: float = 0.0
    l2: float = 0.0

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Loss:
        """Read ``loss``, its own options, ``l1`` and ``l2`` from a user's options, and ignore the rest."""
        l1, l2 = (check_option(name, options.get(name, 0.0)) for name in ("l1", "l2"))
        return cls(read_residual_loss(options), l1, l2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "kind" in state:  # pickled by version 0.1
            residual = read_residual_loss({"loss": state["kind"], "delta": state["delta"]})
            state = {"residual": residual, "l1": state["l1"], "l2": state["l2"]}
        vars(self).update(state)
