"""The valuation of a problem with integer variables, as an upper envelope of cuts.

``optimum[n]`` may be no better than ``obj(y; b_n)`` for each decision ``y`` listed, and no listed ray may
improve the objective. With every decision listed, the best such ``optimum[n]`` is ``opt(b_n)``.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.programme.batch import Array, Batch, row_dot
from pyomo_ddr.transforms.data import TrainingData
from pyomo_ddr.transforms.writing.components import Column, dot, load, put_rows, read, relations, total


@dataclass
class IntegerCuts:
    """The cuts of all samples. `seen` holds each sample's decisions and rays, so that none comes twice."""

    block: BlockData
    task: TrainingData
    predictions: list[Column]
    mu: float
    share: Array
    optimum: Column
    seen: list[set[tuple[bool, bytes]]] = field(default_factory=list)

    def add(self, samples: Array, Y: Array, is_ray: Array) -> int:
        """Add the cut of decision or ray ``Y[i]`` to sample ``samples[i]``; return how many were new."""
        batch = self.task.batch.take(samples)
        at_point = ~is_ray[:, None]
        exposure = batch.M.times(Y) + at_point * batch.m
        constant = row_dot(Y, batch.c) + ~is_ray * batch.k
        constant += row_dot(exposure, self.task.known_blend(self.mu)[samples])
        added = 0
        for i, n in enumerate(samples.tolist()):
            mark = (bool(is_ray[i]), (Y[i].round(10) + 0.0).tobytes())
            if mark in self.seen[n]:
                continue
            slopes = ((1 - self.mu) * exposure[i]).tolist()
            terms = [slope * f[n] for slope, f in zip(slopes, self.predictions, strict=True) if slope]
            if is_ray[i] and not terms:
                continue
            family, limit = (self.block.ray, 0.0) if is_ray[i] else (self.block.cut, self.optimum[n])
            relation = relations([limit], batch.sense, [total(terms, constant[i])])
            put_rows(family, [(n, len(self.seen[n]))], relation)
            self.seen[n].add(mark)
            added += 1
        return added

    def add_listed(self, listed: list[tuple[Array, Array]]) -> None:
        """Add the points and rays that a fit lists for each sample."""
        samples = np.repeat(np.arange(len(listed)), [len(points) + len(rays) for points, rays in listed])
        parts = [part for pair in listed for part in pair]
        is_ray = np.repeat([False, True] * len(listed), [len(part) for part in parts])
        self.add(samples, np.concatenate([part for part in parts if len(part)]), is_ray)

    def add_violated(self, oracle: Oracle, blend: Array, tol: float) -> int:
        """Add the cuts that the model's values break by more than `tol`, relative; return their number."""
        excess, Y, is_ray = self.excess(oracle, blend)
        broken = np.flatnonzero(excess > tol)
        return self.add(broken, Y[broken], is_ray[broken]) if len(broken) else 0

    def excess(self, oracle: Oracle, blend: Array) -> tuple[Array, Array, Array]:
        """Return how far each ``optimum[n]`` overstates the truth, and the decisions or rays that show it.

        The excess is relative to the typical size of the objective's terms.
        """
        batch = self.task.batch
        cost = batch.cost(blend)
        answer = oracle.minimise_leniently(cost, np.arange(batch.size))
        excess = batch.sense * (read([self.optimum])[:, 0] - batch.objective(answer.y, blend))
        excess[answer.unbounded] = -row_dot(cost, answer.y)[answer.unbounded]
        scale = np.abs(cost * answer.y).sum(axis=1).mean() + np.abs(cost).mean()
        return (self.share > 0) * excess / (scale or 1.0), answer.y, answer.unbounded

    def fill(self, batch: Batch, oracle: Oracle, blend: Array) -> None:
        """Set each ``optimum[n]`` to the true optimum at `blend`, and add the cut that holds it there."""
        Y = oracle.decide(blend)
        self.add(np.arange(batch.size), Y, np.zeros(batch.size, dtype=bool))
        load([self.optimum], batch.objective(Y, blend)[:, None])


def write_cuts(
    block: BlockData, task: TrainingData, share: Array, predictions: list[Column], mu: float
) -> tuple[IntegerCuts, Any]:
    """Add ``optimum`` and empty families of cuts to `block`; return them with the valuation's expression."""
    block.optimum = pyo.Var(block.samples)
    block.cut = pyo.Constraint(pyo.Any)
    block.ray = pyo.Constraint(pyo.Any)
    optimum = list(block.optimum.values())
    return IntegerCuts(block, task, predictions, mu, share, optimum, [set() for _ in optimum]), dot(
        share, optimum
    )
