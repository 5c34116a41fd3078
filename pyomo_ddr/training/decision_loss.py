"""The decision term of V for each sample, and its gradient. The trainer and `DDRLoss` both use these.

For one sample with outcome ``z``, prediction ``f`` and blend ``b = mu z + (1 - mu) f``,

    V = loss(f - z) + lam * D(b),        D(b) = s obj(anchor; b) - s opt(b),

where the anchor is the best decision at ``z``. Without an anchor, its term is left out.

``D`` is the largest of the affine functions ``s obj(anchor; b) - s obj(y; b)`` over the feasible ``y``. So
the one for a best decision at ``b`` is a tangent (Danskin, 1967), and its slope is a subgradient. The
gradient in ``f`` is ``1 - mu`` times that. At ``mu = -1`` it is the SPO+ subgradient of Elmachtoub and Grigas
(2022).
"""

from __future__ import annotations

import numpy as np

from pyomo_ddr.programme.batch import Array, Batch, by_rows, row_dot


def decision_values(batch: Batch, blends: Array, cost: Array, y: Array, anchor: Array | None) -> Array:
    """Return each sample's ``D``, given the `cost` of the variables at its blend and a best decision `y`."""
    if anchor is None:
        return -batch.sense * batch.objective(y, blends)
    # Rounding, or a solver that stops at a gap, can leave `y` worse than the anchor.
    return np.maximum(extra_cost(cost, anchor, y), 0.0)


def decision_gradients(batch: Batch, y: Array, anchor: Array | None) -> Array:
    """Return the gradient of each sample's ``D`` in its blend, with the decision held at `y`."""
    gradients = batch.exposure(y) if anchor is None else batch.M.times(anchor - y)
    gradients *= -1 if anchor is None else batch.sense
    return gradients


def extra_cost(cost: Array, y: Array, best: Array) -> Array:
    """Return how much more than `best` each decision `y` costs."""
    return by_rows(lambda cost, y, best: row_dot(cost, y - best), cost, y, best)
