"""Makes a sample bounded by moving its prediction towards the training mean.

The predictions at which a sample is bounded form a convex set. Along the line from a prediction to a point
of that set, each ray's slope is linear. So: find a ray that improves for ever, move to where it is level,
and repeat until there is none. That ends at the first bounded point of the line.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError, SolveError, warn
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.programme.batch import Array, Batch, row_dot
from pyomo_ddr.programme.labels import listing
from pyomo_ddr.validation.options import check_choice

ON_UNBOUNDED = ("raise", "retreat")
# The share of the line by which to pass the level point, where rounding would decide, and decisions tie.
_MARGIN = 1e-6
# Each round rules out one ray for good, and a few rounds are usual.
_MOST_ROUNDS = 200


def check_on_unbounded(value: Any) -> str:
    """Return the option ``on_unbounded``, or refuse it."""
    return str(check_choice("on_unbounded", value, ON_UNBOUNDED))


def find_unbounded(batch: Batch, predictions: Array) -> Array:
    """Mark the samples that are unbounded at their predictions."""
    oracle = Oracle(batch, relax=True)  # a feasible MILP has the rays of its relaxation
    if oracle.bounded:
        return np.zeros(len(predictions), dtype=bool)
    return oracle.minimise(batch.cost(predictions)).unbounded


def retreat(batch: Batch, predictions: Array, rows: Array, target: Array) -> Array:
    """Return the predictions with those in `rows` moved towards `target`, each just until it is bounded."""
    part = batch.take(rows)
    oracle, moved = Oracle(part, relax=True), np.zeros(len(rows))
    start = part.cost(predictions[rows])
    end = part.cost(np.broadcast_to(target, predictions[rows].shape))
    open_rows = np.arange(len(rows))
    for _ in range(_MOST_ROUNDS):
        answer = oracle.minimise((start + moved[:, None] * (end - start))[open_rows], open_rows)
        open_rows, rays = open_rows[answer.unbounded], answer.y[answer.unbounded]
        if not len(open_rows):
            result = predictions.copy()
            result[rows] += moved[:, None] * (target - predictions[rows])
            return result
        if len(stuck := open_rows[moved[open_rows] == 1]):
            raise InputError(
                f"Sample {rows[stuck[0]]} is unbounded at its prediction, and at the mean that it would "
                "retreat to. Bound the model's variables, or check the sample's known parameters."
            )
        at_start, at_end = row_dot(start[open_rows], rays), row_dot(end[open_rows], rays)
        crosses = at_end > np.maximum(at_start, 0)
        level = np.divide(at_start, at_start - at_end, out=np.ones(len(rays)), where=crosses)
        moved[open_rows] = np.minimum(np.maximum(level, moved[open_rows]) + _MARGIN, 1.0)
    raise SolveError(f"No bounded prediction was found for sample {rows[open_rows[0]]}. Bound the variables.")


def retreat_and_warn(batch: Batch, predictions: Array, training_mean: Array | None) -> Array:
    """Return predictions at which all samples are bounded, and name those that had to move."""
    rows = np.flatnonzero(find_unbounded(batch, predictions))
    if not len(rows):
        return predictions
    named = (
        f"Sample {rows[0]} is" if len(rows) == 1 else f"{len(rows)} samples ({listing(rows.tolist())}) are"
    )
    if training_mean is None:
        raise InputError(
            f"{named} unbounded at the prediction, and this policy holds no training mean to retreat to, as "
            "version 0.1 kept none. Train it again, or bound the model's variables."
        )
    predictions = retreat(batch, predictions, rows, training_mean)
    warn(
        f"{named} unbounded at the prediction, which was moved towards the training mean just until that "
        "ended. Bounding the model's variables avoids this."
    )
    return predictions


def with_retreat_advice(error: InputError, batch: Batch, predictions: Array) -> InputError:
    """Return the error of a solve at the predictions, naming the retreat if that would mend it."""
    try:
        helps = bool(find_unbounded(batch, predictions).any())
    except InputError:
        helps = False
    advice = (
        "Or pass on_unbounded='retreat' to decide, which moves such a prediction towards the training mean."
    )
    return InputError(f"{error} {advice}") if helps else error
