"""Lower bounds for a leaf from the decisions seen so far, without solving any sample's programme.

Every mixture of a sample's paraboloids lies below its term of V. So the search for the best mixture may
stop anywhere: its accuracy sets how much the bound prunes, and never whether it holds.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.trees.leaves import Paraboloids

_KEPT_NUMBERS = 20_000_000
_FEWEST, _MOST = 3, 32
_MIXED = 9
_MAX_STEPS = 25


class Bundle:
    """A few paraboloids for each sample of a node. The one that has gone unused longest makes room.

    The `first` always stays, and is in every mixture, which keeps the step from running away.
    """

    def __init__(self, first: Paraboloids) -> None:
        room = int(np.clip(_KEPT_NUMBERS // first.slope.size, _FEWEST, _MOST))
        self.value = np.full((len(first.value), room), -np.inf)
        self.slope = np.zeros((len(first.value), room, first.slope.shape[1]))
        self.used, self.clock = np.zeros(self.value.shape, dtype=int), 1
        self.value[:, 0], self.slope[:, 0], self.used[:, 0] = first.value, first.slope, self.clock

    def add(self, found: Paraboloids, step: Array) -> None:
        """Keep those of `found` that are the highest at `step`."""
        height, best = found.value + found.slope @ step, (self.value + self.slope @ step).max(axis=1)
        rows = np.flatnonzero(height > best + 1e-12 * np.abs(best))
        places = 1 + self.used[rows, 1:].argmin(axis=1)
        self.clock += 1
        self.value[rows, places], self.slope[rows, places] = found.value[rows], found.slope[rows]
        self.used[rows, places] = self.clock

    def mix(self, rows: Array, share: Array, start: Array, accuracy: float) -> tuple[Paraboloids, Array]:
        """Return a mixture that bounds the leaf of `rows` well, and the step to its best prediction."""
        heights = (self.value + self.slope @ start)[rows]
        places = 1 + np.argsort(-heights[:, 1:], axis=1)[:, :_MIXED]
        places = np.column_stack([np.zeros(len(rows), dtype=int), places])
        present = np.isfinite(np.take_along_axis(heights, places, axis=1))
        places = np.where(present, places, places[:, :1])[:, present.any(axis=0)]
        value, slope = self.value[rows[:, None], places], self.slope[rows[:, None], places]
        parts, step = _best_mixture(value, slope, share / share.sum(), start, accuracy / share.sum())
        self.clock += 1
        self.used[rows[:, None], places] = np.where(
            parts > 1e-3, self.clock, self.used[rows[:, None], places]
        )
        return Paraboloids(row_dot(parts, value), _mixed(parts, slope)), step


def _mixed(parts: Array, slope: Array) -> Array:
    return (parts[:, None] @ slope)[:, 0]


def _best_mixture(
    value: Array, slope: Array, share: Array, step: Array, accuracy: float
) -> tuple[Array, Array]:
    """Minimise ``share' max(value + slope step) + |step|^2`` by Mehrotra's method; return its multipliers."""
    flat, width = slope.reshape(-1, len(step)), value.shape[1]
    heights = value + (flat @ step).reshape(value.shape)
    slack = heights.max(axis=1, keepdims=True) - heights
    slack += max(float(share @ slack.mean(axis=1)), accuracy) or 1.0
    parts = np.full(value.shape, 1 / width)
    for _ in range(_MAX_STEPS):
        pull = (share[:, None] * parts).ravel() @ flat
        upper = share @ (value + (flat @ step).reshape(value.shape)).max(axis=1) + step @ step
        if upper - (share @ row_dot(parts, value) - pull @ pull / 4) <= accuracy:
            break
        try:
            newton = _Newton(slope, share, step, parts, slack)
        except np.linalg.LinAlgError:
            break
        length, _, parts_move, slack_move = newton.towards(np.zeros(value.shape))
        now = share @ row_dot(parts, slack)
        then = share @ row_dot(parts + length * parts_move, slack + length * slack_move)
        length, move, parts_move, slack_move = newton.towards(
            (then / now) ** 3 * now / width - parts_move * slack_move
        )
        if not np.isfinite(length * move).all():
            break
        step, parts, slack = step + length * move, parts + length * parts_move, slack + length * slack_move
    return parts / parts.sum(axis=1, keepdims=True), step


class _Newton:
    """The Newton system at one iterate, reduced to the size of the step."""

    def __init__(self, slope: Array, share: Array, step: Array, parts: Array, slack: Array) -> None:
        self.slope, self.share, self.step, self.parts, self.slack = slope, share[:, None], step, parts, slack
        self.ratio = parts / slack
        self.mass = self.ratio.sum(axis=1, keepdims=True)
        self.centred = slope - _mixed(self.ratio / self.mass, slope)[:, None]
        root = (self.centred * np.sqrt(self.share * self.ratio)[:, :, None]).reshape(-1, len(step))
        self.factor = cho_factor(root.T @ root + 2 * np.eye(len(step)), check_finite=False)

    def towards(self, products: Array) -> tuple[float, Array, Array, Array]:
        """Return a safe length, and the moves of the step, the parts and the slacks."""
        wanted, size = products / self.slack, len(self.step)
        rise = (wanted.sum(axis=1, keepdims=True) - 1) / self.mass
        pull = (self.share * (wanted - self.ratio * rise)).ravel() @ self.slope.reshape(-1, size)
        move = cho_solve(self.factor, -2 * self.step - pull, check_finite=False)
        slack_move = rise - (self.centred.reshape(-1, size) @ move).reshape(wanted.shape)
        parts_move = wanted - self.parts - self.ratio * slack_move
        fastest = max((-parts_move / self.parts).max(), (-slack_move / self.slack).max())
        return 0.99 / max(fastest, 0.99), move, parts_move, slack_move
