"""A decision for one sample that holds in the user's own rows, bounds and units.

1. Shrink the big-Ms that the bounds show to be too large, scale, and call the chosen solver.
2. Round the integer variables, and check the point against the constraints as the user wrote them.
3. If an LP's point fails, solve it again with HiGHS at tight tolerances. If a MILP's fails, or a big-M is
   left that no solver can be trusted with, turn to `repair`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ddr.errors import SolveError
from pyomo_ddr.oracles.answer import StoppedError
from pyomo_ddr.oracles.big_m import has_large_coefficients, oversized, tighten_big_m
from pyomo_ddr.oracles.checked.repair import Repair
from pyomo_ddr.oracles.checked.scaled import TIE, InfeasibleError, NumericalError, Point, ScaledSolver
from pyomo_ddr.oracles.feasibility import Constraints
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.solvers.base import Limits
from pyomo_ddr.programme.batch import Array


@dataclass(frozen=True)
class Sample:
    """One sample's `constraints`, the same with `tight` big-Ms, and the `region` that a solver gets."""

    constraints: Constraints
    tight: Constraints
    region: Region
    has_big_m: bool = False

    @classmethod
    def of(cls, constraints: Constraints, region: Region) -> Sample:
        """Prepare the constraints of one sample, whose scaled form is `region`."""
        if not (region.integer.any() and has_large_coefficients(constraints)):
            return cls(constraints, constraints, region)
        tight = tighten_big_m(constraints)
        region = region if tight is constraints else Region.of(tight, region.integer)
        return cls(constraints, tight, region, bool(oversized(tight).any()))

    def solve(
        self,
        solver: ScaledSolver,
        cost: Array,
        limits: Limits,
        start: Array | None,
        basis: Any = None,
        tie_breaks: Sequence[Array] = (),
    ) -> Point:
        """Return a checked point or a ray. A feasible `start` is returned if nothing better is found."""
        try:
            if self.region.integer.any():
                point = self._solve_milp(solver, cost, limits, start)
            else:
                point = self._solve_lp(solver, cost, limits, basis, tie_breaks)
        except StoppedError:
            if start is None:
                raise
            return Point(start, gap=np.inf)
        if point.gap and start is not None and (gain := cost @ (point.y - start)) > 0:
            return Point(start, gap=max(point.gap - gain, 0.0))
        return point

    def break_tie(
        self, solver: ScaledSolver, cost: Array, point: Point, tie_break: Array, limits: Limits
    ) -> Point:
        """Minimise `tie_break` over the points that cost no more than `point`, without reduced costs."""
        value = cost @ point.y + TIE * (np.abs(cost) @ np.abs(point.y))
        as_good = self.constraints.with_row(cost, value)
        sample = Sample.of(as_good, Region.of(as_good, self.region.integer))
        # The new row touches the region, and rounding can make a solver see no point in common.
        with suppress(InfeasibleError, NumericalError):
            found = sample.solve(solver, tie_break, limits, point.y)
            if not found.unbounded:
                return replace(point, y=found.y)
        return point

    def _solve_lp(
        self, solver: ScaledSolver, cost: Array, limits: Limits, basis: Any, tie_breaks: Sequence[Array]
    ) -> Point:
        point = solver.minimise(self.region, cost, limits, None, basis, tie_breaks)
        if point.unbounded or self.constraints.holds(point.y):
            return replace(point, y=point.y if point.unbounded else self.constraints.rounded(point.y))
        for region in (self.region, Region.unscaled(self.constraints)):
            point = ScaledSolver().minimise(region, cost, limits, tie_breaks=tie_breaks)
            if not point.unbounded and self.constraints.holds(point.y):
                assert point.reduced is not None
                reduced = point.reduced * self.region.multiplier_scale / region.multiplier_scale
                return replace(point, y=self.constraints.rounded(point.y), reduced=reduced, basis=None)
        amount = self.constraints.violations(point.y[None]).amount[0]
        raise SolveError(
            f"The best point found breaks a constraint by {amount:.3g}. "
            "Rescale the model so that its coefficients are closer in size."
        )

    def _solve_milp(self, solver: ScaledSolver, cost: Array, limits: Limits, start: Array | None) -> Point:
        try:
            point = solver.minimise(self.region, cost, limits, start)
        except (InfeasibleError, NumericalError):
            if not self.has_big_m:
                raise
            return Repair(solver, self.constraints, cost, limits).run([start])
        if point.unbounded:
            return point
        is_trusted = not (self.has_big_m and cost.any() and oversized(self.tight, point.y).any())
        if is_trusted and point.exact and self.constraints.holds(point.y):
            return point
        bound = cost @ point.y - point.gap if is_trusted else -np.inf
        return Repair(solver, self.constraints, cost, limits).run([start, point.y], bound)
