"""The valuation of a problem with integer variables, as an upper envelope of cuts.

``optimum[n]`` may be no better than ``obj(y; b_n)`` for each decision ``y`` listed, and no listed ray may
improve the objective. With every decision listed, the best such ``optimum[n]`` is ``opt(b_n)``.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.transforms.data import TrainingData
from pyomo_ddr.transforms.writing.components import Column, dot, load, put_rows, read, relations, total

# Decisions that agree to this many decimals give the same cut.
_DECIMALS = 10


class Separation(NamedTuple):
    """How far each ``optimum[n]`` overstates the truth, and the decisions or rays `Y` that show it.

    `excess` is relative to the typical size of the objective's terms. `unproved` is the mean amount, in the
    user's units, by which inexact MILP solves may have missed the truth. `stopped_short` says that the
    problem's time limit for one solve, and not its ``mip_gap``, left some of that.
    """

    excess: Array
    Y: Array
    is_ray: Array
    unproved: float
    stopped_short: bool


@dataclass
class IntegerCuts:
    """The cuts of all samples.

    `seen` holds each sample's decisions and rays, under a key that is the same for those that nearly are.
    """

    block: BlockData
    task: TrainingData
    predictions: list[Column]
    mu: float
    share: Array
    optimum: Column
    seen: list[dict[tuple[bool, bytes], Array]] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 kept only the keys.
        seen = [
            marks if isinstance(marks, dict) else {mark: np.frombuffer(mark[1]) for mark in sorted(marks)}
            for marks in state["seen"]
        ]
        vars(self).update(state, seen=seen)

    def add(self, samples: Array, Y: Array, is_ray: Array) -> int:
        """Add the cut of decision or ray ``Y[i]`` to sample ``samples[i]``; return how many were new."""
        batch = self.task.batch.take(samples)
        at_point = ~is_ray[:, None]
        exposure = batch.M.times(Y) + at_point * batch.m
        constant = row_dot(Y, batch.c) + ~is_ray * batch.k
        constant += row_dot(exposure, self.task.known_blend(self.mu)[samples])
        added = 0
        for i, n in enumerate(samples.tolist()):
            mark = (bool(is_ray[i]), (Y[i].round(_DECIMALS) + 0.0).tobytes())
            if mark in self.seen[n]:
                continue
            slopes = ((1 - self.mu) * exposure[i]).tolist()
            terms = [slope * f[n] for slope, f in zip(slopes, self.predictions, strict=True) if slope]
            if is_ray[i] and not terms:
                continue
            family, limit = (self.block.ray, 0.0) if is_ray[i] else (self.block.cut, self.optimum[n])
            relation = relations([limit], batch.sense, [total(terms, constant[i])])
            put_rows(family, [(n, len(self.seen[n]))], relation)
            self.seen[n][mark] = Y[i].copy()
            added += 1
        return added

    def add_listed(self, listed: list[tuple[Array, Array]]) -> None:
        """Add the points and rays that a fit lists for each sample."""
        samples = np.repeat(np.arange(len(listed)), [len(points) + len(rays) for points, rays in listed])
        if not len(samples):
            return
        parts = [part for pair in listed for part in pair]
        is_ray = np.repeat([False, True] * len(listed), [len(part) for part in parts])
        self.add(samples, np.concatenate([part for part in parts if len(part)]), is_ray)

    def add_first_cuts(self, oracle: Oracle) -> None:
        """Give each sample without a cut that of any feasible decision, or nothing limits its ``optimum``."""
        batch = self.task.batch
        bare = np.flatnonzero([share > 0 and not self._points_of(n) for n, share in enumerate(self.share)])
        if len(bare):
            asked = bare[:1] if batch.shared_region else bare
            Y = oracle.minimise(np.zeros((len(asked), len(batch.variables))), asked).y
            self.add(bare, np.broadcast_to(Y, (len(bare), Y.shape[1])), np.zeros(len(bare), dtype=bool))

    def points(self) -> tuple[Array, Array]:
        """Return the decisions behind all cuts, and the sample of each."""
        by_sample = [self._points_of(n) for n in range(len(self.seen))]
        Y = np.reshape([y for points in by_sample for y in points], (-1, len(self.task.batch.variables)))
        return Y, np.repeat(np.arange(len(by_sample)), list(map(len, by_sample)))

    def add_violated(self, separation: Separation, tol: float) -> int:
        """Add the cuts that the model's values break by more than `tol`, relative; return their number."""
        broken = np.flatnonzero(separation.excess > tol)
        return self.add(broken, separation.Y[broken], separation.is_ray[broken]) if len(broken) else 0

    def separate(self, oracle: Oracle, blend: Array) -> Separation:
        """Solve each sample at `blend`, from its best listed decision, and compare with ``optimum``."""
        batch, counts = self.task.batch, self.share > 0
        cost = batch.cost(blend)
        answer = oracle.minimise_leniently(cost, np.arange(batch.size), start=self._best_listed(cost))
        excess = batch.sense * (read([self.optimum])[:, 0] - batch.objective(answer.y, blend))
        excess[answer.unbounded] = -row_dot(cost, answer.y)[answer.unbounded]
        terms = np.abs(cost * answer.y).sum(axis=1)
        scale = terms.mean() + np.abs(cost).mean()
        unproved = float(self.share[counts] @ answer.gap[counts])
        is_open = counts & (answer.gap > batch.settings.mip_gap * (terms + np.abs(batch.k)))
        stopped_short = batch.settings.time_limit is not None and bool(is_open.any())
        return Separation(
            counts * excess / (scale or 1.0), answer.y, answer.unbounded, unproved, stopped_short
        )

    def fill(self, blend: Array) -> None:
        """Set each ``optimum[n]`` to the best value that its cuts allow at `blend`, or to 0 without any."""
        batch = self.task.batch
        values = batch.objective(self._best_listed(batch.cost(blend)), blend)
        load([self.optimum], np.nan_to_num(values)[:, None])

    def _best_listed(self, cost: Array) -> Array:
        """Return each sample's cheapest listed decision, or NaN if it has none."""
        best = np.full(cost.shape, np.nan)
        for n in range(len(cost)):
            points = self._points_of(n)
            if points:
                best[n] = points[np.argmin(np.array(points) @ cost[n])]
        return best

    def _points_of(self, sample: int) -> list[Array]:
        return [y for (is_ray, _), y in self.seen[sample].items() if not is_ray]


def write_cuts(
    block: BlockData, task: TrainingData, share: Array, predictions: list[Column], mu: float
) -> tuple[IntegerCuts, Any]:
    """Add ``optimum`` and empty families of cuts to `block`; return them with the valuation's expression."""
    block.optimum = pyo.Var(block.samples)
    block.cut = pyo.Constraint(pyo.Any)
    block.ray = pyo.Constraint(pyo.Any)
    optimum = list(block.optimum.values())
    cuts = IntegerCuts(block, task, predictions, mu, share, optimum, [{} for _ in optimum])
    return cuts, dot(share, optimum)
