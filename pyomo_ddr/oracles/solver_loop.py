"""Hands samples to a solver, one at a time in each thread."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.answer import Answer, Query
from pyomo_ddr.oracles.feasibility import Constraints
from pyomo_ddr.oracles.highs import Highs, InfeasibleError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region, power_of_two
from pyomo_ddr.oracles.threads import Workers
from pyomo_ddr.programme.batch import Array, Batch

_KEPT_BASIS_BYTES = 200_000_000


class SolverLoop:
    """Solves a batch's samples with HiGHS, keeping each LP's basis while there is room."""

    def __init__(
        self, batch: Batch, constraints: Constraints, region: Region, n_jobs: int | None, first: int
    ) -> None:
        self._constraints, self._region, self._first, self._ctrl_c = constraints, region, first, CtrlC()
        self._workers = Workers(partial(Highs, region, self._ctrl_c), n_jobs)
        self._bases: dict[int, Any] = {}

    def forget_samples(self) -> None:
        """Drop the kept bases."""
        self._bases.clear()

    def solve(self, query: Query, answer: Answer, rows: Array, deadline: float) -> None:
        """Fill in these `rows` of `answer`."""

        def work(highs: Highs, first: int, last: int) -> None:
            for row in rows[first:last]:
                self._solve_row(highs, query, answer, row, deadline)

        with self._ctrl_c.deferred() if self._region.integer.any() else nullcontext():
            self._workers.share_out(work, len(rows))

    def _solve_row(self, highs: Highs, query: Query, answer: Answer, row: int, deadline: float) -> None:
        sample, scale = int(query.samples[row]), self._region.column_scale
        constraints = self._constraints.take(np.array([sample]))
        cost, size = self._scaled(query.cost[row])
        ties = [None if query.own_tie_break is None else query.own_tie_break[row], query.tie_break]
        tie_breaks = [self._scaled(tie)[0].copy for tie in ties if tie is not None]
        start = None
        if query.start is not None and constraints.violations(query.start[row][None]).feasible[0]:
            start = query.start[row] / scale
        try:
            point = highs.solve(sample, cost, tie_breaks, self._bases.get(sample), start, deadline)
        except InfeasibleError:
            who = "The model" if self._constraints.shared else f"Sample {sample + self._first}"
            where = "" if self._constraints.shared else ", and that sample's known parameters"
            raise InputError(
                f"{who} is infeasible. Check the constraints, bounds and domains{where}."
            ) from None
        has_room = len(self._bases) * self._region.lower.shape[1] < _KEPT_BASIS_BYTES
        if has_room and not (highs.is_integer or point.unbounded or point.gap):
            self._bases[sample] = highs.model.getBasis()
        if point.unbounded:
            answer.y[row] = point.x * scale
        else:
            answer.y[row] = constraints.rounded(
                self._region.take(np.array([sample])).snap(point.x[None]) * scale
            )
        answer.unbounded[row], answer.gap[row], answer.radius[row] = point.unbounded, point.gap * size, 0.0
        if answer.reduced is not None:
            answer.reduced[row] = 0.0 if point.reduced is None else point.reduced * size

    def _scaled(self, cost: Array) -> tuple[Array, float]:
        scaled = cost * self._region.column_scale
        size = float(power_of_two(np.abs(scaled).max()))
        return scaled / size, size
