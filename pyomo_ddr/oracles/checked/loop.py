"""Hands samples to the chosen solver, one at a time in each thread."""

from __future__ import annotations

import time
from contextlib import nullcontext
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.oracles.answer import KEPT_BASIS_BYTES, Answer, OutOfTimeError, Query, StoppedError
from pyomo_ddr.oracles.checked.sample import Sample
from pyomo_ddr.oracles.checked.scaled import InfeasibleError, Point, ScaledSolver
from pyomo_ddr.oracles.feasibility import Constraints
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.solvers.base import Limits
from pyomo_ddr.oracles.solvers.registry import solver_class
from pyomo_ddr.oracles.threads import Workers
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.settings import SolverSettings


class SolverLoop:
    """Solves a region's samples as `settings` ask, keeping each LP's basis while there is room."""

    def __init__(
        self,
        settings: SolverSettings,
        constraints: Constraints,
        region: Region,
        n_jobs: int | None,
        first: int,
    ) -> None:
        self._settings, self._constraints, self._region, self._first = settings, constraints, region, first
        kind, ctrl_c = solver_class(settings), CtrlC()
        n_jobs = 1 if n_jobs is None and not kind.one_per_core else n_jobs
        self._workers = Workers(lambda: ScaledSolver(kind(settings, ctrl_c)), n_jobs)
        self._ctrl_c = ctrl_c
        self._bases: dict[int, Any] = {}
        self._shared_sample: Sample | None = None

    def forget_samples(self) -> None:
        """Drop the kept bases."""
        self._bases.clear()

    def solve(self, query: Query, answer: Answer, rows: Array, deadline: float) -> None:
        """Fill in these `rows` of `answer`."""

        def work(solver: ScaledSolver, first: int, last: int) -> None:
            for row in rows[first:last]:
                point = self._solve_or_explain(solver, query, row, deadline)
                answer.y[row], answer.unbounded[row], answer.gap[row] = point.y, point.unbounded, point.gap
                answer.radius[row] = 0.0
                if answer.reduced is not None:
                    answer.reduced[row] = 0.0 if point.reduced is None else point.reduced

        with self._ctrl_c.deferred() if self._region.integer.any() else nullcontext():
            self._workers.share_out(work, len(rows))

    def _solve_or_explain(self, solver: ScaledSolver, query: Query, row: int, deadline: float) -> Point:
        number = self._first + query.samples[row]
        try:
            return self._solve_row(solver, query, row, deadline)
        except InfeasibleError:
            who = "The model" if self._constraints.shared else f"Sample {number}"
            where = (
                ", and any known values"
                if self._constraints.shared
                else ", and that sample's known parameters"
            )
            raise InputError(
                f"{who} is infeasible. Check the constraints, bounds and domains{where}."
            ) from None
        except StoppedError as error:
            if time.monotonic() >= deadline:
                message = f"Time ran out before sample {number} had a decision. Allow more time."
                raise OutOfTimeError(message) from None
            raise StoppedError(
                f"{solver.solver.name} stopped ({error}) before sample {number} had a decision. "
                "Raise the Problem's time_limit, or the limits in its solver_options."
            ) from None
        except SolveError as error:
            raise SolveError(f"Sample {number} was not solved. {error}") from error

    def _solve_row(self, solver: ScaledSolver, query: Query, row: int, deadline: float) -> Point:
        place, cost = int(query.samples[row]), query.cost[row]
        sample, start = self._sample(place), None
        if query.start is not None and sample.constraints.holds(query.start[row]):
            start = sample.constraints.rounded(query.start[row])
        own_tie_break = None if query.own_tie_break is None else query.own_tie_break[row]
        tie_breaks = [tie for tie in (own_tie_break, query.tie_break) if tie is not None]
        if self._settings.time_limit is not None:
            deadline = min(deadline, time.monotonic() + self._settings.time_limit)
        limits = Limits(deadline, self._settings.mip_gap)

        point = sample.solve(solver, cost, limits, start, self._bases.get(place), tie_breaks)
        if point.gap and limits.gap and query.constant is not None:
            point = _within_gap(sample, solver, cost, query.constant[row], point, limits)
        if own_tie_break is not None and point.reduced is None and not point.unbounded:
            point = sample.break_tie(solver, cost, point, own_tie_break, limits)
        if point.basis is not None and len(self._bases) * self._region.lower.shape[1] < KEPT_BASIS_BYTES:
            self._bases[place] = point.basis
        return point

    def _sample(self, place: int) -> Sample:
        if not self._constraints.shared:
            places = np.array([place])
            return Sample.of(self._constraints.take(places), self._region.take(places))
        self._shared_sample = self._shared_sample or Sample.of(self._constraints, self._region)
        return self._shared_sample


def _within_gap(
    sample: Sample, solver: ScaledSolver, cost: Array, constant: float, point: Point, limits: Limits
) -> Point:
    """Solve again if the objective's `constant`, which the solver does not see, makes the gap too wide."""
    value = cost @ point.y
    if point.gap <= limits.gap * abs(value + constant):
        return point
    bound = value - point.gap
    least_objective = abs(np.clip(0.0, bound + constant, value + constant))
    narrower = Limits(limits.deadline, limits.gap * min(least_objective / max(abs(value), abs(bound)), 1.0))
    again = sample.solve(solver, cost, narrower, point.y)
    return again if again.gap < point.gap else point
