"""What the prediction loss is made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ddr.programme.batch import Array

# Huber's constant for 95% efficiency, over the median absolute value of a standard normal.
_HUBER_WIDTH = 1.35 / 0.6745


@dataclass(frozen=True)
class Loss:
    """The loss on residuals (squared, absolute, huber or None), and the penalties on the weights."""

    kind: str | None = "squared"
    l1: float = 0.0
    l2: float = 0.0
    delta: float | str = "auto"

    def of(self, residuals: Array) -> Array:
        """Return the loss of each residual."""
        size = np.abs(residuals)
        if self.kind == "huber":
            inner = np.minimum(size, float(self.delta))
            return np.asarray(inner * (2 * size - inner))
        return size**2 if self.kind == "squared" else size * (self.kind == "absolute")


def huber_width(residuals: Array, share: Array, fallback: float) -> float:
    """Return 1.35 robust standard deviations of `residuals`, whose rows weigh `share`."""
    sizes = np.abs(residuals).ravel()
    order = np.argsort(sizes)
    mass = np.cumsum(np.repeat(share, residuals.shape[1])[order])
    median = sizes[order[np.searchsorted(mass, 0.5 * mass[-1] * (1 - 1e-12))]]
    # Where most residuals are zero but for rounding, the median says nothing about their scale.
    for spread in (median, share @ np.abs(residuals).mean(axis=1)):
        if spread > 1e-9 * fallback:
            return _HUBER_WIDTH * float(spread)
    return fallback
