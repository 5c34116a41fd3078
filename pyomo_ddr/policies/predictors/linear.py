"""The linear predictor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pyomo_ddr.policies.predictors.display import feature_labels, shown_positions
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.encoding import decode_floats, encode_floats, require


@dataclass(frozen=True, eq=False)
class Linear:
    """``coef`` of shape (d, p) with ``intercept`` (d,); or, per item, ``coef`` (q,) with one intercept."""

    kind: ClassVar = "linear"

    coef: Array
    intercept: Array | float

    def __post_init__(self) -> None:
        # One layout, so that a loaded policy rounds exactly as the saved one did.
        coef = np.array(self.coef, dtype=float, order="C")
        intercept = np.array(self.intercept, dtype=float)
        object.__setattr__(self, "coef", coef)
        object.__setattr__(self, "intercept", intercept if coef.ndim == 2 else intercept.item())

    def sample_shape(self, outputs: int) -> tuple[int, ...]:
        """Return the shape of one sample's features."""
        return (self.coef.shape[1],) if self.coef.ndim == 2 else (outputs, len(self.coef))

    def predict(self, X: Array, forecasts: Array | None = None) -> Array:
        """Return the predictions for checked features."""
        return X @ self.coef.T + self.intercept

    def describe(self, features: Sequence[str] | None, outputs: Sequence[str]) -> list[str]:
        """Return the weights as the lines of a table, cut to fit a screen."""
        table = np.column_stack([np.atleast_1d(self.intercept), np.atleast_2d(self.coef)])
        columns = ["intercept", *feature_labels(features, table.shape[1] - 1)]
        rows = outputs if self.coef.ndim == 2 else ["each item"]
        shown = shown_positions(len(columns), 7)
        cells = [["", *("..." if j is None else columns[j] for j in shown)]]
        for i in shown_positions(len(rows), 8):
            numbers = ("..." if i is None or j is None else f"{table[i, j]:.4g}" for j in shown)
            cells.append(["..." if i is None else rows[i], *numbers])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells
        ]

    def encode(self) -> dict[str, Any]:
        """Return the predictor as JSON values."""
        return {"coef": encode_floats(self.coef), "intercept": encode_floats(self.intercept)}

    @classmethod
    def decode(cls, data: Any, outputs: int, forecasts: int) -> Linear:
        """Rebuild the predictor, or raise ValueError."""
        coef, intercept = decode_floats(data["coef"]), decode_floats(data["intercept"])
        fits = coef.ndim in (1, 2) and coef.shape[:-1] == intercept.shape
        require(fits and intercept.shape in ((), (outputs,)), "the weights have the wrong shape")
        require(np.isfinite(coef).all() and np.isfinite(intercept).all(), "a weight is not finite")
        return cls(coef, intercept)
